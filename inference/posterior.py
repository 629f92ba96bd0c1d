"""The steps of a fit: find the modes, check the likelihood there, draw, and judge."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from jaxperc.inference import verdicts
from jaxperc.inference.hierarchy import draw_parameters, model
from jaxperc.inference.laws import Effort
from jaxperc.inference.likelihood import (
    EFFORTS,
    TOLERANCE,
    Likelihood,
    harder,
    likelihood,
    reference,
)
from jaxperc.inference.modes import Mode, find_modes
from jaxperc.inference.observations import Observations
from jaxperc.inference.predictive import DRAWS, Check, judge, predictive_checks
from jaxperc.inference.priors import Prior
from jaxperc.inference.result import Fit, Verdict
from jaxperc.inference.sampling import Chains, normal_draws, variational
from jaxperc.inference.storage import assemble_fit
from jaxperc.messages import InputError, Progress, brief
from jaxperc.model.domain import FITTED

_BLOCK = 500
_MOST = 2000


class Settings(NamedTuple):
    method: str
    seed: int
    chains: int
    warmup: int
    draws: int | None
    pointwise: bool


class Target:
    """The model as a function of one unconstrained vector."""

    def __init__(self, data: Observations, priors: dict[str, Prior], effort: Effort) -> None:
        self.data, self.priors, self.effort = data, priors, effort
        self.likelihood = likelihood(data, effort)

        def sites() -> Any:
            trace = handlers.trace(handlers.seed(draw_parameters, 0)).get_trace(data, priors)
            sampled = {name: site for name, site in trace.items() if site["type"] == "sample"}
            return {name: site["value"] for name, site in sampled.items()}

        self._zeros = jax.tree.map(lambda site: np.zeros(site.shape), jax.eval_shape(sites))
        self._unravel = ravel_pytree(self._zeros)[1]
        self._both = jax.jit(jax.value_and_grad(self.potential))
        self._values = jax.jit(
            jax.vmap(
                lambda z: constrain_fn(draw_parameters, (data, priors), {}, self._unravel(z), True)
            )
        )

    def potential(self, position: Any) -> Any:
        options = {"frailty": "frailty" in self.priors, "refinement": EFFORTS.index(self.effort)}
        return potential_energy(model, (self.data, self.priors), options, self._unravel(position))

    def objective(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = (np.asarray(x) for x in self._both(position))
        return (
            (float(value), slope)
            if np.isfinite(value + slope.sum())
            else (np.inf, np.zeros_like(slope))
        )

    def values(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """The named variables at positions along any leading axes."""
        flat = positions.reshape(-1, positions.shape[-1])
        padded = np.resize(flat, (-(-len(flat) // _BLOCK), _BLOCK, flat.shape[1]))
        found = jax.tree.map(lambda *x: np.concatenate(x)[: len(flat)], *map(self._values, padded))
        names = sorted(
            (n for n in found if n[0] != "_"),
            key=lambda n: (FITTED.index(n) if n in FITTED else len(FITTED), n),
        )
        return {
            name: found[name].reshape(positions.shape[:-1] + found[name].shape[1:])
            for name in names
        }

    def starts(self) -> list[np.ndarray]:
        """A spread of p and q, each with the rate and costs that roughly explain the data."""
        data, fitted = self.data, self.likelihood
        claims, amounts = data._claims, data._amounts
        each = (
            np.where(np.isnan(claims.devices), 1.0, claims.devices)[claims.loss > 0]
            if data._totals is None
            else 1.0
        )
        logs = np.log(amounts / each) if len(amounts) > 1 else None
        rate = (max(len(amounts), len(claims.loss)) + 0.5) / max(fitted.exposure.sum(), 1e-9)
        starts = []
        for (p, shrink), q in itertools.product(
            ((0.03, 1.0), (0.2, 0.8), (0.5, 0.4), (0.9, 0.3)), (0.1, 0.6)
        ):
            wanted = {"p": p, "q": q, "rate": rate}
            if logs is not None:
                variance = np.clip(logs.var() * max(shrink, 0.6), 0.1, 6.0)
                mean, spread = (
                    np.exp(logs.mean() + variance / 2) * shrink,
                    np.sqrt(np.expm1(variance)),
                )
                wanted |= {"cost_mean": mean, "cost_cv": spread, "cost_sd": mean * spread}
            position = dict(self._zeros)
            for site in position:
                if (name := site.removesuffix("_centre")) in self.priors:
                    law = self.priors[name].scipy()
                    value = np.clip(wanted.get(name, law.median()), *law.ppf([1e-3, 1 - 1e-3]))
                    low, high = law.support()
                    bounded = np.isfinite(high)
                    position[site] = np.log((value - low) / (high - value if bounded else 1.0))
            starts.append(np.asarray(ravel_pytree(position)[0]))
        return starts


def _parameters(values: dict[str, np.ndarray], at: Any = slice(None)) -> dict[str, np.ndarray]:
    return {name: values[name][at] for name in (*FITTED, "frailty") if name in values}


def _error(target: Target, draws: dict[str, np.ndarray]) -> tuple[float, int]:
    """How far the log-likelihood's error varies over some draws, and how many values are lost.

    An error that is the same for every draw would not change the posterior.
    """
    rough, lost = target.likelihood.pointwise(draws)
    difference = (reference(target.data, target.effort).pointwise(draws)[0] - rough).sum(1)
    return float(difference.std()), int(np.median(lost))


def _search(
    data: Observations, priors: dict[str, Prior], progress: Progress
) -> tuple[Target, list[Mode]]:
    effort = EFFORTS[0]
    best: list[np.ndarray] = []
    cheaper: tuple[Target, list[Mode], int] | None = None
    while True:
        target = Target(data, priors, effort)
        starts = best or target.starts()
        modes = find_modes(
            target.objective,
            starts,
            progress,
        )
        if not modes:
            raise InputError(
                "These claims are impossible under the held values. Hold fewer of them."
            )
        nearby = (
            modes[0].position
            + np.random.default_rng(0).standard_normal((8, len(starts[0]))) @ modes[0].root.T / 2
        )
        error, lost = _error(target, _parameters(target.values(nearby)))
        if cheaper is not None and effort.series and lost >= cheaper[2] > 0:
            return cheaper[:2]  # the series did not help, and the verdict will say so
        cheaper = target, modes, lost
        following = harder(effort, lost > 0) if lost or not error <= TOLERANCE / 2 else None
        if following is None:
            return target, modes
        effort, best = following, [mode.position for mode in modes]


def _dataset(values: dict[str, np.ndarray], segments: list[str]) -> xr.Dataset:
    chains, draws = next(iter(values.values())).shape[:2]
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    if any(value.ndim > 2 for value in values.values()):
        coords["segment"] = np.array(segments, object)
    return xr.Dataset(
        {name: (("chain", "draw", "segment")[: v.ndim], v) for name, v in values.items()}, coords
    )


@contextlib.contextmanager
def _spared(topic: str, found: list[Verdict]) -> Iterator[None]:
    """A step after the sampling fails as a verdict, and does not take the draws with it."""
    try:
        yield
    except Exception as error:
        text = f"It could not be run ({brief(error)}). The draws are kept without it."
        found.append(Verdict(topic, False, text))


def _nuts(
    target: Target, modes: list[Mode], settings: Settings, progress: Progress
) -> tuple[Any, ...]:
    count, warmup = settings.chains, settings.warmup
    progress("Warming up", 0, count * warmup)
    chains = Chains(target.potential, target.objective, modes, count, warmup, settings.seed)
    chains.run(warmup, lambda done: progress("Warming up", done, count * warmup))
    blocks: list[Any] = []
    steps = settings.draws or _BLOCK

    def advance(done: int) -> None:
        before = count * steps * len(blocks)
        progress("Sampling", before + done, before + count * steps)

    while True:
        blocks.append(chains.run(steps, advance))
        positions, stats = jax.tree.map(lambda *x: np.concatenate(x, 1), *blocks)
        posterior = _dataset(target.values(positions), target.data.segments)
        summary, finished = verdicts.summarise(posterior, False, None), True
        found: list[Verdict] = []
        with _spared("convergence", found):
            summary = verdicts.summarise(posterior, True, None)
            found.append(verdicts.convergence(summary, stats["diverging"]))
            finished = found[0].passed or max(row["r_hat"] or np.inf for row in summary) > 1.5
        if finished or settings.draws or positions.shape[1] >= _MOST:
            break
    names = {"num_steps": "n_steps", "accept_prob": "acceptance_rate"}
    stats["lp"] = -stats.pop("potential_energy")
    sample_stats = _dataset({names.get(name, name): value for name, value in stats.items()}, [])
    return {"posterior": posterior, "sample_stats": sample_stats}, summary, found


def _quick(target: Target, mode: Mode, settings: Settings, progress: Progress) -> tuple[Any, ...]:
    progress("Approximating", 0, 1)
    if settings.method == "svi":
        mode = variational(target.potential, mode, settings.seed)
    positions, kept = normal_draws(
        target.objective, mode, settings.chains * (settings.draws or _BLOCK), settings.seed
    )
    posterior = _dataset(target.values(positions[None]), target.data.segments)
    centre = target.values(mode.position) if settings.method == "map" else None
    progress("Approximating", 1, 1)
    return (
        {"posterior": posterior},
        verdicts.summarise(posterior, False, centre),
        verdicts.approximation(settings.method, mode.converged, kept),
    )


def _experience(fitted: Likelihood, draws: dict[str, np.ndarray]) -> xr.Dataset:
    """Each policyholder's claims, and what is needed to say how many each draw expected of it."""
    history = fitted.history()
    return xr.Dataset(
        {
            "claims": ("policy_id", np.bincount(fitted.holder, fitted.counts)),
            "holder": ("entry", history.row),
            "cell": ("entry", history.col),
            "exposure": ("entry", history.data),
            "cell_rate": (("sample", "cells"), fitted.over_draws(draws)[2]),
        },
        {"policy_id": np.array(fitted.data.policy_ids, object)},
    )


def _numerics(target: Target, draws: dict[str, np.ndarray]) -> Verdict:
    error, lost = _error(target, draws)
    exact = error <= TOLERANCE and not lost
    text = f"A finer computation moves the log-likelihood by {error:.1g} from draw to draw."
    if not exact:
        text += f" {lost} claims or nodes lie beyond what it can resolve." * (lost > 0)
        text += (
            " The fit is not exact: look for outliers, impossible held values or nearly fixed "
            "costs."
        )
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


def _pointwise(fitted: Likelihood, draws: dict[str, np.ndarray], like: xr.Dataset) -> xr.Dataset:
    logs = fitted.pointwise(draws)[0].reshape(like.sizes["chain"], like.sizes["draw"], -1)
    holders = np.array(fitted.data.policy_ids, object)
    coords = {"chain": like["chain"], "draw": like["draw"], "policy_id": holders}
    return xr.Dataset({"claims": (tuple(coords), logs)}, coords)


def infer(
    data: Observations, priors: dict[str, Prior], settings: Settings, progress: Progress
) -> Fit:
    target, modes = _search(data, priors, progress)
    if settings.method == "nuts":
        groups, summary, found = _nuts(target, modes, settings, progress)
    else:
        groups, summary, found = _quick(target, modes[0], settings, progress)
    progress("Checking", 0, 1)
    posterior = groups["posterior"]
    values = {name: v.values.reshape(-1, *v.shape[2:]) for name, v in posterior.data_vars.items()}
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    few = _parameters(values, np.linspace(0, count - 1, DRAWS).astype(int))
    fitted = target.likelihood
    with _spared("modes", found):
        points = [target.values(mode.position) for mode in modes]
        found.append(verdicts.rival_modes(points, np.array([mode.log_mass for mode in modes])))
    with _spared("numerics", found):
        found.append(_numerics(target, {name: draws[::4] for name, draws in few.items()}))
    with _spared("priors", found):
        found += verdicts.decided(data, priors, values)
    with _spared("predictive checks", found):
        checks = predictive_checks(fitted, few, fitted.over_draws(few)[2], settings.seed)
        found += judge(checks)
        groups["predictive_checks"] = _check_records(checks)
    if "frailty" in priors:
        with _spared("each firm's own record", found):
            groups["experience"] = _experience(fitted, _parameters(values))
    if settings.pointwise:
        with _spared("pointwise log-likelihood", found):
            groups["log_likelihood"] = _pointwise(fitted, _parameters(values), posterior)
    progress("Checking", 1, 1)
    records = {
        "priors": {name: str(prior) for name, prior in priors.items()},
        "held": data.held,
        "currency": data._currency,
        "seed": settings.seed,
        "method": settings.method,
        "precision": "float64",
        "data_digest": data._digest(),
        "summary": summary,
        "verdicts": found,
    }
    return assemble_fit(groups, records)
