"""Verdicts in words: on rival modes, the numerics, the delay, and what decided each parameter.

To see what decided a parameter, its draws are passed through its prior's distribution function.
Draws from the prior would then be uniform, with an sd of 1/√12. The posterior's *width* is its sd
on that scale over 1/√12. Below 0.5 the data decided the parameter, and from 0.8 the prior did.
"""

import numpy as np

from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.files.tables.claims_made import LONGEST_DAYS
from jaxperc.inference.data.factors import DELAY, POWER
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.delay import cumulative_hazard, in_bands
from jaxperc.inference.sampling.accuracy import TOLERANCE, Accuracy
from jaxperc.inference.sampling.priors import Prior
from jaxperc.inference.sampling.target import Values
from jaxperc.inference.saved.result import Verdict
from jaxperc.messages import listing, money
from jaxperc.numerics.types import Host, PerDraw
from jaxperc.pricing.request import INTERVAL

_UNSEEN = 0.05  # the most claims, as a part of all, whose delay may be longer than the data show
_BY_DATA = 0.5  # a width below which the data decided a parameter
_BY_PRIOR = 0.8  # and one from which the prior did


def numerics(accuracy: Accuracy | Exception) -> Verdict:
    """Judge whether the sampler's interpolated likelihood agreed with the exact one."""
    if isinstance(accuracy, Exception):
        raise accuracy
    error, lost = accuracy
    text = f"The exact log-likelihood differs from the sampler's by {error:.1g} from draw to draw."
    exact = accuracy.within(TOLERANCE)
    if not exact:
        if lost > 0:
            text += f" {lost} claims lie beyond what it can resolve."
        text += " The fit is not exact: look for outliers, impossible held values or fixed costs."
    return Verdict("numerics", exact, text)


def maturity(oldest: float, hazards: PerDraw) -> Verdict:
    """Judge whether the ``oldest`` cover, in days, is old enough to show the whole delay.

    A longer delay cannot have been seen, so its probability is only extrapolated.
    """
    if oldest >= LONGEST_DAYS:
        text = "Claims-made cover with no retroactive date shows delays of any length."
        return Verdict("maturity", True, text)
    time = in_bands(np.asarray(oldest))
    later = np.exp([-cumulative_hazard(hazard, time) for hazard in hazards])
    low, middle, high = np.quantile(later, [INTERVAL[0], 0.5, INTERVAL[1]])
    figures = (
        f"began {oldest:,.0f} days before the loss run, and {middle:.1%} of claims "
        f"({low:.1%} to {high:.1%}) would take longer than that"
    )
    if high <= _UNSEEN:
        return Verdict("maturity", True, f"The oldest cover shows the whole delay: it {figures}.")
    return Verdict(
        "maturity",
        False,
        f"The oldest cover is too young to show the whole delay: it {figures}. That part is "
        "extrapolated, and the rate and the unreported claims rest on it. Add older years, or "
        "give delay_median a firm prior.",
    )


def rival_modes(at_modes: Values, masses: Host) -> Verdict:
    """Fail if several modes compete. ``at_modes`` and the log ``masses`` have an entry for each."""
    if len(masses) == 1:
        text = "The search from many starts found no rival to the best mode."
        return Verdict("modes", True, text)
    shares = np.exp(masses - masses.max()) / np.exp(masses - masses.max()).sum()
    names = [name for name in ("p", "q", "cost_mean") if name in at_modes]
    described = "; ".join(
        listing(f"{name} {np.mean(at_modes[name][mode]):.3g}" for name in names)
        + f" (about {share:.0%})"
        for mode, share in enumerate(shares)
    )
    return Verdict(
        "modes",
        False,
        f"Distinct modes compete: {described}. The draws may not weigh them rightly. A "
        "devices column or a firmer prior would settle it.",
    )


def _only_root_sources(data: Observations) -> bool:
    """Whether every attack starts at the root, so that the data say nothing of q."""
    policies, claims = data.policies, data.claims
    if any(net and net.topology.links for net in policies.coded["network"].items):
        return False  # around a cycle, an attack from the root may climb too
    deepest = np.fmin(policies.column("source_depth"), policies.column("radius"))
    for name, depth in (
        ("source_depth", lambda depths: depths.values.max()),
        ("network", lambda net: net.topology.depth[net.source_weight > 0].max()),
    ):
        deepest = np.where(policies.codes(name) >= 0, policies.coded[name].map(depth), deepest)
    recorded = np.where(np.isnan(claims.depth), deepest[claims.policy], claims.depth)
    return bool(not deepest.any() or (len(recorded) and not recorded.any()))


def _help(name: str, data: Observations) -> str:
    """Say in a sentence which further data would help to decide this parameter."""
    claims = data.claims
    if name in ("rate", "frailty"):
        ending = ", as would claims below the deductible." if claims.net else "."
        return f"More policy periods would help{ending}"
    if data.totals is not None:
        return "A claims table with a devices column would help."
    columns = {"devices": claims.devices}
    if name in ("p", "q"):
        columns["source_depth"] = claims.depth
    # A column is lacking if it is blank for half of the claims or more.
    lacking = [column for column, x in columns.items() if np.isnan(x).sum() * 2 >= len(x)]
    wanted = f"A {' or '.join(lacking)} column on the claims" if lacking else "More claims"
    return f"{wanted} would help."


def _what_decided(data: Observations, key: str, prior: Prior, draws: Host, rivals: Host) -> Verdict:
    """Judge the parameter whose prior is called ``key``, by its draws and its rival modes."""
    name = "cost_sd" if key == "cost_cv" else key
    if name == "q" and _only_root_sources(data):
        text = (
            "q is the prior's alone: every source is at the root, so no attack crosses a link "
            "upward. Claims with a source_depth above 0 would help."
        )
        return Verdict(name, False, text)
    if name not in ("rate", "frailty") and not len(data.amounts) and not len(data.claims.loss):
        text = f"{name} is the prior's alone: there are no claims. Give its value, or a prior."
        return Verdict(name, False, text)

    sd = float(prior.scipy().cdf(draws).std())
    width = sd * 12**0.5
    passed = width < _BY_PRIOR
    if passed and np.ptp(prior.scipy().cdf(rivals)) > sd:
        text = (
            f"The data did not decide {name}: rival modes put {key} at "
            f"{listing(map(money, rivals))}. {_help(name, data)}"
        )
        return Verdict(name, False, text)
    comparison = f"its posterior is {min(width, 9.99):.0%} as wide as its prior"
    if width < _BY_DATA:
        return Verdict(name, True, f"The data decided {name}: {comparison}.")
    opening = "The data and the prior both shaped" if passed else "The prior, not the data, decided"
    return Verdict(name, passed, f"{opening} {name}: {comparison}. {_help(name, data)}")


def decided(
    data: Observations, priors: dict[str, Prior], draws: Values, at_modes: Values
) -> list[Verdict]:
    """Compare each posterior's sd with its prior's, on the scale where the prior is uniform.

    A parameter on which the rival modes differ is undecided, however narrow each of them is.
    Spreads, trends, rating factors, the year effects and the delay get no verdict of this kind.
    """
    verdicts = []
    for key, prior in priors.items():
        if key.endswith(("_spread", "_trend")) or ":" in key or key in (*DELAY, POWER, YEAR_SD):
            continue
        # With segments, the prior is that of their centre.
        drawn, rivals = (values.get(f"{key}_centre", values[key]) for values in (draws, at_modes))
        verdicts.append(_what_decided(data, key, prior, drawn, rivals))
    return verdicts
