"""The steps of a fit: find the modes, check the likelihood there, draw, and judge."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy import sparse

from jaxperc.inference.checks import verdicts
from jaxperc.inference.checks.predictive import DRAWS, Check, judge, predictive_checks
from jaxperc.inference.checks.relativities import Amounts, relativities, unreported
from jaxperc.inference.checks.verdicts import Estimate
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.density import EFFORTS, TOLERANCE, Likelihood
from jaxperc.inference.sampling.modes import Mode
from jaxperc.inference.sampling.nuts import Chains, Run, Stepper, normal_draws, variational
from jaxperc.inference.sampling.priors import Prior
from jaxperc.inference.sampling.target import Target, Values, numerical_error, parameters_of, search
from jaxperc.inference.saved.result import Fit, Verdict
from jaxperc.inference.saved.storage import assemble_fit
from jaxperc.messages import Progress, brief
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Index

_BLOCK, _MOST = 500, 2000  # draws of a chain: between two looks at convergence, and in all
_RECORD_ERROR, _NO_CLAIMS = 1e-3, 1e-30  # of the claims expected of a firm; and their least
_HOPELESS = 1.5  # an R-hat that more draws will not mend


class _Drawn(NamedTuple):
    groups: dict[str, xr.Dataset]
    summary: list[Estimate]
    verdicts: list[Verdict]


class Settings(NamedTuple):
    method: str
    seed: int
    chains: int
    warmup: int
    draws: int | None
    pointwise: bool


def _dataset(values: Values, data: Observations) -> xr.Dataset:
    chains, draws = next(iter(values.values())).shape[:2]
    coords: dict[str, Index] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    levels, variables = {x.name: x.levels for x in data.factors}, {}
    for name, value in values.items():
        axis = f"{name} level" if name in levels else "segment"
        variables[name] = ("chain", "draw", axis)[: value.ndim], value
        if value.ndim > 2:
            coords[axis] = np.array(levels.get(name, data.segments), object)
    return xr.Dataset(variables, coords)


@contextlib.contextmanager
def _spared(topic: str, found: list[Verdict]) -> Iterator[None]:
    """A step after the sampling fails as a verdict, and does not take the draws with it."""
    try:
        yield
    except Exception as error:
        text = f"It could not be run ({brief(error)}). The draws are kept without it."
        found.append(Verdict(topic, False, text))


def _nuts(
    target: Target, stepper: Stepper, modes: list[Mode], settings: Settings, progress: Progress
) -> _Drawn:
    count, warmup = settings.chains, settings.warmup
    progress("Warming up", 0, count * warmup)
    chains = Chains(stepper, target.objective, modes, count, settings.seed)
    chains.run(warmup, lambda done: progress("Warming up", done, count * warmup))
    blocks: list[Run] = []
    steps = settings.draws or _BLOCK

    def advance(done: int) -> None:
        before = count * steps * len(blocks)
        progress("Sampling", before + done, before + count * steps)

    while True:
        blocks.append(chains.run(steps, advance))
        positions, stats = jax.tree.map(lambda *x: np.concatenate(x, 1), *blocks)
        posterior = _dataset(target.values(positions), target.data)
        summary, finished = verdicts.summarise(posterior, False, None), True
        found: list[Verdict] = []
        with _spared("convergence", found):
            summary = verdicts.summarise(posterior, True, None)
            found.append(verdicts.convergence(summary, stats["diverging"]))
            finished = found[0].passed or max(row.r_hat or np.inf for row in summary) > _HOPELESS
        if finished or settings.draws or positions.shape[1] >= _MOST:
            break
    names = {"num_steps": "n_steps", "accept_prob": "acceptance_rate"}
    stats["lp"] = -stats.pop("potential_energy")
    sample_stats = _dataset(
        {names.get(name, name): value for name, value in stats.items()}, target.data
    )
    return _Drawn({"posterior": posterior, "sample_stats": sample_stats}, summary, found)


def _quick(target: Target, mode: Mode, settings: Settings, progress: Progress) -> _Drawn:
    progress("Approximating", 0, 1)
    if settings.method == "svi":
        mode = variational(target.potential, mode, settings.seed)
    positions, kept = normal_draws(
        target.objective, mode, settings.chains * (settings.draws or _BLOCK), settings.seed
    )
    posterior = _dataset(target.values(positions[None]), target.data)
    centre = target.values(mode.position) if settings.method == "map" else None
    progress("Approximating", 1, 1)
    found = verdicts.approximation(settings.method, mode.converged, kept)
    return _Drawn({"posterior": posterior}, verdicts.summarise(posterior, False, centre), found)


def _rated_experience(fitted: Likelihood, history: sparse.csr_array, draws: Values) -> xr.Dataset:
    """Every firm has its own rates here. Their logs move from draw to draw in a few ways only."""
    count = len(next(iter(draws.values())))
    logs = np.empty((history.shape[0], count), np.float32)
    for at in np.array_split(np.arange(count), -(-count // DRAWS)):
        expected = history @ fitted.over_draws(part(draws, at)).cell_rate.T
        logs[:, at] = np.log(np.maximum(expected, _NO_CLAIMS))
    logs -= (centre := logs.mean(1, keepdims=True))
    patterns = np.linalg.eigh(logs.T @ logs)[1].T[::-1]
    for rank in 2 ** np.arange(2, count.bit_length() + 1):
        loading = logs @ patterns[:rank].T
        if np.abs(loading @ patterns[:rank] - logs).max() <= _RECORD_ERROR:
            break
    holders = np.arange(len(logs))
    variables = {
        "holder": (("entry",), holders),
        "cell": (("entry",), 0 * holders),
        "exposure": (("entry",), np.exp(centre[:, 0].astype(float))),
        "claims": (("policy_id",), np.bincount(fitted.holder, fitted.counts)),
        "cell_rate": (("sample", "cells"), np.ones((count, 1))),
        "loading": (("policy_id", "way"), loading),
        "pattern": (("way", "sample"), patterns[:rank]),
    }
    return xr.Dataset(variables, {"policy_id": np.array(fitted.data.policy_ids, object)})


def _experience(fitted: Likelihood, draws: Values) -> xr.Dataset:
    """Each policyholder's claims, and what is needed to say how many each draw expected of it."""
    history = fitted.history()
    if fitted.data.factors or fitted.data.delayed:
        return _rated_experience(fitted, history.tocsr(), draws)
    entries = {"holder": history.row, "cell": history.col, "exposure": history.data}
    variables = {name: (("entry",), values) for name, values in entries.items()} | {
        "claims": (("policy_id",), np.bincount(fitted.holder, fitted.counts)),
        "cell_rate": (("sample", "cells"), fitted.over_draws(draws).cell_rate),
    }
    return xr.Dataset(variables, {"policy_id": np.array(fitted.data.policy_ids, object)})


def _numerics(target: Target, draws: Values) -> Verdict:
    error, lost = numerical_error(target, draws)
    exact = error <= TOLERANCE and not lost
    text = f"A finer computation moves the log-likelihood by {error:.1g} from draw to draw."
    if not exact:
        text += f" {lost} claims or nodes lie beyond what it can resolve." * (lost > 0)
        text += " The fit is not exact: look for outliers, impossible held values or fixed costs."
    return Verdict("numerics", exact, text)


def _check_records(checks: list[Check]) -> xr.Dataset:
    return xr.Dataset(
        {
            "topic": ("check", np.array([check.topic for check in checks], object)),
            "statistic": ("check", np.array([check.statistic for check in checks], object)),
            "passed": ("check", [int(check.passed) for check in checks]),
            "observed": ("check", [np.mean(check.observed) for check in checks]),
            "replicas": (("check", "replica"), np.array([c.replicas for c in checks], float)),
        }
    )


def _pointwise(fitted: Likelihood, draws: Values, like: xr.Dataset) -> xr.Dataset:
    logs = fitted.pointwise(draws)[0].reshape(like.sizes["chain"], like.sizes["draw"], -1)
    holders = np.array(fitted.data.policy_ids, object)
    coords = {"chain": like["chain"], "draw": like["draw"], "policy_id": holders}
    return xr.Dataset({"claims": (tuple(coords), logs)}, coords)


def infer(
    data: Observations, priors: dict[str, Prior], settings: Settings, progress: Progress
) -> Fit:
    first = Target(data, priors, EFFORTS[0])
    stepper = (
        Stepper(first.potential, first.size, settings.warmup) if settings.method == "nuts" else None
    )
    target, modes = search(first, progress)
    if stepper is not None:
        if target is not first:
            stepper = Stepper(target.potential, target.size, settings.warmup)
        groups, summary, found = _nuts(target, stepper, modes, settings, progress)
    else:
        groups, summary, found = _quick(target, modes[0], settings, progress)
    progress("Checking", 0, 1)
    posterior = groups["posterior"]
    values = {
        str(name): v.values.reshape(-1, *v.shape[2:]) for name, v in posterior.data_vars.items()
    }
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    few = parameters_of(data, values, np.linspace(0, count - 1, DRAWS).astype(int))
    fitted = target.likelihood
    with _spared("modes", found):
        points = [target.values(mode.position) for mode in modes]
        found.append(verdicts.rival_modes(points, np.array([mode.log_mass for mode in modes])))
    with _spared("numerics", found):
        found.append(_numerics(target, {name: draws[::4] for name, draws in few.items()}))
    with _spared("priors", found):
        found += verdicts.decided(data, priors, values)
    rated: dict[str, object] = {"factors": data.factors, "as_of": data.as_of}
    amounts = Amounts(*np.zeros((2, len(data.policies))))
    if data.factors:
        with _spared("factors", found):
            found.append(data.design.separation())
    with _spared("predictive checks", found):
        checks, amounts = predictive_checks(
            fitted, few, fitted.over_draws(few).cell_rate, settings.seed
        )
        found += judge(checks)
        groups["predictive_checks"] = _check_records(checks)
    if data.factors or data.delayed:
        with _spared("relativities", found):
            rates = fitted.over_draws(few).cell_rate
            rated["relativities"] = list(relativities(fitted, values, rates, amounts))
            rated["unreported"] = unreported(fitted, few, rates) if data.delayed else None
    if "frailty" in priors:
        with _spared("each firm's own record", found):
            groups["experience"] = _experience(fitted, parameters_of(data, values))
    if settings.pointwise:
        with _spared("pointwise log-likelihood", found):
            groups["log_likelihood"] = _pointwise(fitted, parameters_of(data, values), posterior)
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
        "verdicts": found,
    }
    return assemble_fit(groups, records | rated)
