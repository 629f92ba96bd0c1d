"""By default a large book is priced at some of a fit's draws, and must come out as from all."""

import hard_books
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxperc
from jaxperc import JaxpercWarning
from jaxperc.book import outcome
from jaxperc.engine import laws, reduction
from jaxperc.engine.resolution import LOW_END
from jaxperc.inference.saved.result import assemble_fit
from jaxperc.model.causes import Cause

FIRM = {"network_size": 60, "limit": 5e5}
DRAWS = 1000
TOLERANCES = {
    **dict.fromkeys(["loss_mean", "loss_sd", "premium"], 5e-3),
    **dict.fromkeys(["premium_low", "premium_high"], 1.5e-2),
    **dict.fromkeys(["value_at_risk", "tail_value_at_risk"], 1e-2),
    **dict.fromkeys(["parameter_sd", "sd_share", "tail_share"], 2e-2),
}


def fit(seed=0, width=1.0, causes=False):
    """At a width of 3, p and q run over most of their range and the cost over a factor of 100."""
    random = np.random.default_rng(seed)
    cost = random.lognormal(9, 0.25 * width, DRAWS)
    draws = {"rate": random.lognormal(-1.5, 0.2 * width, DRAWS), "cost_mean": cost}
    draws |= {name: random.beta(12 / width**2, 28 / width**2, DRAWS) for name in "pq"}
    draws["cost_sd"] = cost * random.lognormal(0.7, 0.1 * width, DRAWS)
    records = {"held": {"cost_family": "lognormal"}, "verdicts": [], "priors": {}}
    if causes:
        draws["weight"] = random.dirichlet([20, 12, 8], DRAWS)
        draws["cost_factor"] = random.lognormal(np.log([0.5, 2, 3]), 0.2, (DRAWS, 3))
        draws["p_effect"] = random.normal([-1, 0, 1], 0.3, (DRAWS, 3))
        records["causes"] = [Cause(x, *[None] * 4, ((x, 1.0),)) for x in ("Email", "Fraud", "Worm")]
    variables = {k: (("chain", "draw", "cause")[: x.ndim + 1], x[None]) for k, x in draws.items()}
    return assemble_fit({"posterior": xr.Dataset(variables)}, records)


def book(count):
    return {"deductible": np.geomspace(1e3, 5e4, count)}


@pytest.fixture
def reduced(monkeypatch):
    """So that a book of a few hundred policies is large."""
    monkeypatch.setattr(reduction, "_CHEAP", 2**16)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "causes"), [(1, False), (2, True), (3, False)])
def test_every_figure_is_that_of_all_the_draws(width, causes, reduced):
    table = hard_books.firms(300, 0, **hard_books.UNRATED, limit_Fraud=[1e5] if causes else None)
    options = {"posterior": fit(0, width, causes), **hard_books.WITH_EVENTS}
    # Under every draw of a wider fit, these take minutes.
    options |= dict.fromkeys(["gradients", "policy_tails"], width == 1)
    found = jaxperc.price(table, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduction, "_CHEAP", 2**30)
        wanted = jaxperc.price(table, **options)
    assert found.total != wanted.total
    for name, tolerance in TOLERANCES.items():
        if options["policy_tails"] or not name.endswith(("_risk", "_share")):
            floor = LOW_END * wanted.table["premium"] * (name == "premium_low")
            assert_allclose(
                *(x.table[name] + floor for x in (found, wanted)), tolerance, 0, err_msg=name
            )
    for name, tolerance in (
        ("premium", 1e-3),
        ("value_at_risk", 3e-3),
        ("tail_value_at_risk", 3e-3),
    ):
        assert_allclose(getattr(found.total, name), getattr(wanted.total, name), tolerance)
    sizes = {"p": 0.3, "rate": 0.2, "limit": table["limit"]} if options["gradients"] else {}
    for name, size in sizes.items():
        change = (found.table[f"d_{name}"] - wanted.table[f"d_{name}"]) * size
        assert (change.abs() < 0.01 * wanted.table["premium"]).all(), name
    for name in ("loss_mean", "loss_quantile", "tail_share"):
        assert_allclose(found.events[name], wanted.events[name], 2e-2, err_msg=name)


@pytest.mark.slow
def test_a_wide_fit_is_priced_as_by_inverting_each_draw():
    posterior = fit(1, 3)
    terms = {"deductible": 5e3, "limit": 5e5, "aggregate_limit": 5e5}
    tree = {"offspring_mean": 4, "offspring_var": 3, "radius": 3}
    found = jaxperc.price({"exposure": [1]}, set=tree | terms, posterior=posterior).table
    each = jaxperc.loss_moments(jaxperc.Risk(**posterior.draws, **tree, **terms))
    wanted = each.mean.mean(), np.sqrt(each.variance.mean() + each.mean.var())
    assert_allclose(found.select("loss_mean", "loss_sd").row(0), wanted, 3e-3)
    ends = np.quantile(each.mean + 0.1 * each.sd, [0.05, 0.95])
    assert_allclose(found.select("premium_low", "premium_high").row(0), ends, 1e-2)


@pytest.mark.slow
def test_a_remote_layer_has_its_low_end_under_the_mildest_draws():
    posterior = fit(0, 1.5)
    terms = {"attachment": np.array([0, 1e6, 2e6]), "limit": 1e6}
    tree = {"offspring_mean": 4, "offspring_var": 3, "radius": 3}
    found = jaxperc.price(terms | {"limit": [1e6] * 3}, set=tree, posterior=posterior).table
    draws = {name: x[:, None] for name, x in posterior.draws.items()}
    each = jaxperc.loss_moments(jaxperc.Risk(**draws, **tree, **terms))
    floor = LOW_END * found["premium"].to_numpy()
    wanted = np.quantile(each.mean + 0.1 * each.sd, 0.05, axis=0)
    assert_allclose(found["premium_low"].to_numpy() + floor, wanted + floor, 1.5e-2)


def test_a_poor_map_is_seen_and_its_rows_are_priced_under_every_draw(reduced, monkeypatch):
    options = {"set": FIRM, "posterior": fit(0, 2)}
    wanted = jaxperc.price(book(100), **options, draws=DRAWS).table
    # Teachers that tell almost nothing.
    monkeypatch.setattr(reduction, "_TEACHERS", 1)
    found = jaxperc.price(book(100), **options).table
    assert_allclose(found["premium_high"], wanted["premium_high"], TOLERANCES["premium_high"])
    monkeypatch.setattr(outcome, "_MOST_REPRICED", 0)
    monkeypatch.setattr(outcome, "DIRECT", laws.FIRST)  # as if every row were slow
    with pytest.warns(JaxpercWarning, match="carried from a few of the fit's draws"):
        jaxperc.price(book(100), **options)


@pytest.mark.slow
def test_the_tails_standard_error_is_its_spread_over_fits():
    options = {"set": FIRM, "tail": 0.99, "interval": False, "policy_tails": False}
    totals = [jaxperc.price(book(300), posterior=fit(seed), **options).total for seed in range(12)]
    for name in ("value_at_risk", "tail_value_at_risk"):
        spread = np.std([getattr(x, name) for x in totals], ddof=1)
        assert 0.5 < np.mean([getattr(x, f"{name}_se") for x in totals]) / spread < 2
