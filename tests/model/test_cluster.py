"""The paper's Theorems 2, 3 and 4: the moments of the cluster's size, and the diameter bound.

They are held against exhaustive enumeration, exact fractions and closed forms in high precision.
The *poles* are the points μp = 1, μpq = 1 and q = 1, at which the printed closed forms are 0/0.
"""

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
# Pairs (p, q). With μ = 5, the first five are at or beside a pole.
PROBABILITIES = [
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
    """Rows of `NAMES`: every pair (p, q), with each (radius, source depth) in ``shapes``."""
    return np.array(
        [(*pair, 5, 5, *shape) for pair, shape in itertools.product(PROBABILITIES, shapes)], dtype
    )


def risk_of(points):
    return example(**dict(zip(NAMES, points.T, strict=True)))


def exact(point):
    return precise_moments(*map(float, point[:4]), *map(int, point[4:]))


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_equal_to_exhaustive_enumeration(depth):
    offspring = {1: Fraction(1, 3), 2: Fraction(2, 3)}
    enumerated = size_probabilities(offspring, 2, depth, Fraction(3, 5), Fraction(1, 4))
    risk = example(p=0.6, q=0.25, radius=2, source_depth=depth).replace(offspring=offspring)
    assert_allclose(
        size_moments(risk),
        [float(sum(n**k * w for n, w in enumerated.items())) for k in (1, 2)],
        1e-14,
    )
    probabilities = jaxperc.distribution(risk, "size").pmf(np.arange(9))
    assert_allclose(probabilities, [float(enumerated[n]) for n in range(9)], 1e-13)


def test_reference_table():
    table = pl.read_csv(
        Path(__file__).parents[1] / "data" / "moments.csv", infer_schema_length=None
    )
    moments = size_moments(risk_of(table.select(NAMES).to_numpy()))
    assert_allclose(moments.mean, table["size_mean"], 1e-12)
    assert_allclose(moments.second_moment, table["size_second_moment"], 1e-12)


@pytest.mark.parametrize(
    "shapes", [[(4, 2)], [(0, 0), (3, 3), (8, 5)], [(40, 0), (40, 17), (40, 40)]]
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_at_and_beside_the_poles(shapes, dtype, tolerance):
    points = poles(shapes, dtype)
    wanted = np.array([exact(point) for point in points], float)
    fits = wanted[:, 1] < np.finfo(dtype).max / 10
    moments = size_moments(risk_of(points[fits]))
    assert moments.mean.dtype == dtype
    assert_allclose(np.transpose(moments), wanted[fits], tolerance)


@pytest.mark.parametrize("shapes", [[(4, 2), (8, 8)], [(40, 17)]])
def test_gradients_at_the_poles(shapes):
    """The reference is a forward difference of the closed forms, in 260 digits."""
    points = poles(shapes)
    gradient = jaxperc.premium_gradient(risk_of(points))
    with mpmath.workdps(260):
        step = mpmath.mpf(10) ** -80

        def premium(point, moved):
            values = [mpmath.mpf(x) + step * (index == moved) for index, x in enumerate(point[:4])]
            mean, second = precise_moments(*values, *map(int, point[4:]))
            return 500 * mean + mpmath.sqrt((mean * 500**2 + second * 1000**2) / 2) / 10

        for index, name in enumerate(NAMES[:4]):
            wanted = [
                float((premium(point, index) - premium(point, None)) / step) for point in points
            ]
            assert_allclose(getattr(gradient, name), wanted, 1e-9, 1e-12)


@pytest.mark.parametrize("radius", [3, 12])
def test_a_distribution_of_depths_is_a_mixture(radius):
    """The default source weights each depth by its expected number of devices."""
    by_depth = np.array(size_moments(example(radius=radius, source_depth=np.arange(radius + 1))))
    weights = 5.0 ** np.arange(radius + 1)
    assert_allclose(
        size_moments(example(radius=radius, source_depth=None)),
        by_depth @ weights / weights.sum(),
        1e-13,
    )
    assert_allclose(
        size_moments(example(radius=radius, source_depth="0:0.1 3:0.9")),
        0.1 * by_depth[:, 0] + 0.9 * by_depth[:, 3],
        1e-13,
    )


def test_infinite_tree_is_the_limit_of_long_ones():
    moments = size_moments(example(p=0.15, radius=np.array([np.inf, 1000])))
    assert_allclose(moments.mean, (1 + 0.3 * (1 - 0.3**2) / 0.7 * 0.85) / 0.25, 1e-13)
    assert_allclose(
        moments.second_moment, float(precise_moments(0.15, 0.3, 5, 5, 1000, 2)[1]), 1e-12
    )


def test_infinite_moments_and_overflow_name_their_rows():
    with pytest.warns(JaxpercWarning, match="rows 1, 2, 3"):
        premiums = jaxperc.premium(
            example(p=np.array([0.1, 0.2, 0.5, 1.0]), radius=np.array([np.inf] * 3 + [1000]))
        )
    assert np.isfinite(premiums[0]) and np.isposinf(premiums[1:]).all()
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
    """The bound and its derivative are those of the plain sum, even at the pole q = μp = 0.5."""
    wanted = sum(Fraction(q) ** k * Fraction(1, 2) ** (9 - k) for k in range(4))
    assert_allclose(
        jaxperc.diameter_bound(example(p=0.1, q=q, radius=20, source_depth=3), 9),
        float(wanted),
        1e-12,
    )
    derivative = jax.grad(lambda q: jaxperc.diameter_bound(example(p=0.1, q=q, source_depth=3), 9))(
        q
    )
    assert_allclose(derivative, sum(k * q ** (k - 1) * 0.5 ** (9 - k) for k in range(1, 4)), 1e-9)
    with pytest.raises(jaxperc.InputError, match="below 1"):
        jaxperc.diameter_bound(example(p=0.5, q=q), 9)
