"""Figures of a risk and of a book. Each draws on ``ax``, or on new axes, and returns them."""

from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator

from jaxperc.book.hardening import harden
from jaxperc.book.price import Prices
from jaxperc.loss.distribution import distribution
from jaxperc.messages import InputError, short_money
from jaxperc.model.domain import INF, TERMS
from jaxperc.model.network import altered
from jaxperc.model.risk import NUMERIC, Risk, assemble
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Host
from jaxperc.pricing.devices import device_risks, own_network
from jaxperc.pricing.premium import premium, premium_gradient
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish, key_labels, label

_DRAWN, _BOW_POINTS = 150, 17
HARDENED = 5
_RAREST, _RARE, _COMMON = 1e-5, 1e-4, 1e-2  # probabilities that set the foot of an axis
_SHOWN_LEVEL = 0.998  # a curve runs to the TVaR at this level
_MOST_DIGITS = 12  # of a tree's size, beyond which the map stops short of μp = 1


def _percent(probability: float, _: int | None) -> str:
    return f"{100 * probability:g}%"


def _one(risk: Risk) -> None:
    if risk.shape != ():
        raise InputError("A figure shows one policy: every field of the risk must be a scalar.")


def _table(prices: Prices) -> pl.DataFrame:
    if prices.table is None:
        raise InputError(
            "These prices were written to a file. Call price without output to plot them."
        )
    return prices.table


def ground_up(risk: Risk) -> Risk:
    """The risk with no deductibles or limits."""
    return assemble(risk, **dict.fromkeys(TERMS))


def draw_curves(curves: Mapping[str, tuple[Host, Host]], ax: Axes) -> Axes:
    """Draw one or two exceedance curves, each given as amounts and their probabilities."""
    for (name, (amounts, probabilities)), colour in zip(
        curves.items(), (BLUE, ORANGE), strict=False
    ):
        ax.plot(amounts, np.maximum(probabilities, TINY), color=colour, label=name)
    lowest = min(
        np.min(probabilities, where=probabilities > _RAREST, initial=_COMMON)
        for _, probabilities in curves.values()
    )
    ax.set(yscale="log", ylim=(max(lowest / 2, _RARE), 1.3), xlim=(0, None))
    ax.yaxis.set_major_formatter(FuncFormatter(_percent))
    ax.legend(frameon=False)
    return finish(ax, "Amount", "Chance of exceeding it", "x")


def draw_amounts(amounts: Mapping[str, float], axis: str, ax: Axes) -> Axes:
    """A bar for each name, from the top down."""
    ax.barh(range(len(amounts)), list(amounts.values()), 0.6, color=BLUE)
    ax.set_yticks(range(len(amounts)), map(label, amounts))
    ax.invert_yaxis()
    return finish(ax, axis, "", "x")


def book_curve(prices: Prices) -> dict[str, tuple[Host, Host]]:
    """The book's exceedance curve, thinned to a few hundred points."""
    if prices.curve is None:
        raise InputError(
            "A book has a curve only if it is priced with a tail, and its VaR is above 0."
        )
    step = max(1, len(prices.curve.amounts) // 200)
    return {"Book's total": (prices.curve.amounts[::step], prices.curve.exceedance[::step])}


def plot_exceedance(risk: Risk | Prices, ax: Axes | None = None) -> Axes:
    """Plot the probability that a period's total, and its largest claim, exceeds each amount.

    Args:
        risk: One policy. Or `Prices` made with a ``tail``, and then the book's total is drawn.
        ax: The axes to draw on. By default it makes new ones.

    Returns:
        The axes.

    Raises:
        InputError: If the risk is not one policy, or the prices have no exceedance curve.
    """
    if isinstance(risk, Prices):
        return draw_curves(book_curve(risk), axes(ax))
    _one(risk)
    loss = distribution(risk)
    amounts = np.linspace(0, 1, 64) * max(float(loss.tail_mean(_SHOWN_LEVEL)), TINY)
    curves = {
        "Period total": loss.exceedance(amounts),
        "Largest claim": loss.largest_exceedance(amounts),
    }
    return draw_curves(
        {name: (amounts, np.asarray(probabilities)) for name, probabilities in curves.items()},
        axes(ax),
    )


def plot_largest_risks(prices: Prices, ax: Axes | None = None, *, count: int = 10) -> Axes:
    """Plot the largest premiums of a book, each split into its expected loss and its loading.

    Args:
        prices: From `jaxperc.price`. Infinite premiums are left out.
        ax: The axes to draw on. By default it makes new ones.
        count: How many policies to show.

    Returns:
        The axes.

    Raises:
        InputError: If the prices were written to a file, and so have no table.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc import price
    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [0]}
    >>> prices = price(book, set={"offspring": "2:1", "radius": 1})
    >>> plot_largest_risks(prices, Figure().subplots()).get_xlabel()
    'Premium'
    """
    finite = _table(prices).filter(pl.col("premium").is_finite())
    ax, top = axes(ax), finite.top_k(count, by="premium").sort("premium")
    places = np.arange(top.height)
    ax.barh(places, top["premium"], color=ORANGE, label="Loading")
    ax.barh(places, top["loss_mean"], color=BLUE, label="Expected loss")
    ax.set_yticks(places, key_labels(top))
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)
    return finish(ax, "Premium", "Policy", "x")


def draw_sensitivities(changes: Mapping[str, float], ax: Axes) -> Axes:
    """A bar for each input's change in the premium, with the largest at the top."""
    names = sorted(changes, key=lambda name: abs(changes[name]))
    sizes = [changes[name] for name in names]
    ax.barh(names, sizes, color=[BLUE if size > 0 else ORANGE for size in sizes])
    ax.axvline(0, color=GREY, linewidth=0.8)
    return finish(ax, "Premium change for a 1% rise", "Input", "x")


def plot_sensitivities(
    risk: Risk, ax: Axes | None = None, *, principle: str = "std", loading: float = 0.1
) -> Axes:
    """Plot what a 1% rise in each input adds to the premium, to first order.

    For an input x and the premium P, that is x · ∂P/∂x / 100.

    Args:
        risk: One policy, or several, whose changes are then summed.
        ax: The axes to draw on. By default it makes new ones.
        principle: The premium principle, as for `jaxperc.price`.
        loading: The principle's parameter.

    Returns:
        The axes.

    Raises:
        InputError: If the principle or the loading cannot be used.
    """
    gradient = premium_gradient(risk, principle, loading)
    names = [name for name in NUMERIC if getattr(gradient, name) is not None]
    values = {name: np.asarray(getattr(risk, name)) for name in names}
    changes = {
        name: float(np.sum(np.where(x < INF, x, 0) * np.asarray(getattr(gradient, name))) / 100)
        for name, x in values.items()
    }
    return draw_sensitivities(changes, axes(ax))


def plot_premium_map(
    risk: Risk, ax: Axes | None = None, *, principle: str = "std", loading: float = 0.1
) -> Axes:
    """Plot the premium before deductibles and limits, as p and q vary.

    p and q are the probabilities that an attack spreads down a link and up it. The dashed line is
    μp = 1, where μ is the mean number of children: beyond it the expected number of devices hit
    grows with each level. On a firm's own network every link takes the same p and q.

    Args:
        risk: One policy.
        ax: The axes to draw on. By default it makes new ones.
        principle: The premium principle, as for `jaxperc.price`.
        loading: The principle's parameter.

    Returns:
        The axes.

    Raises:
        InputError: If the risk is not one policy, or the principle or the loading cannot be used.
    """
    _one(risk)
    ax, steps = axes(ax), np.linspace(0, 1, 41 if risk.network is None else 9)
    varied = ground_up(risk)
    if risk.network is not None:
        blank = np.full(len(risk.network.p), np.nan)
        varied = assemble(varied, network=altered(risk.network, p=blank, q=blank))
        children = np.bincount(risk.network.topology.parent + 1)[1:]
        mean = children[children > 0].mean() if children.any() else 1.0
    else:
        mean = float(risk.offspring_mean)
    endless = risk.network is None and float(risk.radius) * np.log10(mean + TINY) > _MOST_DIGITS
    ps = steps * (0.98 / mean if endless else 1.0)
    values = np.asarray(
        premium(assemble(varied, p=ps[None, :], q=steps[:, None]), principle, loading)
    )
    low, high = max(values.min(), TINY), max(values.max(), TINY)
    levels = np.geomspace(low, max(high, low * 1.001), 13)
    filled = ax.contourf(
        ps, steps, np.clip(values, levels[0], levels[-1]), levels, norm=LogNorm(), cmap="YlGnBu"
    )
    ticks = (
        LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)) if high > 4 * low else levels[::3]
    )
    ax.figure.colorbar(
        filled,
        ax=ax,
        label="Premium",
        ticks=ticks,
        format=FuncFormatter(lambda amount, place: short_money(amount)),
    ).minorticks_off()
    ax.axvline(1 / mean, color=ORANGE, linestyle="--", label="μp = 1")
    if risk.p is not None and risk.q is not None:
        point = float(risk.p), float(risk.q)
        ax.plot(*point, "wo", markeredgecolor="black", label="This policy", clip_on=False)
    ax.legend(loc="upper right")
    return finish(ax, "p, probability of spreading down", "q, probability of spreading up")


def plot_network(risk: Risk, ax: Axes | None = None) -> Axes:
    """Draw a firm's network, coloured by each device's probability of being hit in an attack.

    Up to five links are marked: those that `jaxperc.harden` ranks first, before any terms. A
    network of over 150 devices shows its roots, those links, and then its costliest branches.

    Args:
        risk: One policy with a ``network``.
        ax: The axes to draw on. By default it makes new ones.

    Returns:
        The axes.

    Raises:
        InputError: If the risk is not one policy, or has no network.
    """
    ax, network = axes(ax), own_network(risk)
    tree, risks = network.topology, device_risks(risk)
    hit, weight = np.asarray(risks.hit_chance), np.array(risks.loss_share, float)
    place = {name: index for index, name in enumerate(network.device)}
    ranked = []
    if tree.uses["p"].any():
        table = harden(ground_up(risk)).table.filter(pl.col("premium_saved") > 0)
        ranked = table.select("device", "parent").rows()
    best = [(place[far], place[near]) for far, near in ranked[:HARDENED]]
    # A device outweighs all below it, so the heaviest form whole paths from the roots.
    weight[[index for link in best for index in link]] += 1
    for device in tree.order[tree.parent[tree.order] >= 0]:
        weight[tree.parent[device]] += weight[device] + 1e-12
    shown = set(np.argsort(-weight, kind="stable")[:_DRAWN].tolist())
    rows: dict[int, float] = {}
    leaves = 0
    below: dict[int, list[float]] = {}
    for device in (int(index) for index in tree.order if index in shown):
        # Children come first. A leaf takes the next free row, and a parent the mean of theirs.
        if device in below:
            rows[device] = float(np.mean(below[device]))
        else:
            rows[device] = leaves
            leaves += 1
        below.setdefault(int(tree.parent[device]), []).append(rows[device])

    def links(pairs: Iterable[tuple[int, int]]) -> list[Host]:
        """The points along each shown link. A link between devices of equal depth bows out."""
        along, paths = np.linspace(0, 1, _BOW_POINTS), []
        for ends in (list(pair) for pair in pairs if shown.issuperset(pair)):
            (left, right), (low, high) = tree.depth[ends], (rows[index] for index in ends)
            bow = (left == right) * along * (1 - along)
            paths.append(
                np.column_stack([left + (right - left) * along + bow, low + (high - low) * along])
            )
        return paths

    every = zip(tree.far.tolist(), tree.near.tolist(), strict=True)
    ax.add_collection(LineCollection(links(every), colors=GREY, linewidths=0.7))
    ax.add_collection(
        LineCollection(links(best), colors=ORANGE, linewidths=3, label="Harden first")
    )
    drawn = list(rows)
    across, up, size = tree.depth[drawn], list(rows.values()), min(70, 2500 / len(drawn))
    dots = ax.scatter(across, up, size, hit[drawn], cmap="viridis_r", zorder=3)
    for index in (
        drawn if len(drawn) <= 20 else shown & {int(tree.roots[0]), *(far for far, _ in best)}
    ):
        box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
        name, dot = label(network.device[index], 14), (tree.depth[index], rows[index])
        ax.annotate(name, dot, (5, 4), textcoords="offset points", fontsize=8, bbox=box)
    ax.figure.colorbar(
        dots, ax=ax, label="Chance of being hit, an attack", format=FuncFormatter(_percent)
    )
    ax.set(yticks=[], xlim=(-0.2, tree.depth[drawn].max() * 1.2 + 0.5))
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 0.98))
    count = "Devices" if len(drawn) == len(hit) else f"{len(drawn)} of {len(hit):,} devices"
    return finish(ax, "Links from the root", count)
