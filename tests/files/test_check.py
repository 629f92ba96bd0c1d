"""`check` gives totals that reconcile, and writes files that mean what those it read did."""

import random
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from jaxperc import InputError, check, price
from jaxperc.inference import observe

DEMO = Path(__file__).parents[2] / "docs" / "demo"
TREES = [
    {"offspring_mean": 3, "offspring_var": 2, "radius": 3},
    {"offspring": "1:0.25 3:0.75", "radius": 2, "source_depth": "0:0.3 2:0.7"},
    {"network_size": 40},
    {"network": "tree.csv"},
    {"network": "ring.csv", "root": "c"},
]


def test_the_demos_totals_are_its_columns_sums(run):
    files = DEMO / "synthetic_schedule.csv", DEMO / "synthetic_loss_run.csv"
    schedule, claims = map(pl.read_csv, files)
    totals = check(*files, ignore=["Revenue"]).totals
    by_year = schedule.group_by(pl.col("Inception").str.head(4)).agg(pl.len(), pl.sum("Limit"))
    assert totals.select("period", "policies", "limits").rows()[:-1] == sorted(by_year.rows())
    assert totals["claims"][-1] == len(claims)
    assert_allclose(totals["incurred"][-1], claims["Incurred"].sum())
    printed = run("check", *files)
    assert printed.code == 0 and f"{claims['Incurred'].sum():,.2f}" in printed.out
    fitted = run("fit", *files, "--as-of", "2026-06-30", "--relativities", "r.csv", "-o", "fit.nc")
    assert printed.out in fitted.err


def messy(draw, folder):
    """A schedule and a loss run with a random mix of habits, and the choices that read them."""

    def maybe():
        return draw.random() < 0.5

    (folder / "tree.csv").write_text("device,parent,p,cost_mean (EUR)\na,,,\nb,a,0.4,800\nc,a,,\n")
    (folder / "ring.csv").write_text("from,to,q\na,b,0.1\nb,c,\nc,a,\nd,e,0.3\nf,,\n")
    tree = draw.choice(TREES)
    options = {"set": dict(tree), "exchange": {"EUR": 1.25}, "date_order": "dmy"}
    options["accept"] = "values"  # the network's costs are in the results' currency
    dated, layered, titled, whole, split, valued, annual = (maybe() for _ in range(7))
    unit = 1000 if titled else 1
    policies, claims = [], []
    for firm in range(4):
        currency, share = draw.choice(["USD", "EUR"]) if firm else "USD", draw.choice([1, 0.25])
        for year in (2024, 2025):
            row = {"Policy No": f"00{firm}", "Status": "Bound", "Ccy": currency}
            row |= (
                {"Inception": f"01/03/{year}", "Expiry": f"01/03/{year + 1}"}
                if dated
                else {"Year": year}
            )
            row |= {"Revenue (m)": f"{firm + 1},5", "Region": ["NA", "EU", "", "=x"][firm]}
            for layer in range(1 + layered):
                terms = {"SIR": 2000 // unit, "Xs": 50000 * layer // unit, "Limit": 50000 // unit}
                terms |= {"Annual Aggregate": 90000 // unit} if annual else {}
                policies.append(
                    row | terms | {"Line": f"{share:.0%}"} | ({"Layer": layer} if layered else {})
                )
            for _ in range(draw.randint(0 if firm else 1, 2)):
                claim = {"Claim No": len(claims), "Policy No": row["Policy No"]}
                claim |= {"Date of Loss": f"05/06/{year}"} if dated else {"Year": year}
                claim |= {"Status": draw.choice(["Open", "Closed"])}
                for month in (202606, 202612)[: 1 + valued]:
                    paid, fees, reserve = (draw.randint(1, 3000) for _ in range(3))
                    amounts = {"Paid": paid, "Reserve": reserve} | ({"Fees": fees} if split else {})
                    claims.append(claim | amounts | ({"Valuation Date": month} if valued else {}))
    policies.append(policies[0] | {"Status": "Quoted"})
    options |= {"columns": {"paid": "Paid+Fees"}} if split else {}
    options |= {"basis": {"paid": "100%", "reserve": "100%"}} if whole else {}
    options |= {"open_claims": draw.choice([None, "bound"])}
    text = pl.DataFrame(policies).write_csv(separator=";")
    (folder / "schedule.csv").write_text("Amounts in thousands\n" * titled + text)
    pl.DataFrame(claims).write_csv(folder / "run.csv")
    return options


@pytest.mark.parametrize("seed", range(40))
def test_what_is_written_gives_the_same_results(tmp_path, seed):
    options = messy(random.Random(seed), tmp_path)
    given, folder = (tmp_path / "schedule.csv", tmp_path / "run.csv"), tmp_path / "out"
    written = folder / "policies.csv", folder / "claims.csv"
    fitting = {"factors": ["rate=log(Revenue)", "rate=Region"], "development": "none"}
    fitting["as_of"] = None if "Valuation" in given[1].read_text() else "complete"
    first = check(*given, output=folder, **options)
    one, other = observe(*given, **fitting, **options), observe(*written, **fitting)
    again = check(*written)
    assert one.as_of == other.as_of
    assert (one.factors, one.currency, one.policy_ids) == (
        other.factors,
        other.currency,
        other.policy_ids,
    )
    for name in one.policies.numbers.keys() | other.policies.numbers.keys():
        assert_allclose(one.policies.column(name), other.policies.column(name), 1e-14, err_msg=name)
    for before, after in zip(one.claims, other.claims, strict=True):
        assert_allclose(1.0 * before, 1.0 * after, 1e-14)
    for name in ("offspring", "source_depth", "network"):
        items = [data.policies.item(name, 0) for data in (one, other)]
        for before, after in zip(*map(jax.tree.leaves, items), strict=True):
            assert np.array_equal(np.sort(before), np.sort(after), equal_nan=True)
    assert again.policies.equals(first.policies) or "network" in options["set"]
    assert again.totals[:, :5].equals(first.totals[:, :5])


@pytest.mark.parametrize("tree", TREES[2:])
def test_what_is_written_has_the_same_price(tmp_path, tree):
    options = messy(random.Random(1), tmp_path)
    values = tree | {"rate": 0.2, "p": 0.3, "q": 0.2, "cost_mean": 900, "cost_sd": 700}
    options = {
        "set": values,
        "exchange": options["exchange"],
        "date_order": "dmy",
        "status": "bound",
    }
    options["ignore"] = ["SIR", "Xs", "Limit", "Annual Aggregate", "Layer", "Revenue (m)"]
    options["skip_invalid"] = True
    options["accept"] = "values"
    check(tmp_path / "schedule.csv", output=tmp_path / "out", **options)
    wanted = price(tmp_path / "schedule.csv", **options).table
    found = price(tmp_path / "out" / "policies.csv").table
    assert_allclose(found["premium"], wanted["premium"], 1e-12)


def test_nothing_is_written_after_bad_input_or_over_an_input(tmp_path):
    book = tmp_path / "policies.csv"
    book.write_text("policy_id,limit\nA,100\n")
    with pytest.raises(InputError, match="above the 100"):
        check(book, {"policy_id": ["A"], "paid": [900]}, output=tmp_path / "out")
    with pytest.raises(InputError, match="is an input"):
        check(book, {"policy_id": ["A"], "paid": [90]}, output=tmp_path)
    assert list(tmp_path.iterdir()) == [book]
