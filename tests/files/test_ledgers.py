"""Rows that are a claim's or a policy's transactions add up to that claim or that policy."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from jaxperc import InputError, check, price

FIRM = {"rate": 0.1, "p": 0, "q": 0, "network_size": 40, "cost_mean": 1e5, "cost_sd": 2e5}


@pytest.mark.parametrize(
    ("name", "year", "answer", "wanted"),
    [
        ("ledger_open", 2023, None, [32000]),
        ("ledger_nostatus", 2023, None, [27000]),
        ("ledger_incurred", 2023, 1, [27000]),
        ("ledger_types", 2025, 0, [50000]),
        ("ledger_credits", 2025, 0, [50000]),
        ("os_gap", 2023, 0, [54000, 23000]),
        ("os_gap", 2023, 1, [54000, 3000]),
        ("recovered", 2023, 1, [30000, 6000]),
        ("recovered_neg", 2023, None, [0, 6000]),
        ("repeat_claim", 2025, 0, [200000, 30000]),
        ("year_valuation", 2023, None, [9000, 3000]),
        ("same_valuation", 2023, 0, [8000]),
    ],
)
def test_each_claims_amount(understood, advice, name, year, answer, wanted):
    files = f"loss_runs/policies_{year}.csv", f"loss_runs/{name}.csv"
    claims = understood(*files, **{} if answer is None else advice(*files)[answer]).claims
    assert claims.get("incurred", claims.get("paid")) == wanted


@pytest.mark.parametrize("seed", range(8))
def test_changes_and_balances_are_told_from_the_figures(seed):
    random = np.random.default_rng(seed)
    paid = random.integers(100, 9000, (12, 4))
    reserve = random.integers(100, 9000, (12, 4))
    ledger = pl.DataFrame(
        {
            "policy_id": "A",
            "claim_id": np.repeat(np.arange(12), 4),
            "transaction_date": [f"2025-0{month}-01" for month in (1, 2, 3, 4)] * 12,
            "paid": (paid.cumsum(1) if seed % 2 else paid).ravel(),
            "reserve": (reserve if seed % 2 or seed % 4 else np.diff(reserve, prepend=0)).ravel(),
        }
    ).sample(fraction=1, shuffle=True, seed=seed)
    found = check({"policy_id": ["A"]}, ledger).claims.sort(pl.col("claim_id").cast(int))
    assert found["incurred"].to_list() == (paid.sum(1) + reserve[:, -1]).tolist()


@pytest.mark.parametrize(
    ("later", "days"),
    [
        ("A,Cancellation,2025-01-01,2025-12-31,2025-07-01,", [181]),
        ("A,Endorsement,2025-01-01,2025-12-31,2025-07-01,900", [365]),
        ("A,Cancellation,,,2025-04-01,|A,Reinstatement,,,2025-10-01,", [90, 92]),
        ("A,Extension,2025-01-01,2026-03-31,2025-12-01,", [455]),
    ],
)
def test_a_policys_days_of_cover(understood, later, days):
    text = "Policy No,Transaction Type,Inception,Expiry,Effective Date,Limit"
    found = understood(f"{text}|A,New,2025-01-01,2025-12-31,2025-01-01,900|{later}")
    assert_allclose(found.policies["exposure"], np.array(days) / 365)
    assert found.totals["policies"][-1] == 1


def test_one_aggregate_over_other_terms_or_a_gap_is_asked_about(understood):
    text = "Policy No,Transaction Type,Inception,Expiry,Effective Date,Aggregate Limit"
    text += "|A,New,2025-01-01,2025-12-31,2025-01-01,900|A,{},,,2025-04-01,|A,MTA,,,2025-10-01,950"
    with pytest.raises(InputError, match="--policy-rows joined"):
        understood(text.format("MTA"))
    found = understood(text.format("MTA"), policy_rows="joined").policies
    assert (found["exposure"], found["aggregate_limit"]) == ([1], [950])
    with pytest.raises(InputError, match=r"row 4.*cover with a gap"):
        understood(text.format("Cancellation"), policy_rows="joined")


def test_a_risk_bordereau_is_its_policies_histories(cases, tmp_path):
    path = cases / "schedules/bdx_moves.csv"
    found = check(path, output=tmp_path)
    assert found.totals["policies"][-1] == 3
    assert_allclose(found.totals["years"][-1], (365 + 90 + 183) / 365)
    by_hand = {"limit": [25e4, 1e6, 5e5, 25e4], "exposure": np.array([181, 184, 90, 183]) / 365}
    wanted = price(by_hand, set=FIRM | {"deductible": 5000, "share": 0.4}).total.loss_mean
    for book in (path, tmp_path / "policies.csv"):
        total = price(book, set=FIRM).total
        assert total.policies == 3
        assert_allclose(total.loss_mean, wanted, 1e-9)
    again = check(tmp_path / "policies.csv").policies
    assert_allclose(again["written_premium"], found.policies["written_premium"])
