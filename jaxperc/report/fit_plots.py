"""Figures of a fit. Each draws on ``ax``, or on new axes, and returns them."""

import numpy as np
from matplotlib.axes import Axes

from jaxperc.book.price import Prices
from jaxperc.inference.sampling.priors import parse_prior
from jaxperc.inference.saved.result import Fit
from jaxperc.messages import InputError, listing
from jaxperc.numerics.types import PerDraw
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish

MEANINGS = {
    "rate": "Attacks a year",
    "p": "p, chance of spreading down",
    "q": "q, chance of spreading up",
    "cost_mean": "Mean cost of a device",
    "cost_sd": "Sd of a device's cost",
    "cost_cv": "A device cost's sd over its mean",
    "frailty": "Variance of a firm's rate factor",
}


def central_draws(fit: Fit, name: str) -> PerDraw:
    """A parameter's draws; with segments, those of its centre."""
    draws = fit.draws
    if name not in draws:
        raise InputError(f"The fit has no {name}. It has {listing(draws, 20)}.")
    return draws.get(f"{name}_centre", draws[name])


def plot_posterior(fit: Fit, name: str, ax: Axes | None = None) -> Axes:
    """One parameter's prior beside its posterior, each scaled to its own peak."""
    if name not in fit.priors:
        raise InputError(f"The fit has no prior for {name}. It has {listing(fit.priors, 20)}.")
    ax, draws = axes(ax), central_draws(fit, name)
    prior = parse_prior(name, fit.priors[name]).scipy()
    if name in ("p", "q"):
        grid, edges = (
            np.linspace(0.002, 0.998, 200),
            np.linspace(draws.min(), draws.max() + 1e-3, 30),
        )
        density = prior.pdf(grid)
    else:
        grid = np.geomspace(
            min(prior.ppf(0.03), draws.min()), max(prior.ppf(0.97), draws.max()), 200
        )
        edges, density = np.geomspace(draws.min(), draws.max() * 1.001, 30), prior.pdf(grid) * grid
        ax.set_xscale("log")
    counts = np.histogram(draws, edges)[0]
    ax.plot(grid, density / density.max(), color=GREY, label="Prior")
    heights = counts / counts.max()
    ax.stairs(heights, edges, fill=True, color=BLUE, ec=BLUE, linewidth=0.8, label="Posterior")
    ax.set(ylim=(0, 1.25), yticks=[])
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return finish(ax, MEANINGS.get(name, name), "Relative density", "x")


def plot_joint(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draws of p against q. In a slanted cloud the data fix only a blend of the two."""
    ax, p, q = axes(ax), central_draws(fit, "p"), central_draws(fit, "q")
    step = max(1, len(p) // 600)
    ax.plot(p[::step], q[::step], ".", color=BLUE, alpha=0.35, markeredgewidth=0)
    ax.locator_params(nbins=5)
    return finish(ax, MEANINGS["p"], MEANINGS["q"])


def check_topics(fit: Fit) -> list[str]:
    """The predictive checks that ran."""
    if "predictive_checks" not in fit.tree.children:
        return []
    return list(dict.fromkeys(map(str, fit.tree["predictive_checks"].dataset["topic"].values)))


def plot_check(fit: Fit, topic: str, ax: Axes | None = None) -> Axes:
    """A check's replicas and what was observed, for its failed statistic or else its first."""
    if topic not in (topics := check_topics(fit)):
        raise InputError(f"The fit has no check of {topic!r}. It has {listing(topics) or 'none'}.")
    checks = fit.tree["predictive_checks"].dataset
    own = np.flatnonzero(checks["topic"].values == topic)
    ax, at = axes(ax), own[np.argmin(checks["passed"].values[own])]
    replicas, observed = checks["replicas"].values[at], float(checks["observed"].values[at])
    ax.hist(np.minimum(replicas, np.quantile(replicas, 0.99)), 24, color=BLUE, label="Replicas")
    ax.axvline(observed, color=ORANGE, linewidth=2, label="Observed")
    ax.set_ylim(0, ax.get_ylim()[1] * 1.25)
    ax.legend(ncols=2, loc="upper center", framealpha=0.9, edgecolor="white")
    return finish(ax, str(checks["statistic"].values[at]).capitalize(), "Replicas", "x")


def loading_parts(prices: Prices) -> dict[str, float]:
    total, table = prices.total, prices.table
    if table is None or total.parameter_sd is None or "parameter_sd" not in table.columns:
        raise InputError("This figure needs prices made with a posterior, and returned as a table.")
    sd, part = table["loss_sd"].to_numpy(), table["parameter_sd"].to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        each = 1 - np.sqrt(np.maximum(sd**2 - part**2, 0)).sum() / sd.sum()
        whole = 1 - np.sqrt(max(1 - np.divide(total.parameter_sd, total.loss_sd) ** 2, 0))
    return {"Each policy alone": float(each), "The book as one": float(whole)}


def plot_loading(prices: Prices, ax: Axes | None = None) -> Axes:
    """How much of a loading on the sd would vanish if the parameters were known."""
    ax, parts = axes(ax), loading_parts(prices)
    shares = 100 * np.array(list(parts.values()))
    ax.barh(list(parts), shares, 0.6, color=ORANGE, label="Parameter uncertainty")
    ax.barh(list(parts), 100 - shares, 0.6, left=shares, color=BLUE, label="Chance")
    ax.set(xlim=(0, 100), ylim=(-0.5, 2.1))
    ax.legend(frameon=False, loc="upper left")
    return finish(ax, "Share of the loading on the sd, %", "Loading taken on")
