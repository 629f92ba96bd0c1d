"""Where the next dollar goes: rank what could be hardened, and spend a budget on it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from jaxperc.messages import InputError, listing, money, notice, warn
from jaxperc.model.arrays import html_table
from jaxperc.model.moments import compound, shared
from jaxperc.model.network import altered, topology
from jaxperc.model.placement import float64
from jaxperc.model.risk import Risk, assemble
from jaxperc.pricing.devices import moment_slopes, own_network
from jaxperc.pricing.premium import premium
from jaxperc.pricing.principles import LEVEL, check_principle
from jaxperc.pricing.quote import by_moments, from_moments

HALVING_COST = 1000.0
_STEPS = 2000
_GAP = 1e-6


@dataclasses.dataclass(frozen=True, repr=False)
class Hardening:
    """The result of `harden`."""

    table: pl.DataFrame
    """A row a link, or a row each for p, q and the rate, with the largest saving first."""
    budget: float
    premium_before: float
    premium_after: float
    premium_even: float
    """The premium if the same budget were spread evenly."""
    risk: Risk
    """The risk after the spending."""

    def _summary(self) -> list[tuple[str, str]]:
        names = ("budget", "premium_before", "premium_after", "premium_even")
        return [(name, money(getattr(self, name))) for name in names]

    def __repr__(self) -> str:
        return f"Hardening({', '.join('='.join(pair) for pair in self._summary())})\n{self.table}"

    def _repr_html_(self) -> str:
        return html_table("Hardening", self._summary()) + self.table._repr_html_()


def halving(spend: Any, cost: Any) -> Any:
    """The default response: each ``cost`` spent halves what is left."""
    return 0.5 ** (spend / cost)


def _costs(given: Any, names: tuple[str, ...], count: int) -> np.ndarray:
    table = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if unknown := table.keys() - set(names):
        raise InputError(f"There is no halving cost for {listing(unknown)}: use {listing(names)}.")
    try:
        costs = np.array(
            [np.broadcast_to(table.get(name, HALVING_COST), count) for name in names], float
        )
    except ValueError:
        raise InputError(
            f"A halving cost is one number, or {count}, one for each device."
        ) from None
    if not np.all(costs > 0):
        raise InputError("A halving cost must be above 0; inf means that it cannot be lowered.")
    return costs


def _descend(objective: Callable[[Any], Any], start: Any) -> np.ndarray:
    """Minimise over shares that add up to 1, by projected gradient descent with a moving step."""
    import optax

    def step(state: Any) -> Any:
        shares, value, slope, size, turn = state
        updates, _ = optax.scale(-size).update(slope - slope.min(), optax.EmptyState())
        trial = optax.projections.projection_simplex(optax.apply_updates(shares, updates))
        tried, new = jax.value_and_grad(objective)(trial)
        moved, better = trial - shares, tried < value
        # Barzilai and Borwein's step reads the curvature off the last move.
        curvature = jnp.vdot(moved, new - slope)
        longer = jnp.where(curvature > 0, jnp.vdot(moved, moved) / curvature, 4 * size)
        kept = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (trial, tried, new), (shares, value, slope)
        )
        return (
            *kept,
            jnp.where(better | (turn == 0), jnp.where(turn == 0, size, longer), size / 4),
            turn + 1,
        )

    def gap(shares: Any, slope: Any) -> Any:
        """What moving the whole budget to the best place would save at the present slopes."""
        return jnp.vdot(shares, slope) - slope.min()

    def unfinished(state: Any) -> Any:
        return (state[4] == 0) | (
            (gap(state[0], state[2]) > _GAP) & (state[3] > 1e-14) & (state[4] < _STEPS)
        )

    state = (start, jnp.inf, jnp.zeros_like(start), 1.0, 0)
    shares, value, slope, *_ = jax.jit(lambda state: jax.lax.while_loop(unfinished, step, state))(
        state
    )
    if not np.isfinite(value):
        raise InputError(
            "This premium cannot be differentiated to tolerance: harden it without its terms."
        )
    if (left := float(gap(shares, slope))) > 1e-3:
        warn(f"The search stopped early: another allocation may save up to {left:.1%} more.")
    return np.asarray(shares)


def harden(
    risk: Risk,
    budget: float = 0.0,
    *,
    halving_cost: Any = HALVING_COST,
    response: Callable[[Any, Any], Any] = halving,
    principle: str = "std",
    loading: float = 0.1,
    level: float = LEVEL,
) -> Hardening:
    """Rank one policy's links by the premium that closing each would save, and spend ``budget``.

    A random tree has three things to lower instead: ``p``, ``q`` and ``rate``. Spending x on one
    multiplies it by ``response(x, halving_cost)``. ``halving_cost`` is a number, or a mapping from
    those names to numbers or to arrays with a value for each device's link to its parent.

    >>> risk = Risk(rate=1, p=0, q=0, offspring="2:1", radius=2, cost_mean=100, cost_sd=0)
    >>> round(harden(risk, 1000, principle="fair").premium_after)
    50
    """
    if risk.shape != ():
        raise InputError("Harden one policy at a time: every field must be a scalar.")
    if not 0 <= budget < np.inf:
        raise InputError(f"The budget is {budget}: give a finite amount of 0 or more.")
    with float64():
        risk = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), risk)
        return _harden(
            risk, float(budget), halving_cost, response, check_principle(principle), loading, level
        )


def _harden(
    risk: Risk,
    budget: float,
    halving_cost: Any,
    response: Any,
    principle: str,
    loading: float,
    level: float,
) -> Hardening:
    network = None if risk.network is None else own_network(risk)
    names = ("p", "q", "rate") if network is None else ("p", "q")
    values = np.array([np.atleast_1d(getattr(network or risk, name)) for name in names])
    costs = _costs(halving_cost, names, values.shape[1])
    places = np.isfinite(costs) & (True if network is None else topology(network).parent >= 0)
    if budget and response is halving:
        stated = (
            f"{n} {money(c[0]) if np.ptp(np.nan_to_num(c)) == 0 else 'by link'}"
            for n, c in zip(names, costs, strict=True)
        )
        notice(
            f"The cost of halving{'' if network is None else ', on one link'}: {listing(stated)}."
        )
    if not places.any():
        raise InputError("There is nothing to harden: the network has no link that can be changed.")

    def changed(new: Any) -> Risk:
        if network is None:
            return assemble(risk, **{name: new[at, 0] for at, name in enumerate(names)})
        return assemble(risk, network=altered(network, p=new[0], q=new[1]))

    def price(new: Any) -> Any:
        return premium(changed(new), principle, loading, level=level)

    def spent(shares: Any) -> Any:
        return jnp.zeros(values.shape).at[np.nonzero(places)].set(budget * shares)

    def lowered(spend: Any) -> Any:
        return values * jnp.where(places, response(spend, np.where(places, costs, 1.0)), 1.0)

    before = float(price(values))
    if not np.isfinite(before):
        raise InputError(
            "The premium is infinite, so no saving can be measured: lower p or the radius."
        )
    shares = even = np.full(places.sum(), 1 / places.sum())
    if budget > 0 and before > 0:
        shares = _descend(
            lambda shares: jnp.log(price(lowered(spent(shares))) + 1e-300), jnp.asarray(even)
        )
    spend = np.asarray(spent(shares))
    after = np.asarray(lowered(spend))
    if network is None:
        closed = [float(price(values * (np.arange(3) != at)[:, None])) for at in range(3)]
        table = {"lever": names, "value": values[:, 0], "premium_saved": before - np.array(closed)}
        frame = pl.DataFrame({**table, "spend": spend[:, 0], "value_after": after[:, 0]})
    else:
        if by_moments(risk, principle):
            # Both moments are linear in a link's p and q together, so this is exact.
            moments, slopes = moment_slopes(network)
            left = jnp.maximum(
                moments[:, None] - slopes.p * values[:1] - slopes.q * values[1:], 0.0
            )
            without = from_moments(principle, shared(risk, compound(risk, *left)), loading)
        else:
            count = values.shape[1]
            without = [
                float(price(values * (np.arange(count) != at)[None, :])) for at in range(count)
            ]
        table = {"device": network.device, "parent": network.parent, "p": values[0], "q": values[1]}
        table |= {"premium_saved": np.maximum(before - np.asarray(without), 0.0)}
        table |= {
            "spend_p": spend[0],
            "spend_q": spend[1],
            "p_after": after[0],
            "q_after": after[1],
        }
        frame = pl.DataFrame(table).drop_nulls("parent")
    frame = frame.sort("premium_saved", descending=True, maintain_order=True)
    spread_evenly = float(price(np.asarray(lowered(spent(even)))))
    return Hardening(frame, budget, before, float(price(after)), spread_evenly, changed(after))
