"""What can be refused early is, a finished fit is kept, and our own faults are told apart."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from oracles import EXAMPLE

import jaxperc
from jaxperc.inference import load_fit
from jaxperc.inference.saved.result import save_or_rescue

SET = [f"--set={name}={value}" for name, value in EXAMPLE.items()]


def fail(*given, **options):
    raise ZeroDivisionError("first line\nsecond line")


def test_nothing_is_priced_before_a_refusal(run, monkeypatch):
    monkeypatch.setattr("jaxperc.engine.policies.figures", fail)
    monkeypatch.setattr("jaxperc.book.streamed.moment_batches", fail)
    monkeypatch.setattr("jaxperc.files.tables.table.CHUNK", 100)
    monkeypatch.setattr("jaxperc.files.formats.output.SHEET_ROWS", 300)
    pl.DataFrame({"rate": np.ones(300)}).write_parquet("long.parquet")
    assert "a sheet holds 299 rows" in run("price", "long.parquet", *SET, "-o", "out.xlsx").err
    pl.DataFrame({"limit": np.r_[np.ones(299), -1]}).write_parquet("late.parquet")
    for command in (["price"], ["report", "-o", "page.html"]):
        assert "row 300" in run(*command, "late.parquet", *SET).err
    Path("net.csv").write_text("device,parent\na,\n")
    Path("own.csv").write_text("network\nnet.csv\n")
    assert "is an input" in run("price", "own.csv", *SET, "-o", "net.csv").err


def test_a_fault_of_our_own_is_two_lines(run, monkeypatch):
    monkeypatch.setattr("jaxperc.book.streamed.moment_batches", fail)
    Path("book.csv").write_text("rate\n1\n")
    ended = run("price", "book.csv", *SET, "-o", "out.csv")
    assert ended.code == 70 and not Path("out.csv").exists()
    assert ended.err.splitlines()[-2:] == [
        "Error: jaxperc itself failed, with ZeroDivisionError: first line",
        "Please report it, with the output of --traceback.",
    ]
    assert "Traceback" not in ended.err
    for words in (["--traceback", "price"], ["price", "--traceback"]):
        assert "in fail" in run(*words, "book.csv", *SET).err


@pytest.mark.slow
def test_a_fit_outlives_its_checks_and_its_save(run, monkeypatch):
    for name in ("predictive.predictive_checks", "_experience", "_pointwise", "verdicts.decided"):
        monkeypatch.setattr(f"jaxperc.inference.posterior.{name}", fail)
    monkeypatch.setattr("jaxperc.inference.sampling.methods.assess", fail)
    Path("gone").mkdir()
    monkeypatch.setattr(
        "jaxperc.inference.checks.verdicts.rival_modes", lambda *x: Path("gone").rmdir() or fail()
    )
    Path("policies.csv").write_text("policy_id\nA\n")
    Path("claims.csv").write_text("policy_id,loss\n")
    settings = [flag for flag in SET if "rate" not in flag]
    flags = ["--method", "map", "--frailty", "--pointwise", "-o", "gone/fit.nc"]
    ended = run("fit", "policies.csv", "claims.csv", *settings, *flags)
    assert ended.code == 4, ended.err
    rescued = re.search(r"The fit is kept in (.*) instead", ended.err)[1]
    assert (
        sum("could not be run (Zero" in verdict.text for verdict in load_fit(rescued).verdicts) == 6
    )
    priced = run(
        "report", "policies.csv", *settings, "--posterior", rescued, "--draws", 2, "-o", "a.html"
    )
    assert priced.code == 0 and "failed its check of predictive checks" in priced.err


def test_draws_that_netcdf_cannot_take_are_kept_too(saved_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = load_fit(saved_fit)
    monkeypatch.setattr("xarray.DataTree.to_netcdf", fail)
    with pytest.raises(jaxperc.InputError, match="draws are kept in") as caught:
        save_or_rescue(fit, "fit.nc")
    (rescued,) = tmp_path.iterdir()
    assert caught.value.fit is fit and np.array_equal(np.load(rescued)["p"], fit.draws["p"])
