"""Run the posterior predictive checks, and put their results in words.

Each check compares a statistic of the data with the same statistic of *replicas*, which are data
sets simulated from the fit (see `replicas`). Checks are grouped by topic. A topic's verdict fails
if any of its checks does, and then says what to try.
"""

import numpy as np
import xarray as xr

from jaxperc.inference.checks.amounts import Amounts, claim_checks, total_checks
from jaxperc.inference.checks.counts import (
    count_checks,
    delay_checks,
    loss_date_checks,
    year_checks,
)
from jaxperc.inference.checks.relativities import share_checks
from jaxperc.inference.checks.replicas import REPLICAS, Check, Fitted
from jaxperc.inference.checks.spread import depth_checks, size_checks
from jaxperc.inference.saved.result import SIZE_BY_COUNT, Verdict

_KEPT = 100  # replicas whose values the file holds
_ADVICE = {
    "total loss": (
        "Premiums will be off: try the other cost_family, a segment column, or another tree."
    ),
    "largest claims": (
        "The tail, and so limits and capital, cannot be trusted: try the other cost_family or "
        "another tree."
    ),
    "amounts": (
        "The distribution of the amounts has the wrong shape: try the other cost_family, or a "
        "segment column."
    ),
    SIZE_BY_COUNT: (
        "Firms with many claims will be mispriced: try --frailty, under which a firm's record "
        "moves its costs, or add a factor of cost_mean that tells them apart."
    ),
    "years": (
        "The years differ more than the model allows, so next year's interval and tail are too "
        "narrow. Leave year_sd to be fitted, under a wider prior, or name a shared event's claims "
        "in an event column."
    ),
    "loss dates": (
        "If one event hit those firms, name it in an event column of the claims, and price such "
        "events with --events. If the date only stands for an unknown one, leave it blank."
    ),
    "sizes": "The tree does not spread attacks as recorded: check offspring and radius.",
    "depths": "Sources are not where the policies say: give them a source_depth distribution.",
    "delays": (
        "The unreported claims, and so the rate and its trend, cannot be trusted. If reporting "
        "has grown faster or slower, fit only the years since it changed."
    ),
}
_ON_A_CAUSE = (
    "Its sublimits will be mispriced. Check what the table of causes gives it, or leave that to "
    "be fitted."
)


def predictive_checks(fitted: Fitted, seed: int) -> tuple[list[Check], Amounts]:
    """Run every check that the data allow. Also return actual and expected amounts by policy."""
    random = np.random.default_rng([seed, 3])
    data = fitted.data
    checks = [] if data.severity_only else [*count_checks(fitted, random)]
    amounts = None
    if len(data.amounts):
        if data.totals is None:
            of_amounts, amounts = claim_checks(fitted, random)
        else:
            of_amounts, amounts = total_checks(fitted, data.totals, random)
        checks += of_amounts
    checks += [*size_checks(fitted, random), *depth_checks(fitted, random)]
    checks += [*share_checks(fitted, random), *delay_checks(fitted, random)]
    checks += [*year_checks(fitted, random), *loss_date_checks(fitted, random)]
    return checks, amounts or Amounts(*np.zeros((2, len(data.policies))))


def _advice_on_counts(failed: Check, frailty: bool) -> str:
    """Advise by the last failed check, which is the dispersion if that is among them."""
    if failed.too_low:
        return (
            "The counts vary less than the model allows, which no frailty would mend. Look for "
            "claim-free policies that are missing, or for a firm's claims merged into one."
        )
    if frailty:
        return "Firms differ in rate in a way that the frailty cannot follow: try a --factor."
    return "Firms differ in rate more than the model allows: try --frailty, or a segment column."


def judge(checks: list[Check], frailty: bool) -> list[Verdict]:
    """A verdict for each topic. ``frailty`` says whether the model has one."""
    verdicts = []
    for topic in dict.fromkeys(check.topic for check in checks):
        of_topic = [check for check in checks if check.topic == topic]
        failed = [check for check in of_topic if not check.passed]
        figures = "; ".join(map(str, failed or of_topic)) + " in 90% of replicas."
        text = f"The model reproduces the {topic}: {figures}{of_topic[0].remark}"
        if failed:
            advice = _ADVICE.get(topic, _ON_A_CAUSE)
            if topic == "counts":
                advice = _advice_on_counts(failed[-1], frailty)
            text = f"The model does not reproduce the {topic}: {figures}{failed[0].remark} {advice}"
        verdicts.append(Verdict(topic, not failed, text))
    return verdicts


def as_groups(checks: list[Check]) -> dict[str, xr.Dataset]:
    """The checks, and the values behind them, as groups of a fit's file."""
    observed = {}
    predicted = {}
    for name, values, replicas in (check.values for check in checks if check.values):
        order = np.argsort(values, kind="stable")  # so that no value can be traced to its policy
        dtype = np.float32 if values.dtype.kind == "f" else np.int32
        observed[name] = (f"{name}_rank",), values[order].astype(dtype)
        kept = replicas[None, :: REPLICAS // _KEPT, order]
        predicted[name] = ("chain", "draw", f"{name}_rank"), kept.astype(dtype)
    groups = {"observed_data": xr.Dataset(observed), "posterior_predictive": xr.Dataset(predicted)}
    groups = {
        name: group.assign_coords({x: np.arange(n, dtype=np.int32) for x, n in group.sizes.items()})
        for name, group in groups.items()
        if group
    }
    statistics = {
        "topic": ("check", np.array([check.topic for check in checks], object)),
        "statistic": ("check", np.array([check.statistic for check in checks], object)),
        "passed": ("check", [int(check.passed) for check in checks]),
        "observed": ("check", [np.mean(check.observed) for check in checks]),
        "replicas": (("check", "replica"), np.array([c.replicas for c in checks], float)),
    }
    return groups | {"predictive_checks": xr.Dataset(statistics)}
