"""The steps of a fit: find the modes, draw from the posterior, judge the draws, and make a `Fit`.

A *position* is a vector of all the unknowns on the unconstrained scale, and a `Target` is the
posterior density as a function of it. Sampling can take minutes, so a check that raises an error
afterwards becomes a failed verdict and the draws are kept.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxperc.inference.checks import convergence, predictive, verdicts
from jaxperc.inference.checks.amounts import Amounts
from jaxperc.inference.checks.convergence import Estimate
from jaxperc.inference.checks.counts import year_table
from jaxperc.inference.checks.history import past
from jaxperc.inference.checks.relativities import (
    cause_relativities,
    identified,
    relativities,
    unreported,
)
from jaxperc.inference.checks.replicas import DRAWS, Fitted
from jaxperc.inference.data.factors import HAZARD, POWER
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.years import OF_CAUSES, SHARED
from jaxperc.inference.likelihood.delay import BANDS
from jaxperc.inference.likelihood.evaluate import each_draw, evaluate
from jaxperc.inference.likelihood.preparation import prepare
from jaxperc.inference.sampling.accuracy import thinned_to
from jaxperc.inference.sampling.methods import Drawn, Settings, by_normal, by_nuts
from jaxperc.inference.sampling.modes import Mode
from jaxperc.inference.sampling.nuts import Samples, compile_ahead
from jaxperc.inference.sampling.priors import Prior
from jaxperc.inference.sampling.search import first_target, search
from jaxperc.inference.sampling.target import Target, Values
from jaxperc.inference.saved.experience import experience
from jaxperc.inference.saved.result import Fit, Verdict, assemble_fit
from jaxperc.messages import Progress, brief
from jaxperc.model.causes import BY_CAUSE
from jaxperc.numerics.types import Host, Index

_HOPELESS = 1.5  # an R-hat so high that more draws will not bring it down
_FOR_PASSING = 24  # draws over which `LikelihoodTerms.passing` is averaged
_FOR_INTERVALS = 400  # draws from which the interval of the unreported claims is taken


def _dataset(values: Values, data: Observations) -> xr.Dataset:
    """Label arrays shaped (chains, draws, ...) with ArviZ's dimensions and coordinates."""
    chains, draws = next(iter(values.values())).shape[:2]
    coords: dict[str, Index] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    causes = {"cause": np.array([cause.name for cause in data.causes], object)}
    years = {"year": np.array(data.years)}
    levels = {factor.name: factor.levels for factor in data.factors} | {HAZARD: BANDS}
    axes = {name: {f"{name} level": np.array(x, object)} for name, x in levels.items()}
    axes |= dict.fromkeys(BY_CAUSE, causes) | {SHARED: years, OF_CAUSES: years | causes}
    variables = {}
    for name, value in values.items():
        # Any other vector is over the segments.
        own = axes.get(name, {"segment": np.array(data.segments, object)}) if value.ndim > 2 else {}
        variables[name] = ("chain", "draw", *own), value
        coords |= own
    return xr.Dataset(variables, coords)


@contextlib.contextmanager
def _error_as_verdict(topic: str, findings: list[Verdict]) -> Iterator[None]:
    """Turn an error inside the block into a failed verdict, which is added to ``findings``."""
    try:
        yield
    except Exception as error:
        text = f"It could not be run ({brief(error)}). The draws are kept without it."
        findings.append(Verdict(topic, False, text))


def _draw(
    data: Observations, priors: dict[str, Prior], settings: Settings, progress: Progress
) -> tuple[Drawn, list[Mode]]:
    """Find the posterior's modes, and draw from it by the chosen method."""
    target, starts = first_target(data, priors)
    if settings.method == "nuts":
        compile_ahead(target.model, starts.shape[1], settings.chains)
    target, modes = search(target, starts, progress)
    if settings.method != "nuts":
        return by_normal(target, modes[0], settings, progress), modes

    def enough(run: Samples) -> bool:
        """Whether the chains may stop: they have converged, never will, or cannot be judged."""
        with _error_as_verdict("convergence", []):
            posterior = _dataset(target.values(run.positions), data)
            summary = convergence.summarise(posterior, sampled=True)
            hopeless = max(row.r_hat or np.inf for row in summary) > _HOPELESS
            return hopeless or convergence.of_chains(summary, run.stats["diverging"]).passed
        return True

    return by_nuts(target, modes, settings, progress, enough), modes


def _summary(
    drawn: Drawn, posterior: xr.Dataset, method: str
) -> tuple[list[Estimate], list[Verdict]]:
    """Make the table of estimates, and the verdicts on convergence that suit the method."""
    if drawn.normal is not None:
        mode, effective_share = drawn.normal
        centre = drawn.target.values(mode.position) if method == "map" else None
        summary = convergence.summarise(posterior, sampled=False, centre=centre)
        return summary, convergence.of_approximation(method, mode.converged, effective_share)
    findings: list[Verdict] = []
    with _error_as_verdict("convergence", findings):
        assert drawn.stats is not None
        summary = convergence.summarise(posterior, sampled=True)
        return summary, [convergence.of_chains(summary, drawn.stats["diverging"])]
    return convergence.summarise(posterior, sampled=False), findings


def _fitted(target: Target, positions: Host, count: int) -> Fitted:
    """Take ``count`` evenly spaced draws, with the claims that each expects of each policy."""
    data = target.data
    chosen = positions[np.linspace(0, len(positions) - 1, count).astype(int)]
    claim_rate = np.asarray(target.by_products(chosen).claim_rate)  # shaped (draws, cells)
    expected = claim_rate[:, target.prepared.cell] * data.exposure
    prepared = prepare(data, target.effort.finer())
    return Fitted(data, prepared, each_draw(target.values(chosen)), expected)


def _experience(target: Target, positions: Host) -> xr.Dataset:
    """Each policyholder's claims, and how many each draw expects of it, for credibility."""
    batches = np.array_split(positions, math.ceil(len(positions) / DRAWS))
    claim_rates = (np.asarray(target.by_products(batch).claim_rate) for batch in batches)
    found = experience(target.data, target.prepared.cell, claim_rates)
    if POWER in target.hierarchy.priors and target.data.deductible.any():
        draws = target.parameters(thinned_to(positions, _FOR_PASSING))
        passing = evaluate(target.data, target.effort.finer(), draws, target.least_octaves).passing
        found["passing"] = "policy_id", np.exp(np.log(passing).mean(0))
    return found


def _pointwise(target: Target, positions: Host, like: xr.Dataset) -> xr.Dataset:
    """Each policyholder's exact log-likelihood, with the chains and draws of ``like``."""
    draws = target.parameters(positions)
    logs = evaluate(target.data, target.effort.finer(), draws, target.least_octaves).logs
    holders = np.array(target.data.policy_ids, object)
    coords = {"chain": like["chain"], "draw": like["draw"], "policy_id": holders}
    shaped = logs.reshape(like.sizes["chain"], like.sizes["draw"], -1)
    return xr.Dataset({"claims": (tuple(coords), shaped)}, coords)


def _judge_posterior(
    drawn: Drawn, modes: list[Mode], priors: dict[str, Prior], values: Values
) -> list[Verdict]:
    """Judge the modes, the numerics, and how well the data determine each part of the model."""
    data = drawn.target.data
    findings: list[Verdict] = []
    at_modes = drawn.target.values(np.array([mode.position for mode in modes]))
    with _error_as_verdict("modes", findings):
        log_masses = np.array([mode.log_mass for mode in modes])
        findings.append(verdicts.rival_modes(at_modes, log_masses))
    with _error_as_verdict("numerics", findings):
        findings.append(verdicts.numerics(drawn.accuracy))
    with _error_as_verdict("priors", findings):
        findings += verdicts.decided(data, priors, values, at_modes)
    if data.factors:
        with _error_as_verdict("factors", findings):
            findings.append(data.design.separation())
    if data.causes:
        findings.append(identified(data))
    if data.delayed:
        with _error_as_verdict("maturity", findings):
            findings.append(verdicts.maturity(data.oldest_cover, values[HAZARD]))
    return findings


def infer(
    data: Observations, priors: dict[str, Prior], settings: Settings, progress: Progress
) -> Fit:
    """Sample the posterior of ``data`` under ``priors``, and run every check that applies."""
    drawn, modes = _draw(data, priors, settings, progress)
    progress("Checking", 0, 1)
    target = drawn.target
    positions = np.concatenate(drawn.positions)
    by_chain = target.values(drawn.positions)
    values = {name: np.concatenate(x) for name, x in by_chain.items()}
    groups = {"posterior": _dataset(by_chain, data)}
    if drawn.stats is not None:
        groups["sample_stats"] = _dataset(drawn.stats, data)
    summary, findings = _summary(drawn, groups["posterior"], settings.method)

    findings += _judge_posterior(drawn, modes, priors, values)
    amounts = Amounts(*np.zeros((2, len(data.policies))))
    with _error_as_verdict("predictive checks", findings):
        fitted = _fitted(target, positions, DRAWS)
        checks, amounts = predictive.predictive_checks(fitted, settings.seed)
        findings += predictive.judge(checks, "frailty" in priors)
        if checks:
            groups |= predictive.as_groups(checks)

    rating: dict[str, object] = {"factors": data.factors, "as_of": data.as_of}
    rating |= {"causes": data.causes, "events": data.events}
    with _error_as_verdict("relativities", findings):
        fitted = _fitted(target, positions, _FOR_INTERVALS if data.delayed else DRAWS)
        of_causes = cause_relativities(fitted, values, amounts) if data.causes else ()
        rating["relativities"] = [*of_causes, *relativities(fitted, values, amounts)]
        rating["unreported"] = late = unreported(fitted) if data.delayed else None
        rating["years"] = [*year_table(fitted, values)] if data.years else []
        rating["past"] = past(fitted, late["expected"] if late else 0.0)
    if "frailty" in priors:
        with _error_as_verdict("each firm's own record", findings):
            groups["experience"] = _experience(target, positions)
    if settings.pointwise:
        with _error_as_verdict("pointwise log-likelihood", findings):
            groups["log_likelihood"] = _pointwise(target, positions, groups["posterior"])
    progress("Checking", 1, 1)
    records = {
        "priors": {name: str(prior) for name, prior in priors.items()},
        "held": data.held,
        "currency": data.currency,
        "seed": settings.seed,
        "method": settings.method,
        "precision": "float64",
        "data_digest": data.digest(),
        "summary": [row._asdict() for row in summary],
        "verdicts": findings,
    }
    return assemble_fit(groups, records | rating)
