import re
import shlex
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxperc import InputError, JaxpercWarning, check
from jaxperc.config import LISTED, PAIRED, SINGULAR, merged, pairs

WORD = r"""(?:"[^"]*"|'[^']*'|[^\s,]*[^\s,.])"""


def answers(message):
    """The flags that each sentence of a message advises, as keywords."""
    found = []
    for sentence in re.split(r"\.\s(?=[A-Z/])", message):
        chosen = {}
        for flag, text in re.findall(rf"--(?!ignore-rest)([a-z-]+) ({WORD})", sentence):
            name = {x: y for y, x in SINGULAR.items()}.get(flag, flag.replace("-", "_"))
            (value,) = shlex.split(text)
            value = pairs(flag, [value]) if name in PAIRED else [value] if name in LISTED else value
            chosen = merged(chosen, {name: value})
        found += [chosen] * bool(chosen)
    return found


@pytest.fixture
def cases():
    """Small made-up files in the shapes that insurers keep."""
    return Path(__file__).parent.parent / "data" / "cases"


@pytest.fixture
def understood(tmp_path, cases):
    """What `check` makes of files, or of text with | between its rows, and what it warns of.

    With ``asks``, it must stop with those words, and then gets the last answer that they offer.
    """

    def path(given, name):
        if not isinstance(given, str):
            return given
        if "|" not in given:
            return cases / given
        (tmp_path / name).write_text(given.replace("|", "\n") + "\n")
        return tmp_path / name

    def call(policies, claims=None, warns=None, asks=None, **options):
        if asks:
            with pytest.raises(InputError, match=asks) as refused:
                call(policies, claims, **options)
            asked = next(x for x in refused.value.problems if re.search(asks, x))
            options = merged(options, answers(asked.rpartition(". If ")[2])[-1])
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
        return [x for problem in refused.value.problems for x in answers(problem)]

    return call
