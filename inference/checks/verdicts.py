"""Verdicts in words on convergence, on rival modes, and on what decided each parameter."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats

from jaxperc.inference.data.factors import DELAY
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.sampling.priors import Prior
from jaxperc.inference.sampling.target import Values
from jaxperc.inference.saved.result import Verdict
from jaxperc.messages import listing
from jaxperc.numerics.types import Host
from jaxperc.pricing.request import INTERVAL

R_HAT, EFFECTIVE = 1.01, 400  # as Vehtari et al. (2021) advise
DIVERGENT = 0.005  # of the draws: too few to move a 5% point
KEPT = 0.3  # of a normal approximation's draws, by importance weights
_BY_DATA, _BY_PRIOR = 0.5, 0.8  # the posterior's width over the prior's


def diagnose(draws: Host) -> dict[str, float]:
    """Rank-normalised split R-hat and ESS (Vehtari et al. 2021) of draws shaped (chains, draws).

    ArviZ has them too, but importing it takes seconds, writes to the home folder and may warn.
    """

    def scores(values: Host) -> Host:
        ranks = stats.rankdata(values).reshape(values.shape)
        return special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))  # Blom's offsets

    def effective(values: Host) -> float:
        most = values.size * np.log10(values.size)  # Stan's bound, for antithetic chains
        found = float(effective_sample_size(values.astype(float)))
        return most if found < 0 else np.minimum(found, most)

    half = draws.shape[1] // 2
    split = np.vstack([draws[:, :half], draws[:, -half:]])
    bulk, folded = scores(split), scores(np.abs(split - np.median(split)))
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "r_hat": np.max([gelman_rubin(bulk), gelman_rubin(folded)]),
            "ess_bulk": effective(bulk),
            "ess_tail": np.min([effective(split <= x) for x in np.quantile(draws, INTERVAL)]),
        }


class Estimate(NamedTuple):
    parameter: str
    estimate: float | None
    sd: float | None
    low: float | None
    high: float | None
    r_hat: float | None = None
    ess_bulk: float | None = None
    ess_tail: float | None = None


def summarise(posterior: xr.Dataset, sampled: bool, centre: Values | None) -> list[Estimate]:
    """The table of estimates. ``centre`` replaces the means where a method has its own estimate."""
    rows = []
    for name, variable in posterior.data_vars.items():
        for at in np.ndindex(variable.shape[2:]):
            draws = variable.values[(..., *at)]
            label = f"{name}[{posterior[variable.dims[2]].values[at[0]]}]" if at else str(name)
            estimate = draws.mean() if centre is None else centre[str(name)][at]
            figures = [estimate, draws.std(), *np.quantile(draws, INTERVAL)]
            figures += diagnose(draws).values() if sampled else []
            rows.append(Estimate(label, *(float(x) if np.isfinite(x) else None for x in figures)))
    return rows


def convergence(summary: list[Estimate], diverging: Host) -> Verdict:
    r_hat = max(row.r_hat or np.inf for row in summary)
    effective = min(row.ess_bulk or 0.0 for row in summary)
    figures = (
        f"largest R-hat {r_hat:.4f}, smallest ESS {effective:.0f}, {diverging.sum()} divergences "
        f"in {diverging.size:,} draws"
    )
    if r_hat <= R_HAT and effective >= EFFECTIVE and diverging.mean() <= DIVERGENT:
        return Verdict("convergence", True, f"The chains converged: {figures}.")
    return Verdict(
        "convergence",
        False,
        f"The chains did not converge: {figures}. That needs R-hat up to {R_HAT}, ESS from "
        f"{EFFECTIVE} and at most {DIVERGENT:.1%} divergences. Give more --draws or --warmup, a "
        "firmer prior, or hold a value with --set.",
    )


def approximation(method: str, settled: bool, kept: float) -> list[Verdict]:
    search = "The search for the mode" if method == "map" else "The variational fit"
    good = kept >= KEPT
    return [
        Verdict(
            "convergence",
            settled,
            f"{search} {'converged' if settled else 'did not converge: use --method nuts'}.",
        ),
        Verdict(
            "approximation",
            good,
            (
                "The draws come from a normal approximation. Importance weights would keep "
                f"{kept:.0%} of them, so its "
            )
            + (
                "intervals are a fair guide."
                if good
                else "intervals cannot be trusted: use --method nuts."
            ),
        ),
    ]


def rival_modes(points: list[Values], masses: Host) -> Verdict:
    if len(points) == 1:
        return Verdict(
            "modes", True, "The search from many starts found no rival to the best mode."
        )
    shares = np.exp(masses - masses.max()) / np.exp(masses - masses.max()).sum()
    names = [name for name in ("p", "q", "cost_mean") if name in points[0]]
    described = "; ".join(
        listing(f"{name} {np.mean(point[name]):.3g}" for name in names) + f" (about {share:.0%})"
        for point, share in zip(points, shares, strict=True)
    )
    return Verdict(
        "modes",
        False,
        f"Distinct modes compete: {described}. The draws may not weigh them rightly. A "
        "devices column or a firmer prior would settle it.",
    )


def _only_root_sources(data: Observations) -> bool:
    policies, claims = data.policies, data.claims
    if any(net and net.topology.links for net in policies.coded["network"].items):
        return False  # around a cycle, an attack from the root may climb too
    deepest = np.fmin(policies.column("source_depth"), policies.column("radius"))
    for name, depth in (
        ("source_depth", lambda law: law.values.max()),
        ("network", lambda net: net.topology.depth[net.source_weight > 0].max()),
    ):
        deepest = np.where(policies.codes(name) >= 0, policies.coded[name].map(depth), deepest)
    recorded = np.where(np.isnan(claims.depth), deepest[claims.policy], claims.depth)
    return bool(not deepest.any() or (len(recorded) and not recorded.any()))


def _help(name: str, data: Observations) -> str:
    claims = data.claims
    if name in ("rate", "frailty"):
        return "More policy periods would help" + (
            ", as would claims below the deductible." if claims.net else "."
        )
    if data.totals is not None:
        return "A claims table with a devices column would help."
    columns = {"devices": claims.devices} | ({"source_depth": claims.depth} if name in "pq" else {})
    lacking = [column for column, x in columns.items() if np.isnan(x).sum() * 2 >= len(x)]
    wanted = f"A {' or '.join(lacking)} column on the claims" if lacking else "More claims"
    return f"{wanted} would help."


def decided(data: Observations, priors: dict[str, Prior], draws: Values) -> list[Verdict]:
    """Compare each posterior's sd with its prior's, on the scale where the prior is uniform."""
    verdicts = []
    for key, prior in priors.items():
        if key.endswith(("_spread", "_trend")) or ":" in key or key in DELAY:
            continue
        name = "cost_sd" if key == "cost_cv" else key
        ratio = float(prior.scipy().cdf(draws.get(f"{key}_centre", draws[key])).std() * np.sqrt(12))
        width = f"its posterior is {min(ratio, 9.99):.0%} as wide as its prior"
        passed = ratio < _BY_PRIOR
        if name == "q" and _only_root_sources(data):
            passed = False
            text = "q is the prior's alone: every source is at the root, so no attack crosses a "
            text += "link upward. Claims with a source_depth above 0 would help."
        elif name not in ("rate", "frailty") and not len(data.amounts) + len(data.claims.loss):
            passed = False
            text = f"{name} is the prior's alone: there are no claims. Give its value, or a prior."
        elif ratio < _BY_DATA:
            text = f"The data decided {name}: {width}."
        else:
            who = ("The prior, not the data, decided", "The data and the prior both shaped")[passed]
            text = f"{who} {name}: {width}. {_help(name, data)}"
        verdicts.append(Verdict(name, passed, text))
    return verdicts
