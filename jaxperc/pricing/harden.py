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
from jaxperc.model.network import Network, altered
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.simplex import minimise
from jaxperc.numerics.types import Floats, Host, Scalar, Vector
from jaxperc.pricing.closed_form import from_moments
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

    Here an attack hits one device and costs 100. With a rate of 0 the whole premium would be saved:

    >>> from jaxperc import harden
    >>> risk = Risk(rate=1, p=0, q=0, offspring="2:1", radius=2, cost_mean=100, cost_sd=0)
    >>> best = harden(risk, principle="fair").table.row(0, named=True)
    >>> best["lever"], round(best["premium_saved"])
    ('rate', 100)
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
    """The cost of halving each lever, from one value for all or a mapping by name. Checked."""
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if unknown := by_name.keys() - set(names):
        raise InputError(f"There is no halving cost for {listing(unknown)}: use {listing(names)}.")
    try:
        rows = [np.broadcast_to(by_name.get(name, HALVING_COST), count) for name in names]
        costs = np.array(rows, float)
    except ValueError:
        raise InputError(
            f"A halving cost is one number, or {count}, one for each value of the network's p."
        ) from None
    if not np.all(costs > 0):
        raise InputError("A halving cost must be above 0; inf means that it cannot be lowered.")
    return costs


def _state_costs(names: tuple[str, ...], costs: Host, on_network: bool) -> None:
    """Say which halving costs are used, since the allocation rests on them."""
    stated = []
    for name, by_link in zip(names, costs, strict=True):
        all_equal = np.ptp(np.nan_to_num(by_link)) == 0
        stated.append(f"{name} {money(by_link[0]) if all_equal else 'by link'}")
    where = ", on one link" if on_network else ""
    notice(f"The cost of halving{where}: {listing(stated)}.")


def _best_shares(objective: Callable[[Vector], Scalar], start: Vector) -> Host:
    """Return the shares of the budget that minimise the objective, a log premium."""
    optimum = minimise(objective, start)
    if not np.isfinite(optimum.value):
        raise InputError(
            "This premium cannot be differentiated to tolerance: harden it without its terms."
        )
    if (unsaved := float(optimum.gap)) > _WORTH_SAYING:
        warn(f"The search stopped early: another allocation may save up to {unsaved:.1%} more.")
    return np.asarray(optimum.shares)


def _with_each_link_closed(
    risk: Risk, network: Network, values: Host, principle: str, loading: float
) -> Floats:
    """The premium with each link closed in turn, for a premium that needs only two moments.

    Both moments of an attack are linear in a link's p and q together, so one gradient is exact.
    """
    moments, derivatives = moment_derivatives(network)
    closed = moments[:, None] - derivatives.p * values[:1] - derivatives.q * values[1:]
    loss = shared(risk, compound(risk, *jnp.maximum(closed, 0.0)))
    return from_moments(principle, loss, loading)


def _link_table(
    network: Network, values: Host, saved: Host, spend: Host, after: Host
) -> pl.DataFrame:
    """The table of `Hardening` for a network. A link with no q of its own shows its p for both."""
    parents, devices = zip(*(link or (None, None) for link in network.links), strict=True)
    has_q = network.topology.uses["q"]
    columns = {
        "device": devices,
        "parent": parents,
        "p": values[0],
        "q": np.where(has_q, values[1], values[0]),
        "premium_saved": saved,
        "spend_p": spend[0],
        "spend_q": spend[1],
        "p_after": after[0],
        "q_after": np.where(has_q, after[1], after[0]),
    }
    return pl.DataFrame(columns).drop_nulls("parent")  # a root has no link above it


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
    is_lever = np.isfinite(costs)
    if network is not None:
        is_lever &= np.stack(list(network.topology.uses.values()))
    if budget and response is halving:
        _state_costs(names, costs, on_network=network is not None)
    if not is_lever.any():
        raise InputError("There is nothing to harden: the network has no link that can be changed.")

    def risk_with(new: Floats) -> Risk:
        if network is None:
            return assemble(risk, **{name: new[lever, 0] for lever, name in enumerate(names)})
        return assemble(risk, network=altered(network, p=new[0], q=new[1]))

    def premium_with(new: Floats) -> Scalar:
        return priced(risk_with(new))

    def spending(shares: Floats) -> Floats:
        return jnp.zeros(values.shape).at[np.nonzero(is_lever)].set(budget * shares)

    def lowered(spend: Floats) -> Floats:
        factor = response(spend, np.where(is_lever, costs, 1.0))
        return values * jnp.where(is_lever, factor, 1.0)

    def log_premium(shares: Vector) -> Scalar:
        return jnp.log(premium_with(lowered(spending(shares))) + TINY)

    before = float(premium_with(values))
    if not np.isfinite(before):
        raise InputError(
            "The premium is infinite, so no saving can be measured: lower p or the radius."
        )

    # Divide the budget, starting from even shares.
    shares = even = np.full(is_lever.sum(), 1 / is_lever.sum())
    if budget > 0 and before > 0:
        shares = _best_shares(log_premium, jnp.asarray(even))
    spend = np.asarray(spending(shares))
    after = np.asarray(lowered(spend))
    after_even = np.asarray(lowered(spending(even)))

    # Rank the levers by what would be saved if each alone were 0.
    if network is None:
        closed = [float(premium_with(values * (1 - lever)[:, None])) for lever in np.eye(3)]
        columns = {
            "lever": names,
            "value": values[:, 0],
            "premium_saved": before - np.array(closed),
        }
        table = pl.DataFrame(columns | {"spend": spend[:, 0], "value_after": after[:, 0]})
    else:
        if closed_form is not None:
            by_link = _with_each_link_closed(risk, network, values, *closed_form)
        else:
            links = np.eye(values.shape[1])
            by_link = np.array([premium_with(values * (1 - link)[None]) for link in links])
        saved = np.maximum(before - np.asarray(by_link), 0.0)
        table = _link_table(network, values, saved, spend, after)
    return Hardening(
        table=table.sort("premium_saved", descending=True, maintain_order=True),
        budget=budget,
        premium_before=before,
        premium_after=float(premium_with(after)),
        premium_even=float(premium_with(after_even)),
        risk=risk_with(after),
    )
