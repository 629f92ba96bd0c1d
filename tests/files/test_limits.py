"""Past each stated limit there is a refusal that names it, before any arithmetic."""

import pytest

from jaxperc import InputError, check
from jaxperc.inference import fit, observe

FIRM = {"network_size": 20, "total_loss": 0}


def test_layers():
    def tower(count):
        layers = range(count)
        return {"policy_id": ["A"] * count, "layer": layers, "attachment": layers}

    assert len(check(tower(100), set={"limit": 1}).policies) == 100
    with pytest.raises(InputError, match="101 layers, and the most is 100"):
        check(tower(101), set={"limit": 1})


@pytest.mark.parametrize(("column", "factors"), [("Trade", "rate=Trade"), ("segment", None)])
def test_levels_and_segments(column, factors):
    levels = [f"L{at}" for at in range(2001)]
    assert len(observe({column: levels[:-1]}, set=FIRM, factors=factors).policies) == 2000
    with pytest.raises(InputError, match=r"2,001 \w+, and the most is 2,000"):
        observe({column: levels}, set=FIRM, factors=factors)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"draws": 2_000_000_000}, "from 8 to 100,000"),
        ({"warmup": 100_001}, "from 1 to 100,000"),
        ({"chains": 65}, "from 1 to 64"),
        ({"chains": 5, "draws": 100_000}, "more than 400,000"),
    ],
)
def test_the_samplers_settings(settings, words):
    with pytest.raises(InputError, match=words):
        fit({"policy_id": ["A"]}, set=FIRM, **settings)


def test_devices():
    with pytest.raises(InputError, match="from 1 to 20,000"):
        check({"policy_id": ["A"]}, {"policy_id": ["A"], "loss": [1], "devices": [20_001]})
