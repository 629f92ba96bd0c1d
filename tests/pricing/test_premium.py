"""`Risk`, Theorem 1, the paper's principles, and JAX's transformations."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import EXAMPLE, example, precise_moments

from jaxperc import InputError, Risk, loss_moments, premium, premium_gradient
from jaxperc.model.domain import DIFFERENTIATED
from jaxperc.numerics.elementary import Pair, decay, log1p_over


def test_theorem_1_and_the_principles():
    size, square = map(float, precise_moments(0.2, 0.3, 5, 5, 4, 2))
    mean, variance = 1.5 * size * 1e3, 1.5 * (size * 500**2 + square * 1e6)
    risk = example(exposure=3)
    assert_allclose(loss_moments(risk), [mean, variance], 1e-13)
    found = [premium(risk, name, 0.25) for name in ("fair", "expectation", "std", "variance")]
    assert_allclose(
        found, [mean, 1.25 * mean, mean + variance**0.5 / 4, mean + variance / 4], 1e-13
    )
    assert_allclose(
        loss_moments(risk.replace(share=0.5, frailty=2)), [mean / 2, (variance + 2 * mean**2) / 4]
    )


@given(st.floats(0, 1), st.floats(0, 1), st.floats(1e-3, 100), st.floats(0, 1), st.integers(0, 8))
def test_premiums_never_fall_and_exposure_scales(p, q, rate, rise, depth):
    risk = example(
        p=np.array([p, p + rise * (1 - p), p, p, p]),
        q=np.array([q, q, q + rise * (1 - q), q, q]),
        rate=rate * np.array([1, 1, 1, 1 + rise, 1]),
        exposure=np.array([1, 1, 1, 1, 2]),
        radius=8,
        source_depth=np.array([depth] * 4 + [8]),
    )
    found = premium(risk)
    assert np.all(found[1:4] >= found[0] * (1 - 1e-14))
    assert_allclose(
        loss_moments(risk.replace(exposure=2 * risk.exposure)),
        2 * np.array(loss_moments(risk)),
        1e-14,
    )


@pytest.mark.parametrize("changes", [{}, {"source_depth": None}, {"radius": np.inf, "p": 0.1}])
def test_gradients_match_differences(changes):
    risk = example(**changes)
    found, reverse = premium_gradient(risk), jax.jit(jax.grad(premium))(risk)
    for name in DIFFERENTIATED:
        value = getattr(risk, name)
        low, high = (premium(risk.replace(**{name: value * (1 + step)})) for step in (-1e-6, 1e-6))
        assert_allclose(getattr(found, name), (high - low) / (2e-6 * value), 1e-6)
        assert_allclose(getattr(reverse, name), getattr(found, name), 1e-12)


def test_a_rate_of_zero_has_no_nan():
    found = premium_gradient(example(rate=0.0))
    assert premium(example(rate=0.0)) == 0 and found.p == 0 and found.rate == np.inf


def test_hessian_with_a_traced_radius():
    def price(p, radius):
        return premium(example(p=p, radius=radius), "fair")

    radii, step = np.array([2, 7, 30]), 1e-5
    found = jax.jit(jax.vmap(jax.hessian(price), (None, 0)))(0.2, radii)
    slopes = [premium_gradient(example(p=0.2 + d, radius=radii), "fair").p for d in (-step, step)]
    assert_allclose(found, (slopes[1] - slopes[0]) / (2 * step), 1e-6)


def test_fields_broadcast():
    found = premium(example(p=np.array([[0.1], [0.2]]), radius=np.array([2, 3, 4])))
    assert found.shape == (2, 3)
    assert_allclose(found[1, 2], premium(example()), 1e-14)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("p", 1.1),
        ("q", -0.1),
        ("rate", np.nan),
        ("radius", 2.5),
        ("source_depth", 5.0),
        ("offspring_mean", 0.5),
        ("cost_sd", -1.0),
    ],
)
def test_outside_the_domain_is_an_error_or_nan(name, value):
    with pytest.raises(InputError, match=name):
        example(**{name: value})
    assert np.isnan(traced_premium(EXAMPLE | {name: value}))


@jax.jit
def traced_premium(fields):
    return premium(Risk(**fields))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"offspring_mean": 2.5, "offspring_var": 0.2}, "at least"),
        ({"offspring_mean": 1, "offspring_var": 0.2}, "exactly 0"),
        ({"limit": 0}, "no limit"),
        ({"p": "high"}, "give a number"),
        ({"p": [0.1, 0.2], "q": [0.1, 0.2, 0.3]}, "broadcast"),
        ({"p": [0.1, 2]}, r"p\[1\]"),
        ({"offspring": "2:0.5 3:0.4"}, "add up"),
        ({"offspring": "2:1"}, "only one"),
        ({"cost_family": "pareto"}, "lognormal or gamma"),
        ({"radius": None}, "needs radius"),
    ],
)
def test_errors_name_a_remedy(changes, message):
    with pytest.raises(InputError, match=message):
        example(**changes)


def test_a_risk_is_an_immutable_pytree():
    with pytest.raises(dataclasses.FrozenInstanceError):
        example().p = 0.5
    both = (example(radius=jnp.asarray(radius)) for radius in (4, 6))
    stacked = jax.tree.map(lambda *x: jnp.array(x), *both)
    assert_allclose(
        jax.vmap(premium)(stacked), [premium(example()), premium(example(radius=6))], 1e-13
    )
    assert "p=0.2" in repr(example()) and "<td>0.2</td>" in example()._repr_html_()


def test_import_is_light_and_changes_nothing():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxperc; jaxperc.premium, "
        "jaxperc.price;"
        "assert before.items() <= jax.config.values.items();"
        "print([m for m in ('numpyro', 'arviz', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_complex_functions_match_numpy():
    random = np.random.default_rng(0)
    z = 10 ** random.uniform(-12, 3, 5000) * np.exp(1j * random.uniform(-1.57, 1.57, 5000))
    assert_allclose(decay(Pair.of(z)).joined(), -np.expm1(-z), 2e-14)
    wide = z.astype(np.clongdouble)
    wanted = np.log1p(wide.real * (2 + wide.real) + wide.imag**2) / 2 + 1j * np.arctan2(
        wide.imag, 1 + wide.real
    )
    assert_allclose(log1p_over(1.0, Pair.of(z)).joined(), wanted.astype(complex), 2e-15)
    assert_allclose(log1p_over(0.0, Pair.of(z)).joined(), z, 1e-15)
    # One minus a gap lies anywhere in the unit disc, the left half included.
    disc = np.sqrt(random.random(5000)) * np.exp(2j * np.pi * random.random(5000))
    assert_allclose(log1p_over(-1.0, Pair.of(1 - disc)).joined(), -np.log(disc), atol=1e-13)


def test_a_traced_book_takes_the_same_values_by_any_kernel():
    for longest in (4, 8, 30):
        risk = example(radius=np.resize([2, longest], 5000))
        assert_allclose(jax.jit(premium)(risk), premium(risk), 1e-13)
