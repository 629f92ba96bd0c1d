"""A `Risk` as JAX's users handle one, and any posterior in its premium."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from oracles import EXAMPLE, example, gamma_mixture
from scipy import optimize, stats

import jaxperc
from jaxperc import InputError, Risk, distribution, loss_moments, premium, premium_gradient

LAYER = example(deductible=500.0, limit=5e3)
OPEN = Risk(p=0, q=0, offspring="2:1", radius=1, cost_sd=500, cost_family="gamma")
RANDOM = np.random.default_rng(0)
DRAWS = {"rate": RANDOM.gamma(4, 0.5, 100), "cost_mean": RANDOM.uniform(500, 2000, 100)}
MIXED = [
    gamma_mixture(stats.poisson.pmf(np.arange(60), rate), mean, 500)
    for rate, mean in zip(*DRAWS.values(), strict=True)
]


def predictive(rate, cost_mean):
    means = rate * cost_mean
    return means.mean() + 0.1 * ((rate * (cost_mean**2 + 500**2)).mean() + means.var()) ** 0.5


def test_a_risk_is_indexed_as_an_array_is():
    risk = example(p=np.array([[0.1], [0.2]]), source_depth=["0:1", "1:0.5 2:0.5", "3:1"])
    whole = np.asarray(premium(risk))
    for index in (1, np.s_[:, 2], np.s_[..., 1:], [1, 0], whole > whole.mean(), np.s_[None, -1]):
        assert risk[index].shape == whole[index].shape
        assert_allclose(premium(risk[index]), whole[index], 1e-13)
    assert len(risk) == len([*risk]) == 2 and risk[0].radius == 4 and example()
    assert_allclose(jax.jit(lambda row: premium(risk[row]))(1), whole[1], 1e-13)
    with pytest.raises(IndexError):
        risk[2]
    with pytest.raises(TypeError, match="no length"):
        len(example())


def test_a_value_that_is_left_out_is_named_where_it_is_needed():
    tree = example(rate=None, cost_mean=None, cost_sd=None)
    assert_allclose(jaxperc.size_moments(tree), jaxperc.size_moments(example()))
    assert_allclose(distribution(tree, "size").pmf(1), distribution(example(), "size").pmf(1))
    assert_allclose(
        distribution(example(rate=None), "attack").mean(), 2 * loss_moments(example()).mean
    )
    for call, missing in (
        (lambda: premium(tree), "rate, cost_mean, cost_sd"),
        (lambda: premium_gradient(example(q=None)), "q"),
        (lambda: distribution(example(rate=None), "claim").largest_exceedance(1), "rate"),
        (lambda: jaxperc.size_moments(example(p=None)), "p"),
        (lambda: jaxperc.diameter_bound(example(p=None), 4), "p"),
        (lambda: jaxperc.harden(example(rate=None)), "rate"),
        (lambda: premium(OPEN, posterior={"rate": np.ones(3)}), "cost_mean"),
    ):
        with pytest.raises(InputError, match=f"needs the risk's {missing}\\."):
            call()


@pytest.mark.parametrize(
    "risk",
    [
        LAYER,
        example(radius=np.array([3, 4]), source_depth="0:0.5 2:0.5", share=0.5),
        example(offspring="2:0.3 5:0.7", offspring_mean=None, offspring_var=None),
        Risk(
            rate=1, p=0.2, q=0.3, cost_mean=9, cost_sd=5, network=jaxperc.Network("ab", [None, "a"])
        ),
    ],
)
def test_optax_applies_a_gradient_and_leaves_the_structure(risk):
    gradient = premium_gradient(risk)
    assert jax.tree.structure(gradient) == jax.tree.structure(risk)
    steps, _ = optax.sgd(1e-10).update(gradient, optax.sgd(1e-10).init(risk))
    moved = optax.apply_updates(risk, jax.tree.map(lambda x: x * 1.0, steps))
    assert np.array_equal(moved.radius, risk.radius)
    assert np.all(premium(moved) < premium(risk))


def test_an_argument_of_jit_keeps_its_structure():
    seen = []
    jax.make_jaxpr(seen.append)(LAYER.replace(offspring="2:0.5 4:0.5"))
    assert (seen[0].radius, seen[0].source_depth) == (4, 2)
    assert seen[0].offspring.values.tolist() == [2, 4]
    halved = jax.lax.fori_loop(0, 2, lambda _, risk: risk.replace(cost_sd=risk.cost_sd / 2), LAYER)
    assert halved.cost_sd == 125


@pytest.mark.slow
def test_a_fixed_cost_is_exact_under_jit_unless_it_was_slipped_in():
    fixed = LAYER.replace(cost_sd=0, limit=2500)
    assert_allclose(jax.jit(premium)(fixed), premium(fixed), 1e-9)
    slipped = jax.tree.unflatten(jax.tree.structure(LAYER), jax.tree.leaves(fixed))
    assert np.isnan(jax.jit(premium)(slipped)) and premium(slipped) == premium(fixed)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_float32_hessian_with_terms(wrap):
    def price(values):
        return premium(LAYER.replace(p=values[0], deductible=1e3 * values[1]))

    at = np.array([0.2, 0.5])
    with jax.enable_x64(False):
        found = wrap(jax.hessian(price))(at)
    steps = 1e-3 * np.eye(2)
    wanted = [
        [
            price(at + x + y) - price(at + x - y) - price(at - x + y) + price(at - x - y)
            for x in steps
        ]
        for y in steps
    ]
    assert found.dtype == np.float32
    assert_allclose(found, np.array(wanted) / 4e-6, 1e-3)


def test_vmap_adds_rows_and_an_invalid_one_is_nan():
    p, limit = np.array([0.1, 1.5, 0.3]), np.array([5e3, 9e3])
    found = jax.vmap(lambda p: premium(LAYER.replace(p=p, limit=limit)))(p)
    assert np.isnan(found[1]).all()
    assert_allclose(found[::2], premium(LAYER.replace(p=p[::2, None], limit=limit)), 1e-12)
    assert premium(LAYER.replace(p=np.zeros(0))).shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap, lambda f: jax.grad(lambda x: f(x).sum())])
def test_a_million_rows_with_terms_need_little_memory(wrap):
    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((10**6,), np.float32), LAYER)
    with jax.enable_x64(False):
        memory = jax.jit(wrap(premium)).lower(rows).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 5e8


SHARDED = """
import jax, numpy as np, jaxperc
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
for terms in ({"deductible": 500.0, "limit": 5e3}, {}, {"radius": 20, "q": 0.1}):
    risk = jaxperc.Risk(**%r | terms).replace(p=np.linspace(0.02, 0.15, 12))
    wanted = jaxperc.premium(risk), jaxperc.premium_gradient(risk).p
    price = lambda p: jaxperc.premium(risk.replace(p=p))
    slope = jax.grad(lambda p: price(p).sum())
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((3,), ("rows",), axis_types=(kind,))
        p = jax.device_put(risk.p, NamedSharding(mesh, P("rows")))
        found = [(jax.jit(jaxperc.premium)(risk.replace(p=p)), 0)]
        if kind == AxisType.Explicit:
            both = lambda p: (price(p), slope(p))
            mapped = jax.shard_map(both, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
            found += [*zip(jax.jit(mapped)(p), (0, 1)), (price(p), 0)]
            with jax.set_mesh(mesh):
                found += [(jax.jit(jax.vmap(price))(p), 0), (jax.jit(slope)(p), 1)]
                found += [(jaxperc.premium_gradient(risk.replace(p=p)).p, 1)]
                np.testing.assert_allclose(price(np.linspace(0.02, 0.15, 12)), wanted[0], 1e-4)
        for values, which in found:
            assert {shard.data.shape for shard in values.addressable_shards} == {(4,)}
            np.testing.assert_allclose(values, wanted[which], 1e-4)
"""


@pytest.mark.slow
def test_rows_shard_under_a_mesh_and_shard_map():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", SHARDED % EXAMPLE], env=environment, check=True)


def test_a_posterior_gives_the_predictive_premium_and_its_gradient_by_the_draws():
    wanted, slopes = jax.value_and_grad(lambda draws: predictive(**draws))(DRAWS)
    assert wanted > 1.005 * premium(OPEN.replace(**DRAWS)).mean()
    found, by_draw = jax.value_and_grad(lambda draws: premium(OPEN, posterior=draws))(DRAWS)
    assert_allclose(found, wanted, 1e-12)
    together = premium_gradient(OPEN, posterior=DRAWS | {"tau": np.zeros((100, 7))})
    for name in DRAWS:
        assert_allclose(by_draw[name], slopes[name], 1e-10)
        assert_allclose(getattr(together, name), slopes[name].sum(), 1e-10)


def test_a_posterior_mixes_the_whole_distribution():
    def survival(x):
        return np.mean([curves[0](x) for curves in MIXED])

    def stop_loss(x):
        return np.mean([curves[1](x) for curves in MIXED])

    var = optimize.brentq(lambda x: survival(x) - 0.005, 1, 1e6)
    loss = distribution(OPEN, posterior=DRAWS)
    assert_allclose(loss.exceedance(5e3), survival(5e3), 1e-6)
    assert_allclose(loss.quantile(0.995), var, 1e-6)
    layer = OPEN.replace(aggregate_deductible=2e3, aggregate_limit=4e3)
    assert_allclose(
        loss_moments(layer, posterior=DRAWS).mean, stop_loss(2e3) - stop_loss(6e3), 1e-6
    )


@pytest.mark.slow
def test_a_tail_with_terms_is_differentiated_by_the_draws_under_jit_in_float32():
    risk = OPEN.replace(deductible=300.0, limit=2e3)
    change = {name: x * RANDOM.uniform(size=100) for name, x in DRAWS.items()}

    def price(step):
        draws = jax.tree.map(lambda x, dx: x + step * dx, DRAWS, change)
        return premium(risk, "tvar", posterior=draws)

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(price))(0.0)
    assert_allclose(found, (price(1e-2) - price(-1e-2)) / 2e-2, 2e-3)


def test_draws_may_differ_by_policy_and_a_given_value_is_known():
    risk = OPEN.replace(exposure=np.ones(2))
    by_policy = DRAWS | {"rate": DRAWS["rate"][:, None] * np.array([[1, 2]])}
    wanted = [predictive(scale * DRAWS["rate"], DRAWS["cost_mean"]) for scale in (1, 2)]
    assert_allclose(premium(risk, posterior=by_policy), wanted, 1e-12)
    known = premium(OPEN.replace(rate=1), posterior=DRAWS | {"frailty": np.ones(100)})
    assert_allclose(known, predictive(np.ones(100), DRAWS["cost_mean"]), 1e-12)


def test_every_form_of_posterior_prices_a_risk_and_a_book_alike():
    import arviz as az

    chains = {name: x.reshape(4, 25) for name, x in DRAWS.items()}
    is_old = az.__version__.startswith("0.")
    container = az.from_dict(chains) if is_old else az.from_dict({"posterior": chains})
    firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_family": "gamma"}
    for posterior in (DRAWS, jax.tree.map(jnp.asarray, DRAWS), container, container.posterior):
        book = jaxperc.price({"cost_sd": [500]}, set=firm, posterior=posterior)
        found = premium(OPEN, posterior=posterior), book.total.premium
        assert_allclose(found, predictive(**DRAWS), 1e-12)


@pytest.mark.slow
def test_a_book_is_differentiated_by_a_users_draws_and_reported(tmp_path):
    from jaxperc.report import write_report

    firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_family": "gamma"}
    book = jaxperc.read_book({"cost_sd": [500]}, set=firm, posterior=DRAWS)
    found = jax.grad(lambda x: jaxperc.evaluate(book.replace(draws=x)).total.premium)(book.draws)
    assert_allclose(found["rate"], jax.grad(predictive)(*DRAWS.values()), 1e-3)
    write_report({"cost_sd": [500]}, tmp_path / "page.html", set=firm, posterior=DRAWS)
    assert "Parameter uncertainty" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"fraility": np.ones(100)}, "Call it frailty"),
        ({"rate:MFA": np.ones(100)}, "only a Fit can apply"),
        ({"rate_trend": np.ones(100)}, "only a Fit can apply"),
        ({"offspring_mean": np.ones(100)}, "but not offspring_mean"),
        ({"rate": np.ones(99)}, "same draws"),
        ({"rate": -DRAWS["rate"]}, r"rate\[0\] is -"),
        ({name: x.reshape(4, 25) for name, x in DRAWS.items()}, "Join any chains"),
    ],
)
def test_draws_that_would_be_misread_are_refused(more, message):
    with pytest.raises(InputError, match=message):
        premium(OPEN, posterior=DRAWS | more)
    with pytest.raises(InputError, match=message):
        jaxperc.price({"p": [0]}, set=EXAMPLE, posterior=DRAWS | more)


def test_a_posterior_that_a_risk_cannot_use_is_refused(saved_fit):
    for risk, posterior, message in (
        (example(), DRAWS, r"replace\(rate=None\)"),
        (OPEN, saved_fit, "did not converge"),
        (OPEN, saved_fit.with_name("fit_v3.nc"), "jaxperc.price"),
        (OPEN, [1, 2], "A posterior is"),
        (OPEN, {"lambda": np.ones(3)}, "has none of"),
    ):
        with pytest.raises(InputError, match=message):
            premium(risk, posterior=posterior)
