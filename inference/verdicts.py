"""Verdicts in words on convergence, on rival modes, and on what decided each parameter."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats

from jaxperc.inference.observations import Observations
from jaxperc.inference.priors import Prior
from jaxperc.inference.result import Verdict
from jaxperc.messages import listing
from jaxperc.model.network import topology

R_HAT = 1.01
EFFECTIVE = 400
DIVERGENT = 0.005
KEPT = 0.3


_DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")


def diagnose(draws: np.ndarray) -> dict[str, float]:
    """Rank-normalised split R-hat and ESS (Vehtari et al. 2021) of draws shaped (chains, draws).

    ArviZ has them too, but importing it takes seconds, writes to the home folder and may warn.
    """

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = stats.rankdata(values).reshape(values.shape)
        return special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))  # Blom's offsets

    def effective(values: np.ndarray) -> float:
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
            "ess_tail": np.min([effective(split <= x) for x in np.quantile(draws, [0.05, 0.95])]),
        }


def summarise(
    posterior: xr.Dataset, sampled: bool, centre: dict[str, Any] | None
) -> list[dict[str, Any]]:
    """The table of estimates. ``centre`` replaces the means where a method has its own estimate."""
    rows = []
    for name, variable in posterior.data_vars.items():
        for at in np.ndindex(variable.shape[2:]):
            draws = variable.values[(..., *at)]
            label = f"{name}[{posterior['segment'].values[at[0]]}]" if at else str(name)
            low, high = np.quantile(draws, [0.05, 0.95])
            estimate = draws.mean() if centre is None else centre[str(name)][at]
            row = {"estimate": estimate, "sd": draws.std(), "low": low, "high": high}
            row |= diagnose(draws) if sampled else dict.fromkeys(_DIAGNOSTICS)
            rows.append(
                {
                    "parameter": label,
                    **{
                        k: float(v) if v is not None and np.isfinite(v) else None
                        for k, v in row.items()
                    },
                }
            )
    return rows


def convergence(summary: list[dict[str, Any]], diverging: np.ndarray) -> Verdict:
    r_hat = max(row["r_hat"] or np.inf for row in summary)
    effective = min(row["ess_bulk"] or 0.0 for row in summary)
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


def rival_modes(points: list[dict[str, Any]], masses: np.ndarray) -> Verdict:
    if len(points) == 1:
        return Verdict(
            "modes", True, "The search from many starts found no rival to the best mode."
        )
    shares = np.exp(masses - masses.max()) / np.exp(masses - masses.max()).sum()
    described = "; ".join(
        ", ".join(
            f"{name} {np.mean(point[name]):.3g}"
            for name in ("p", "q", "cost_mean")
            if name in point
        )
        + f" (about {share:.0%})"
        for point, share in zip(points, shares, strict=True)
    )
    return Verdict(
        "modes",
        False,
        f"Distinct modes compete: {described}. The draws may not weigh them rightly. A "
        "devices column or a firmer prior would settle it.",
    )


def _only_root_sources(data: Observations) -> bool:
    policies, claims = data._policies, data._claims
    deepest = np.where(
        np.isnan(policies.column("source_depth")),
        policies.column("radius"),
        policies.column("source_depth"),
    )
    for name, depth in (
        ("source_depth", lambda law: law.values.max()),
        ("network", lambda net: topology(net).depth[net.source_weight > 0].max()),
    ):
        deepest = np.where(policies.codes(name) >= 0, policies.coded[name].map(depth), deepest)
    recorded = np.where(np.isnan(claims.depth), deepest[claims.policy], claims.depth)
    return bool(not deepest.any() or (len(recorded) and not recorded.any()))


def _help(name: str, data: Observations) -> str:
    claims = data._claims
    if name in ("rate", "frailty"):
        return "More policy periods would help" + (
            ", as would claims below the deductible." if claims.net else "."
        )
    if data._totals is not None:
        return "A claims table with a devices column would help."
    lacking = [
        column
        for column, values in (("devices", claims.devices), ("source_depth", claims.depth))[
            : 1 + (name in ("p", "q"))
        ]
        if np.isnan(values).sum() * 2 >= len(values)
    ]
    return (
        f"A {listing(lacking).replace(', ', ' or ')} column on the claims would help."
        if lacking
        else "More claims would help."
    )


def decided(
    data: Observations, priors: dict[str, Prior], draws: dict[str, np.ndarray]
) -> list[Verdict]:
    """Compare each posterior's sd with its prior's, on the scale where the prior is uniform."""
    verdicts = []
    for key, prior in priors.items():
        if key.endswith("_spread"):
            continue
        name = "cost_sd" if key == "cost_cv" else key
        ratio = float(prior.scipy().cdf(draws.get(f"{key}_centre", draws[key])).std() * np.sqrt(12))
        width = f"its posterior is {min(ratio, 9.99):.0%} as wide as its prior"
        if name == "q" and _only_root_sources(data):
            text = (
                "q is the prior's alone: every source is at the root, so no attack crosses a "
                "link upward. Claims with a source_depth above 0 would help."
            )
            verdicts.append(Verdict(name, False, text))
        elif (
            name not in ("rate", "frailty")
            and not len(data._amounts)
            and not len(data._claims.loss)
        ):
            verdicts.append(
                Verdict(
                    name,
                    False,
                    f"{name} is the prior's alone: there are no claims. Give its value, or a "
                    "prior of your own.",
                )
            )
        elif ratio < 0.5:
            verdicts.append(Verdict(name, True, f"The data decided {name}: {width}."))
        elif ratio < 0.8:
            verdicts.append(
                Verdict(
                    name,
                    True,
                    f"The data and the prior both shaped {name}: {width}. {_help(name, data)}",
                )
            )
        else:
            verdicts.append(
                Verdict(
                    name,
                    False,
                    f"The prior, not the data, decided {name}: {width}. {_help(name, data)}",
                )
            )
    return verdicts
