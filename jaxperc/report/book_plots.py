"""Figures of a risk and of a book. Each draws on ``ax``, or on new axes, and returns them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator

from jaxperc.book.price import Prices
from jaxperc.messages import InputError
from jaxperc.model.distribution import distribution
from jaxperc.model.domain import INF, TERMS
from jaxperc.model.network import altered, topology
from jaxperc.model.risk import NUMERIC, Risk, assemble
from jaxperc.pricing.devices import device_risks, own_network
from jaxperc.pricing.harden import harden
from jaxperc.pricing.premium import premium, premium_gradient
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish, label, short_money

_DRAWN = 150
HARDENED = 5


def _percent(chance: float, _: Any) -> str:
    return f"{100 * chance:g}%"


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
    return assemble(risk, **dict.fromkeys(TERMS))


def draw_curves(curves: Mapping[str, tuple[Any, Any]], ax: Axes) -> Axes:
    for (name, (amounts, chances)), colour in zip(curves.items(), (BLUE, ORANGE), strict=False):
        ax.plot(amounts, np.maximum(chances, 1e-12), color=colour, label=name)
    lowest = min(
        np.min(chances, where=chances > 1e-5, initial=1e-2) for _, chances in curves.values()
    )
    ax.set(yscale="log", ylim=(max(lowest / 2, 1e-4), 1.3), xlim=(0, None))
    ax.yaxis.set_major_formatter(FuncFormatter(_percent))
    ax.legend(frameon=False)
    return finish(ax, "Amount", "Chance of exceeding it", "x")


def book_curve(prices: Prices) -> dict[str, tuple[Any, Any]]:
    if prices._tail is None:
        raise InputError(
            "A book has a curve only if it is priced with a tail, and its VaR is above 0."
        )
    step = max(1, len(prices._tail.amounts) // 200)
    return {"Book's total": (prices._tail.amounts[::step], prices._tail.exceedance[::step])}


def plot_exceedance(risk: Risk | Prices, ax: Axes | None = None) -> Axes:
    """The chance that the period's total, and that its largest claim, exceeds each amount.

    For `Prices` made with a ``tail``, it draws the book's total.
    """
    if isinstance(risk, Prices):
        return draw_curves(book_curve(risk), axes(ax))
    _one(risk)
    loss = distribution(risk)
    amounts = np.linspace(0, 1, 64) * max(float(loss.tail_mean(0.998)), 1e-9)
    curves = {
        "Period total": loss.exceedance(amounts),
        "Largest claim": loss.largest_exceedance(amounts),
    }
    return draw_curves(
        {name: (amounts, np.asarray(chances)) for name, chances in curves.items()}, axes(ax)
    )


def plot_largest_risks(prices: Prices, ax: Axes | None = None, *, count: int = 10) -> Axes:
    """The policies with the largest premiums, split into expected loss and loading."""
    ax, top = (
        axes(ax),
        _table(prices)
        .filter(pl.col("premium").is_finite())
        .top_k(count, by="premium")
        .sort("premium"),
    )
    names = [
        label(" ".join(filter(None, key))) for key in top.select(pl.col(pl.String)).iter_rows()
    ]
    places = np.arange(top.height)
    ax.barh(places, top["premium"], color=ORANGE, label="Loading")
    ax.barh(places, top["loss_mean"], color=BLUE, label="Expected loss")
    ax.set_yticks(places, names)
    ax.legend(frameon=False, loc="lower right")
    return finish(ax, "Premium", "Policy", "x")


def draw_sensitivities(changes: Mapping[str, float], ax: Axes) -> Axes:
    names = sorted(changes, key=lambda name: abs(changes[name]))
    ax.barh(
        names,
        [changes[name] for name in names],
        color=[BLUE if changes[name] > 0 else ORANGE for name in names],
    )
    ax.axvline(0, color=GREY, linewidth=0.8)
    return finish(ax, "Premium change for a 1% rise", "Input", "x")


def plot_sensitivities(
    risk: Risk, ax: Axes | None = None, *, principle: str = "std", loading: float = 0.1
) -> Axes:
    """How much a 1% rise in each input adds to the summed premium, to first order."""
    slopes = premium_gradient(risk, principle, loading)
    values = {
        name: np.asarray(getattr(risk, name))
        for name in NUMERIC
        if getattr(slopes, name) is not None
    }
    changes = {
        name: float(np.sum(np.where(x < INF, x, 0) * np.asarray(getattr(slopes, name))) / 100)
        for name, x in values.items()
    }
    return draw_sensitivities(changes, axes(ax))


def plot_premium_map(
    risk: Risk, ax: Axes | None = None, *, principle: str = "std", loading: float = 0.1
) -> Axes:
    """The premium before deductibles and limits, as p and q vary. The dashed line is μp = 1.

    On a firm's own network every link takes the same p and q.
    """
    _one(risk)
    ax, steps = axes(ax), np.linspace(0, 1, 41 if risk.network is None else 9)
    varied = ground_up(risk)
    if risk.network is not None:
        varied = assemble(
            varied,
            network=altered(
                risk.network, **dict.fromkeys("pq", np.full(len(risk.network.device), np.nan))
            ),
        )
        children = np.bincount(topology(risk.network).parent + 1)[1:]
        mean = children[children > 0].mean() if len(children) else 1.0
    else:
        mean = float(risk.offspring_mean)
    endless = risk.network is None and float(risk.radius) * np.log10(mean + 1e-9) > 12
    ps = steps * (0.98 / mean if endless else 1.0)
    values = np.asarray(
        premium(assemble(varied, p=ps[None, :], q=steps[:, None]), principle, loading)
    )
    low, high = max(values.min(), 1e-300), max(values.max(), 1e-300)
    levels = np.geomspace(low, max(high, low * 1.001), 13)
    filled = ax.contourf(
        ps, steps, np.clip(values, levels[0], levels[-1]), levels, norm=LogNorm(), cmap="YlGnBu"
    )
    ticks = (
        LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)) if high > 4 * low else levels[::3]
    )
    ax.figure.colorbar(
        filled, ax=ax, label="Premium", ticks=ticks, format=FuncFormatter(short_money)
    ).minorticks_off()
    ax.axvline(1 / mean, color=ORANGE, linestyle="--", label="μp = 1")
    if risk.p is not None and risk.q is not None:
        ax.plot(
            float(risk.p),
            float(risk.q),
            "o",
            color="white",
            markeredgecolor="black",
            label="This policy",
            clip_on=False,
        )
    ax.legend(loc="upper right")
    return finish(ax, "p, chance of spreading down", "q, chance of spreading up")


def plot_network(risk: Risk, ax: Axes | None = None) -> Axes:
    """A firm's tree, coloured by each device's chance of being hit, with the links to harden.

    A large tree shows its root, those links, and then its costliest branches.
    """
    ax, network = axes(ax), own_network(risk)
    tree, risks = topology(network), device_risks(risk)
    hit, weight = np.asarray(risks.hit_chance), np.array(risks.loss_share, float)
    place = {name: at for at, name in enumerate(network.device)}
    ranked: Any = (
        harden(ground_up(risk)).table.filter(pl.col("premium_saved") > 0)["device"]
        if len(hit) > 1
        else []
    )
    best = [place[name] for name in ranked[:HARDENED]]
    weight[best] += 1
    for device in tree.order[:-1]:
        weight[tree.parent[device]] += weight[device] + 1e-12
    shown = set(np.argsort(-weight, kind="stable")[:_DRAWN].tolist())
    best, rows, leaves = [at for at in best if at in shown], {}, 0
    below: dict[int, list[float]] = {}
    for device in (int(at) for at in tree.order if at in shown):
        rows[device], leaves = (
            (float(np.mean(below[device])), leaves) if device in below else (leaves, leaves + 1)
        )
        below.setdefault(int(tree.parent[device]), []).append(rows[device])

    def links(devices: Any) -> list[Any]:
        return [
            [(tree.depth[at], rows[at]), (tree.depth[at] - 1, rows[tree.parent[at]])]
            for at in devices
            if at != tree.root
        ]

    ax.add_collection(LineCollection(links(rows), colors=GREY, linewidths=0.7))
    ax.add_collection(
        LineCollection(links(best), colors=ORANGE, linewidths=3, label="Harden first")
    )
    drawn = list(rows)
    dots = ax.scatter(
        tree.depth[drawn],
        list(rows.values()),
        c=hit[drawn],
        cmap="viridis_r",
        s=min(70, 2500 / len(drawn)),
        zorder=3,
    )
    for at in drawn if len(drawn) <= 20 else [tree.root, *best]:
        box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
        ax.annotate(
            label(network.device[at], 14),
            (tree.depth[at], rows[at]),
            (5, 4),
            textcoords="offset points",
            fontsize=8,
            bbox=box,
        )
    ax.figure.colorbar(
        dots, ax=ax, label="Chance of being hit, an attack", format=FuncFormatter(_percent)
    )
    ax.set(yticks=[], xlim=(-0.2, tree.depth[drawn].max() * 1.2 + 0.5))
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 0.98))
    return finish(
        ax,
        "Links from the root",
        "Devices" if len(drawn) == len(hit) else f"{len(drawn)} of {len(hit):,} devices",
    )
