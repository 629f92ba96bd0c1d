"""A bound on the probability that an attack spreads far (the paper's Theorem 4).

A cluster's diameter is the number of links on its longest path. On a random tree with a mean of
μ children a device, and with the source at depth r,

    P(diameter ≥ 2n) ≤ Σ over k ≤ r of q^k (μp)^(n-k),        for μp < 1 and n > r.

Term k is for an attack that climbs k links, each with probability q, and descends n - k levels,
each of which multiplies the expected number of devices reached by μp. The usual closed form of
this geometric sum is 0/0 at q = μp, so it is taken by ``expm1``, and by a series near that point.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxperc.messages import InputError
from jaxperc.model.discrete import Discrete
from jaxperc.model.risk import Risk, align_with, require, validity
from jaxperc.numerics.arrays import as_field, is_traced, last, spoil
from jaxperc.numerics.types import Floats, Result

_NEAR_POLE = 1e-6  # within it three terms of a series are exact, and the quotient is not


def _climb_bound(down: Floats, q: Floats, depth: Floats, distance: Floats) -> Floats:
    """Σ_{k ≤ r} q^k (μp)^(n-k), where μp is ``down``, r is ``depth`` and n is ``distance``.

    With b the larger of q and μp, and 1 - d the smaller over the larger, the sum is

        (μp)^(n-r) b^r Σ_{k ≤ r} (1 - d)^k,        in which the last sum is (1 - (1 - d)^(r+1)) / d.
    """
    larger = jnp.maximum(down, q)
    smaller = jnp.minimum(down, q)
    d = (larger - smaller) / jnp.where(larger > 0, larger, 1.0)
    terms = depth + 1
    near_pole = d * terms < _NEAR_POLE
    safe_d = jnp.where(near_pole | (d == 1), 0.5, d)
    # At d = 1 the logarithm is infinite. The first two terms give the value and the derivative.
    first_two = 1 + (1 - d) * (depth > 0)
    closed_form = -jnp.expm1(terms * jnp.log1p(-safe_d)) / safe_d
    away_from_pole = jnp.where(d == 1, first_two, closed_form)
    taylor_series = terms * (1 - depth * d / 2 * (1 - (depth - 1) * d / 3))
    largest_term = down ** (distance - depth) * larger**depth
    return largest_term * jnp.where(near_pole, taylor_series, away_from_pole)


def diameter_bound(risk: Risk, n: ArrayLike) -> Result:
    """Bound the probability that an attack's cluster has a diameter of 2n links or more.

    The bound is Σ_{k ≤ r} q^k (μp)^(n-k), where μ is ``offspring_mean`` and r is the source's
    depth (the paper's Theorem 4). It is averaged over r if the depth has a distribution, and it
    may exceed 1.

    It needs random trees with a stated ``source_depth`` and μp below 1, and a whole ``n`` above
    every depth. Concrete values that break this raise `InputError`, and traced ones give NaN.

    >>> risk = Risk(rate=1, p=0.25, q=0.5, offspring="2:1", radius=9, source_depth=1,
    ...             cost_mean=1, cost_sd=0)
    >>> float(diameter_bound(risk, 3))
    0.25
    """
    require(risk, "pq")
    risk, half = align_with(risk, as_field(n, "n"))
    if risk.network is not None or risk.source_depth is None:
        raise InputError("The diameter bound needs a random tree with a stated source_depth.")
    down = risk.offspring_mean * risk.p
    depth = risk.source_depth
    deepest = depth.values.max(-1) if isinstance(depth, Discrete) else depth
    holds = (down < 1) & (half > deepest) & (half % 1 == 0)
    if not is_traced(holds) and not np.all(holds):
        raise InputError(
            "The diameter bound needs offspring_mean × p below 1 and a whole n above source_depth."
        )
    if isinstance(depth, Discrete):
        by_depth = _climb_bound(last(down), last(risk.q), depth.values, last(half))
        bound = (depth.weights * by_depth).sum(-1)
    else:
        bound = _climb_bound(down, risk.q, depth, half)
    return jnp.asarray(bound * spoil(holds) * validity(risk))
