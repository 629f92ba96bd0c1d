"""P(S = n) for the cluster size S, as the coefficients of its generating function E z^S.

The recursions of `jaxperc.model.generating` run on truncated power series, with z for one device.
All terms are positive, so a probability of 1e-200 has as many digits as one of 0.5. An FFT is
faster for large n, but it has a floor near 1e-12 that would ruin a log-likelihood.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.discrete import Discrete
from jaxperc.model.generating import cluster_gap, on_network, on_random_tree
from jaxperc.model.offspring import NEARLY_POISSON, NUDGE, match
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.model.sweep_kernel import Algebra
from jaxperc.numerics.arrays import frozen, is_traced, when
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import lattice_points
from jaxperc.numerics.series import compounded, power, product
from jaxperc.numerics.types import Vector

Kind = tuple[tuple[float, float], ...] | int | str | None
"""The static form of an offspring distribution, which decides how its series is computed.

It is the (children, probability) pairs of a distribution that was given outright, the number of
trials of a matched binomial, or None for a matched Poisson or negative binomial. `ANY` serves
distributions that are traced, or of several kinds.
"""
ANY = "any"


def series_kind(offspring: Discrete | None, mean: float, variance: float) -> Kind:
    """What a series must know of an offspring distribution before tracing."""
    if offspring is not None:
        children, probabilities = (np.asarray(array).tolist() for array in offspring)
        return tuple(sorted(zip(children, probabilities, strict=True)))
    if variance >= (mean - 1) * (1 - NEARLY_POISSON):
        return None
    trials = (mean - 1) ** 2 / (mean - 1 - variance)  # as in `jaxperc.model.offspring.match`
    return max(1, int(trials * (1 + NUDGE)))


def kind_of(risk: Risk) -> Kind:
    """The `Kind` that serves all of a risk's policies."""
    given = risk.offspring
    moments = risk.offspring_mean, risk.offspring_var
    if risk.network is not None:
        return None
    if given is not None:
        return ANY if is_traced(given) or given.values.ndim > 1 else series_kind(given, 0, 0)
    if is_traced(moments):
        return ANY
    pairs = np.unique(np.reshape(np.broadcast_arrays(*moments), (2, -1)), axis=1)
    kinds = {series_kind(None, mean, variance) for mean, variance in pairs.T}
    return kinds.pop() if len(kinds) == 1 else ANY


def _siblings(
    risk: Risk, kind: Kind, plan: Plan, algebra: Algebra[Vector]
) -> Callable[[Vector], Vector]:
    """The probability generating function of children - 1, as a function of a series."""
    if isinstance(kind, tuple):
        counts, weights = np.array(kind[::-1]).T
        # From each number of children down to the next, and from the least down to 1.
        drops = -np.diff(counts, append=1)

        def by_horners_rule(child: Vector) -> Vector:
            result = 0.0 * child
            for drop, weight in zip(drops, weights, strict=True):
                result = product(result + weight * algebra.nothing, power(child, int(drop)))
            return result

        return by_horners_rule

    if risk.offspring is not None:
        children, probabilities = risk.offspring
        return lambda child: probabilities @ jax.vmap(power, (None, 0))(child, children - 1)

    mean, excess, extra = match(risk.offspring_mean, risk.offspring_var)
    is_binomial = excess < -NEARLY_POISSON
    poisson = plan.poisson and not plan.reshaped
    unbounded = functools.partial(compounded, poisson, mean, jnp.where(excess < 0, 0.0, excess))
    # Rounding may leave these just outside [0, 1], and no term of a series may be negative.
    trial_probability = jnp.minimum(-excess, 1.0)
    extra_probability = jnp.clip(extra, 0.0, 1.0)

    def binomial(child: Vector) -> Vector:
        count = jnp.round(frozen(mean / jnp.where(is_binomial, -excess, np.inf)))
        trials = kind if isinstance(kind, int) else count
        from_trials = power(algebra.thin(trial_probability, child), trials)
        return product(from_trials, algebra.thin(extra_probability, child))

    if kind == ANY:
        return lambda child: when(is_binomial, lambda: binomial(child), unbounded(child))
    return unbounded if kind is None else binomial


def size_series(risk: Risk, kind: Kind, plan: Plan, length: int) -> Vector:
    """P(S = n) for n below ``length``, for one policy. A network must be filled."""
    nothing, device = np.eye(2, length)  # the series 1 and z
    algebra = Algebra(nothing, lambda x, y, x_weight, y_weight: product(x, y))
    if risk.network is not None:
        return on_network(algebra, jnp.tile(device, (len(risk.network.device), 1)), risk.network)
    if plan.infinite and plan.levels is not None:
        # A cluster of fewer than ``length`` devices cannot tell a deeper tree from this one.
        levels = plan.levels + length
        plan = plan._replace(levels=levels, infinite=False)
        risk = assemble(risk, radius=jnp.where(jnp.isinf(risk.radius), levels, risk.radius))
    siblings = _siblings(risk, kind, plan, algebra)
    return on_random_tree(algebra, jnp.asarray(device), siblings, risk, plan)


def size_transform(risk: Risk, plan: Plan, length: int) -> Vector:
    """The same probabilities by a damped FFT, each to about 1e-11 absolute."""
    points, damping = lattice_points(2 * length)
    device = jnp.asarray(-np.expm1(-points))  # the gap of a cost of exactly 1
    if risk.network is not None:
        device = jnp.tile(device, (len(risk.network.device), 1))
    transform = 1 - cluster_gap(Pair.of(device), risk, plan).joined()
    return jnp.fft.irfft(transform)[:length] / damping[:length]
