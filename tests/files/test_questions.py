"""A file that could give a wrong number is asked about, and the advice gives the right one."""

import random

import pytest
from numpy.testing import assert_allclose

from jaxperc import InputError, check
from jaxperc.inference import observe

TOTALS = {"set": {"offspring": "2:1", "radius": 1, "total_loss": 0}}


@pytest.mark.parametrize(
    ("name", "answer", "wanted"),
    [
        ("signed_pct", 0, {"share": [0.2]}),
        ("coins", 1, {"share": [0.8]}),
        ("dates_odd", 0, {"exposure": [90 / 365]}),
        ("dates_odd", 2, {"exposure": [90 / 365]}),
        ("commission", 3, {"variable_expense": [0.35]}),
        ("currency_unread", 0, {"limit": [1e6, 625e3]}),
        ("slip_header", 0, {"aggregate_limit": [1e5]}),
        ("slices", 0, {"exposure": [1], "aggregate_limit": [1e5]}),
    ],
)
def test_following_the_advice(understood, advice, name, answer, wanted):
    path = f"schedules/{name}.csv"
    options = {"exchange": {"JPY": 0.00625}} if "currency" in name else {}
    found = understood(path, **advice(path)[answer], **options).policies
    for column, values in wanted.items():
        assert_allclose(found[column], values)


@pytest.mark.parametrize(
    ("headers", "cells", "column", "wanted"),
    [
        ("Term (months)", "6", "exposure", 0.5),
        ("Days on risk", "146", "exposure", 0.4),
        ("Inception,Expiry,Terminated On", "2025-01-01,2025-12-31,2025-03-15", "exposure", 0.2),
        ("Xs Point", "5000000", "attachment", 5e6),
        ("Order", "1", "share", 1),
    ],
)
def test_terms_under_other_words(understood, advice, headers, cells, column, wanted):
    text = f"Policy No,Limit,Retention,{headers}|A,1000000,5000,{cells}"
    assert_allclose(understood(text, **advice(text)[0]).policies[column], [wanted])


def test_a_loss_runs_own_share_may_mean_that_it_is_at_100_percent(understood, advice):
    files = "Policy No,Limit,Share|A,1000000,20%", "Policy No,Incurred,Our %|A,9000,20%"
    assert [understood(*files, **x).claims["incurred"] for x in advice(*files)] == [[1800], [9000]]


@pytest.mark.parametrize("name", ["fraud_cap", "cause_named_col"])
def test_all_questions_come_at_once(understood, advice, cases, name):
    path, causes = f"schedules/{name}.csv", cases / "schedules/causes.csv"
    answers = advice(path, causes=causes)
    columns = answers[0]["columns"] | answers[4]["columns"]
    found = understood(path, causes=causes, columns=columns).policies
    assert (found["limit_Fraud"], found["limit_Ransomware"]) == ([50000], [0])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ir_plain.csv", "start_date=coverage_start"),
        ("unread_suminsured.csv", "limit=Sum Insured"),
        ("rate_on_line.csv", "rate on line, give --ignore Rate"),
        ("exposure_musd.csv", "more than the dates allow"),
        ("new_level.csv", "'Extortion Sublimit'.*needs --causes"),
        ("cancelled.csv", "To leave them out, give --status bound"),
        ("tower_overlap.csv", "paid twice"),
        ("heading_label.csv", "holds only 'Retail book'"),
        ("group_heading.csv", "GBP thousands"),
        ("hidden_sheet.xlsx", "sheet 'Book 2026'"),
        ("all_ref.xls", "row 2, column 'Limit': it holds the error #REF!"),
        ("fmt_ccy_lit.xls", "--exchange JPY"),
    ],
)
def test_no_wrong_book_by_default(understood, name, words):
    with pytest.raises(InputError, match=words):
        understood(f"schedules/{name}")


@pytest.mark.parametrize(
    ("name", "column", "wanted"),
    [
        ("bdx_new.csv", "share", [0.4] * 3),
        ("risk_dates.csv", "exposure", [183 / 365]),
        ("ir_names2.csv", "exposure", [0.25, 0.08]),
        ("oed_accstatus.csv", "limit", [1e6]),
        ("oed_pollimit.csv", "limit", [25e4]),
        ("oed_perils.csv", "deductible", [1e4]),
        ("fmt_k.xls", "limit", [1e6]),
        ("fmt_million.xls", "limit", [2e6]),
        ("pg.csv", "exposure", [1]),
        ("int96.parquet", "exposure", [1]),
        ("tzoffset.parquet", "exposure", [1]),
        ("zlib.csv", "limit", [100]),
    ],
)
def test_what_needs_no_question(understood, name, column, wanted):
    assert_allclose(understood(f"schedules/{name}").policies[column], wanted)


@pytest.mark.parametrize("seed", range(10))
def test_a_column_is_judged_by_its_cells_whatever_it_is_called(seed):
    draw = random.Random(seed)
    header = "".join(draw.choices("bdfgkmnvz", k=7))
    plain = {"Insured": ["Ash Ltd", "Elm Inc"], "Broker": ["North", "South"]}
    plain |= {"Revenue": [2_500_000, 800_000], "Retention": [5000, 1000], "Limit": [1e6, 5e5]}
    assert len(check(plain | {header: ["renewed by post", "see file"]}).policies) == 2
    codes = ["EUR", "JPY"], ["Euro", "Yen"], ["USD", "RON"]
    for cells in (["2025-01-01", "2025-02-01"], ["20%", "35%"], *codes, ["Bound", "NTU"]):
        with pytest.raises(InputError, match=f"--ignore {header}"):
            check(plain | {header: cells})
        assert len(check(plain | {header: cells}, ignore_rest=True).policies) == 2


def test_only_a_column_of_answers_is_yes_and_no(cases):
    (region,) = observe(cases / "schedules/region_n.csv", factors="rate=Region", **TOTALS).factors
    assert {"N", "S", "Y"} <= {*region.levels} and "yes" not in region.levels


def test_oeds_zero_is_unknown_and_its_codes_are_classes(cases):
    path = cases / "schedules/oed_zero.csv"
    assert observe(path, factors="rate=PatchPolicy", **TOTALS).factors[0].form == "class"
    with pytest.raises(InputError, match="row 2, column 'NumberOfEmployees': it is blank"):
        observe(path, factors="rate=NumberOfEmployees", **TOTALS)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("word", ["€1M", "São João", "À", "O’Neil"])
def test_a_short_table_keeps_its_letters(tmp_path, word, encoding):
    (path := tmp_path / "book.csv").write_bytes(f"Policy,Limit\n{word},5".encode(encoding))
    assert check(path).policies["policy_id"].to_list() == [word]
