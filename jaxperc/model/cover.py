"""What the insurer pays on a loss, mixed over parameter draws: moments, quantiles, distortions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxperc.model.arrays import first_largest
from jaxperc.model.attack import HUGE, attack
from jaxperc.model.curves import Curve, Point, integrate
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.model.inversion import Grid
from jaxperc.model.moments import LossMoments
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, field, has, map_fields, row_axes
from jaxperc.model.terms import Band, claim_band, layer, point
from jaxperc.model.total import any_attack, total

_OCTAVES = 46
stop = jax.lax.stop_gradient


def each(function: Callable[[Any], Any], draws: Any) -> Any:
    """Map over the first axis. A lone draw is not batched, so that its conditionals stay cheap."""
    sample = draws.rate if isinstance(draws, Risk) else jax.tree.leaves(draws)[0]
    if sample.shape[0] > 1:
        return jax.vmap(function, (row_axes(draws) if isinstance(draws, Risk) else 0,))(draws)
    if isinstance(draws, Risk):
        one = map_fields(lambda value, trailing: value[0], draws)
    else:
        one = jax.tree.map(lambda leaf: leaf[0], draws)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(one))


class Tail(NamedTuple):
    value_at_risk: Any
    tail_value_at_risk: Any
    top: Any  # the octave that holds the quantile, as a start for the next search
    doubt: Any


class Cover(NamedTuple):
    """A share of a band, of the losses along the first axis."""

    losses: Any
    band: Band
    share: Any
    exact: LossMoments | None  # of each loss, where no layer is taken and it is known outright
    doubt: Any

    def unshared(self, amount: Any) -> Any:
        endless = jnp.isinf(amount) | (self.share == 0)
        ratio = jnp.where(endless, 0.0, amount) / jnp.where(self.share > 0, self.share, 1.0)
        return jnp.where(endless & (amount > 0), jnp.inf, ratio)

    def moments(self) -> tuple[LossMoments, Any]:
        """Each draw's mean and variance, and any doubt."""
        doubt = self.doubt
        if self.exact is not None:
            mean, variance = self.exact
        else:
            layers = each(lambda loss: layer(loss, self.band), self.losses)
            mean, doubt = layers.mean, doubt + layers.doubt.max()
            variance = jnp.maximum(layers.second - mean**2, 0.0)
        return LossMoments(self.share * mean, self.share**2 * variance), doubt

    def survival(self, amount: Any, largest: bool = False) -> tuple[Any, Any]:
        """P(payment > amount), or the chance that some attack of the period pays more."""
        inner = self.unshared(jnp.where(amount < 0, 0.0, amount))

        def one(loss: Any) -> tuple[Any, Any]:
            found = point(loss, self.band.reach(inner))
            chance = jnp.where(
                found.survival < 0, 0.0, jnp.where(found.survival > 1, 1.0, found.survival)
            )
            return any_attack(loss.risk, chance) if largest else chance, found.doubt

        chances, doubts = each(one, self.losses)
        chance = jnp.where((inner >= self.band.width) | (self.share == 0), 0.0, chances.mean())
        return jnp.where(amount < 0, 1.0, chance), self.doubt + doubts.max()

    def layer_mean(self, attachment: Any, width: Any) -> tuple[Any, Any]:
        low = self.unshared(attachment)
        empty = low >= self.band.width
        low = jnp.where(empty, 0.0, low)
        part = self.band.part(low, self.unshared(width))
        layers = each(lambda loss: layer(loss, part), self.losses)
        return jnp.where(
            empty, 0.0, self.share * layers.mean.mean()
        ), self.doubt + layers.doubt.max()

    def tail(self, level: Any, start: Any) -> Tail:
        """VaR and TVaR. ``start`` is the octave found by an earlier pass, or 0."""
        raw = quantile(self.losses, level, start)
        paid = self.band.pays(raw.value_at_risk)
        excess, doubt = raw.tail_value_at_risk - raw.value_at_risk, self.doubt + raw.doubt
        if self.band.foot is not None or self.band.limit is not None:
            layers = each(lambda loss: layer(loss, self.band.part(paid, None)), self.losses)
            excess = jnp.where(paid < self.band.width, layers.mean.mean(), 0.0) / (1 - level)
            doubt += layers.doubt.max()
        return Tail(self.share * paid, self.share * (paid + excess), raw.top, doubt)

    def distortion(self, function: Callable[[Any], Any], sharpness: Any) -> Any:
        """∫ function(P(payment > x)) - P(payment > x) dx: the loading of a distortion."""
        losses = self.losses
        positive = jnp.maximum(losses.positive.mean(), 1 / HUGE)
        scale = jnp.sqrt(jnp.maximum(losses.second.mean(), 1 / HUGE) / positive)
        # The coarse pass stops sooner, so a tail that still matters there shows as an error.
        reach = stop(jnp.maximum(scale, self.band.start)) * jnp.where(
            sharpness < 1, 2.0**21, 2.0**23
        )
        high = jnp.minimum(self.band.start + self.band.width, reach)
        low = jnp.maximum(self.band.start, high * 0.5**_OCTAVES)
        inner = stop(low * (high / low) ** (np.arange(1, _OCTAVES) / _OCTAVES))
        edges = jnp.concatenate([low[None], inner, high[None]])

        def loading(chance: Any) -> Any:
            inside = (chance > 1e-300) & (chance < 1)
            safe = jnp.where(inside, chance, 0.5)
            return jnp.where(inside, function(safe) - safe, 0.0)

        @jax.checkpoint
        def octave(ends: Any) -> Any:
            curves = each(lambda loss: loss.curve(stop(ends[1])), losses)
            return integrate(curves, loading, *ends)

        pieces = jax.lax.map(octave, (edges[:-1], edges[1:]))
        first = loading(losses.positive.mean()) * (low - self.band.start)
        return self.share * (first + pieces.sum())


def _mixed(curves: Curve, x: Any) -> Point:
    return jax.tree.map(jnp.mean, each(lambda curve: curve.at(x), curves))


def _locate(losses: Any, chance: Any, start: Any) -> tuple[Any, Any]:
    """Find an octave in which the survival function falls through ``chance``."""
    positive = jnp.maximum(losses.positive.mean(), 2 * chance)
    mean = jnp.maximum(losses.mean.mean(), 1 / HUGE) / positive
    sigma = jnp.sqrt(jnp.log(jnp.maximum(losses.second.mean() / positive / mean**2, 1.0001)))
    guess = 1.3 * mean * jnp.exp(-sigma * ndtri(chance / positive) - sigma**2 / 2)

    def move(state: Any) -> Any:
        top, low, high, _, turn = state
        curves = each(lambda loss: loss.curve(top), losses)
        ends = jax.vmap(lambda x: _mixed(curves, x).survival)(top * np.array([0.52, 0.98]))
        down, up = ends[0] <= chance, ends[1] > chance
        low, high = jnp.where(up, 0.98 * top, low), jnp.where(down, 0.52 * top, high)
        # Strides grow until the quantile is bracketed, and then the bracket is halved.
        stride = 1.8 ** jnp.maximum(1.0, 2.0 ** (turn - 2))
        onward = jnp.where(down, top / stride, top * stride)
        onward = jnp.where((low > 0) & (high < jnp.inf), jnp.sqrt(low * high) / 0.714, onward)
        return jnp.where(down | up, onward, top), low, high, ~(down | up), turn + 1

    settled = (start > 0) | (losses.positive.mean() <= chance)
    state = (jnp.where(start > 0, start, guess), 0.0, jnp.inf, settled, 0.0)
    top, *_, found, _ = jax.lax.while_loop(
        lambda s: ~s[3] & (s[4] < 24) & (s[0] < HUGE**1.2), move, state
    )
    return top, found


def _solve(curves: Curve, chance: Any, top: Any) -> Any:
    """The least x with P(loss > x) ≤ chance, by Newton's method inside a shrinking bracket."""

    def step(state: Any) -> Any:
        x, low, high, moved, turn = state
        found = _mixed(curves, x)
        beyond = found.survival <= chance * (1 + 1e-10)
        low, high = jnp.where(beyond, low, x), jnp.where(beyond, x, high)
        newton = x + jnp.log(found.survival / chance) * found.survival / found.density
        close = jnp.abs(newton - x) < 1e-9 * x
        trusted = close | ((newton > low) & (newton < high) & (jnp.abs(newton - x) < moved / 2))
        onward = jnp.where(trusted, newton, (low + high) / 2)
        return onward, low, high, jnp.where(close, 0.0, jnp.abs(onward - x)), turn + 1

    state = (0.72 * top, 0.5 * top, top, top, 0)
    return jax.lax.while_loop(lambda s: (s[3] > 1e-13 * top) & (s[4] < 100), step, state)[0]


def quantile(losses: Any, level: Any, start: Any) -> Tail:
    """The lower quantile of the mixture, and the mean of the quantiles above it."""
    chance = 1 - level
    top, located = _locate(stop(losses), stop(chance), stop(start))
    curves = each(lambda loss: loss.curve(top), losses)
    root = _solve(stop(curves), stop(chance), top)
    atoms = each(lambda curve: curve.at(root).atom, curves)
    nearest = atoms[first_largest(-jnp.abs(atoms - root))]
    on_atom = jnp.abs(nearest - root) < 1e-11 * root

    # Newton steps from the root move nothing, but carry the implicit function's derivatives.
    def polish(x: Any, _: None) -> tuple[Any, Point]:
        found = _mixed(curves, x)
        usable = ~on_atom & (found.density > 0)
        move = jnp.where(usable, found.survival - chance, 0.0) / jnp.where(
            usable, found.density, 1.0
        )
        return x + move - stop(move), found

    value, found = jax.lax.scan(polish, jnp.where(on_atom, nearest, root), None, 2)
    zero = losses.positive.mean() <= chance
    above = jnp.where(zero, losses.mean.mean(), found.above[1])
    value = jnp.where(
        zero, 0.0, jnp.where(located, value, jnp.where(top > HUGE, HUGE**1.2, jnp.nan))
    )
    return Tail(value, value + above / chance, top, jnp.where(zero, 0.0, found.doubt[1]))


def cover(draws: Risk, of: str, plan: Plan, grid: Grid, sharpness: Any) -> Cover:
    """The ``total``, one ``claim`` or one ground-up ``attack`` of a policy with a draw axis."""
    first = map_fields(lambda value, trailing: value[0], draws)
    share = field(first, "share")
    attacks = each(lambda risk: attack(risk, plan, grid, sharpness), draws)
    if of == "attack":
        return Cover(attacks, Band(), 1.0, None, 0.0)
    if of == "claim":
        return Cover(attacks, claim_band(first), share, None, 0.0)
    totals = each(total, attacks)
    exact = None if has(draws, AGGREGATE_TERMS) else LossMoments(totals.mean, totals.variance)
    band = Band(first.aggregate_deductible, first.aggregate_limit)
    return Cover(totals, band, share, exact, totals.claim.doubt.max())
