"""Open claims: `--development`, and what is said without it."""

import logging

import pytest
from numpy.testing import assert_allclose

from jaxperc import InputError, check
from jaxperc.inference import observe

TREE = {"offspring": "2:1", "radius": 2}
POLICIES = {"policy_id": ["a"], "start_date": ["2020-01-01"], "end_date": ["2026-12-31"]}
POLICIES |= {"deductible": [100], "limit": [5000], "share": [0.5]}
MONTH = 365.2425 / 12
CLAIMS = {
    "policy_id": ["a"] * 5,
    "loss_date": ["2026-06-01", "2025-09-30", "2021-01-01", "2026-06-01", "2026-06-01"],
    "status": ["Open", "Open", "Open", "Closed", "Open"],
    "incurred": [500, 500, 500, 500, 2000],
}
OPTIONS = {"set": TREE, "as_of": "2026-06-30", "development": "6:1.8 12:1.3 24:1.05 36:1"}


@pytest.mark.parametrize("pattern", [OPTIONS["development"], {36: 1, 6: 1.8, 12: 1.3, 24: 1.05}])
def test_open_claims_grow_by_their_age_up_to_their_limit(pattern):
    claims = observe(POLICIES, CLAIMS, **OPTIONS | {"development": pattern}).claims
    between = 1.8 - 0.5 * (273 / MONTH - 6) / 6
    assert_allclose(claims.loss, [1900, 100 + 1000 * between, 1100, 1100, 5100])
    assert claims.censored.tolist() == [False] * 4 + [True]


def test_with_no_status_a_claim_is_open_while_it_has_a_reserve():
    claims = {"policy_id": ["a"] * 2, "loss_date": ["2026-06-01"] * 2, "paid": [400, 500]}
    for more in ({"reserve": [100, 0]}, {"incurred": [500, 500]}):
        assert_allclose(observe(POLICIES, claims | more, **OPTIONS).claims.loss, [1900, 1100])


@pytest.mark.parametrize("blank", [None, "", "n/a"])
@pytest.mark.parametrize("more", [{"reserve": [100, 0, 100]}, {"incurred": [500] * 3}])
def test_a_blank_status_goes_by_the_reserve_too(blank, more):
    claims = {"policy_id": ["a"] * 3, "loss_date": ["2026-06-01"] * 3, "paid": [400, 500, 400]}
    claims |= more | {"status": [blank, blank, "Closed"]}
    assert_allclose(observe(POLICIES, claims, **OPTIONS).claims.loss, [1900, 1100, 1100])
    bounded = observe(POLICIES, claims, set=TREE, as_of="complete", open_claims="bound").claims
    assert bounded.open.tolist() == [True, False, False]
    assert check(POLICIES, claims, set=TREE).claims["open"].to_list() == [True, False, False]


@pytest.mark.parametrize(
    ("rows", "statuses", "reserves", "is_open"),
    [
        ("valuation_date", ["Open", None], [100, 0], False),
        ("valuation_date", ["Closed", None], [0, 100], True),
        ("transaction_date", [None, None], [150, -50], True),
        ("layer", ["Closed", None], [0, 100], True),
        ("layer", ["Open", None], [0, 0], True),
        ("layer", ["Closed", "Closed"], [0, 100], False),
    ],
)
def test_a_blank_status_among_the_rows_of_one_claim(rows, statuses, reserves, is_open):
    policies = {"policy_id": ["a"]}
    claims = {"policy_id": ["a"] * 2, "claim_id": ["c"] * 2, "paid": [400, 200]}
    claims |= {"status": statuses, "reserve": reserves, rows: ["2026-01-31", "2026-06-30"]}
    if rows == "layer":
        claims["layer"] = ["1", "2"]
        policies = {"policy_id": ["a"] * 2, "layer": ["1", "2"]}
        policies |= {"attachment": [0, 400], "limit": [400, 1000]}
    assert check(policies, claims).claims["open"].to_list() == [is_open]


@pytest.mark.parametrize(
    ("claims", "options", "message"),
    [
        ({}, {"as_of": "complete"}, "needs --as-of"),
        ({}, {"as_of": None}, "give --as-of 2026-06-01"),
        ({"status": [None, *CLAIMS["status"][1:]]}, {}, "--set open=open"),
        ({}, {"open_claims": "bound"}, "--open-claims bound does not use"),
        ({"status": None}, {}, "which claims are open"),
        ({"incurred": None, "paid": [1] * 5}, {}, "needs a column of incurred"),
        ({"loss_date": [None, *CLAIMS["loss_date"][1:]]}, {}, "row 1, column 'loss_date'.*the age"),
        ({"incurred": [2600] * 5}, {}, "2600 is above the 2500"),
        *(
            ({}, {"development": text}, "MONTHS:FACTOR")
            for text in ("", "1.8", "6:1,8", "6:0", "-1:2", "6:nan", "6:2 6:3", "6:2:3")
        ),
    ],
)
def test_refusals(claims, options, message):
    table = {name: cells for name, cells in (CLAIMS | claims).items() if cells}
    with pytest.raises(InputError, match=message):
        observe(POLICIES, table, **OPTIONS | options)


def test_without_it_a_tenth_that_is_open_is_asked_about(caplog):
    options = {"set": TREE, "as_of": "complete"}
    with pytest.raises(InputError, match=r"88% of the incurred total is on open claims \(4 of 5"):
        observe(POLICIES, CLAIMS, **options)
    final = observe(POLICIES, CLAIMS, development="none", **options).claims
    assert_allclose(final.loss, [1100] * 4 + [4100])
    few = {"policy_id": ["a"] * 11, "status": ["Open"] + ["Closed"] * 10, "incurred": [500] * 11}
    with caplog.at_level(logging.INFO, "jaxperc"):
        observe(POLICIES, few, **options)
    assert "9% of the incurred total is on open claims" in caplog.text


def test_valuations_show_how_open_claims_have_grown(caplog):
    rows = [
        (1, "2024-01-01", "2024-03-31", "Open", 100),
        (1, "2024-01-01", "2024-05-31", "Open", 110),
        (1, "2024-01-01", "2024-09-30", "Open", 200),
        (1, "2024-01-01", "2025-06-30", "Closed", 300),
        (2, "2025-01-01", "2025-03-31", "Open", 300),
        (2, "2025-01-01", "2025-06-30", "Open", 500),
        (3, "2025-01-01", "2025-03-31", "Closed", 900),
        (3, "2025-01-01", "2025-06-30", "Closed", 900),
    ]
    names = "claim_id", "loss_date", "valuation_date", "status", "incurred"
    claims = dict(zip(names, map(list, zip(*rows[::-1], strict=True)), strict=True))
    with caplog.at_level(logging.INFO, "jaxperc"):
        check(POLICIES, claims | {"policy_id": ["a"] * len(rows)})
    lines = [" ".join(line.split()) for line in caplog.text.splitlines()]
    at = lines.index("months claims then latest growth")
    assert lines[at + 1 : at + 3] == ["0 to 6 2 400.00 800.00 2.00", "6 to 12 1 200.00 300.00 1.50"]
