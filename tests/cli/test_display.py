"""The command leads with its answer, and says nothing twice."""

import logging
from pathlib import Path

import pytest

from jaxperc.cli import display
from jaxperc.inference import load_fit


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_fit_shows_its_failures_and_folds_what_passed(version, capfd):
    fit = load_fit(Path(__file__).parents[1] / "data" / f"fit_v{version}.nc")
    display.show_fit(fit, verbose=False)
    short = capfd.readouterr().err
    display.show_fit(fit, verbose=True)
    whole = capfd.readouterr().err
    assert short.startswith("The fit ") and short.count("\n") < whole.count("\n")
    for verdict in fit.verdicts:
        assert verdict.topic in short and verdict.text in whole
        assert (verdict.text in short) != verdict.passed


def test_a_notice_is_given_once(capfd):
    with display.messages():
        for text in ("first", "second", "first"):
            logging.getLogger("jaxperc").info(text)
    assert capfd.readouterr().err.split() == ["first", "second"]
