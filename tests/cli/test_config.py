"""``--config`` holds flags, and no output replaces a file of the user's."""

from pathlib import Path

import polars as pl
import pytest

from jaxperc import check

BOOK = "Policy No,Ceiling,Signed %\nA,500000,20%\n"
CONFIG = """column = ["limit=Ceiling"]
set = { deductible = 1000 }
ignore-rest = true
chains = 2
[check]
output = "understood"
set = ["attachment=7"]
"""
FIRM = "rate,p,q,network_size,cost_mean,cost_sd,=1+1\n1,0,0,40,1000,500,x\n"


def test_the_top_then_the_table_then_the_command_line(run):
    Path("book.csv").write_text(BOOK)
    Path("job").mkdir()
    Path("job/flags.toml").write_text(CONFIG)
    assert run("check", "book.csv").code == 2
    ended = run("check", "book.csv", "--config", "job/flags.toml", "--set", "deductible=5")
    assert ended.code == 0, ended.err
    found = pl.read_csv("job/understood/policies.csv")
    assert found.select("deductible", "attachment", "limit").row(0) == (5, 7, 500000)
    in_python = check("book.csv", config="job/flags.toml", set={"deductible": 5}).policies
    assert in_python.select("deductible", "attachment", "limit").row(0) == (5, 7, 500000)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("colum = 'limit=Ceiling'", "no flag --colum"),
        ("[check]\nchains = 2", "[check] of flags.toml: there is no flag --chains"),
        ("[chek]\nsheet = 'a'", "chek is no flag"),
        ("column = limit", "line 1"),
        ("accept = ['all']", "--accept all: use"),
    ],
)
def test_a_slip_in_the_file_is_named(run, text, words):
    Path("book.csv").write_text(BOOK)
    Path("flags.toml").write_text(text)
    ended = run("check", "book.csv", "--config", "flags.toml")
    assert ended.code == 2 and words in ended.err, ended.err


def test_standard_input_is_not_overwritten(run, monkeypatch):
    Path("book.csv").write_text(FIRM)
    with open("book.csv") as given:
        monkeypatch.setattr("sys.stdin", given)
        ended = run("price", "-", "-o", "book.csv")
    assert ended.code == 2 and Path("book.csv").read_text() == FIRM


def test_check_replaces_only_what_it_wrote(run):
    Path("book.csv").write_text(FIRM)
    assert [run("check", "book.csv", "-o", "out").code for _ in range(2)] == [0, 0]
    written = Path("out/policies.csv")
    assert ",'=1+1" in written.read_text()
    written.write_text("my own work")
    assert run("check", "book.csv", "-o", "out").code == 2 and written.read_text() == "my own work"


def test_two_outputs_cannot_be_one_file(run):
    Path("book.csv").write_text(FIRM)
    ended = run("price", "book.csv", "-o", "a.csv", "--by", "=1+1", "--by-output", "./a.csv")
    assert ended.code == 2 and "its own file" in ended.err and not Path("a.csv").exists()
