"""Policy terms: the layer min(max(X - deductible, 0), limit) of a loss, and its moments."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxperc.model.curves import Curve, Point, choose

POSITION = 0.7
"""Where in its octave a single amount is put: far from both the ringing and the rounding."""


class Loss(Protocol):
    """A loss of 0 or more, with exact moments and a `Curve` for any octave."""

    @property
    def mean(self) -> Any: ...
    @property
    def second(self) -> Any: ...
    @property
    def positive(self) -> Any: ...
    def curve(self, top: Any) -> Curve: ...


class Layer(NamedTuple):
    """A layer's first two moments, and the loss at its foot."""

    mean: Any
    second: Any
    foot: Point
    doubt: Any


def _origin(loss: Loss, x: Any) -> Point:
    below = x * loss.positive
    return Point(
        loss.positive, 0.0, below, loss.mean - below, 0.0, loss.second - 2 * x * loss.mean, 0.0, 0.0
    )


def _beyond(loss: Loss) -> Point:
    return Point(0.0, 0.0, loss.mean, 0.0, loss.second, 0.0, 0.0, 0.0)


def point(loss: Loss, x: Any) -> Point:
    """The loss at any amount from 0 to infinity."""
    # Past 1e30 root mean squares nothing is left, and squares of amounts would overflow.
    endless = x >= 1e30 * jnp.sqrt(jax.lax.stop_gradient(loss.second))
    inside = (x > 0) & ~endless
    safe = jnp.where(inside, x, 1.0)
    found = loss.curve(jax.lax.stop_gradient(safe) / POSITION).at(safe)
    return choose(
        inside, found, choose(endless, _beyond(loss), _origin(loss, jnp.where(x > 0, 0.0, x)))
    )


def layer(loss: Loss, deductible: Any, limit: Any) -> Layer:
    """The layer of a loss. A term that is None is not there, and costs nothing to apply."""
    start = 0.0 if deductible is None else deductible
    foot, head = _origin(loss, 0.0), _beyond(loss)
    if deductible is not None and limit is not None:
        both = jax.lax.map(lambda x: point(loss, x), jnp.stack([start, start + limit]))
        foot, head = (jax.tree.map(lambda leaf, at=at: leaf[at], both) for at in (0, 1))
    elif deductible is not None:
        foot = point(loss, start)
    elif limit is not None:
        head = point(loss, limit)
    width = 0.0 if limit is None else jnp.where(head.above > 0, limit, 0.0)
    # Differences are taken on whichever side of the layer has the smaller moments.
    low = False if limit is None else (start + limit) ** 2 < loss.second
    mean = jnp.where(low, head.below - foot.below, foot.above - head.above)
    second = jnp.where(
        low,
        head.below2 - foot.below2 - 2 * start * mean,
        foot.above2 - head.above2 - 2 * width * head.above,
    )
    return Layer(
        jnp.where(mean < 0, 0.0, mean),
        jnp.where(second < 0, 0.0, second),
        foot,
        foot.doubt + head.doubt,
    )
