"""Figures of one risk: its exceedance curves, and how its premium moves with its inputs.

An *exceedance curve* gives P(loss > x) for each amount x. Each ``plot_`` function computes what it
shows from a `Risk`. Each ``draw_`` function takes finished numbers, so that the report can draw the
same figure for a whole book.
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator

from jaxperc.book.prices import Prices
from jaxperc.book.risks import distribution, premium, premium_gradient
from jaxperc.messages import InputError, short_money
from jaxperc.model.domain import INF, TERMS
from jaxperc.model.network import altered
from jaxperc.model.risk import NUMERIC, Risk, assemble
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Host
from jaxperc.report.book_plots import book_curve
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish, percent_tick

_NEGLIGIBLE = 1e-5  # a smaller probability does not decide where the axis ends
_LOWEST_FOOT = 1e-4  # the axis of probabilities never goes below this
_ALWAYS_SHOWN = 1e-2  # and it always goes below this
_SHOWN_LEVEL = 0.998  # a curve runs to the TVaR at this level
_MOST_DIGITS = 12  # of a tree's size, beyond which the map stops short of μp = 1


def _check_one_policy(risk: Risk) -> None:
    if risk.shape != ():
        raise InputError("A figure shows one policy: every field of the risk must be a scalar.")


def ground_up(risk: Risk) -> Risk:
    """The risk with no deductibles or limits."""
    return assemble(risk, **dict.fromkeys(TERMS))


def draw_curves(curves: Mapping[str, tuple[Host, Host]], ax: Axes) -> Axes:
    """Draw one or two exceedance curves, each given as amounts and their probabilities."""
    for name, colour in zip(curves, (BLUE, ORANGE), strict=False):
        amounts, probabilities = curves[name]
        ax.plot(amounts, np.maximum(probabilities, TINY), color=colour, label=name)
    lowest = min(
        np.min(probabilities, where=probabilities > _NEGLIGIBLE, initial=_ALWAYS_SHOWN)
        for _, probabilities in curves.values()
    )
    ax.set(yscale="log", ylim=(max(lowest / 2, _LOWEST_FOOT), 1.3), xlim=(0, None))
    ax.yaxis.set_major_formatter(FuncFormatter(percent_tick))
    ax.legend(frameon=False)
    return finish(ax, "Amount", "Chance of exceeding it", money="x")


def plot_exceedance(risk: Risk | Prices, ax: Axes | None = None) -> Axes:
    """Plot the probability that a period's total, and its largest claim, exceeds each amount.

    Args:
        risk: One policy. Or `Prices` made with a ``tail``, and then the book's total is drawn.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc import Risk
    >>> firm = {"offspring_mean": 2, "offspring_var": 1, "radius": 2, "cost_family": "gamma"}
    >>> risk = Risk(rate=0.5, p=0.2, q=0.3, cost_mean=100, cost_sd=50, **firm)
    >>> ax = plot_exceedance(risk, Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['Period total', 'Largest claim']
    """
    if isinstance(risk, Prices):
        return draw_curves(book_curve(risk), axes(ax))
    _check_one_policy(risk)
    loss = distribution(risk)
    amounts = np.linspace(0, 1, 64) * max(float(loss.tail_mean(_SHOWN_LEVEL)), TINY)
    curves = {
        "Period total": (amounts, np.asarray(loss.exceedance(amounts))),
        "Largest claim": (amounts, np.asarray(loss.largest_exceedance(amounts))),
    }
    return draw_curves(curves, axes(ax))


def plot_sensitivities(
    risk: Risk, ax: Axes | None = None, *, principle: str = "std", loading: float = 0.1
) -> Axes:
    """Plot what a 1% rise in each input adds to the premium, to first order.

    For an input x and the premium P, that is x · ∂P/∂x / 100.

    Args:
        risk: One policy, or several, whose changes are then summed.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc import Risk
    >>> firm = {"offspring_mean": 2, "offspring_var": 1, "radius": 2, "cost_family": "gamma"}
    >>> risk = Risk(rate=0.5, p=0.2, q=0.3, cost_mean=100, cost_sd=50, **firm)
    >>> ax = plot_sensitivities(risk, Figure().subplots())
    >>> ax.get_yticklabels()[-1].get_text()  # the input that matters most
    'cost_mean'
    """
    gradient = premium_gradient(risk, principle, loading)
    changes = {}
    for name in NUMERIC:
        derivative = getattr(gradient, name)
        if derivative is None or name in ("exposure", "radius", "source_depth"):
            continue
        value = np.asarray(getattr(risk, name))
        finite = np.where(value < INF, value, 0)  # an infinite limit cannot rise
        changes[name] = float(np.sum(finite * np.asarray(derivative)) / 100)
    names = sorted(changes, key=lambda name: abs(changes[name]))
    sizes = [changes[name] for name in names]
    ax = axes(ax)
    ax.barh(names, sizes, color=[BLUE if size > 0 else ORANGE for size in sizes])
    ax.axvline(0, color=GREY, linewidth=0.8)
    return finish(ax, "Premium change for a 1% rise", "Input", money="x")


def _mean_children(risk: Risk) -> float:
    """μ. On a firm's own network it is the mean over the devices that have children."""
    if risk.network is None:
        return float(risk.offspring_mean)
    children = np.bincount(risk.network.topology.parent + 1)[1:]  # a root's parent is -1
    return children[children > 0].mean() if children.any() else 1.0


def _premium_grid(risk: Risk, principle: str, loading: float) -> tuple[Host, Host, Host]:
    """Values of p and of q, and the premium before terms at each pair, shaped (q, p)."""
    varied = ground_up(risk)
    if risk.network is None:
        q = np.linspace(0, 1, 41)
        mean = _mean_children(risk)
        # In a vast tree the premium would explode beyond μp = 1, and hide the rest of the map.
        is_vast = float(risk.radius) * np.log10(mean + TINY) > _MOST_DIGITS
        p = q * (0.98 / mean if is_vast else 1.0)
    else:
        p = q = np.linspace(0, 1, 9)
        blank = np.full(len(risk.network.p), np.nan)  # so that every link takes the risk's p and q
        varied = assemble(varied, network=altered(risk.network, p=blank, q=blank))
    grid = assemble(varied, p=p[None, :], q=q[:, None])
    return p, q, np.asarray(premium(grid, principle, loading))


def _draw_contours(p: Host, q: Host, premiums: Host, ax: Axes) -> None:
    """Fill the contours of the premium on a log scale, and add their colour bar."""
    low = max(premiums.min(), TINY)
    high = max(premiums.max(), TINY)
    levels = np.geomspace(low, max(high, low * 1.001), 13)
    clipped = np.clip(premiums, levels[0], levels[-1])
    filled = ax.contourf(p, q, clipped, levels, norm=LogNorm(), cmap="YlGnBu")

    # A narrow range may hold no round amount, and then some of the levels are the ticks.
    round_amounts = LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,))
    ticks = round_amounts if high > 4 * low else levels[::3]
    money = FuncFormatter(lambda amount, _: short_money(amount))
    colour_bar = ax.figure.colorbar(filled, ax=ax, label="Premium", ticks=ticks, format=money)
    colour_bar.minorticks_off()


def plot_premium_map(
    risk: Risk, ax: Axes | None = None, *, principle: str = "std", loading: float = 0.1
) -> Axes:
    """Plot the premium before deductibles and limits, as p and q vary.

    p and q are the probabilities that an attack spreads down a link and up it. The dashed line is
    μp = 1, where μ is the mean number of children: beyond it the expected number of devices hit
    grows with each level. On a firm's own network every link takes the same p and q.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc import Risk
    >>> firm = {"offspring_mean": 2, "offspring_var": 1, "radius": 2, "cost_family": "gamma"}
    >>> risk = Risk(rate=0.5, p=0.2, q=0.3, cost_mean=100, cost_sd=50, **firm)
    >>> ax = plot_premium_map(risk, Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['μp = 1', 'This policy']
    """
    _check_one_policy(risk)
    ax = axes(ax)
    p, q, premiums = _premium_grid(risk, principle, loading)
    _draw_contours(p, q, premiums, ax)
    ax.axvline(1 / _mean_children(risk), color=ORANGE, linestyle="--", label="μp = 1")
    if risk.p is not None and risk.q is not None:
        point = float(risk.p), float(risk.q)
        ax.plot(*point, "wo", markeredgecolor="black", label="This policy", clip_on=False)
    ax.legend(loc="upper right")
    return finish(ax, "p, probability of spreading down", "q, probability of spreading up")
