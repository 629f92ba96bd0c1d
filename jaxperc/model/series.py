"""P(S = n) as a power series of positive terms, so that 1e-200 has as many digits as 0.5.

An FFT is faster for large n, but it has a floor near 1e-12 that would ruin a log-likelihood.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.attack import cluster_gap
from jaxperc.model.elementary import Pair, log1p_over
from jaxperc.model.generating import Algebra, given_tree, random_tree
from jaxperc.model.inversion import lattice_points
from jaxperc.model.law import Law
from jaxperc.model.offspring import match
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble

_BLOCK = 32


def _shifted(rows: Any, step: int) -> Any:
    """Move row i of a matrix i · step places to the right, by padding and reshaping alone."""
    count, length = rows.shape
    width = length + count * step
    padded = jnp.pad(rows, ((0, 0), (0, width + step - length)))
    return padded.ravel()[: count * width].reshape(count, width)[:, :length]


def product(x: Any, y: Any) -> Any:
    """The product of two series whose length is a multiple of the block."""
    return _shifted(x.reshape(-1, _BLOCK) @ _shifted(jnp.tile(y, (_BLOCK, 1)), 1), _BLOCK).sum(0)


def _panjer(mean: Any, excess: Any, child: Any) -> Any:
    """Panjer's recursion for a sum of a Poisson or negative binomial number of parts."""
    length, reach = child.shape[0], 1 - child[0]
    a, b = excess / (1 + excess), (mean - excess) / (1 + excess)
    reverse = child[::-1] / (1 - a * child[0])
    weights = jnp.stack([a * reverse, b * reverse * np.arange(length - 1.0, -1, -1)])

    def step(n: Any, found: Any) -> Any:
        recent = jax.lax.dynamic_slice(found, (n,), (length,))
        value = ((weights[0] + weights[1] / n) * recent).sum()
        return jax.lax.dynamic_update_slice(found, value[None], (n + length - 1,))

    first = jnp.exp(-mean * log1p_over(excess, reach))
    return jax.lax.fori_loop(1, length, step, jnp.zeros(2 * length - 1).at[length - 1].set(first))[
        length - 1 :
    ]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unbounded(poisson: bool, mean: Any, excess: Any, child: Any) -> Any:
    return _panjer(mean, excess, child)


@_unbounded.defjvp
def _unbounded_jvp(poisson: bool, primals: Any, tangents: Any) -> Any:
    # The pgf's derivative is the same family with one more part, so no loop is reversed.
    # The offspring law is known wherever a series is used, and gets no derivative.
    mean, excess, child = primals
    value = _unbounded(poisson, *primals)
    slope = value if poisson else _unbounded(poisson, mean + excess, excess, child)
    return value, product(mean * slope, tangents[2])


def _power(series: Any, exponent: int) -> Any:
    if exponent < 2:
        return series if exponent else jnp.zeros_like(series).at[0].set(1.0)
    half = _power(product(series, series), exponent // 2)
    return product(half, series) if exponent % 2 else half


def series_kind(offspring: Law | None, mean: float, variance: float) -> Any:
    """What a series must know of an offspring law before tracing.

    That is a given law's (children, chance) pairs, a binomial's trials, or None for the rest.
    """
    if offspring is not None:
        return tuple(sorted(zip(*(np.asarray(part).tolist() for part in offspring), strict=True)))
    if variance >= (mean - 1) * (1 - 1e-7):
        return None
    return max(1, int((mean - 1) ** 2 / (mean - 1 - variance) * (1 + 1e-12)))


def _siblings(risk: Risk, kind: Any, plan: Plan, algebra: Algebra) -> Callable[[Any], Any]:
    """The pgf of children - 1, applied to a series."""
    if isinstance(kind, tuple):
        counts, weights = np.array(kind[::-1]).T

        def horner(child: Any) -> Any:
            result = 0.0 * child
            for drop, weight in zip(-np.diff(counts, append=1), weights, strict=True):
                result = product(result + weight * algebra.nothing, _power(child, int(drop)))
            return result

        return horner
    mean, excess, extra = match(risk.offspring_mean, risk.offspring_var)
    if kind is None:
        return functools.partial(_unbounded, plan.poisson, mean, jnp.maximum(excess, 0.0))
    chance, extra = jnp.minimum(-excess, 1.0), jnp.clip(extra, 0.0, 1.0)
    return lambda child: product(
        _power(algebra.thin(chance, child), kind), algebra.thin(extra, child)
    )


def series_length(largest: int) -> int:
    return _BLOCK * (largest // _BLOCK + 1)


def size_series(risk: Risk, kind: Any, plan: Plan, length: int) -> jax.Array:
    """P(S = n) for n below ``length``, for one policy. A network must be filled."""
    nothing, device = np.eye(2, length)
    algebra = Algebra(nothing, lambda x, y, mass: product(x, y))
    if risk.network is not None:
        return given_tree(algebra, jnp.tile(device, (len(risk.network.device), 1)), risk.network)
    if plan.infinite:
        # A cluster of fewer than ``length`` devices cannot tell a deeper tree from this one.
        assert plan.levels is not None
        levels = plan.levels + length
        plan = plan._replace(levels=levels, infinite=False)
        risk = assemble(risk, radius=jnp.where(jnp.isinf(risk.radius), levels, risk.radius))
    return random_tree(
        algebra, jnp.asarray(device), _siblings(risk, kind, plan, algebra), risk, plan
    )


def size_transform(risk: Risk, plan: Plan, length: int) -> jax.Array:
    """The same chances by a damped FFT, each to about 1e-11 absolute."""
    points, damping = lattice_points(2 * length)
    device = jnp.asarray(-np.expm1(-points))
    if risk.network is not None:
        device = jnp.tile(device, (len(risk.network.device), 1))
    return (
        jnp.fft.irfft(1 - cluster_gap(Pair.of(device), risk, plan).joined())[:length]
        / damping[:length]
    )
