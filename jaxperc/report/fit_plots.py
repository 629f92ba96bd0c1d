"""Figures of a fit: its posteriors, its predictive checks, and the cost of its uncertainty.

A *replica* is a statistic of claims that the fitted model could have produced. A posterior
predictive check compares the replicas with the same statistic of the actual claims. With segments,
a parameter's *centre* is the value about which the segments vary.
"""

import numpy as np
from matplotlib.axes import Axes

from jaxperc.book.prices import Prices
from jaxperc.inference.sampling.priors import parse_prior
from jaxperc.inference.saved.result import Fit
from jaxperc.messages import InputError, listing
from jaxperc.numerics.types import PerDraw
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish

MEANINGS = {
    "rate": "Attacks a year",
    "p": "p, probability of spreading down",
    "q": "q, probability of spreading up",
    "cost_mean": "Mean cost of a device",
    "cost_sd": "Sd of a device's cost",
    "cost_cv": "A device cost's sd over its mean",
    "frailty": "Variance of a firm's rate factor",
}
"""The label of each parameter's axis."""


def central_draws(fit: Fit, name: str) -> PerDraw:
    """A parameter's draws. With segments, they are those of its centre."""
    draws = fit.draws
    if name not in draws:
        raise InputError(f"The fit has no {name}. It has {listing(draws, 20)}.")
    return draws.get(f"{name}_centre", draws[name])


def plot_posterior(fit: Fit, name: str, ax: Axes | None = None) -> Axes:
    """Plot one parameter's prior beside its posterior, each scaled to its own peak.

    For any parameter but p and q, the axis and the densities are those of its log.

    Args:
        name: The parameter, such as ``rate``. With segments, their centre is shown.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc.inference import fit
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0.3, "q": 0, "cost_mean": 1000, "cost_sd": 0}
    >>> policies = {"policy_id": ["a", "b", "c", "d"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> result = fit(policies, claims, set=known, method="map")
    >>> plot_posterior(result, "rate", Figure().subplots()).get_xlabel()
    'Attacks a year'
    """
    if name not in fit.priors:
        raise InputError(f"The fit has no prior for {name}. It has {listing(fit.priors, 20)}.")
    ax = axes(ax)
    draws = central_draws(fit, name)
    prior = parse_prior(name, fit.priors[name]).scipy()
    if name in ("p", "q"):
        grid = np.linspace(0.002, 0.998, 200)
        edges = np.linspace(draws.min(), draws.max() + 1e-3, 30)
        density = prior.pdf(grid)
    else:
        low = min(prior.ppf(0.03), draws.min())
        high = max(prior.ppf(0.97), draws.max())
        grid = np.geomspace(low, high, 200)
        edges = np.geomspace(draws.min(), draws.max() * 1.001, 30)
        density = prior.pdf(grid) * grid  # the density of log x is x times that of x
        ax.set_xscale("log")
    counts = np.histogram(draws, edges)[0]
    ax.plot(grid, density / density.max(), color=GREY, label="Prior")
    heights = counts / counts.max()
    ax.stairs(heights, edges, fill=True, color=BLUE, ec=BLUE, linewidth=0.8, label="Posterior")
    ax.set(ylim=(0, 1.25), yticks=[])
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return finish(ax, MEANINGS.get(name, name), "Relative density", money="x")


def plot_joint(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot the draws of q against p. In a slanted cloud the data fix only a blend of the two.

    Args:
        fit: The result of `jaxperc.inference.fit`. With segments, their centres are shown.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc.inference import fit
    >>> known = {"offspring": "2:1", "radius": 1, "cost_mean": 1000, "cost_sd": 0}
    >>> policies = {"policy_id": ["a", "b", "c", "d"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> result = fit(policies, claims, set=known, method="map")
    >>> plot_joint(result, Figure().subplots()).get_xlabel()
    'p, probability of spreading down'
    """
    ax = axes(ax)
    p = central_draws(fit, "p")
    q = central_draws(fit, "q")
    step = max(1, len(p) // 600)
    ax.plot(p[::step], q[::step], ".", color=BLUE, alpha=0.35, markeredgewidth=0)
    ax.locator_params(nbins=5)
    return finish(ax, MEANINGS["p"], MEANINGS["q"])


def check_topics(fit: Fit) -> list[str]:
    """The topics of the predictive checks that ran, each once and in order."""
    if "predictive_checks" not in fit.tree.children:
        return []
    topics = fit.tree["predictive_checks"].dataset["topic"].values
    return list(dict.fromkeys(map(str, topics)))


def plot_check(fit: Fit, topic: str, ax: Axes | None = None) -> Axes:
    """Plot a posterior predictive check: a statistic of the replicated data, and its actual value.

    The statistic is the check's first that failed, or else its first.

    Args:
        topic: The check, as it is named in the fit's verdicts.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc.inference import fit
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0.3, "q": 0, "cost_mean": 1000, "cost_sd": 0}
    >>> policies = {"policy_id": ["a", "b", "c", "d"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> result = fit(policies, claims, set=known, method="map")
    >>> plot_check(result, "counts", Figure().subplots()).get_legend_handles_labels()[1]
    ['Replicas', 'Observed']
    """
    topics = check_topics(fit)
    if topic not in topics:
        raise InputError(f"The fit has no check of {topic!r}. It has {listing(topics) or 'none'}.")
    checks = fit.tree["predictive_checks"].dataset
    statistics = np.flatnonzero(checks["topic"].values == topic)
    shown = statistics[np.argmin(checks["passed"].values[statistics])]
    replicas = checks["replicas"].values[shown]
    observed = float(checks["observed"].values[shown])
    ax = axes(ax)
    # The highest 1% are piled into the last bar, so that a long tail does not squeeze the rest.
    ax.hist(np.minimum(replicas, np.quantile(replicas, 0.99)), 24, color=BLUE, label="Replicas")
    ax.axvline(observed, color=ORANGE, linewidth=2, label="Observed")
    ax.set_ylim(0, ax.get_ylim()[1] * 1.25)
    ax.legend(ncols=2, loc="upper center", framealpha=0.9, edgecolor="white")
    statistic = str(checks["statistic"].values[shown])
    return finish(ax, statistic.capitalize(), "Replicas", money="x")


def loading_parts(prices: Prices) -> dict[str, float]:
    """The fractions that `plot_loading` shows."""
    total = prices.total
    table = prices.table
    if table is None or total.parameter_sd is None or "parameter_sd" not in table.columns:
        raise InputError("This figure needs prices made with a posterior, and returned as a table.")
    sd = table["loss_sd"].to_numpy()
    parameter_sd = table["parameter_sd"].to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        sd_if_known = np.sqrt(np.maximum(sd**2 - parameter_sd**2, 0))
        of_policies = 1 - sd_if_known.sum() / sd.sum()
        variance_fraction = np.divide(total.parameter_sd, total.loss_sd) ** 2
        of_book = 1 - np.sqrt(max(1 - variance_fraction, 0))
    return {"Each policy alone": float(of_policies), "The book as one": float(of_book)}


def plot_loading(prices: Prices, ax: Axes | None = None) -> Axes:
    """Plot how much of a loading on the sd would vanish if the parameters were known.

    With s the ``loss_sd`` and u the ``parameter_sd``, that fraction is 1 - √(s² - u²) / s. One bar
    takes the sds policy by policy and sums them, and the other takes those of the book's total.

    Args:
        prices: From `jaxperc.price` with a ``posterior``.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc import price
    >>> from jaxperc.inference import fit
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0.3, "q": 0, "cost_mean": 1000, "cost_sd": 0}
    >>> policies = {"policy_id": ["a", "b", "c", "d"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> result = fit(policies, claims, set=known, method="map")
    >>> prices = price(policies, set=known, posterior=result)
    >>> ax = plot_loading(prices, Figure().subplots())
    >>> [bar.get_text() for bar in ax.get_yticklabels()]
    ['Each policy alone', 'The book as one']
    """
    ax = axes(ax)
    parts = loading_parts(prices)
    shares = 100 * np.array(list(parts.values()))
    ax.barh(list(parts), shares, 0.6, color=ORANGE, label="Parameter uncertainty")
    ax.barh(list(parts), 100 - shares, 0.6, left=shares, color=BLUE, label="Chance")
    ax.set(xlim=(0, 100), ylim=(-0.5, 2.1))
    ax.legend(frameon=False, loc="upper left")
    return finish(ax, "Share of the loading on the sd, %", "Loading taken on")
