"""Annual sublimits, against a plain FFT and a simulation of counts and amounts."""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxperc
from jaxperc.inference import fit, observe

FIRM = {"p": 0, "q": 0, "cost_mean": 4e4, "cost_sd": 6e4, "deductible": 2500}
ONE_EACH = {"cause": ["Fraud", "Breach", "Other"], "weight": [0.5, 0.3, 0.2]}
SPLIT = ONE_EACH | {"coverages": ["Fraud:0.4 Other:0.6", None, None]}
SIGMA = np.sqrt(np.log1p(1.5**2))
COST = stats.lognorm(SIGMA, scale=4e4 * np.exp(-(SIGMA**2) / 2))
STEP, CELLS = 50, 2**16
AMOUNTS = STEP * np.arange(CELLS)
BOOK = {
    "rate": [0.1, 2.0, 0.5, 1.0],
    "limit": [3e5, 3e5, 3e5, 4e4],
    "aggregate_limit": [np.inf, np.inf, 1.2e5, np.inf],
    "aggregate_deductible": [0, 0, 1e4, 0],
    "aggregate_limit_Fraud": [5e4, 5e4, 5e4, 6e4],
    "aggregate_limit_Breach": [np.inf, 1e5, np.inf, np.inf],
    "limit_Breach": [np.inf, 3e4, np.inf, np.inf],
}
ROWS = pl.DataFrame(BOOK, strict=False).rows(named=True)
WORM = {"event": ["worm"], "rate": [0.05], "hit_chance": [0.6]}


def cut(pmf, most):
    return np.bincount((np.minimum(AMOUNTS, most) / STEP).round().astype(int), pmf, CELLS)


def by_cause(row, cause, weight):
    claim = np.diff(COST.cdf(AMOUNTS + 2500 + STEP / 2), prepend=0)
    claim[-1] += 1 - claim.sum()
    claim = cut(claim, min(row["limit"], row.get(f"limit_{cause}", np.inf)))
    total = np.fft.irfft(np.exp(row["rate"] * weight * (np.fft.rfft(claim) - 1)))
    return cut(total, row.get(f"aggregate_limit_{cause}", np.inf))


def paid(row):
    parts = [np.fft.rfft(by_cause(row, *x)) for x in zip(*ONE_EACH.values(), strict=True)]
    total = np.fft.irfft(np.prod(parts, 0))
    kept = (AMOUNTS - row["aggregate_deductible"]).clip(0, row["aggregate_limit"])
    return np.bincount((kept / STEP).round().astype(int), total, CELLS)


def figures(pmf, level=0.99):
    mean, var = pmf @ AMOUNTS, AMOUNTS[np.searchsorted(pmf.cumsum(), level)]
    tvar = var + pmf @ (AMOUNTS - var).clip(0) / (1 - level)
    return mean, np.sqrt(pmf @ AMOUNTS**2 - mean**2), var, tvar


def simulated(row, random, years, split=False, hits=0, cost=COST):
    """Each year's payment, where ``row["rate"]`` and ``hits`` may differ by year."""
    sums = dict.fromkeys(ONE_EACH["cause"], 0.0)
    counts = random.poisson(row["rate"], years) + hits
    year = np.repeat(np.arange(years), counts)
    cause = random.choice(ONE_EACH["cause"], len(year), p=ONE_EACH["weight"])
    loss = (cost.rvs(len(year), random) - 2500).clip(0)
    for name in sums:
        part = 1.0 * (cause == name)
        if split:
            part = np.where(cause == "Fraud", {"Fraud": 0.4, "Other": 0.6}.get(name, 0), part)
        claims = np.minimum(part * loss, min(row.get(f"limit_{name}", np.inf), row["limit"]))
        sums[name] = np.bincount(year, claims, years).clip(max=row.get(f"aggregate_limit_{name}"))
    total = sum(sums.values()) - row.get("aggregate_deductible", 0)
    return total.clip(0, row.get("aggregate_limit"))


@pytest.mark.slow
def test_a_cause_with_one_coverage_is_exact():
    prices = jaxperc.price(BOOK, set=FIRM, causes=ONE_EACH, tail=0.99, gradients=True)
    for row, found in zip(ROWS, prices.table.rows(named=True), strict=True):
        mean, sd, *tail = figures(paid(row))
        assert_allclose([found["loss_mean"], found["loss_sd"]], [mean, sd], 1e-4)
        assert_allclose([found["value_at_risk"], found["tail_value_at_risk"]], tail, 1e-3)
        if row["aggregate_limit"] == np.inf:
            assert_allclose(found["loss_mean_Fraud"], by_cause(row, "Fraud", 0.5) @ AMOUNTS, 1e-4)
        name = "aggregate_limit_Fraud"
        ends = [figures(paid(row | {name: row[name] + step})) for step in (-200, 200)]
        slope = np.diff(ends, axis=0)[0, :2] @ [1, 0.1] / 400
        assert_allclose(found[f"d_{name}"], slope, 0, 1e-3 * found["premium"] / row[name])
    whole = np.fft.irfft(np.prod([np.fft.rfft(paid(row)) for row in ROWS], 0))
    total = prices.total
    assert_allclose([total.value_at_risk, total.tail_value_at_risk], figures(whole)[2:], 3e-3)


def test_the_cover_under_a_fit_and_from_a_markets_header():
    book = {"Limit": [3e5], "Fraud Annual Aggregate Sublimit": [5e4]}
    rates = np.linspace(0.1, 2, 40)
    found = jaxperc.price(book, set=FIRM, causes=ONE_EACH, posterior={"rate": rates}).total
    mixed = np.mean([paid(ROWS[0] | {"rate": rate}) for rate in rates], 0)
    assert_allclose([found.loss_mean, found.loss_sd], figures(mixed)[:2], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("split", "frailty"), [(True, 0), (False, 0.5)])
def test_where_causes_are_tied_the_mean_is_exact_and_the_sd_a_little_high(split, frailty):
    book = {"rate": [0.1, 0.5, 2], "limit": [1e9] * 3, "aggregate_limit_Fraud": [5e4] * 3}
    job = {
        "set": FIRM | {"frailty": frailty, "cost_family": "gamma"},
        "causes": SPLIT if split else ONE_EACH,
    }
    table = jaxperc.price(book, **job).table
    random, years = np.random.default_rng(0), 4_000_000
    for row, found, most in zip(
        pl.DataFrame(book, strict=False).rows(named=True),
        table.rows(named=True),
        (0.01, 0.01, 0.03),
        strict=True,
    ):
        factor = random.gamma(1 / frailty, frailty, years) if frailty else 1
        total = simulated(
            row | {"rate": row["rate"] * factor},
            random,
            years,
            split,
            cost=stats.gamma(1 / 1.5**2, scale=9e4),
        )
        assert_allclose(found["loss_mean"], total.mean(), 0, 4 * stats.sem(total))
        assert -0.005 < found["loss_sd"] / total.std() - 1 < most


@pytest.mark.slow
def test_hits_use_up_the_same_sublimit():
    rows = [ROWS[0], ROWS[1] | {"rate": 0.5}]
    total = jaxperc.price(
        pl.DataFrame(rows), set=FIRM, causes=ONE_EACH, events=WORM, tail=0.99
    ).total
    random, years = np.random.default_rng(1), 2_000_000
    events = random.poisson(0.05, years)
    losses = sum(simulated(row, random, years, hits=random.binomial(events, 0.6)) for row in rows)
    assert_allclose(total.loss_mean, losses.mean(), 0, 4 * stats.sem(losses))
    assert_allclose(total.loss_sd, losses.std(), 1e-2)
    assert_allclose(total.tail_value_at_risk, np.sort(losses)[-years // 100 :].mean(), 1e-2)


@pytest.mark.slow
def test_a_traced_sublimit_moves_but_cannot_appear():
    book = jaxperc.read_book(pl.DataFrame(ROWS[:1]), set=FIRM, causes=ONE_EACH)

    def mean(**changes):
        return jaxperc.evaluate(book.replace(**changes)).total.loss_mean

    wanted = figures(paid(ROWS[0] | {"aggregate_limit_Fraud": 8e4}))[0]
    assert_allclose(jax.jit(mean)(aggregate_limit_Fraud=8e4), wanted, 1e-4)
    assert np.isnan(jax.jit(mean)(aggregate_limit_Other=8e4))


@pytest.mark.parametrize(
    ("columns", "beside"),
    [
        ({"attachment": [1e4, 1e4]}, "an attachment"),
        ({"policy_id": ["a", "a"], "period": [1, 2], "frailty": [0.5, 0.5]}, "a frailty"),
    ],
)
def test_where_it_cannot_be_annual_it_is_asked_about(columns, beside):
    book = {"rate": [1, 1], "aggregate_limit_Fraud": [5e4, 5e4]} | columns
    with pytest.raises(jaxperc.InputError, match=f"{beside}.*--accept annual-sublimits"):
        jaxperc.price(book, set=FIRM, causes=ONE_EACH, tail=0.99)


def test_a_cover_of_two_years_has_the_sublimit_twice():
    book = {"exposure": [2], "Limit": [3e5], "Fraud Annual Sublimit": [5e4]}
    rates = {"rate": np.linspace(0.1, 2, 40)}
    table = jaxperc.price(book, set=FIRM, causes=ONE_EACH, posterior=rates).table
    once = jaxperc.price(book | {"exposure": [1]}, set=FIRM, causes=ONE_EACH, posterior=rates).total
    assert_allclose(table["loss_mean"], [once.loss_mean] * 2, 1e-6)


def history(random, causes, firms):
    """Claims in the order of their dates, with what each is paid of a sublimit of 30,000."""
    firm = np.repeat(np.arange(firms), random.poisson(1.5, firms))
    cause = random.choice(ONE_EACH["cause"], len(firm), p=ONE_EACH["weight"])
    loss = (COST.rvs(len(firm), random) - 2500).clip(0)
    day = np.datetime64("2025-01-01") + random.integers(365, size=len(firm))
    claims = pl.DataFrame({"policy_id": firm, "cause": cause, "loss_date": day, "whole": loss})
    own = pl.col("whole") * (pl.col("cause") == "Fraud") * (0.4 if causes is SPLIT else 1)
    taken = own.cum_sum().clip(upper_bound=3e4)
    taken = (taken - taken.shift(fill_value=0)).over("policy_id")
    claims = claims.sort("loss_date").with_columns(paid=pl.col("whole") - own + taken)
    dates = {"start_date": "2025-01-01", "end_date": "2025-12-31", "aggregate_limit_Fraud": 3e4}
    policies = pl.DataFrame({"policy_id": np.arange(firms), **dates})
    return policies, claims.drop("whole").filter(pl.col("paid") > 1e-6)


def test_a_claim_that_an_exhausted_sublimit_cut_is_a_lower_bound():
    policies = {"policy_id": ["a"], "aggregate_limit_Fraud": [5e4]}
    claims = {"policy_id": ["a"] * 3, "cause": ["Fraud", "Other", "Fraud"], "paid": [2e4, 9e4, 3e4]}
    data = observe(policies, claims, causes=ONE_EACH, set={"deductible": 0, "p": 0, "q": 0})
    assert data.claims.censored.tolist() == [False, False, True]
    assert_allclose(data.claims.loss, [2e4, 9e4, 3e4])


@pytest.mark.slow
@pytest.mark.parametrize("causes", [ONE_EACH, SPLIT], ids=["one coverage", "split"])
def test_a_fit_recovers_the_truth_from_exhausted_sublimits(causes):
    policies, claims = history(np.random.default_rng(0), causes, 30_000)
    known = {"deductible": 2500, "p": 0, "q": 0, "year_sd": 0}
    table = causes | {"weight": [None] * 3, "cost_factor": [1, 1, 1]}
    draws = fit(policies, claims, causes=table, set=known, as_of="complete", method="map").draws
    found = draws["rate"].mean(), draws["weight"][:, 0].mean(), draws["cost_mean"].mean()
    assert_allclose(found, [1.5, 0.5, 4e4], 0.025)
