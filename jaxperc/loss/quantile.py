"""The VaR and TVaR of a mixture of losses, which lie along a first axis with equal weights.

The VaR v is the least amount with P(X > v) ≤ α, where α is 1 less the level, and the TVaR is v +
E(X - v)+ / α. One inversion serves only an octave of amounts, so the search has two stages. The
first starts from a lognormal with the same moments, and moves the octave until it holds v. The
second solves within it, by Newton's method on log P(X > x), guarded by bisection.

Neither stage is differentiated. Newton steps of length 0 from the root then give v the derivatives
of the implicit function. A VaR on an atom takes that atom's derivatives instead.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, PyTree

from jaxperc.loss.attack import HUGE
from jaxperc.loss.curves import Curve, Point
from jaxperc.loss.terms import POSITION, Loss
from jaxperc.model.risk import Risk, row_axes, take
from jaxperc.numerics.arrays import first_largest, frozen, part
from jaxperc.numerics.types import Floats, Scalar

T = TypeVar("T")
S = TypeVar("S")
_INNER = np.array([0.52, 0.98])  # of an octave's top: where its curve is trusted
_STRIDE, _MOST_STRIDES = 1.8, 24  # just under an octave, and then ever longer
_GUESS = 1.3  # times a lognormal's quantile, for the first octave's top
_LEAST_RATIO = 1.0001  # of the second moment to the squared mean, so that σ is above 0
_FLAT = 1 + 1e-10  # a level that a staircase meets to rounding is met
_CLOSE, _STALLED, _MOST_STEPS = 1e-9, 1e-13, 100  # of Newton's method, and of the bisection
_ENDLESS = HUGE**1.2  # a quantile beyond every stand-in for infinity
_ON_ATOM = 1e-11


def each(function: Callable[[S], T], draws: S) -> T:
    """Map over the first axis. A lone draw is not batched, so that its conditionals stay cheap."""
    if (draws.rate if isinstance(draws, Risk) else jax.tree.leaves(draws)[0]).shape[0] > 1:
        return jax.vmap(function, (row_axes(draws) if isinstance(draws, Risk) else 0,))(draws)
    lone: PyTree = take(draws, 0) if isinstance(draws, Risk) else part(draws, 0)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(lone))


class Tail(NamedTuple):
    """A VaR and its TVaR. ``doubt`` is above 0 if the grid may be too coarse for them."""

    value_at_risk: Floats
    tail_value_at_risk: Floats
    top: Floats  # the octave that holds the quantile, as a start for the next search
    doubt: Floats


def _mixed(curves: Curve, x: Floats) -> Point:
    """The `Point` of the mixture at x."""
    return jax.tree.map(jnp.mean, each(lambda curve: curve.at(x), curves))


def _locate(losses: Loss, alpha: Floats, start: Floats) -> tuple[Scalar, Floats]:
    """The top of an octave in which P(X > x) falls through ``alpha``, and whether it was found."""
    positive = jnp.maximum(losses.positive.mean(), 2 * alpha)
    mean = jnp.maximum(losses.mean.mean(), 1 / HUGE) / positive
    sigma = jnp.sqrt(jnp.log(jnp.maximum(losses.second.mean() / positive / mean**2, _LEAST_RATIO)))
    guess = _GUESS * mean * jnp.exp(-sigma * ndtri(alpha / positive) - sigma**2 / 2)

    def move(state: tuple[Floats, ...]) -> tuple[Floats, ...]:
        top, low, high, _, turn = state
        curves = each(lambda loss: loss.curve(top), losses)
        ends = jax.vmap(lambda x: _mixed(curves, x).survival)(top * _INNER)
        down, up = ends[0] <= alpha, ends[1] > alpha
        low, high = jnp.where(up, _INNER[1] * top, low), jnp.where(down, _INNER[0] * top, high)
        # Strides grow until the quantile is bracketed, and then the bracket is halved.
        stride = _STRIDE ** jnp.maximum(1.0, 2.0 ** (turn - 2))
        onward = jnp.where(down, top / stride, top * stride)
        onward = jnp.where(
            (low > 0) & (high < jnp.inf), jnp.sqrt(low * high / _INNER.prod()), onward
        )
        return jnp.where(down | up, onward, top), low, high, ~(down | up), turn + 1

    settled = (start > 0) | (losses.positive.mean() <= alpha)
    state: tuple[PyTree, ...] = (jnp.where(start > 0, start, guess), 0.0, jnp.inf, settled, 0.0)
    top, *_, located, _ = jax.lax.while_loop(
        lambda s: ~s[3] & (s[4] < _MOST_STRIDES) & (s[0] < _ENDLESS), move, state
    )
    return top, located


def _solve(curves: Curve, alpha: Floats, top: Floats) -> Scalar:
    """The least x with P(loss > x) ≤ alpha, by Newton's method inside a shrinking bracket."""

    def step(state: tuple[Floats, ...]) -> tuple[Floats, ...]:
        x, low, high, moved, turn = state
        point = _mixed(curves, x)
        beyond = point.survival <= alpha * _FLAT
        low, high = jnp.where(beyond, low, x), jnp.where(beyond, x, high)
        newton = x + jnp.log(point.survival / alpha) * point.survival / point.density
        close = jnp.abs(newton - x) < _CLOSE * x
        trusted = close | ((newton > low) & (newton < high) & (jnp.abs(newton - x) < moved / 2))
        onward = jnp.where(trusted, newton, (low + high) / 2)
        return onward, low, high, jnp.where(close, 0.0, jnp.abs(onward - x)), turn + 1

    state: tuple[PyTree, ...] = (POSITION * top, 0.5 * top, top, top, 0)
    return jax.lax.while_loop(
        lambda s: (s[3] > _STALLED * top) & (s[4] < _MOST_STEPS), step, state
    )[0]


def quantile(losses: Loss, level: Floats, start: Floats) -> Tail:
    """The lower quantile of the mixture, and the mean of the quantiles above it."""
    alpha = 1 - level
    top, located = _locate(frozen(losses), frozen(alpha), frozen(start))
    curves = each(lambda loss: loss.curve(top), losses)
    root = _solve(frozen(curves), frozen(alpha), top)
    atoms = each(lambda curve: curve.at(root).atom, curves)
    nearest = atoms[first_largest(-jnp.abs(atoms - root))]
    on_atom = jnp.abs(nearest - root) < _ON_ATOM * root

    # Newton steps from the root move nothing, but carry the implicit function's derivatives.
    def polish(x: Array, _: None) -> tuple[Array, Point]:
        point = _mixed(curves, x)
        usable = ~on_atom & (point.density > 0)
        move = jnp.where(usable, point.survival - alpha, 0.0) / jnp.where(
            usable, point.density, 1.0
        )
        return x + move - frozen(move), point

    value, point = jax.lax.scan(polish, jnp.where(on_atom, nearest, root), None, 2)
    zero = losses.positive.mean() <= alpha
    above = jnp.where(zero, losses.mean.mean(), point.above[1])
    value = jnp.where(
        zero, 0.0, jnp.where(located, value, jnp.where(top > HUGE, _ENDLESS, jnp.nan))
    )
    return Tail(value, value + above / alpha, top, jnp.where(zero, 0.0, point.doubt[1]))
