"""The inverse, the logarithm and Gauss's rule that kernels use, against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxperc.numerics.elementary import log
from jaxperc.numerics.small_matrices import gauss_rule, positive_inverse


def test_the_inverse_and_the_logarithm():
    factor = np.random.default_rng(0).normal(size=(9, 20))
    assert_allclose(positive_inverse(factor @ factor.T) @ factor @ factor.T, np.eye(9), atol=1e-12)
    amounts = np.geomspace(1e-200, 1e200, 999)
    assert_allclose(log(amounts), np.log(amounts), 1e-14, 1e-15)


@pytest.mark.parametrize("shape", [0.3, 1, 40])
def test_gausss_rule_for_a_gamma_distribution(shape):
    order = np.arange(12.0)
    nodes, weights = gauss_rule(2 * order + shape, np.sqrt(order[1:] * (order[:-1] + shape)))
    wanted = special.roots_genlaguerre(12, shape - 1)
    assert_allclose(nodes, wanted[0], 1e-11)
    assert_allclose(weights, wanted[1] / wanted[1].sum(), 1e-9)
