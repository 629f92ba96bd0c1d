"""Tables of causes, and a schedule's own words for sublimits."""

import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxperc
from jaxperc import InputError
from jaxperc.files.cells.coverage_headers import OED_COVERAGES
from jaxperc.files.tables.causes import read_causes

CAUSES = {
    "Cause": ["Ransomware", "Fraud", "Breach"],
    "Weight": ["20%", "30%", None],
    "Coverages": [None, "Social Engineering:1", "EXT:0.25 NPBI:0.75"],
}


def terms(cells, **options):
    book = {"Policy No": ["A", "B"]} | cells
    found = jaxperc.check(book, causes=CAUSES, **options).policies
    again = jaxperc.check(found, causes=CAUSES).policies
    assert again.equals(found)
    return found.drop("policy_id").to_dict(as_series=False)


@pytest.mark.parametrize(
    ("header", "cells", "options", "wanted"),
    [
        ("Ransomware Sublimit", ["250k", "Not covered"], {}, {"limit_Ransomware": [250_000, 0]}),
        (
            "Sub-limit: Ransomware ($000)",
            ["25", "Full limit"],
            {},
            {"limit_Ransomware": [25e3, None]},
        ),
        (
            "Extortion Aggregate",
            [5, "Excluded"],
            {},
            {"limit_EXT": [None, 0], "aggregate_limit_EXT": [5, None]},
        ),
        (
            "BI Sublimit (per annum)",
            [5, "Nil"],
            {},
            {"limit_NPBI": [None, 0], "annual_aggregate_limit_NPBI": [5, None]},
        ),
        ("Social Engineering Limit", [5, None], {}, {"limit_Social Engineering": [5, None]}),
        ("Business Interruption Retention", [5, 6], {}, {"deductible_NPBI": [5, 6]}),
        ("Extortion Coinsurance (Insured)", ["25%", None], {}, {"share_EXT": [0.75, None]}),
        ("Extortion Coinsurance (Insurer)", ["25%", None], {}, {"share_EXT": [0.25, None]}),
        (
            "Extortion Coinsurance",
            ["25%", "Not covered"],
            {"basis": {"share_EXT": "insured"}},
            {"limit_EXT": [None, 0], "share_EXT": [0.75, None]},
        ),
        ("Crime Limit", [5, 6], {"columns": {"limit_EXT": "Crime Limit"}}, {"limit_EXT": [5, 6]}),
    ],
)
def test_a_schedules_own_words(header, cells, options, wanted):
    found = terms({header: cells}, **options)
    assert {name: x for name, x in found.items() if name != "currency"} == wanted


def test_an_annual_sublimit_is_applied_to_each_claim_only_on_the_users_word():
    columns = {"Ransomware Annual Aggregate Sublimit": [5, 6]}
    assert terms(columns) == {"annual_aggregate_limit_Ransomware": [5, 6]}
    by_claim = {"columns": {"limit_Ransomware": "Ransomware Annual Aggregate Sublimit"}}
    with pytest.raises(InputError, match="would be applied to each claim"):
        terms(columns, **by_claim)
    assert terms(columns, **by_claim, accept="annual-sublimits") == {"limit_Ransomware": [5, 6]}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Extortion Coinsurance": ["20%"] * 2}, "either party's part"),
        ({"Bricking Sublimit": [5, 6]}, "limit_Ransomware=Bricking.*limit_NPBI=Bricking"),
        ({"limit_Breach": [5, 6]}, "may be a term.*limit_EXT=limit_Breach"),
        ({"limit_EXT": [5, -6]}, "row 2, column 'limit_EXT'.*out of range"),
        ({"Extortion Limit": [5, 6], "EXT Sublimit": [5, 6]}, "both mean limit_EXT"),
        (
            {"limit_EXT": [5, 6], "tower_key": ["T"] * 2, "attachment": [0, 9]},
            "share its sublimits",
        ),
        (
            {"limit_EXT": [5, 6], "deductible": [1, 1], "deductible_type": ["franchise"] * 2},
            "a franchise cannot be combined",
        ),
    ],
)
def test_sublimits_that_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        terms(columns)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"weight": [0.5, 0.4]}, "the weights add up to 0.9"),
        ({"weight": [1, None]}, "leave some for the blank"),
        ({"cause": ["A", "a"]}, "row 2, column 'cause'.*repeated"),
        ({"p": [0, 2]}, "row 2, column 'p'"),
        ({"coverages": [None, "X:0.5 Y:0.4"]}, "row 2, column 'coverages'.*add up to 0.9"),
        ({"coverages": [None, "X:half"]}, "row 2, column 'coverages'.*such as"),
    ],
)
def test_causes_that_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read_causes({"cause": ["A", "B"]} | columns, {})


ACCOUNT = {"AccNumber": "C1", "PolNumber": "P", "LayerParticipation": 0.1, "LayerLimit": 1e7}
ACCOUNT |= {"LayerAttachment": 1e4, "PolDed": 5e4, "PolDedNPBI": 1e4, "PolDedCBI": 25e3}
ACCOUNT |= {"PolLimitNPBI": 2e6, "PolLimitCBI": 3e6, "PolLimitEXT": 0, "PolCoverage": "CYB"}
NINE = {"cause": ["Attack"], "coverages": [" ".join(f"{x}:{1 / 9}" for x in OED_COVERAGES)]}
ONE_LOSS = {"rate": 1, "p": 0, "q": 0, "network_size": 2, "cost_mean": 9e5, "cost_sd": 0}


def test_the_terms_of_oasis_own_cyber_test():
    """The first row has its terms, and 100,000 in each of nine coverages pays 80,500 there."""
    changes = [{}, {"PolLimitNPBI": 4e4}, {"PolLimitEXT": 3e4}, {"PolCoverage": "BI;CBI;FIN"}]
    book = pl.DataFrame(
        [ACCOUNT | {"AccNumber": f"C{number}"} | change for number, change in enumerate(changes)]
    )
    means = jaxperc.price(book, set=ONE_LOSS, causes=NINE).table["loss_mean"]
    assert_allclose(means, [80_500, 75_500, 73_500, 20_500], 1e-9)
    with pytest.raises(InputError, match="does not model PolDedCBI, PolLimitNPBI"):
        jaxperc.check(book[:1].drop("PolDedNPBI"))
    with pytest.raises(InputError, match="does not model BIWaitingPeriod"):
        jaxperc.check(book.with_columns(BIWaitingPeriod=8), causes=NINE)
    with pytest.raises(InputError, match="'PolDedCBI': this matches no one coverage"):
        jaxperc.check(book, causes=CAUSES)
