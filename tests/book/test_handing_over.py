"""Treaties, return periods, capital, scenarios and the workbook, against Poisson-gamma sums."""

import datetime
from pathlib import Path

import jax
import numpy as np
import openpyxl
import polars as pl
import pytest
from numpy.testing import assert_allclose
from oracles import example
from scipy import integrate, optimize, stats

import jaxperc
from jaxperc.report import write_report

GAMMA = {"p": 0, "q": 0, "cost_family": "gamma", "cost_mean": 1000, "cost_sd": 1000}
BOOK = {"rate": [1.0, 2.0, 3.0], "written_premium": [1000.0, 3000, 5000]}
WRITTEN, ALPHA = 9000, 0.01
COUNTS = np.arange(1, 60)


def passing(x):
    return stats.poisson.pmf(COUNTS, 6) @ stats.gamma.sf(x, COUNTS, scale=1000)


def quantile(alpha):
    return optimize.brentq(lambda x: passing(x) - alpha, 0, 1e5)


def mean_of(function, above=0.0):
    """E(f(L) - f(above))⁺, for an f that never falls."""
    amounts = np.linspace(above, 6e4, 6001)
    return integrate.trapezoid([*map(passing, amounts)], function(amounts))


def tail_of(function, alpha):
    var = quantile(alpha)
    return function(var), function(var) + mean_of(function, var) / alpha


@pytest.mark.parametrize(
    ("quota", "cover", "terms"),
    [
        ("40%:30%:100%", "75%:50%", (0.4, 1.0, 0.75 * 5400, 0.5 * 5400)),
        ("40%:30%:100%", "120%:inf", (0.4, 1.0, 1.2 * 5400, np.inf)),
        ((0.25, 0.3), (1e4, 2000), (0.25, np.inf, 1e4, 2000)),
        (None, "75%:50%", (0.0, np.inf, 6750, 4500)),
    ],
)
def test_treaties_agree_with_exact_sums(quota, cover, terms, tmp_path):
    cession, cap, retention, limit = terms
    job = {"quota_share": quota, "stop_loss": cover, "return_periods": tmp_path / "periods.csv"}
    prices = jaxperc.price(BOOK, set=GAMMA, tail=1 - ALPHA, policy_tails=False, **job)

    def kept(x):
        return x - cession * np.minimum(x, cap * WRITTEN)

    def net(x):
        return kept(x) - np.clip(kept(x) - retention, 0, limit)

    found = prices.total.quota_share
    if quota is not None:
        assert_allclose([found.ceded_premium, found.commission], cession * np.array([9000, 2700]))
        assert_allclose(found.expected_recovery, 6000 - mean_of(kept), 1e-3)
        tail = found.net_value_at_risk, found.net_tail_value_at_risk
        assert_allclose(tail, tail_of(kept, ALPHA), 1e-3)
    found = prices.total.stop_loss
    assert_allclose([found.retention, found.limit], [retention, limit])
    assert_allclose(found.expected_recovery, mean_of(kept) - mean_of(net), 3e-3)
    start = optimize.brentq(lambda x: kept(x) - retention, 0, 1e5)
    assert_allclose(found.attachment_chance, passing(start), 1e-2)
    assert_allclose(prices.treaties["net"][-3:], [mean_of(net), *tail_of(net, ALPHA)], 3e-3)

    periods = pl.read_csv(tmp_path / "periods.csv")
    assert periods["return_period"][[0, -1]].to_list() == [2, 1000]
    for period, gross, _, *others in periods[::3].rows():
        (var, tvar), (net_var, net_tvar) = (tail_of(f, 1 / period) for f in (lambda x: x, net))
        assert_allclose([gross, *others], [var, net_var, tvar, net_tvar], 3e-3)


def test_return_periods_below_the_chance_of_any_loss_are_0(tmp_path):
    job = {"set": GAMMA, "return_periods": tmp_path / "periods.csv"}
    table = jaxperc.price({"rate": [0.07, 0.08]}, **job).return_periods
    assert table["gross"][:2].to_list() == [0, 0] and table["gross"][2] > 0
    assert_allclose(table["gross_tail_value_at_risk"][:2], [300, 750], 1e-3)


@pytest.mark.slow
def test_a_net_tail_is_differentiated():
    book = jaxperc.read_book(BOOK, set=GAMMA, quota_share="40%:30%:100%", stop_loss="75%:50%")

    def net(scale):
        total = jaxperc.evaluate(book.replace(rate=scale * book.rate)).total
        return total.stop_loss.net_tail_value_at_risk

    assert_allclose(jax.grad(net)(1.0), (net(1.01) - net(0.99)) / 0.02, 1e-2)


@pytest.mark.parametrize(
    ("book", "flags", "message"),
    [
        (BOOK, "--quota-share 140%", "up to 100%"),
        (BOOK, "--quota-share 40", "up to 100%"),
        (BOOK, "--quota-share 40%:30%:200", "such as 40%"),
        (BOOK, "--quota-share 100% --stop-loss 75%:50%", "cedes it all"),
        (BOOK, "--stop-loss 0.75:0.5", "write percentages"),
        ({"rate": [1]}, "--stop-loss 75%:50%", "written premium"),
        ({"rate": [1]}, "--quota-share 40%:30%:200%", "written premium"),
        (BOOK | {"written_premium": [1, None, 1]}, "--quota-share 40%", "written premium"),
        (BOOK, "--in-force 2027-01-01", "needs --events"),
        (BOOK, "--in-force 2026-12-31 --events worm.csv --set period=2027", "from 2027-01-01"),
        (BOOK, "--principle capital --gradients", "no gradients"),
        (BOOK, "--return-periods out.xlsx", "Two outputs"),
    ],
)
def test_bad_input_writes_nothing(book, flags, message, run):
    pl.DataFrame(book).write_csv("book.csv")
    Path("worm.csv").write_text("event,rate,hit_chance\nworm,0.1,0.5\n")
    given = [f"--set={name}={value}" for name, value in GAMMA.items()]
    result = run("price", "book.csv", *given, *flags.split(), "-o", "out.xlsx")
    assert result.code == 2 and message in result.err
    assert sorted(path.name for path in Path().iterdir()) == ["book.csv", "worm.csv"]


def test_the_combined_ratio_and_the_profit():
    book = BOOK | {"Trade": ["a", "a", "b"]}
    expenses = {"fixed_expense": 100, "variable_expense": 0.2}
    prices = jaxperc.price(book, set=GAMMA | expenses, by="Trade")
    assert_allclose(prices.table["combined_ratio"], [1.3, 0.9, 0.82])
    assert_allclose(prices.by["expected_profit"], [0, 900], atol=1e-6)
    assert_allclose([prices.total.combined_ratio, prices.total.expected_profit], [0.9, 900])


def test_capital_charges_each_policy_for_its_share_of_the_tail():
    """Poisson sums of like claims have shares in proportion to their rates."""
    prices = jaxperc.price(BOOK, set=GAMMA, principle="capital", loading=0.06)
    charged = 6000 + 0.06 * (tail_of(lambda x: x, 0.005)[1] - 6000)
    assert_allclose(prices.table["premium"], charged * np.array([1, 2, 3]) / 6, 1e-3)
    with pytest.raises(jaxperc.InputError, match="whole book"):
        jaxperc.premium(example(), "capital")
    with pytest.raises(jaxperc.InputError, match="whole book"):
        jaxperc.limit_factors(BOOK, limit=[1e3], set=GAMMA, principle="capital")


@pytest.mark.slow
def test_capital_under_a_fit_is_the_same_charge_under_every_draw():
    rates = np.linspace(0.5, 1.5, 41)
    book = {"exposure": [1.0, 3.0], "written_premium": [1500, 4000]}
    prices = jaxperc.price(book, set=GAMMA, posterior={"rate": rates}, principle="capital")
    table = prices.table
    charge = 0.1 * (table["tail_share"] - table["loss_mean"]).to_numpy()
    assert_allclose(table["premium_low"], 550 * np.array([1, 3]) + charge, 1e-3)
    above = 1000 * np.outer([1, 3], rates) + charge[:, None] > [[1500], [4000]]
    assert_allclose(table["underpriced_chance"], above.mean(1))
    assert_allclose([prices.total.loss_mean_low, prices.total.loss_mean_high], [2200, 5800], 1e-3)


@pytest.mark.parametrize(
    ("day", "date", "costs"),
    [(None, "2028-03-01", 3000), ("2028-02-29", None, 1000), ("2029-03-01", None, 3000)],
)
def test_an_event_is_priced_with_the_book_in_force(day, date, costs):
    """The second policy renews across a leap day, and is not counted twice."""
    book = {
        "start_date": ["2027-07-01", "2028-03-01", "2029-03-01"],
        "end_date": ["2028-06-30", "2029-02-28", "2030-02-28"],
        "cost_mean": [1000, 2000, 3000],
        "limit": [1e6, 1e6, 1.5e6],
    }
    events = {"event": ["worm"], "rate": [0.1], "hit_chance": [0.5]}
    table = jaxperc.price(book, set=GAMMA | {"rate": 0.1}, events=events, in_force=day).events
    assert table["in_force_date"][0] == datetime.date.fromisoformat(day or date)
    assert_allclose(table["in_force_loss_mean"], 0.5 * costs, 1e-4)


def test_the_reports_workbook_is_that_of_price(tmp_path):
    job = {"set": GAMMA, "quota_share": "40%", "tail": 1 - ALPHA}
    jaxperc.price(BOOK, output=tmp_path / "a.xlsx", policy_tails=False, **job)
    write_report(BOOK, tmp_path / "b.html", workbook=tmp_path / "b.xlsx", **job)
    a, b = (openpyxl.load_workbook(tmp_path / name) for name in ("a.xlsx", "b.xlsx"))
    assert [[*sheet.values] for sheet in a] == [[*sheet.values] for sheet in b]


@pytest.mark.parametrize("name", ["book.xlsx", "out.csv", "missing/out.xlsx", "out.html"])
def test_a_report_whose_workbook_cannot_be_written_writes_nothing(name, tmp_path):
    book = tmp_path / "book.xlsx"
    pl.DataFrame(BOOK).write_excel(book)
    before = book.read_bytes()
    with pytest.raises(jaxperc.InputError, match=Path(name).name):
        write_report(book, tmp_path / "out.html", workbook=tmp_path / name, set=GAMMA)
    assert [*tmp_path.iterdir()] == [book] and book.read_bytes() == before


def test_the_workbook(tmp_path):
    keys = ["=1+1", "{=SUM(A1)}", "<r>a</r>"]
    book = BOOK | {"policy_id": keys, "Trade": ["=a", "b", "b"], "start_date": ["2027-01-01"] * 3}
    book["end_date"] = ["2027-12-31"] * 3
    pl.DataFrame(book).write_csv(tmp_path / "book.csv")
    given = GAMMA | {"currency": "EUR", "share": 1}
    job = {"set": given, "by": "Trade", "quota_share": "40%"}
    jaxperc.price(tmp_path / "book.csv", output=tmp_path / "out.xlsx", **job)
    wanted = jaxperc.price(book, **job).table

    workbook = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert workbook.sheetnames[1:] == ["Summary", "Classes", "Events", "Assumptions"]
    assert workbook.active.title == "Summary" and workbook.active["A2"].value == "Combined ratio"
    sheet = workbook.worksheets[0]
    assert sheet.freeze_panes and sheet.auto_filter.ref and not sheet.sheet_view.tabSelected
    cells = {column[0].value: column[1:] for column in sheet.columns}
    assert [*cells] == [*wanted.columns, "Trade", "start_date", "end_date", "share"]
    assert [(x.value, x.data_type) for x in cells["policy_id"]] == [(key, "s") for key in keys]
    assert_allclose([x.value for x in cells["premium"]], wanted["premium"], 1e-15)
    assert (cells["premium"][0].number_format, cells["adequacy"][0].number_format) == (
        "#,##0",
        "0.0%",
    )
    assert cells["end_date"][0].value == datetime.datetime(2027, 12, 31)
    assert [row[1] for row in workbook["Classes"].values] == ["class", "=a", "b"]
    said = dict(workbook["Assumptions"].values)
    assert said["Inputs"].startswith("book.csv (SHA-256 ") and said["Currency"] == "EUR"
