"""Theorem 4: the chance of a wide cluster falls exponentially with its diameter."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxperc.messages import InputError
from jaxperc.model.discrete import Law
from jaxperc.model.risk import Risk, align_with, validity
from jaxperc.numerics.arrays import as_field, is_traced, last, spoil
from jaxperc.numerics.types import Floats, Result

_NEAR_POLE = 1e-6  # within it three terms of a series are exact, and the quotient is not


def _climb_bound(down: Floats, q: Floats, depth: Floats, distance: Floats) -> Floats:
    """Σ_{k ≤ r} q^k (μp)^(n-k), in a form with no pole at q = μp."""
    large, small = jnp.maximum(down, q), jnp.minimum(down, q)
    gap = (large - small) / jnp.where(large > 0, large, 1.0)
    terms = depth + 1
    close = gap * terms < _NEAR_POLE
    safe = jnp.where(close | (gap == 1), 0.5, gap)
    series = jnp.where(
        gap == 1, 1 + (1 - gap) * (depth > 0), -jnp.expm1(terms * jnp.log1p(-safe)) / safe
    )
    near = terms * (1 - depth * gap / 2 * (1 - (depth - 1) * gap / 3))
    return down ** (distance - depth) * large**depth * jnp.where(close, near, series)


def diameter_bound(risk: Risk, n: ArrayLike) -> Result:
    """Theorem 4: a bound on the chance that the cluster's diameter is 2n links or more.

    It is Σ_{k ≤ r} q^k (μp)^(n-k), for μp < 1 and n above the source's depth r. It may exceed 1.

    >>> risk = Risk(rate=1, p=0.25, q=0.5, offspring="2:1", radius=9, source_depth=1,
    ...             cost_mean=1, cost_sd=0)
    >>> float(diameter_bound(risk, 3))
    0.25
    """
    risk, half = align_with(risk, as_field(n, "n"))
    if risk.network is not None or risk.source_depth is None:
        raise InputError("The diameter bound needs a random tree with a stated source_depth.")
    down, depth = risk.offspring_mean * risk.p, risk.source_depth
    deepest = depth.values.max(-1) if isinstance(depth, Law) else depth
    holds = (down < 1) & (half > deepest) & (half % 1 == 0)
    if not is_traced(holds) and not np.all(holds):
        raise InputError(
            "The diameter bound needs offspring_mean × p below 1 and a whole n above source_depth."
        )
    if isinstance(depth, Law):
        bound = (
            depth.weights * _climb_bound(last(down), last(risk.q), depth.values, last(half))
        ).sum(-1)
    else:
        bound = _climb_bound(down, risk.q, depth, half)
    return jnp.asarray(bound * spoil(holds) * validity(risk))
