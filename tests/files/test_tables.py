"""An ordinary file prices as a clean one does, and a doubtful one is asked about."""

import datetime as dt
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from oracles import EXAMPLE

import jaxperc

HEAD = "policy_id,rate,p,q,offspring_mean,offspring_var,radius,cost_mean,cost_sd"
CLEAN = f"{HEAD}\n007,0.5,0.3,0.25,5,5,4,12500.5,1250\nCafé,1.5,0.1,0.5,3,2,3,100000,500\n"
GERMAN = (
    CLEAN.replace(",", ";")
    .replace(".", ",")
    .replace("12500,5", "12.500,50 €")
    .replace(";1250", ";1.250")
)
ORDINARY = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "pipes": CLEAN.replace(",", "|").encode(),
    "german": GERMAN.encode(),
    "sep line": ("sep=;\n" + GERMAN).encode("cp1252"),
    "title and total": (
        '"Cyber book, 2026"\n\n'
        + CLEAN.replace("\nCafé", "\n,,,,,,,,\nCafé")
        + "\nTotal,2,,,,,,112500.5,\nSource: us\n"
    ).encode(),
    "bare total": (CLEAN + ",2,,,,,,112500.5,\n").encode(),
    "headers": CLEAN.replace(
        HEAD, "Policy Number,lambda,P,Q,Offspring Mean,offspring-var,R, Cost Mean ($) ,COST_SD"
    ).encode(),
    "values": CLEAN.replace("0.3,", "30%,")
    .replace("12500.5", '" $12,500.50 "')
    .replace("100000", "1.00E+05")
    .replace(",4,", ",4.0,")
    .replace(",1250", ',"1,250"')
    .encode(),
    "blank terms": "".join(
        f",{line},{more}\n"
        for line, more in zip(
            CLEAN.splitlines(),
            ["limit,deductible,,broker", "Unlimited,N/A,,x", "-,0,,y"],
            strict=True,
        )
    ).encode(),
}


def table(result):
    assert result.code == 0, result.err
    return pl.read_csv(io.StringIO(result.out), schema_overrides={"policy_id": pl.String})


@pytest.fixture
def price(run):
    def call(content, *flags):
        Path("book.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return run("price", "book.csv", *flags)

    return call


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files_price_as_the_clean_one(price, name):
    found, wanted = table(price(ORDINARY[name])), table(price(CLEAN))
    assert found["policy_id"].to_list() == ["007", "Café"]
    assert_allclose(found["premium"], wanted["premium"], 1e-14)


def with_column(header, *cells):
    return "".join(
        f"{line},{cell}\n" for line, cell in zip(CLEAN.splitlines(), (header, *cells), strict=True)
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("0.3,", "1.3,"), ["book.csv, row 2, column 'p'", "from 0 to 1"]),
        (
            "Title\n\n" + CLEAN.replace("1.5", "often"),
            ["row 5, column 'rate'", "'often'", "give a number"],
        ),
        (CLEAN.replace(",3,2,3", ",2.5,0.1,3"), ["row 3, column 'offspring_var'", "at least"]),
        (CLEAN.replace("cost_sd", "broker"), ["'cost_sd' is missing", "--set cost_sd"]),
        (CLEAN.replace("Café", "007.0").replace("007", "7"), ["row 2", "repeated in row 3"]),
        (CLEAN.replace(",500\n", ",\n"), ["row 3, column 'cost_sd'", "blank"]),
        (CLEAN.replace("100000", "100,000"), ["row 3", "10 cells under 9 headers"]),
        (CLEAN[:-12], ["row 3", "ends in the middle"]),
        (CLEAN.replace("Café", '"Café'), ["row 3", "quotation mark"]),
        (CLEAN.replace("12500.5", "$5").replace("100000", "7 €"), ["--exchange", "one currency"]),
        (CLEAN.replace("radius", "r"), ["--column radius=r"]),
        (CLEAN.replace(",4,", ",1000000,"), ["100,000"]),
        (CLEAN.replace("Café", "x" * 40_000), ["32,767"]),
        (CLEAN + "Total,9,0.3,0.25,5,5,4,1,1\n", ["row 4", "labelled as a total"]),
        (CLEAN.replace("Café", "東京、大阪").encode("cp932"), ["--encoding"]),
        (
            with_column("source_depth", 5, "0:0.5 1:0.4"),
            ["row 2", "radius 4", "row 3", "add up to 1"],
        ),
        (with_column("deductable", 1, 2), ["nearly deductible", "--ignore"]),
        (with_column("Limit (any)", 1, 2), ["nearly limit"]),
        (with_column("limit", 0, "(500)"), ["row 2", "row 3", "-500"]),
        (with_column("Lambda", 1, 2), ["both mean rate"]),
        (
            with_column("start_date,end_date", "03/04/2025,03/04/2026", "1/2/2025,1/2/2026"),
            ["--date-order"],
        ),
        (f'{HEAD}\na,1,0,0,1,0,1,"1,250",1\n', ["row 2, column 'cost_mean'", "--decimal"]),
        (HEAD + "\n", ["no policies"]),
        ("", ["empty"]),
        (b"PAR1 cut short", ["damaged"]),
        (b"PK\x03\x04 cut short", ["xlsx"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_bad_input_exits_2_names_its_cause_and_writes_nothing(price, content, words):
    result = price(content, "-o", "out.csv")
    assert result.code == 2 and [path.name for path in Path().iterdir()] == ["book.csv"]
    assert all(word in result.err for word in words), result.err


def test_flags_settle_what_is_ambiguous(price):
    content = f'{HEAD}\na,1,0,0,1,0,1,"1,250",1\n'
    assert [
        table(price(content, "--decimal", mark))["loss_mean"][0] for mark in ("point", "comma")
    ] == [1250, 1.25]
    dated = with_column("Inception,Expiry", "01/02/2025,31/01/2026", "01/02/2025,01/08/2025")
    assert_allclose(
        table(price(dated))["loss_mean"] / table(price(CLEAN))["loss_mean"], [1, 181 / 365]
    )
    both = table(price(with_column("r", 2, 0).replace("radius", "R")))
    assert both.equals(table(price(with_column("source_depth", 2, 0))))


def test_errors_come_together_and_can_be_skipped(price):
    content = CLEAN + "".join(f"bad{n},1,2,0,1,0,1,1,1\n" for n in range(25))
    result = price(content)
    assert (
        result.out == ""
        and result.err.count("column 'p'") == 20
        and "25 problems in all" in result.err
    )
    skipped = price(content, "--skip-invalid")
    assert table(skipped).height == 2 and "row 28" in skipped.err and "Skipped 25" in skipped.err


def test_set_fills_blanks_only(price):
    assert table(price(CLEAN.replace(",500\n", ",\n"), "--set", "cost_sd=500")).equals(
        table(price(CLEAN))
    )
    for flags in (
        ["--set", "p=2"],
        ["--set", "colour=red"],
        ["--set", "p"],
        ["--column", "p=Nowhere"],
        ["--tail", "1"],
        ["--principle", "x"],
        ["--device", "tpu:9"],
    ):
        assert price(CLEAN, *flags).code == 2


def test_frames_standard_input_and_parquet(price, run, monkeypatch):
    wanted = table(price(CLEAN))
    frame = pl.read_csv(io.StringIO(CLEAN), schema_overrides={"policy_id": pl.String})
    frame.write_parquet("book.parquet")
    assert table(run("price", "book.parquet")).equals(wanted)
    for source in (
        frame,
        frame.lazy(),
        pd.read_csv("book.csv", dtype={"policy_id": str}).set_index("policy_id"),
    ):
        assert jaxperc.price(source).table.equals(wanted)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(ORDINARY["german"])))
    assert table(run("price", "-")).equals(wanted)


def workbook(sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")


def test_workbooks(price, run, monkeypatch):
    head, row = (
        [*HEAD.split(","), "start_date", "end_date"],
        ["007", 0.5, 0.3, 0.25, 5, 5, 4, 12500.5, 1250, dt.date(2025, 1, 1), 46023],
    )
    workbook(
        {
            "Notes": [["About"]],
            "A": [["Title"], [], head, row],
            "B": [head, [*row[:7], "#REF!", "=1+1"]],
        }
    )
    assert "--sheet" in run("price", "book.xlsx").err
    assert_allclose(
        table(run("price", "book.xlsx", "--sheet", "a"))["premium"],
        table(price(CLEAN))["premium"][0],
        1e-14,
    )
    broken = run("price", "book.xlsx", "--sheet", "B").err
    assert "sheet 'B', row 2" in broken and "#REF!" in broken and "=1+1" in broken
    monkeypatch.setattr("jaxperc.files.formats.archives.MAX_UNPACKED", 100)
    assert "unpacks to more" in run("price", "book.xlsx").err


def test_text_stays_text_on_the_way_out(price, run):
    content = CLEAN.replace("Café", "=1+1").replace("007", "[bold]\x1b[31m")
    for name in ("out.xlsx", "out.csv", "out.tsv", "out.parquet"):
        assert price(content, "-o", name).code == 0
    with zipfile.ZipFile("out.xlsx") as archive:
        assert b"<f>" not in archive.read("xl/worksheets/sheet1.xml")
    assert (
        "\n'=1+1\t" in Path("out.tsv").read_text()
        and pl.read_parquet("out.parquet")["policy_id"][1] == "=1+1"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxperc.cli.display.to_terminal", lambda: True)
        assert r"[bold]\x1b[31m" in run("price", "book.csv").out


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
@pytest.mark.parametrize(
    "step", ["os.fsync", "polars.LazyFrame.sink_{}", "jaxperc.book.streamed._total"]
)
def test_output_is_whole_or_absent(price, monkeypatch, failure, name, step):
    def fail(*given, **options):
        raise KeyboardInterrupt if step.endswith("total") else failure

    Path(name).write_text("before")
    monkeypatch.setattr(step.format(name[4:]), fail)
    assert price(CLEAN, "-o", name).code in (2, 130)
    assert Path(name).read_text() == "before" and len(list(Path().iterdir())) == 2


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_long_book_streams_and_a_late_error_leaves_nothing(run, monkeypatch, name):
    monkeypatch.setattr("jaxperc.files.tables.table.CHUNK", 100)
    monkeypatch.setattr("jaxperc.files.formats.output._IN_MEMORY", 150)
    book = pl.DataFrame(EXAMPLE | {"policy_id": range(950), "rate": np.arange(950.0)})
    book.write_parquet("book.parquet")
    assert run("price", "book.parquet", "-o", name).code == 0
    means = (pl.read_csv if name.endswith("csv") else pl.read_parquet)(name)["loss_mean"]
    np.testing.assert_allclose(means, means[1] * np.arange(950), 1e-12)
    Path(name).unlink()
    for column, row in (("rate", -1.0), ("policy_id", 3)):
        book.with_columns(book[column].clone().scatter(900, row)).write_parquet("book.parquet")
        assert "row 901" in run("price", "book.parquet", "-o", name).err
        assert [path.name for path in Path().iterdir()] == ["book.parquet"]


def test_inputs_are_never_overwritten_and_destinations_are_tried_first(price, run):
    Path("link.csv").symlink_to("book.csv")
    assert (
        "is an input" in price(CLEAN, "-o", "link.csv").err
        and Path("book.csv").read_text() == CLEAN
    )
    assert "Cannot write" in run("fit", "absent.csv", "-o", "nowhere/fit.nc").err
