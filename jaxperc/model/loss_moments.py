"""The exact first two moments of an attack's ground-up loss X, and of a period's loss L.

An attack reaches S devices, each with an independent cost c. With n = rate × exposure, and f the
frailty (the paper's Theorem 1 is the case f = 0),

    E(X) = E(S) E(c)        E(X²) = E(S) Var(c) + E(S²) E(c)²
    E(L) = n E(X)           Var(L) = n E(X²) + f E(L)²

On a firm's own network costs may differ by device, so E(X) and E(X²) come from a pass over the
network instead (`jaxperc.model.generating`). Posterior draws, if any, lie along a last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.cluster_size import SizeMoments, tree_moments
from jaxperc.model.generating import on_network
from jaxperc.model.network import INHERITED, Network
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble, spread, with_filled_network
from jaxperc.model.sweep_kernel import Algebra
from jaxperc.numerics.arrays import average, choose, float_type, root, safe_product
from jaxperc.numerics.types import Floats, Real, Result, Vector


class LossMoments(NamedTuple):
    """The mean and variance of each policy's loss.

    >>> float(LossMoments(np.array(100.0), np.array(400.0)).sd)
    20.0
    """

    mean: Floats
    variance: Floats

    @property
    def sd(self) -> Floats:
        return root(self.variance)


def _add_moments(x: Vector, y: Vector, x_weight: Real, y_weight: Real | None) -> Vector:
    """The first two moments of a sum of independent mixtures, as an `Algebra` joins them."""
    weighted_x = x if y_weight is None else x * y_weight
    first = weighted_x[0] + x_weight * y[0]
    second = weighted_x[1] + 2 * x[0] * y[0] + x_weight * y[1]  # (X + Y)² = X² + 2 X Y + Y²
    return jnp.stack([first, second])


_MOMENTS = Algebra(0.0, _add_moments)


def network_moments(network: Network) -> Vector:
    """E(X) and E(X²) of an attack's loss on a filled network."""
    mean, sd = network.cost_mean, network.cost_sd
    return on_network(_MOMENTS, jnp.stack([mean, mean * mean + sd * sd], 1), network)


def _of_network(risk: Risk, of_size: bool) -> tuple[Result, Result]:
    """Two moments of an attack on each policy's network: of its loss, or of its size."""

    def of_policy(policy: Risk) -> Vector:
        network = with_filled_network(policy).network
        assert network is not None
        if of_size:  # the size is the loss if every device costs exactly 1
            unit_costs = jnp.ones((len(network.device), 2), float_type(risk))
            return on_network(_MOMENTS, unit_costs, network)
        return network_moments(network)

    # Rates and terms do not enter, so rows that differ only in them share one pass.
    relevant = {name: getattr(risk, name) for name in ("network", *INHERITED)}
    risk_part = assemble(exposure=None, **relevant)
    shape = risk_part.shape
    if shape == ():
        moments = of_policy(risk_part)
    else:
        rows = spread(risk_part, shape, (int(np.prod(shape)),))
        axes = jax.tree.map(lambda leaf: 0, assemble(rows, network=None))  # they share the network
        by_row = jax.vmap(of_policy, in_axes=(axes,), out_axes=1)(rows)
        moments = by_row.reshape((2, *shape))
    return jnp.broadcast_to(moments[0], risk.shape), jnp.broadcast_to(moments[1], risk.shape)


def cluster_moments(risk: Risk, plan: Plan) -> SizeMoments:
    """Return E(S) and E(S²), on a network or on a random tree."""
    if risk.network is not None:
        return SizeMoments(*_of_network(risk, of_size=True))
    return tree_moments(risk, plan)


def attack_moments(
    risk: Risk, plan: Plan, size: SizeMoments | None = None
) -> tuple[Floats, Floats]:
    """E(X) = E(S)E(c) and E(X²) = E(S)Var(c) + E(S²)E(c)² of one attack's ground-up loss."""
    if risk.network is not None:
        return _of_network(risk, of_size=False)
    if size is None:
        size = tree_moments(risk, plan)
    mean, sd = risk.cost_mean, risk.cost_sd
    # The size is capped so that an infinite one, times a variance of 0, adds 0 and not NaN.
    finite_size = size.mean.clip(max=jnp.finfo(size.mean.dtype).max)
    from_cost_variance = finite_size * (sd * sd)
    return size.mean * mean, from_cost_variance + size.second_moment * (mean * mean)


def compound(risk: Risk, first: Floats, second: Floats) -> LossMoments:
    """The moments of the period's sum of claims, from E(X) and E(X²) of one claim."""
    attacks = risk.rate * risk.exposure
    mean = safe_product(attacks, first)
    variance = safe_product(attacks, second)
    if risk.frailty is not None:
        variance = variance + safe_product(risk.frailty, mean * mean)
    return LossMoments(mean, variance)


def shared(risk: Risk, moments: LossMoments) -> LossMoments:
    """The moments of the insurer's share of a loss."""
    share = risk.share
    if share is None:
        return moments
    mean, variance = moments
    return LossMoments(safe_product(share, mean), safe_product(share * share, variance))


def mixed(moments: LossMoments) -> tuple[LossMoments, Floats]:
    """Mix the draws on the last axis. Return the mixture's moments, and the variance of the means.

    The mixture's variance is the mean of the draws' variances, plus the variance of their means.
    """
    mean, variance = map(average, moments)
    if moments.mean.shape[-1] == 1:
        return LossMoments(mean, variance), 0 * mean
    between = average((moments.mean - mean[..., None]) ** 2)
    between = choose(mean == np.inf, mean, between)  # and not the NaN of inf - inf
    return LossMoments(mean, variance + between), between


def predictive(moments: LossMoments) -> LossMoments:
    """The moments of the mixture of the draws on the last axis."""
    return mixed(moments)[0]
