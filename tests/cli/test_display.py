"""The command leads with its answer, and says nothing twice."""

import logging
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

from jaxperc.cli import display, summaries
from jaxperc.inference import load_fit


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_fit_shows_its_failures_and_folds_what_passed(version, capfd):
    fit = load_fit(Path(__file__).parents[1] / "data" / f"fit_v{version}.nc")
    summaries.show_fit(fit, verbose=False)
    short = capfd.readouterr().err
    summaries.show_fit(fit, verbose=True)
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


def test_a_log_gets_a_line_of_progress_only_after_a_pause(capfd, monkeypatch):
    clock = SimpleNamespace(monotonic=iter([0, 1, 3, 17, 20, 30, 36, 99]).__next__)
    monkeypatch.setattr(display, "time", clock)
    with display.progress() as progress:
        for stage, done in [("a", 1), ("b", 1), ("b", 2), ("c", 1), ("b", 3), ("b", 4), ("b", 9)]:
            progress(stage, done, 9)
    assert capfd.readouterr().err.strip().splitlines() == ["b: 1 of 9", "c: 1 of 9", "b: 4 of 9"]


@pytest.mark.parametrize("header", ["Region [eu]", "Zone [/x]"])
def test_a_header_with_brackets_is_not_markup(header, capfd):
    display.show_table(pl.DataFrame({header: ["north"], f"{header} 2": [1.5]}))
    assert capfd.readouterr().out.count(header) == 2
