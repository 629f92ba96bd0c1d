"""P(S = n) for the cluster size S, as the coefficients of its generating function E z^S.

The recursions of `jaxperc.model.generating` run on truncated power series, with z for one device.
All terms are positive, so a probability of 1e-200 has as many digits as one of 0.5. An FFT is
faster for large n, but it has a floor near 1e-12 that would ruin a log-likelihood.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxperc.model.discrete import Discrete
from jaxperc.model.generating import Algebra, cluster_gap, on_network, on_random_tree
from jaxperc.model.offspring import NEARLY_POISSON, NUDGE, match
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import lattice_points
from jaxperc.numerics.series import compounded, power, product
from jaxperc.numerics.types import Vector

Kind = tuple[tuple[float, float], ...] | int | None
"""Given offspring's (children, probability) pairs, a binomial's trials, or None for the rest."""


def series_kind(offspring: Discrete | None, mean: float, variance: float) -> Kind:
    """What a series must know of an offspring distribution before tracing."""
    if offspring is not None:
        return tuple(sorted(zip(*(np.asarray(part).tolist() for part in offspring), strict=True)))
    if variance >= (mean - 1) * (1 - NEARLY_POISSON):
        return None
    return max(1, int((mean - 1) ** 2 / (mean - 1 - variance) * (1 + NUDGE)))


def _siblings(
    risk: Risk, kind: Kind, plan: Plan, algebra: Algebra[Vector]
) -> Callable[[Vector], Vector]:
    """The pgf of children - 1, applied to a series."""
    if isinstance(kind, tuple):
        counts, weights = np.array(kind[::-1]).T

        def horner(child: Vector) -> Vector:
            result = 0.0 * child
            for drop, weight in zip(-np.diff(counts, append=1), weights, strict=True):
                result = product(result + weight * algebra.nothing, power(child, int(drop)))
            return result

        return horner
    mean, excess, extra = match(risk.offspring_mean, risk.offspring_var)
    if kind is None:
        return functools.partial(compounded, plan.poisson, mean, jnp.maximum(excess, 0.0))
    probability, extra = jnp.minimum(-excess, 1.0), jnp.clip(extra, 0.0, 1.0)
    return lambda child: product(
        power(algebra.thin(probability, child), kind), algebra.thin(extra, child)
    )


def size_series(risk: Risk, kind: Kind, plan: Plan, length: int) -> Vector:
    """P(S = n) for n below ``length``, for one policy. A network must be filled."""
    nothing, device = np.eye(2, length)
    algebra = Algebra(nothing, lambda x, y, mass, other: product(x, y))
    if risk.network is not None:
        return on_network(algebra, jnp.tile(device, (len(risk.network.device), 1)), risk.network)
    if plan.infinite:
        # A cluster of fewer than ``length`` devices cannot tell a deeper tree from this one.
        assert plan.levels is not None
        levels = plan.levels + length
        plan = plan._replace(levels=levels, infinite=False)
        risk = assemble(risk, radius=jnp.where(jnp.isinf(risk.radius), levels, risk.radius))
    return on_random_tree(
        algebra, jnp.asarray(device), _siblings(risk, kind, plan, algebra), risk, plan
    )


def size_transform(risk: Risk, plan: Plan, length: int) -> Vector:
    """The same probabilities by a damped FFT, each to about 1e-11 absolute."""
    points, damping = lattice_points(2 * length)
    device = jnp.asarray(-np.expm1(-points))
    if risk.network is not None:
        device = jnp.tile(device, (len(risk.network.device), 1))
    return (
        jnp.fft.irfft(1 - cluster_gap(Pair.of(device), risk, plan).joined())[:length]
        / damping[:length]
    )
