"""P(S = n) as a power series of positive terms, so that 1e-200 has as many digits as 0.5.

An FFT is faster for large n, but it has a floor near 1e-12 that would ruin a log-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.attack import cluster_gap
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


def _panjer(a: float, b: float, first: Any, child: Any) -> Any:
    """Panjer's recursion for a Poisson or negative binomial number of parts."""
    length = child.shape[0]
    reverse, places = child[::-1], np.arange(length - 1.0, -1, -1)

    def step(n: Any, found: Any) -> Any:
        recent = jax.lax.dynamic_slice(found, (n,), (length,))
        value = ((a + b * places / n) * reverse * recent).sum() / (1 - a * child[0])
        return jax.lax.dynamic_update_slice(found, value[None], (n + length - 1,))

    start = jnp.zeros(2 * length - 1).at[length - 1].set(first)
    return jax.lax.fori_loop(1, length, step, start)[length - 1 :]


def _unbounded(mean: float, excess: float) -> Callable[[Any], Any]:
    a, b = excess / (1 + excess), (mean - excess) / (1 + excess)

    def power(order: float, b: float, child: Any) -> Any:
        reach = 1 - child[0]
        log_first = -order * (jnp.log1p(excess * reach) / excess if excess else reach)
        return _panjer(a, b, jnp.exp(log_first), child)

    siblings = jax.custom_jvp(lambda child: power(mean, b, child))

    @siblings.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        # The pgf's derivative is the same family with one more part, so no loop is reversed.
        value = siblings(*primals)
        slope = power(mean + excess, b + a, *primals) if excess else value
        return value, product(mean * slope, *tangents)

    return siblings


def _power(series: Any, exponent: int) -> Any:
    if exponent < 2:
        return series if exponent else jnp.zeros_like(series).at[0].set(1.0)
    half = _power(product(series, series), exponent // 2)
    return product(half, series) if exponent % 2 else half


def sibling_series(offspring: Law | tuple[float, float], algebra: Algebra) -> Callable[[Any], Any]:
    """The pgf of children - 1 applied to a series, for a concrete law or (mean, variance)."""
    if isinstance(offspring, Law):
        order = np.argsort(offspring.values, kind="stable")[::-1]
        counts, weights = offspring.values[order].astype(int) - 1, offspring.weights[order]

        def horner(child: Any) -> Any:
            result = 0.0 * child
            for drop, weight in zip(-np.diff(counts, append=0), weights, strict=True):
                result = product(result + weight * algebra.nothing, _power(child, drop))
            return result

        return horner
    with jax.core.eval_context():
        mean, excess, extra = (float(x) for x in match(*offspring))
    if excess >= -1e-7:
        return _unbounded(mean, max(excess, 0.0))
    chance, trials = min(-excess, 1.0), round(mean / -excess)
    return lambda child: product(
        _power(algebra.thin(chance, child), trials), algebra.thin(max(extra, 0.0), child)
    )


def series_length(largest: int) -> int:
    return _BLOCK * (largest // _BLOCK + 1)


def size_series(risk: Risk, offspring: Any, plan: Plan, length: int) -> jax.Array:
    """P(S = n) for n below ``length``, for one policy. A network must be filled."""
    nothing, device = np.eye(2, length)
    algebra = Algebra(nothing, lambda x, y, mass: product(x, y))
    if risk.network is not None:
        return given_tree(algebra, jnp.tile(device, (len(risk.network.device), 1)), risk.network)
    if plan.infinite:
        # A cluster of fewer than ``length`` devices cannot tell a deeper tree from this one.
        assert plan.levels is not None
        plan = plan._replace(levels=plan.levels + length, infinite=False)
        risk = assemble(risk, radius=jnp.where(jnp.isinf(risk.radius), plan.levels, risk.radius))
    return random_tree(algebra, jnp.asarray(device), sibling_series(offspring, algebra), risk, plan)


def size_transform(risk: Risk, plan: Plan, length: int) -> jax.Array:
    """The same chances by a damped FFT, each to about 1e-11 absolute."""
    points, damping = lattice_points(2 * length)
    device = jnp.asarray(-np.expm1(-points))
    if risk.network is not None:
        device = jnp.tile(device, (len(risk.network.device), 1))
    return jnp.fft.irfft(1 - cluster_gap(device, risk, plan))[:length] / damping[:length]
