"""Rank what could be hardened, and spend a security budget where it lowers the premium most.

A *lever* is a value that spending can lower: p or q on each link of a network, or the p, q and
rate of a random tree. Spending x on a lever multiplies it by response(x, cost), which by default
is 2^(-x / cost). Values, costs and spending are shaped (2, links) on a network, and (3, 1) on a
random tree. The search minimises the log of the premium over the levers' shares of the budget, so
that its tolerance is relative.
"""

import dataclasses
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import ArrayLike, Float

from jaxperc.messages import InputError, html_table, listing, money, notice, warn
from jaxperc.model.loss_moments import compound, shared
from jaxperc.model.network import altered
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.simplex import minimise
from jaxperc.numerics.types import Floats, Host, Scalar, Vector
from jaxperc.pricing.by_moments import from_moments
from jaxperc.pricing.devices import moment_derivatives, own_network

HALVING_COST = 1000.0
_WORTH_SAYING = 1e-3  # of the premium
Costs = ArrayLike | Mapping[str, ArrayLike]
Response = Callable[[Floats, Floats], Floats]


@dataclasses.dataclass(frozen=True, repr=False)
class Hardening:
    """The result of `harden`: what each change would save, and how to spend the budget.

    For a network, ``table`` has a row for each link, with the columns ``device``, ``parent``,
    ``p``, ``q``, ``premium_saved``, ``spend_p``, ``spend_q``, ``p_after`` and ``q_after``. For a
    random tree it has a row each for p, q and the rate, with ``lever``, ``value``,
    ``premium_saved``, ``spend`` and ``value_after``. ``premium_saved`` is the saving from closing
    that link, or setting that value to 0, with nothing else changed.
    """

    table: pl.DataFrame
    """A row a link, or a row each for p, q and the rate, with the largest saving first."""
    budget: float
    """The amount that was spent."""
    premium_before: float
    """The premium with no spending."""
    premium_after: float
    """The premium after the best spending that the search found."""
    premium_even: float
    """The premium if the same budget were spread evenly."""
    risk: Risk
    """The risk after the spending."""
    controls: pl.DataFrame | None = None
    """From a fit with factors: what changing each of the firm's controls would save."""

    def _summary(self) -> list[tuple[str, str]]:
        names = ("budget", "premium_before", "premium_after", "premium_even")
        return [(name, money(getattr(self, name))) for name in names]

    def __repr__(self) -> str:
        return f"Hardening({', '.join('='.join(pair) for pair in self._summary())})\n{self.table}"

    def _repr_html_(self) -> str:
        return html_table("Hardening", self._summary()) + self.table._repr_html_()


def halving(spend: Floats, cost: Floats) -> Floats:
    """The default response: each ``cost`` spent halves what is left."""
    return 0.5 ** (spend / cost)


def _costs(given: Costs, names: tuple[str, ...], count: int) -> Float[np.ndarray, "levers links"]:
    table = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if unknown := table.keys() - set(names):
        raise InputError(f"There is no halving cost for {listing(unknown)}: use {listing(names)}.")
    try:
        costs = np.array(
            [np.broadcast_to(table.get(name, HALVING_COST), count) for name in names], float
        )
    except ValueError:
        raise InputError(
            f"A halving cost is one number, or {count}, one for each value of the network's p."
        ) from None
    if not np.all(costs > 0):
        raise InputError("A halving cost must be above 0; inf means that it cannot be lowered.")
    return costs


def _best_shares(objective: Callable[[Vector], Scalar], start: Vector) -> Host:
    """Return the shares of the budget that minimise the objective, a log premium."""
    optimum = minimise(objective, start)
    if not np.isfinite(optimum.value):
        raise InputError(
            "This premium cannot be differentiated to tolerance: harden it without its terms."
        )
    if (left := float(optimum.gap)) > _WORTH_SAYING:
        warn(f"The search stopped early: another allocation may save up to {left:.1%} more.")
    return np.asarray(optimum.shares)


def spend_budget(
    risk: Risk,
    budget: float,
    halving_cost: Costs,
    response: Response,
    priced: Callable[[Risk], Scalar],
    closed_form: tuple[str, float] | None,
) -> Hardening:
    """Rank one policy's levers and divide the budget among them, under the premium ``priced``.

    ``closed_form`` is the principle and the loading if that premium needs only two moments. The
    savings of all links then come from one gradient, and no link needs a pricing of its own.
    """
    network = None if risk.network is None else own_network(risk)
    names = ("p", "q", "rate") if network is None else ("p", "q")
    values = np.array([np.atleast_1d(getattr(network or risk, name)) for name in names])
    costs = _costs(halving_cost, names, values.shape[1])
    places = np.isfinite(costs) & (
        True if network is None else np.stack([*network.topology.uses.values()])
    )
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

    def changed(new: Floats) -> Risk:
        if network is None:
            return assemble(risk, **{name: new[lever, 0] for lever, name in enumerate(names)})
        return assemble(risk, network=altered(network, p=new[0], q=new[1]))

    def price(new: Floats) -> Scalar:
        return priced(changed(new))

    def spent(shares: Floats) -> Floats:
        return jnp.zeros(values.shape).at[np.nonzero(places)].set(budget * shares)

    def lowered(spend: Floats) -> Floats:
        return values * jnp.where(places, response(spend, np.where(places, costs, 1.0)), 1.0)

    before = float(price(values))
    if not np.isfinite(before):
        raise InputError(
            "The premium is infinite, so no saving can be measured: lower p or the radius."
        )
    shares = even = np.full(places.sum(), 1 / places.sum())
    if budget > 0 and before > 0:
        shares = _best_shares(
            lambda shares: jnp.log(price(lowered(spent(shares))) + TINY), jnp.asarray(even)
        )
    spend = np.asarray(spent(shares))
    after = np.asarray(lowered(spend))
    if network is None:
        closed = [float(price(values * (np.arange(3) != lever)[:, None])) for lever in range(3)]
        table = {"lever": names, "value": values[:, 0], "premium_saved": before - np.array(closed)}
        frame = pl.DataFrame({**table, "spend": spend[:, 0], "value_after": after[:, 0]})
    else:
        if closed_form is not None:
            principle, loading = closed_form
            # Both moments are linear in a link's p and q together, so this is exact.
            moments, slopes = moment_derivatives(network)
            left = jnp.maximum(
                moments[:, None] - slopes.p * values[:1] - slopes.q * values[1:], 0.0
            )
            without = from_moments(principle, shared(risk, compound(risk, *left)), loading)
        else:
            without = np.array(
                [price(values * (1 - link)[None]) for link in np.eye(values.shape[1])]
            )
        near, far = zip(*(link or (None, None) for link in network.links), strict=True)
        shown, ended = (np.where(network.topology.uses["q"], x[1], x[0]) for x in (values, after))
        table = {"device": far, "parent": near, "p": values[0], "q": shown}
        table |= {"premium_saved": np.maximum(before - np.asarray(without), 0.0)}
        table |= {"spend_p": spend[0], "spend_q": spend[1]}
        table |= {"p_after": after[0], "q_after": ended}
        frame = pl.DataFrame(table).drop_nulls("parent")
    frame = frame.sort("premium_saved", descending=True, maintain_order=True)
    spread_evenly = float(price(np.asarray(lowered(spent(even)))))
    return Hardening(frame, budget, before, float(price(after)), spread_evenly, changed(after))
