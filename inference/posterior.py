"""The steps of a fit: find the modes, draw from the posterior, judge the draws, and make a `Fit`.

A *position* is a vector of all the unknowns on the unconstrained scale, and a `Target` is the
posterior density as a function of it. Sampling can take minutes, so a check that raises an error
afterwards becomes a failed verdict and the draws are kept.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxperc.inference.checks import convergence, predictive, verdicts
from jaxperc.inference.checks.amounts import Amounts
from jaxperc.inference.checks.causes import cause_relativities, identified
from jaxperc.inference.checks.convergence import Estimate
from jaxperc.inference.checks.relativities import relativities, unreported
from jaxperc.inference.checks.replicas import DRAWS, Fitted
from jaxperc.inference.data.factors import HAZARD
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.delay import BANDS
from jaxperc.inference.likelihood.evaluate import each_draw, evaluate
from jaxperc.inference.likelihood.preparation import prepare
from jaxperc.inference.sampling.methods import Drawn, Settings, by_normal, by_nuts
from jaxperc.inference.sampling.modes import Mode
from jaxperc.inference.sampling.nuts import Samples, compile_ahead
from jaxperc.inference.sampling.priors import Prior
from jaxperc.inference.sampling.search import first_target, search
from jaxperc.inference.sampling.target import Target, Values
from jaxperc.inference.saved.experience import experience
from jaxperc.inference.saved.result import Fit, Verdict
from jaxperc.inference.saved.storage import assemble_fit
from jaxperc.messages import Progress, brief
from jaxperc.model.causes import BY_CAUSE
from jaxperc.numerics.types import Host, Index

_HOPELESS = 1.5  # an R-hat that more draws will not mend
_FOR_INTERVALS = 400  # draws


def _dataset(values: Values, data: Observations) -> xr.Dataset:
    """Label arrays shaped (chains, draws, ...) with ArviZ's dimensions and coordinates."""
    chains, draws = next(iter(values.values())).shape[:2]
    coords: dict[str, Index] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    levels = {x.name: x.levels for x in data.factors} | {HAZARD: BANDS}
    variables = {}
    for name, value in values.items():
        axis = f"{name} level" if name in levels else "segment"
        axis = "cause" if name in BY_CAUSE else axis
        variables[name] = ("chain", "draw", axis)[: value.ndim], value
        if value.ndim > 2:
            others = [x.name for x in data.causes] if axis == "cause" else data.segments
            coords[axis] = np.array(levels.get(name, others), object)
    return xr.Dataset(variables, coords)


@contextlib.contextmanager
def _spared(topic: str, findings: list[Verdict]) -> Iterator[None]:
    """Turn an error inside the block into a failed verdict, which is added to ``findings``."""
    try:
        yield
    except Exception as error:
        text = f"It could not be run ({brief(error)}). The draws are kept without it."
        findings.append(Verdict(topic, False, text))


def _draw(
    data: Observations, priors: dict[str, Prior], settings: Settings, progress: Progress
) -> tuple[Drawn, list[Mode]]:
    target, starts = first_target(data, priors)
    if settings.method == "nuts":
        compile_ahead(target, starts.shape[1])
    target, modes = search(target, starts, progress)
    if settings.method != "nuts":
        return by_normal(target, modes[0], settings, progress), modes

    def enough(run: Samples) -> bool:
        with _spared("convergence", []):
            summary = convergence.summarise(_dataset(target.values(run.positions), data), True)
            hopeless = max(row.r_hat or np.inf for row in summary) > _HOPELESS
            return hopeless or convergence.of_chains(summary, run.stats["diverging"]).passed
        return True

    return by_nuts(target, modes, settings, progress, enough), modes


def _summary(
    drawn: Drawn, posterior: xr.Dataset, method: str
) -> tuple[list[Estimate], list[Verdict]]:
    """Make the table of estimates, and the verdicts on convergence that suit the method."""
    if drawn.normal is not None:
        mode, kept = drawn.normal
        centre = drawn.target.values(mode.position) if method == "map" else None
        summary = convergence.summarise(posterior, False, centre)
        return summary, convergence.of_approximation(method, mode.converged, kept)
    findings: list[Verdict] = []
    with _spared("convergence", findings):
        assert drawn.stats is not None
        summary = convergence.summarise(posterior, True)
        return summary, [convergence.of_chains(summary, drawn.stats["diverging"])]
    return convergence.summarise(posterior, False), findings


def _fitted(target: Target, positions: Host, count: int) -> Fitted:
    """Take ``count`` evenly spaced draws, with the claims that each expects of each policy."""
    data = target.data
    chosen = positions[np.linspace(0, len(positions) - 1, count).astype(int)]
    expected = np.asarray(target.beside(chosen).claim_rate)[:, target.prepared.cell] * data.exposure
    prepared = prepare(data, target.effort.finer())
    return Fitted(data, prepared, each_draw(target.parameters(chosen)), expected)


def _experience(target: Target, positions: Host) -> xr.Dataset:
    batches = np.array_split(positions, -(-len(positions) // DRAWS))
    claim_rates = (np.asarray(target.beside(batch).claim_rate) for batch in batches)
    return experience(target.data, target.prepared.cell, claim_rates)


def _pointwise(target: Target, positions: Host, like: xr.Dataset) -> xr.Dataset:
    draws = target.parameters(positions)
    logs = evaluate(target.data, target.effort.finer(), draws, target.least_octaves).logs
    holders = np.array(target.data.policy_ids, object)
    coords = {"chain": like["chain"], "draw": like["draw"], "policy_id": holders}
    shaped = logs.reshape(like.sizes["chain"], like.sizes["draw"], -1)
    return xr.Dataset({"claims": (tuple(coords), shaped)}, coords)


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

    at_modes = target.values(np.array([mode.position for mode in modes]))
    with _spared("modes", findings):
        findings.append(verdicts.rival_modes(at_modes, np.array([mode.log_mass for mode in modes])))
    with _spared("numerics", findings):
        findings.append(verdicts.numerics(drawn.accuracy))
    with _spared("priors", findings):
        findings += verdicts.decided(data, priors, values, at_modes)
    if data.factors:
        with _spared("factors", findings):
            findings.append(data.design.separation())
    if data.causes:
        findings.append(identified(data))
    if data.delayed:
        with _spared("maturity", findings):
            findings.append(verdicts.maturity(data.oldest_cover, values[HAZARD]))
    amounts = Amounts(*np.zeros((2, len(data.policies))))
    with _spared("predictive checks", findings):
        checks, amounts = predictive.predictive_checks(
            _fitted(target, positions, DRAWS), settings.seed
        )
        findings += predictive.judge(checks, "frailty" in priors)
        groups |= {"predictive_checks": predictive.as_dataset(checks)} if checks else {}

    rated: dict[str, object] = {"factors": data.factors, "as_of": data.as_of, "causes": data.causes}
    if data.factors or data.delayed or data.causes:
        with _spared("relativities", findings):
            fitted = _fitted(target, positions, _FOR_INTERVALS if data.delayed else DRAWS)
            of_causes = cause_relativities(fitted, values, amounts) if data.causes else ()
            rated["relativities"] = [*of_causes, *relativities(fitted, values, amounts)]
            rated["unreported"] = unreported(fitted) if data.delayed else None
    if "frailty" in priors:
        with _spared("each firm's own record", findings):
            groups["experience"] = _experience(target, positions)
    if settings.pointwise:
        with _spared("pointwise log-likelihood", findings):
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
    return assemble_fit(groups, records | rated)
