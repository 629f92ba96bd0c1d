import re
import shlex
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxperc import InputError, JaxpercWarning, check


@pytest.fixture
def cases():
    """Small made-up files in the shapes that insurers keep."""
    return Path(__file__).parent.parent / "data" / "cases"


@pytest.fixture
def understood(tmp_path, cases):
    """What `check` makes of files, or of text with | between its rows, and what it warns of."""

    def path(given, name):
        if not isinstance(given, str):
            return given
        if "|" not in given:
            return cases / given
        (tmp_path / name).write_text(given.replace("|", "\n") + "\n")
        return tmp_path / name

    def call(policies, claims=None, warns=None, **options):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", JaxpercWarning)
            found = check(path(policies, "policies.csv"), path(claims, "claims.csv"), **options)
        said = "\n".join(str(x.message) for x in said if x.category is JaxpercWarning)
        assert re.search(warns, said) if warns else not said, said
        tables = {"policies": found.policies, "claims": found.claims, "totals": found.totals}
        return SimpleNamespace(
            **{k: x.to_dict(as_series=False) for k, x in tables.items() if x is not None}
        )

    return call


@pytest.fixture
def advice(understood):
    """The choices that each sentence of a refusal advises."""

    def call(*files, **options):
        with pytest.raises(InputError) as refused:
            understood(*files, **options)
        found = []
        for sentence in str(refused.value).split(". "):
            chosen = {"columns": {}, "ignore": []}
            for flag, text in re.findall(r'--(column|ignore) ("[^"]*")', sentence):
                (text,) = shlex.split(text)
                if flag == "ignore":
                    chosen["ignore"].append(text)
                else:
                    chosen["columns"].update([text.split("=", 1)])
            found += [chosen] * any(chosen.values())
        return found

    return call
