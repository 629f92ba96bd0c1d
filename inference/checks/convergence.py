"""The table of estimates, and whether the draws behind it can be trusted.

Markov chains are judged by R-hat, which compares the variance between chains with that within them,
by the effective sample size (ESS), and by the share of divergent steps. A normal approximation is
judged by the share of its draws that importance weights would keep.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats

from jaxperc.inference.sampling.methods import DIVERGENT
from jaxperc.inference.sampling.target import Values
from jaxperc.inference.saved.result import Verdict
from jaxperc.model.causes import BY_CAUSE
from jaxperc.numerics.types import Host
from jaxperc.pricing.request import INTERVAL

# The largest R-hat and the smallest effective sample size, as Vehtari et al. (2021) advise.
R_HAT = 1.01
EFFECTIVE = 400
KEPT = 0.3  # the least effective share of a normal approximation's draws, by importance weights


def diagnose(draws: Host) -> dict[str, float]:
    """Rank-normalised split R-hat and ESS (Vehtari et al. 2021) of draws shaped (chains, draws).

    ArviZ has them too, but importing it takes seconds, writes to the home folder and may warn.
    """

    def scores(values: Host) -> Host:
        ranks = stats.rankdata(values).reshape(values.shape)
        return special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))  # Blom's offsets

    def effective(values: Host) -> float:
        most = values.size * np.log10(values.size)  # Stan's bound, for antithetic chains
        size = float(effective_sample_size(values.astype(float)))
        return most if size < 0 else np.minimum(size, most)

    half = draws.shape[1] // 2
    split = np.vstack([draws[:, :half], draws[:, -half:]])
    bulk = scores(split)
    folded = scores(np.abs(split - np.median(split)))
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "r_hat": np.max([gelman_rubin(bulk), gelman_rubin(folded)]),
            "ess_bulk": effective(bulk),
            "ess_tail": np.min([effective(split <= x) for x in np.quantile(draws, INTERVAL)]),
        }


class Estimate(NamedTuple):
    """A row of `Fit.summary`. A figure that is not finite, or does not apply, is None."""

    parameter: str
    estimate: float | None
    sd: float | None
    low: float | None
    high: float | None
    r_hat: float | None = None
    ess_bulk: float | None = None
    ess_tail: float | None = None


def summarise(posterior: xr.Dataset, sampled: bool, centre: Values | None = None) -> list[Estimate]:
    """The table of estimates. ``centre`` replaces the means where a method has its own estimate."""
    rows = []
    for name, variable in posterior.data_vars.items():
        for index in np.ndindex(variable.shape[2:]):
            draws = variable.values[(..., *index)]
            if name in BY_CAUSE and not np.ptp(draws):  # the table of causes gave it
                continue
            label = str(name)
            if index:
                places = zip(variable.dims[2:], index, strict=True)
                label += f"[{', '.join(str(posterior[axis].values[at]) for axis, at in places)}]"
            estimate = draws.mean() if centre is None else centre[str(name)][index]
            figures = [estimate, draws.std(), *np.quantile(draws, INTERVAL)]
            if sampled:
                figures += diagnose(draws).values()
            rows.append(Estimate(label, *(float(x) if np.isfinite(x) else None for x in figures)))
    return rows


def of_chains(summary: list[Estimate], diverging: Host) -> Verdict:
    """Judge NUTS by the worst R-hat and ESS of any parameter, and by its divergences."""
    r_hat = max(row.r_hat or np.inf for row in summary)
    bulk = min(row.ess_bulk or 0.0 for row in summary)
    tail = min(row.ess_tail or 0.0 for row in summary)  # of the 5% and 95% points that are reported
    figures = (
        f"largest R-hat {r_hat:.4f}, smallest ESS {bulk:.0f} in the bulk and {tail:.0f} in the "
        f"tails, {diverging.sum()} divergences in {diverging.size:,} draws"
    )
    if r_hat <= R_HAT and min(bulk, tail) >= EFFECTIVE and diverging.mean() <= DIVERGENT:
        return Verdict("convergence", True, f"The chains converged: {figures}.")
    return Verdict(
        "convergence",
        False,
        f"The chains did not converge: {figures}. That needs R-hat up to {R_HAT}, ESS from "
        f"{EFFECTIVE} and at most {DIVERGENT:.1%} divergences. Give more --draws or --warmup, a "
        "firmer prior, or hold a value with --set.",
    )


def of_approximation(method: str, settled: bool, effective_share: float) -> list[Verdict]:
    """Judge ``map`` or ``svi``: whether its search ``settled``, and its importance weights."""
    search = "The search for the mode" if method == "map" else "The variational fit"
    outcome = "converged" if settled else "did not converge: use --method nuts"
    good = effective_share >= KEPT
    intervals = "are a fair guide" if good else "cannot be trusted: use --method nuts"
    text = (
        "The draws come from a normal approximation. Importance weights would keep "
        f"{effective_share:.0%} of them, so its intervals {intervals}."
    )
    return [
        Verdict("convergence", settled, f"{search} {outcome}."),
        Verdict("approximation", good, text),
    ]
