"""A program written against a release keeps working, and gets the same numbers."""

import inspect
import json

import pytest
import released
from numpy.testing import assert_allclose

RECORDS = [json.loads(path.read_text()) for path in sorted(released.DATA.glob("released_*.json"))]
# Closed forms are exact. The rest are held to the documented tolerance, or the search's.
TOLERANCES = {"moments": 1e-11, "likelihood": 1e-6}


@pytest.mark.parametrize("record", RECORDS)
def test_every_name_argument_and_flag_is_still_there(record):
    now = released.interface()
    for path, names in record["attributes"].items():
        assert set(names) <= set(now["attributes"][path]), path
    for path, before in record["calls"].items():
        after = now["calls"][path]
        # An argument that was required may since have gained a default.
        allowed = [*after, *([*one[:2], repr(inspect.Parameter.empty)] for one in after)]
        assert all(one in allowed for one in before), path
        placed = [one for one in before if one[1].startswith("POSITIONAL")]
        assert [one for one in after if one[1].startswith("POSITIONAL")][: len(placed)] == placed
        added = [one for one in after if one not in before and not one[1].startswith("VAR")]
        assert not any("_empty" in default for *_, default in added), path


def tolerances(name, key, wanted):
    """Relative and absolute. A share is judged against the largest, as it may be next to 0."""
    if (key.endswith("_share") and not key.startswith("d_")) or key.startswith("events d_"):
        return 2e-2, 1e-3 * max(wanted)
    if "quantile" in key:
        return 2e-2, 0
    if key.startswith("cover") or ("total" in key and "risk" in key):
        return 3e-3, 0
    if "value_at_risk" in key:
        return 1e-3, 0
    return TOLERANCES.get(name, 1e-4), 0


QUICK = [job.__name__ for job in released.FIRST]
CASES = [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in released.RESULTS]


@pytest.mark.parametrize("name", CASES)
def test_results_are_those_of_every_release(name):
    found = released.results(name)
    recorded = [record["results"][name] for record in RECORDS if name in record["results"]]
    assert recorded
    for figures in recorded:
        for key, wanted in figures.items():
            assert_allclose(found[key], wanted, *tolerances(name, key, wanted), err_msg=key)
