"""Theorem 1: the exact first two moments of an attack's loss, and of a period's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.cluster_size import SizeMoments, tree_moments
from jaxperc.model.generating import Algebra, on_network
from jaxperc.model.network import INHERITED, Network
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble, field, row_axes, spread, with_filled_network
from jaxperc.numerics.arrays import average, choose, float_type, root, times
from jaxperc.numerics.types import Floats, Real, Result, Vector


class LossMoments(NamedTuple):
    """The mean and variance of a loss."""

    mean: Floats
    variance: Floats

    @property
    def sd(self) -> Floats:
        """The standard deviation."""
        return root(self.variance)


def _add_moments(x: Vector, y: Vector, mass: Real, other: Real | None) -> Vector:
    own = x if other is None else x * other
    return jnp.stack([own[0] + mass * y[0], own[1] + 2 * x[0] * y[0] + mass * y[1]])


_MOMENTS = Algebra(0.0, _add_moments)


def network_moments(network: Network) -> Vector:
    """E(X) and E(X²) of an attack's loss on a filled network."""
    mean, sd = network.cost_mean, network.cost_sd
    return on_network(_MOMENTS, jnp.stack([mean, mean * mean + sd * sd], 1), network)


def _of_network(risk: Risk, count: bool) -> tuple[Result, Result]:
    def one(policy: Risk) -> Vector:
        network = with_filled_network(policy).network
        assert network is not None
        if count:
            return on_network(
                _MOMENTS, jnp.ones((len(network.device), 2), float_type(risk)), network
            )
        return network_moments(network)

    # Rates and terms do not enter, so rows that differ only in them share one pass.
    own = {name: getattr(risk, name) for name in ("network", *INHERITED)}
    risk_part = assemble(exposure=None, **own)
    shape = risk_part.shape
    if shape == ():
        moments = one(risk_part)
    else:
        rows = spread(risk_part, shape, (int(np.prod(shape)),))
        moments = jax.vmap(one, (row_axes(rows),), 1)(rows).reshape((2, *shape))
    return jnp.broadcast_to(moments[0], risk.shape), jnp.broadcast_to(moments[1], risk.shape)


def cluster_moments(risk: Risk, plan: Plan) -> SizeMoments:
    if risk.network is not None:
        return SizeMoments(*_of_network(risk, count=True))
    return tree_moments(risk, plan)


def attack_moments(
    risk: Risk, plan: Plan, size: SizeMoments | None = None
) -> tuple[Floats, Floats]:
    """E(X) = E(S)E(c) and E(X²) = E(S)Var(c) + E(S²)E(c)² of one attack's ground-up loss."""
    if risk.network is not None:
        return _of_network(risk, count=False)
    size, mean, sd = size or tree_moments(risk, plan), risk.cost_mean, risk.cost_sd
    # An infinite size times a variance of 0 adds nothing.
    noise = size.mean.clip(max=jnp.finfo(size.mean.dtype).max) * (sd * sd)
    return size.mean * mean, noise + size.second_moment * (mean * mean)


def compound(risk: Risk, first: Floats, second: Floats) -> LossMoments:
    """The moments of the period's sum of claims, from those of one claim."""
    attacks = risk.rate * risk.exposure
    mean, variance = times(attacks, first), times(attacks, second)
    if risk.frailty is not None:
        variance = variance + times(risk.frailty, mean * mean)
    return LossMoments(mean, variance)


def shared(risk: Risk, moments: LossMoments) -> LossMoments:
    """The insurer's share of a loss."""
    if risk.share is None:
        return moments
    share = field(risk, "share")
    return LossMoments(times(share, moments.mean), times(share * share, moments.variance))


def mixed(moments: LossMoments) -> tuple[LossMoments, Floats]:
    """Mix the draws on the last axis: the predictive moments, and the variance of the means."""
    mean, variance = map(average, moments)
    if moments.mean.shape[-1] == 1:
        return LossMoments(mean, variance), 0 * mean
    between = average((moments.mean - mean[..., None]) ** 2)
    between = choose(mean == np.inf, mean, between)
    return LossMoments(mean, variance + between), between


def predictive(moments: LossMoments) -> LossMoments:
    """The mean of the draws' variances, plus the variance of their means."""
    return mixed(moments)[0]
