"""Causes and sublimits in prices, against quadrature, a simulation and the engine without them."""

import jax
import numpy as np
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxperc
from jaxperc.inference.likelihood.delay import EDGES
from jaxperc.inference.saved.result import assemble_fit
from jaxperc.model.causes import Cause

FIRM = {"p": 0.3, "q": 0.2, "network_size": 40, "cost_mean": 2e4, "cost_sd": 5e4}
CAUSES = {
    "cause": ["Email", "Fraud", "Ransomware"],
    "weight": [0.5, 0.3, 0.2],
    "p": [0, 0, 0],
    "q": [0, 0, 0],
    "cost_factor": [0.5, 3, 6],
    "coverages": [None, None, "EXT:0.25 NPBI:0.75"],
}
BOOK = {
    "rate": [0.3, 0.3, 0.3, 2.0],
    "deductible": [5000, 5000, 0, 5000],
    "limit": [5e5, 5e5, np.inf, 5e5],
    "aggregate_limit": [None, None, None, 3e5],
    "sublimit_basis": ["net", "gross", "net", "net"],
    "limit_Fraud": [1e5, 1e5, 0, 1e5],
    "limit_EXT": [2.5e4, 2.5e4, None, 2.5e4],
    "share_EXT": [0.8, 0.8, 1, 0.8],
    "deductible_NPBI": [2e4, 2e4, 2e4, 2e4],
}
ROWS = pl.DataFrame(BOOK, strict=False).rows(named=True)
SIGMA = np.sqrt(np.log1p(2.5**2))


def pays(row, cause, loss):
    """The manual's formula."""
    first = row["deductible"] * (row["sublimit_basis"] == "net")
    parts = {"EXT": 0.25, "NPBI": 0.75} if cause == 2 else {CAUSES["cause"][cause]: 1}
    total = 0
    for name, part in parts.items():
        limit = row.get(f"limit_{name}")
        own = part * (loss - first) - row.get(f"deductible_{name}", 0)
        total += row.get(f"share_{name}", 1) * np.clip(own, 0, np.inf if limit is None else limit)
    return np.clip(total - (row["deductible"] - first), 0, row["limit"])


def loss_at(cause, score):
    return 2e4 * CAUSES["cost_factor"][cause] * np.exp(SIGMA * score - SIGMA**2 / 2)


def moment(row, cause, power):
    scores = np.linspace(-9, 12, 400_001)
    values = pays(row, cause, loss_at(cause, scores)) ** power * stats.norm.pdf(scores)
    return row["rate"] * CAUSES["weight"][cause] * integrate.trapezoid(values, scores)


def premium(row):
    mean, variance = (sum(moment(row, cause, power) for cause in range(3)) for power in (1, 2))
    return mean + 0.1 * variance**0.5


@pytest.fixture(scope="module")
def priced():
    return jaxperc.price(BOOK, set=FIRM, causes=CAUSES, gradients=True)


@pytest.mark.parametrize("number", range(3))
def test_sublimits_agree_with_quadrature(priced, number):
    row, found = ROWS[number], priced.table.row(number, named=True)
    for cause, name in enumerate(CAUSES["cause"]):
        assert_allclose(found[f"loss_mean_{name}"], moment(row, cause, 1), 1e-5, 1e-9)
    assert_allclose(found["premium"], premium(row), 1e-5)
    for name in ("deductible", "limit_Fraud", "limit_EXT", "share_EXT", "deductible_NPBI"):
        if name == "limit_Fraud" and not row[name]:
            assert found[f"d_{name}"] is None
        elif row[name] is not None:
            step = -1e-5 if name == "share_EXT" else 0.2
            slope = (premium(row | {name: row[name] + step}) - premium(row)) / step
            assert_allclose(found[f"d_{name}"], slope, 1e-3, err_msg=name)


def test_the_causes_add_up(priced):
    parts = priced.table.select("^loss_mean_.*$")
    assert_allclose(parts.sum_horizontal(), priced.table["loss_mean"], 1e-12)
    assert_allclose([*priced.total.loss_mean_by_cause.values()], parts.sum().row(0), 1e-12)


def test_causes_under_one_aggregate_limit_agree_with_a_simulation(priced):
    random, row, years = np.random.default_rng(0), ROWS[3], 2_000_000
    total = np.zeros(years)
    for cause, weight in enumerate(CAUSES["weight"]):
        year = np.repeat(np.arange(years), random.poisson(row["rate"] * weight, years))
        paid = pays(row, cause, loss_at(cause, random.standard_normal(len(year))))
        total += np.bincount(year, paid, years)
    total, found = np.minimum(total, row["aggregate_limit"]), priced.table.row(3, named=True)
    assert_allclose(found["loss_mean"], total.mean(), 0, 4 * stats.sem(total))
    assert_allclose(found["loss_sd"], total.std(), 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("causes", [{"cause": ["A"]}, {"cause": ["A", "B"], "weight": [0.5, 0.5]}])
def test_equal_causes_change_nothing(causes):
    book = {name: BOOK[name] for name in ("rate", "deductible", "limit")}
    events = {"event": ["worm"], "rate": [0.1], "hit_chance": [0.5], "p": [0.5]}
    job = {"set": FIRM, "tail": 0.99, "events": events}
    plain, found = jaxperc.price(book, **job), jaxperc.price(book, causes=causes, **job)
    for name in plain.table.columns[1:]:
        assert_allclose(found.table[name], plain.table[name], 1e-4, err_msg=name)
    assert_allclose(found.total.tail_value_at_risk, plain.total.tail_value_at_risk, 1e-4)


@pytest.mark.slow
def test_a_value_at_risk_on_a_sublimit_moves_with_it():
    book = {"rate": [0.05], "limit": [1e6], "limit_Fraud": [123_456.0]}
    causes = {"cause": ["Fraud"], "cost_factor": [20]}
    job = {"set": FIRM, "causes": causes, "tail": 0.98, "gradients": True}
    row = jaxperc.price(book, principle="cost_of_capital", loading=1, **job).table.row(
        0, named=True
    )
    assert_allclose([row["value_at_risk"], row["d_limit_Fraud"]], [123_456, 1], 1e-6)


@pytest.mark.slow
def test_evaluate_and_harden_agree_with_price(priced):
    book = jaxperc.read_book(BOOK, set=FIRM, causes=CAUSES)
    slopes = jax.grad(lambda x: jaxperc.evaluate(book.replace(limit_EXT=x)).total.premium)
    assert_allclose(slopes(book.limit_EXT), priced.table["d_limit_EXT"], 1e-3)

    causes, row = CAUSES | {"p": [0, 0, None]}, {name: x[:1] for name, x in BOOK.items()}
    sublimits = {name: ROWS[0][name] for name in list(BOOK)[4:]}
    risk = jaxperc.read_risk({name: row[name] for name in list(BOOK)[:3]}, set=FIRM)
    result = jaxperc.harden(risk, 1000, causes=causes, sublimits=sublimits)
    for found, own in ((result.premium_before, risk), (result.premium_after, result.risk)):
        values = {name: [float(getattr(own, name))] for name in ("p", "q", "rate")}
        wanted = jaxperc.price(row | values, set=FIRM, causes=causes).total.premium
        assert_allclose(found, wanted, 1e-4)
    assert result.premium_after < result.premium_even


def fit_of(draws, **records):
    variables = {
        name: (("chain", "draw", f"{name} axis")[: x.ndim + 1], x[None])
        for name, x in draws.items()
    }
    records = {"held": {"cost_family": "lognormal"}, "verdicts": [], "priors": {}} | records
    return assemble_fit({"posterior": xr.Dataset(variables)}, records)


@pytest.mark.slow
def test_one_draw_of_fitted_causes_is_a_table_of_them():
    random, count = np.random.default_rng(0), 1
    draws = {
        "rate": random.lognormal(-2, 0.1, count),
        "weight": random.dirichlet([50, 30, 20], count),
        "cost_factor": random.lognormal(np.log([0.5, 2, 3]), 0.15, (count, 3)),
        "p_effect": random.normal([-1, 0, 1], 0.2, (count, 3)),
    }
    causes = [Cause(name, *[None] * 4, ((name, 1.0),)) for name in CAUSES["cause"]]
    book = {"limit": [5e5, 1e6], "aggregate_limit": [5e5, 1e6], "limit_Fraud": [1e5, 5e4]}
    one = {name: np.repeat(x[:1], 2, 0) for name, x in draws.items()}
    odds = 0.3 / 0.7 * np.exp(one["p_effect"][0])
    table = {"cause": CAUSES["cause"], "p": odds / (1 + odds)}
    table |= {name: one[name][0] for name in ("weight", "cost_factor")}
    given = jaxperc.price(book, set=FIRM | {"rate": one["rate"][0]}, causes=table)
    drawn = jaxperc.price(book, set=FIRM, posterior=fit_of(one, causes=causes))
    assert_allclose(drawn.table["premium"], given.table["premium"], 1e-5)


@pytest.mark.parametrize("terms", [{}, {"limit": 1e5}])
def test_a_retroactive_date_takes_the_claims_that_came_too_early(terms):
    """With an exponential delay of mean m, ∫ S from a to b is m (exp(-a / m) - exp(-b / m))."""
    draws = {"rate": np.ones(2), "delay_median": np.ones(2), "delay_sigma": np.ones(2)}
    posterior = fit_of(draws | {"delay_hazard": np.full((2, len(EDGES)), 1 / 150)})
    book = {
        "Form": ["Occurrence", "Claims-made", "Claims-made", "Claims made"],
        "Retro Date": ["2026-01-01", "Full prior acts", "Inception", "2025-10-03"],
        "period": [2026] * 4,
    }
    means = jaxperc.price(book, set=FIRM | terms, posterior=posterior).table["loss_mean"]
    lost = 150 / 365 * np.exp(-np.array([0.5, 90.5]) / 150) * -np.expm1(-365 / 150)
    assert_allclose(means / means[0], [1, 1, *(1 - lost)], 1e-4)
    no_delay = {"set": FIRM | terms, "posterior": fit_of({"rate": np.ones(2)})}
    with pytest.raises(jaxperc.InputError, match=r"rows 3, 4.*none is fitted"):
        jaxperc.price(book, **no_delay)
    mature = jaxperc.price(book, ignore="Retro Date", **no_delay)
    assert_allclose(mature.table["loss_mean"], means[0], 1e-9)
