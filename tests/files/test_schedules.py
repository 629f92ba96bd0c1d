"""An insurer's own schedule is read as its clean twin is, or refused with advice that works."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxperc import InputError, price, read_risk
from jaxperc.files.cells.options import checked
from jaxperc.files.cells.problems import settle
from jaxperc.files.cells.units import read_unit
from jaxperc.files.tables.policy_table import open_policies

SET = {"rate": 0.05, "p": 0.3, "q": 0.2, "offspring_mean": 3, "offspring_var": 2, "radius": 3}
SET |= {"cost_mean": 2e4, "cost_sd": 8e4}
FLAGS = [f"--set={name}={value}" for name, value in SET.items()]
CLEAN = {"limit": 1e6, "deductible": 25e3, "attachment": 0, "share": 1, "exposure": 1}


@pytest.fixture
def read(tmp_path):
    def call(text, **options):
        (tmp_path / "book.csv").write_text(text.replace("|", "\n") + "\n")
        table = open_policies(tmp_path / "book.csv", checked({"set": SET} | options))
        table, policies = table.read_whole()
        settle(table.problems)
        return policies

    return call


@pytest.mark.parametrize(
    ("text", "changes", "options"),
    [
        ("limit,deductible|$1M,25k", {}, {}),
        ("Limit of Liability,Self-Insured Retention|USD 1MM,0.025m", {}, {}),
        ("Limit ($000),Deductible ($000)|1000,25", {}, {}),
        ("Limit USD m,SIR $'000s|1,25", {}, {}),
        ("Limit (in millions),Excess (kEUR)|1,25", {}, {}),
        (
            "limit_usd_m,Retention (x1,000)|1,25".replace(
                "Retention (x1,000)", '"Retention (x1,000)"'
            ),
            {},
            {},
        ),
        ("Cover ($000),Ded|1000,25k", {}, {"columns": {"limit": "Cover ($000)"}}),
        ("Limit ($000),Retention ($000)|1M,25", {}, {}),
        ("Limit (100%),Deductible|1000000,25000", {}, {}),
        (
            "Limit (x100),Deductible|10000,25000",
            {},
            {"columns": {"limit": "Limit (x100)"}, "scale": {"limit": 100}},
        ),
        ("Each Claim Limit,SIR,Line %|1000000,25000,25", {"share": 0.25}, {}),
        (
            "limit,Ded,Participation,Attachment Point|1M,25k,12.5%,5M",
            {"share": 0.125, "attachment": 5e6},
            {},
        ),
        ("limit,deductible,Line|1M,25k,Cyber", {}, {}),
        ("Line,limit,deductible|1,1M,25k|2,1M,25k", {}, {}),
        ("limit,deductible,Exposure (months)|1M,25k,6", {"exposure": 0.5}, {}),
        (
            "limit,deductible,Eff Date,Exp Date,Cancellation "
            "Date|1M,25k,2025-01-01,2025-12-31,2025-04-01",
            {"exposure": 90 / 365},
            {},
        ),
        (
            "limit,deductible,Inception,Expiry,Cancel Date|1M,25k,2025-01-01,2025-12-31,2025-12-31",
            {"exposure": 364 / 365},
            {},
        ),
        (
            "limit,deductible,Inception,Expiry,Cancel Date|1M,25k,2025-01-01,2025-12-31,2026-03-01",
            {},
            {},
        ),
        ("limit,deductible,Currency|1M,25k,USD|160M,4M,jpy", {}, {"exchange": {"JPY": 0.00625}}),
        (
            "limit,deductible|$1M,$25k|¥160M,4M|£800k,£20k",
            {},
            {"exchange": {"¥": 0.00625, "GBP": "1.25"}},
        ),
        ("limit,deductible,CCY|$2M,$50k,CAD|$1M,$25k,USD", {}, {"exchange": {"CAD": 0.5}}),
        ("Limit (EUR m),Deductible (USD)|0.8,25000", {}, {"exchange": {"EUR": 1.25}}),
        (
            "limit,deductible|160M,4M",
            {},
            {"exchange": {"JPY": 0.00625}, "set": SET | {"currency": "JPY"}},
        ),
    ],
)
def test_spellings_of_the_clean_schedule(read, text, changes, options):
    policies = read(text, **options)
    for name, value in (CLEAN | changes | {"cost_mean": 2e4}).items():
        assert_allclose(policies.column(name), value, 1e-14, err_msg=name)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("limit,Currency|1M,USD|160M,JPY", "--exchange JPY=RATE"),
        ("limit,deductible|€1M,$25k", "--exchange"),
        ("limit|$1M|C$1M", "--exchange CAD"),
        ("Limit (USD),Currency|1M,JPY", "row 2, column 'Limit .USD.'.*JPY and USD"),
        ("limit,Currency|1M,dollars and cents", "three letters"),
        ("Share %|0.25|1", "--scale share=1 .* --scale share=0.01"),
        ("Share|25", "--scale share=0.01"),
        ("Deductible %|5", "not a percentage"),
        ("deductible|5%", "as an amount"),
        ("exposure|6m", "cannot read '6m'"),
        ("Exposure ($000)|6", "--scale exposure=FACTOR"),
        ("Retention,Excess|1,2", "--column attachment=HEADER"),
        ("Policy Limit,Each Claim Limit|2M,1M", "--column aggregate_limit=HEADER"),
        ("deductible,Deductible Type|5,Disappearing", "franchise or ordinary"),
        ("policy_id,start,end|A,2024-01-01,2024-12-31|A,2024-07-01,2025-06-30", "dates overlap"),
        (
            "policy_id,start,end|A,2024-01-01,2024-12-31|A,2025-01-01,2025-12-31|A,2025-01-01,2025-12-31",
            "row 3.*repeated in row 4",
        ),
        ("policy_id,attachment|A,0|A,1M", "add a period or layer column"),
        (
            "policy_id,layer,attachment,limit,p|A,1,0,1M,0.1|A,2,1M,1M,0.2",
            "row 3, column 'p'.*same attacks",
        ),
        (
            "policy_id,layer,attachment,limit,Aggregate|A,1,0,1M,2M|A,2,500k,1M,",
            "overlaps that of row 2",
        ),
        (
            "exposure,start,end,cancellation_date|1,2025-01-01,2025-12-31,2025-04-01",
            "cancelled after 0.247",
        ),
        ("cancellation_date|2025-04-01", "a cancelled row needs it"),
    ],
)
def test_two_readings_or_none(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_unsigned_amounts_among_several_currencies_are_asked_about(read):
    with pytest.raises(InputError, match=r"row 4.*--set currency"):
        read("limit|$1M|€1M|1M", exchange={"EUR": 1.25})


@pytest.mark.parametrize("header", ["Limit ($000) (any)", "Limt ($000)"])
def test_following_the_advice_gives_the_right_number(run, header):
    Path("book.csv").write_text(f"{header},deductible\n1000,25000\n")
    flags = []
    while (ended := run("price", "book.csv", *FLAGS, *flags)).code == 2:
        advice = re.search(r"--column '[^']*'|--scale \S*", ended.err)[0]
        flags += shlex.split(advice.replace("FACTOR", "1000"))
        assert len(flags) < 6, ended.err
    assert "expected loss 1,158" in ended.err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Exposure|18000000", "rows 2, column 'Exposure'.*years of cover"),
        ("limit|1", "--scale limit=FACTOR"),
        ("policy_id,layer,limit|A,1,1M|A,2,1M", "paid twice"),
    ],
)
def test_what_cannot_be_meant_is_asked_about(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_what_was_understood_is_said(read, caplog):
    with caplog.at_level("INFO", "jaxperc"):
        read("Policy No,Limit (€000),Broker,p|A,1000,North,0.1")
    told = "'Policy No' as policy_id, 'Limit (€000)' as limit (× 1,000, €), p. Not read: 'Broker'."
    assert told in caplog.text and "The results are in EUR." in caplog.text


@pytest.mark.parametrize("header", ["Policy Year", "Loss$", "cost_mean", "Item", "Risk", "p"])
def test_a_header_with_no_scale_keeps_its_words(header):
    assert read_unit(header)[:4:3] == (re.sub(r"\W|_", "", header.lower()), 1.0)


def test_renewals_are_told_apart_by_their_dates(read):
    policies = read(
        "policy_id,start,end,cancellation_date|A,2025-01-01,2026-01-01,|C,2025-01-01,2025-12-31,|"
        "A,2024-01-01,2025-01-01,|C,2024-06-01,2025-05-31,2025-01-01"
    )
    assert policies.keys["period"].to_list() == ["2025-01-01"] * 2 + ["2024-01-01", "2024-06-01"]
    assert "period" not in read("policy_id,start,end|A,2025-01-01,2026-01-01").keys


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("A,x,1,10|B,x,2,10|Subtotal,,3,|C,y,4,10|Subtotal,,4,|Grand Total,,7,", "ABC"),
        ("A,x,1,10|B,x,2,10|,x Total,3,20|C,y,4,10|,y Total,4,10|,Total,7,30|Source: us,,,", "ABC"),
        ("Retail,,,|A,x,1,10|B,x,2,10|Total Retail,,3,|Health,,,|C,y,4,10|Total Health,,4,", "ABC"),
        ("A,x,1,10|B,x,2,10|,,3,20|C,y,4,10|D,y,4,10|,,8,20", "ABCD"),
        ("A,x,1,10|A Total,x,1,10|B,x,2,10|B Total,x,2,10", "AB"),
        ("A,x,1,10|Total Security,x,1,10|B,x,2,10", ["A", "Total Security", "B"]),
    ],
)
def test_subtotals_between_groups(read, text, kept):
    policies = read("policy_id,Broker,Limit ($m),deductible|" + text)
    assert policies.keys["policy_id"].to_list() == list(kept)


OED = "AccNumber,AccCurrency,PolNumber,PolInceptionDate,PolExpiryDate,LayerNumber,"
OED += (
    "LayerParticipation,LayerLimit,LayerAttachment,PolDed,PolSIR,LayerAggLimit,PolGrossPremium,{}"
)


def test_an_open_exposure_data_account_file(read):
    year = "2020-01-01,2020-12-31"
    policies = read(
        OED.format("BIPOI,PolLimitEXT")
        + f"|C1,USD,P1,{year},1,0.1,1e6,0,5e4,0,0,9,365,0|C1,USD,P2,{year},1,1,0,1e6,,5e4,0,9,,"
        + f"|C2,USD,P1,{year},1,1,0,0,0,0,2e6,9,,"
    )
    assert policies.keys["policy_id"].to_list() == ["C1/P1", "C1/P2", "C2/P1"]
    assert policies.tower.tolist() == [0, 0, 2]
    found = [policies.column(name) for name in ("limit", "deductible", "aggregate_limit", "share")]
    assert_allclose(
        found, [[1e6, np.inf, np.inf], [5e4, 5e4, 0], [np.inf, np.inf, 2e6], [0.1, 1, 1]]
    )


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("PolLimitEXT", 5e4),
        ("PolLimitNPBI", 2e5),
        ("BIWaitingPeriod", 1),
        ("BIPOI", 90),
        ("DedCurrency", "EUR"),
    ],
)
def test_an_oed_field_that_is_not_modelled_is_refused_by_name(read, field, value):
    text = OED.format(field) + f"|C1,USD,P1,2020-01-01,2020-12-31,1,1,1e6,1e5,0,0,0,9,{value}"
    with pytest.raises(
        InputError, match=f"row 2: jaxperc does not model {field}.*--ignore {field}"
    ):
        read(text)
    assert len(read(text, ignore=[field])) == 1


def test_the_standards_own_example(shared):
    path = shared / "oed" / "cyber_account.csv"
    with pytest.raises(InputError, match="only some cyber coverages") as refused:
        read_risk(path, set=SET)
    unpriced = re.findall(r"--ignore (\w+)", str(refused.value))
    assert unpriced == ["PolCoverage", "PolLimitNPBI", "PolDedNPBI", "PolLimitCBI", "PolDedCBI"]
    risk = read_risk(path, set=SET, ignore=unpriced)
    assert (risk.share, risk.limit, risk.attachment, risk.deductible) == (0.1, 1e7, 1e8, 5e4)


def test_a_fit_keeps_its_currency():
    import xarray as xr

    from jaxperc.inference.saved.result import assemble_fit

    draws = xr.Dataset({"cost_mean": (("chain", "draw"), [[1e3, 3e3]])})
    records = {"held": {"cost_sd": 1e3, "cost_family": "gamma"}, "verdicts": [], "currency": "EUR"}
    fit, given = assemble_fit({"posterior": draws}, records), {k: SET[k] for k in list(SET)[:6]}
    with pytest.raises(InputError, match="the fit has amounts in EUR"):
        price({"currency": ["USD"]}, set=given, posterior=fit)
    euros = price({"currency": ["EUR"]}, set=given, posterior=fit).total
    dollars = price({"currency": ["USD"]}, set=given, posterior=fit, exchange={"EUR": 1.25}).total
    assert_allclose(dollars.premium, 1.25 * euros.premium)


@pytest.mark.parametrize("depth", ["1", "0:0.5 1:0.5"])
def test_a_row_with_a_network_gives_no_source_depth(read, tmp_path, depth):
    (tmp_path / "net.csv").write_text("device,parent\nhub,\ntill,hub\n")
    firm = {"rate": 1, "p": 0.1, "q": 0.1, "cost_mean": 100, "cost_sd": 10}
    with pytest.raises(InputError, match="takes its tree and sources from it"):
        read(f"policy_id,network,source_depth|A,net.csv,{depth}", set=firm)
