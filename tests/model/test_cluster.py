"""Theorems 2, 3 and 4."""

import itertools
from fractions import Fraction
from pathlib import Path

import jax
import mpmath
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from oracles import example, precise_moments, size_probabilities

import jaxperc
from jaxperc import JaxpercWarning, size_moments

NAMES = ("p", "q", "offspring_mean", "offspring_var", "radius", "source_depth")
CHANCES = [
    (0.2, 0.3),
    (0.2 + 1e-6, 0.3),
    (0.2 - 1e-9, 1.0),
    (0.4, 0.5),
    (0.4, 0.5 + 1e-7),
    (0.1, 0.5),
    (0.0, 0.0),
    (0.0, 1.0),
    (1.0, 0.0),
    (1.0, 1.0),
    (0.9, 1e-3),
]


def poles(shapes, dtype=np.float64):
    return np.array(
        [(*pair, 5, 5, *shape) for pair, shape in itertools.product(CHANCES, shapes)], dtype
    )


def risk_of(points):
    return example(**dict(zip(NAMES, points.T, strict=True)))


def exact(point):
    return precise_moments(*map(float, point[:4]), *map(int, point[4:]))


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_equal_to_exhaustive_enumeration(depth):
    offspring = {1: Fraction(1, 3), 2: Fraction(2, 3)}
    law = size_probabilities(offspring, 2, depth, Fraction(3, 5), Fraction(1, 4))
    risk = example(p=0.6, q=0.25, radius=2, source_depth=depth).replace(offspring=offspring)
    assert_allclose(
        size_moments(risk), [float(sum(n**k * w for n, w in law.items())) for k in (1, 2)], 1e-14
    )
    chances = jaxperc.distribution(risk, "size").pmf(np.arange(9))
    assert_allclose(chances, [float(law[n]) for n in range(9)], 1e-13)


def test_reference_table():
    table = pl.read_csv(
        Path(__file__).parents[1] / "data" / "moments.csv", infer_schema_length=None
    )
    found = size_moments(risk_of(table.select(NAMES).to_numpy()))
    assert_allclose(found.mean, table["size_mean"], 1e-12)
    assert_allclose(found.second_moment, table["size_second_moment"], 1e-12)


@pytest.mark.parametrize(
    "shapes", [[(4, 2)], [(0, 0), (3, 3), (8, 5)], [(40, 0), (40, 17), (40, 40)]]
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_at_and_beside_the_poles(shapes, dtype, tolerance):
    points = poles(shapes, dtype)
    wanted = np.array([exact(point) for point in points], float)
    fits = wanted[:, 1] < np.finfo(dtype).max / 10
    found = size_moments(risk_of(points[fits]))
    assert found.mean.dtype == dtype
    assert_allclose(np.transpose(found), wanted[fits], tolerance)


@pytest.mark.parametrize("shapes", [[(4, 2), (8, 8)], [(40, 17)]])
def test_gradients_at_the_poles(shapes):
    points = poles(shapes)
    found = jaxperc.premium_gradient(risk_of(points))
    with mpmath.workdps(260):
        step = mpmath.mpf(10) ** -80

        def premium(point, moved):
            values = [mpmath.mpf(x) + step * (at == moved) for at, x in enumerate(point[:4])]
            mean, second = precise_moments(*values, *map(int, point[4:]))
            return 500 * mean + mpmath.sqrt((mean * 500**2 + second * 1000**2) / 2) / 10

        for at, name in enumerate(NAMES[:4]):
            wanted = [float((premium(point, at) - premium(point, None)) / step) for point in points]
            assert_allclose(getattr(found, name), wanted, 1e-9, 1e-12)


@pytest.mark.parametrize("radius", [3, 12])
def test_a_law_of_depths_is_a_mixture(radius):
    each = np.array(size_moments(example(radius=radius, source_depth=np.arange(radius + 1))))
    weights = 5.0 ** np.arange(radius + 1)
    assert_allclose(
        size_moments(example(radius=radius, source_depth=None)),
        each @ weights / weights.sum(),
        1e-13,
    )
    assert_allclose(
        size_moments(example(radius=radius, source_depth="0:0.1 3:0.9")),
        0.1 * each[:, 0] + 0.9 * each[:, 3],
        1e-13,
    )


def test_infinite_tree_is_the_limit_of_long_ones():
    found = size_moments(example(p=0.15, radius=np.array([np.inf, 1000])))
    assert_allclose(found.mean, (1 + 0.3 * (1 - 0.3**2) / 0.7 * 0.85) / 0.25, 1e-13)
    assert_allclose(found.second_moment, float(precise_moments(0.15, 0.3, 5, 5, 1000, 2)[1]), 1e-12)


def test_infinite_moments_and_overflow_name_their_rows():
    with pytest.warns(JaxpercWarning, match="rows 1, 2, 3"):
        found = jaxperc.premium(
            example(p=np.array([0.1, 0.2, 0.5, 1.0]), radius=np.array([np.inf] * 3 + [1000]))
        )
    assert np.isfinite(found[0]) and np.isposinf(found[1:]).all()
    with pytest.raises(jaxperc.InputError, match="source_depth"):
        example(radius=np.inf, source_depth=None)


def test_a_huge_subtree_that_is_never_reached_does_not_overflow():
    assert_allclose(size_moments(example(p=1, q=0, radius=1000, source_depth=999)), [6, 41])


def test_one_long_tree_among_short_ones():
    radius = np.array([2, 3, 300, 4, 8, 5, 2])
    wanted = [[float(x) for x in precise_moments(0.2, 0.3, 5, 5, int(r), 2)] for r in radius]
    assert_allclose(np.transpose(size_moments(example(radius=radius))), wanted, 1e-12)


@pytest.mark.parametrize("q", [0.0, 0.3, 0.5, 0.5 + 1e-9, 0.5 - 1e-6, 1.0])
def test_diameter_bound(q):
    wanted = sum(Fraction(q) ** k * Fraction(1, 2) ** (9 - k) for k in range(4))
    assert_allclose(
        jaxperc.diameter_bound(example(p=0.1, q=q, radius=20, source_depth=3), 9),
        float(wanted),
        1e-12,
    )
    slope = jax.grad(lambda q: jaxperc.diameter_bound(example(p=0.1, q=q, source_depth=3), 9))(q)
    assert_allclose(slope, sum(k * q ** (k - 1) * 0.5 ** (9 - k) for k in range(1, 4)), 1e-9)
    with pytest.raises(jaxperc.InputError, match="below 1"):
        jaxperc.diameter_bound(example(p=0.5, q=q), 9)
