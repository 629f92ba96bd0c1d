"""The VaR and TVaR of a mixture of losses, which lie along a first axis with equal weights.

With α = 1 - level, the VaR v is the least amount with P(X > v) ≤ α, and

    TVaR = v + E(X - v)+ / α.

One inversion serves only an octave of amounts, so the search has two stages. The first starts from
a lognormal with the same moments, and moves the octave until it holds v. The second solves within
it, by Newton's method on log P(X > x), guarded by bisection.

Neither stage is differentiated. Newton steps of length 0 from the root then give v the derivatives
of the implicit function. A VaR on an atom takes that atom's derivatives instead.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxperc.loss.attack import HUGE
from jaxperc.loss.curves import Curve, Point
from jaxperc.loss.terms import POSITION, Loss
from jaxperc.numerics.arrays import frozen, in_blocks, part
from jaxperc.numerics.types import Floats, Mask, Real, Scalar

T = TypeVar("T")
S = TypeVar("S")
_INNER = np.array([0.52, 0.98])  # of an octave's top: the ends between which its curve is trusted
_STRIDE = 1.8  # the first moves of the octave, which are just under its own width
_MOST_STRIDES = 24
_GUESS = 1.3  # times a lognormal's quantile, for the first octave's top
_LEAST_RATIO = 1.0001  # of the second moment to the squared mean, so that σ is above 0
_FLAT = 1 + 1e-10  # a level that a staircase meets to rounding is met
_CLOSE = 1e-9  # of the amount: after a Newton step this short, the root is found
_STALLED = 1e-13  # of the top: a bracket this narrow has closed on an atom
_MOST_STEPS = 100
_ENDLESS = HUGE**1.2  # a quantile beyond every stand-in for infinity
_DRAWS = 64  # at a time
_ON_ATOM = 1e-11  # of the root: an atom this near is the root


def over_draws(function: Callable[[S], T], draws: S) -> T:
    """Map over the first axis. A gradient computes each block of draws again, to save memory."""
    count = len(jax.tree.leaves(draws)[0])
    if count == 1:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(part(draws, 0)))
    return in_blocks(jax.checkpoint(function) if count > _DRAWS else function, draws, _DRAWS)


class Tail(NamedTuple):
    """A VaR and its TVaR. ``doubt`` is above 0 if the grid may be too coarse for them."""

    value_at_risk: Floats
    tail_value_at_risk: Floats
    top: Floats
    """That of the octave which holds the quantile, as a start for the next search."""
    doubt: Floats


def _mixed(curves: Curve, x: Floats) -> Point:
    """The `Point` of the mixture at x."""
    return jax.tree.map(jnp.mean, over_draws(lambda curve: curve.at(x), curves))


def _lognormal_guess(losses: Loss, alpha: Floats) -> Scalar:
    """A first top: a little above the quantile if the loss, when above 0, were lognormal."""
    positive = jnp.maximum(losses.positive.mean(), 2 * alpha)
    mean = jnp.maximum(losses.mean.mean(), 1 / HUGE) / positive
    second = losses.second.mean() / positive
    sigma = jnp.sqrt(jnp.log(jnp.maximum(second / mean**2, _LEAST_RATIO)))
    return _GUESS * mean * jnp.exp(-sigma * ndtri(alpha / positive) - sigma**2 / 2)


class _Search(NamedTuple):
    """The search for an octave. The quantile is known to lie between ``low`` and ``high``."""

    top: Floats
    low: Real
    high: Real
    located: Mask
    strides: Real


def _locate(losses: Loss, alpha: Floats, start: Floats) -> tuple[Scalar, Mask]:
    """The top of an octave in which P(X > x) falls through ``alpha``, and whether it was found."""

    def is_unfinished(search: _Search) -> Mask:
        return ~search.located & (search.strides < _MOST_STRIDES) & (search.top < _ENDLESS)

    def move(search: _Search) -> _Search:
        """Read the survival function at both ends of the octave, and move toward the quantile."""
        top = search.top
        curves = over_draws(lambda loss: loss.curve(top), losses)
        at_ends = jax.vmap(lambda x: _mixed(curves, x).survival)(top * _INNER)
        is_lower = at_ends[0] <= alpha
        is_higher = at_ends[1] > alpha
        low = jnp.where(is_higher, _INNER[1] * top, search.low)
        high = jnp.where(is_lower, _INNER[0] * top, search.high)

        # The strides grow until the quantile is bracketed. Then the bracket is halved, in logs.
        stride = _STRIDE ** jnp.maximum(1.0, 2.0 ** (search.strides - 2))
        after_stride = jnp.where(is_lower, top / stride, top * stride)
        is_bracketed = (low > 0) & (high < jnp.inf)
        midway = jnp.sqrt(low * high / _INNER.prod())
        next_top = jnp.where(is_bracketed, midway, after_stride)
        is_outside = is_lower | is_higher
        next_top = jnp.where(is_outside, next_top, top)
        return _Search(next_top, low, high, ~is_outside, search.strides + 1)

    top = jnp.where(start > 0, start, _lognormal_guess(losses, alpha))
    located = (start > 0) | (losses.positive.mean() <= alpha)
    first = _Search(top, low=0.0, high=jnp.inf, located=located, strides=0.0)
    search = jax.lax.while_loop(is_unfinished, move, first)
    return search.top, search.located


class _Bracket(NamedTuple):
    """The search within an octave: its latest amount x, and the length of the step to it."""

    x: Floats
    low: Floats
    high: Floats
    last_step: Floats
    steps: int


def _solve(curves: Curve, alpha: Floats, top: Floats) -> Scalar:
    """The least x with P(loss > x) ≤ alpha, by Newton's method inside a shrinking bracket."""

    def is_unfinished(bracket: _Bracket) -> Mask:
        return (bracket.last_step > _STALLED * top) & (bracket.steps < _MOST_STEPS)

    def step(bracket: _Bracket) -> _Bracket:
        """Take Newton's step if it stays in the bracket and shrinks fast. Otherwise bisect."""
        x = bracket.x
        point = _mixed(curves, x)
        is_past = point.survival <= alpha * _FLAT
        low = jnp.where(is_past, bracket.low, x)
        high = jnp.where(is_past, x, bracket.high)

        # The derivative of log F̄ is -density / F̄.
        newton = x + jnp.log(point.survival / alpha) * point.survival / point.density
        length = jnp.abs(newton - x)
        has_converged = length < _CLOSE * x
        is_safe = (newton > low) & (newton < high) & (length < bracket.last_step / 2)
        next_x = jnp.where(has_converged | is_safe, newton, (low + high) / 2)
        last_step = jnp.where(has_converged, 0.0, jnp.abs(next_x - x))
        return _Bracket(next_x, low, high, last_step, bracket.steps + 1)

    first = _Bracket(x=POSITION * top, low=0.5 * top, high=top, last_step=top, steps=0)
    return jax.lax.while_loop(is_unfinished, step, first).x


def quantile(losses: Loss, level: Floats, start: Floats) -> Tail:
    """The lower quantile of the mixture, and the mean of the quantiles above it.

    ``start`` is the top of an octave that is known to hold the quantile, or 0.
    """
    alpha = 1 - level
    top, located = _locate(frozen(losses), frozen(alpha), frozen(start))
    curves = over_draws(lambda loss: loss.curve(top), losses)
    root = _solve(frozen(curves), frozen(alpha), top)

    atoms = over_draws(lambda curve: curve.at(root).atom, curves)
    nearest_atom = atoms[jnp.abs(atoms - root).argmin()]
    on_atom = jnp.abs(nearest_atom - root) < _ON_ATOM * root
    root = jnp.where(on_atom, nearest_atom, root)

    def add_derivative(x: Array, _: None) -> tuple[Array, Point]:
        """A Newton step less its own value: x stays, and gains one more order of derivative."""
        point = _mixed(curves, x)
        usable = ~on_atom & (point.density > 0)
        shortfall = jnp.where(usable, point.survival - alpha, 0.0)
        step = shortfall / jnp.where(usable, point.density, 1.0)
        return x + step - frozen(step), point

    value, points = jax.lax.scan(add_derivative, root, None, 2)
    at_value = part(points, 1)

    # A search that ran off to infinity has an infinite answer. Any other failure has none.
    if_not_located = jnp.where(top > HUGE, _ENDLESS, jnp.nan)
    value = jnp.where(located, value, if_not_located)
    is_zero = losses.positive.mean() <= alpha
    value = jnp.where(is_zero, 0.0, value)
    excess = jnp.where(is_zero, losses.mean.mean(), at_value.above)
    doubt = jnp.where(is_zero, 0.0, at_value.doubt)
    return Tail(value, value + excess / alpha, top, doubt)
