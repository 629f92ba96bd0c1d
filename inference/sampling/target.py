"""The model as a function of one unconstrained vector, and the search for its modes."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.density import EFFORTS, TOLERANCE, harder, likelihood, reference
from jaxperc.inference.likelihood.laws import Effort
from jaxperc.inference.sampling.hierarchy import draw_parameters, model
from jaxperc.inference.sampling.modes import Mode, Position, find_modes
from jaxperc.inference.sampling.priors import Prior
from jaxperc.messages import InputError, Progress
from jaxperc.model.domain import FITTED
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Floats, Host, Index, Scalar, Vector
from jaxperc.runtime.placement import lean_jit

Values = dict[str, Host]
_AT_ONCE = 500  # positions, so that one kernel serves any number
# A start's p with what it leaves of the amounts' mean to one device; and its q.
_START_P, _START_Q = ((0.03, 1.0), (0.2, 0.8), (0.5, 0.4), (0.9, 0.3)), (0.1, 0.6)
_START_VARIANCE = 0.6, 0.1, 6.0  # of a log cost: its least share of the amounts', and its range
_START_PRIOR = np.array([1e-3, 1 - 1e-3])  # the prior's quantiles between which a start lies
_NEARBY = 8  # points about the mode at which the likelihood is checked


class Target:
    """The model as a function of one unconstrained vector."""

    def __init__(self, data: Observations, priors: dict[str, Prior], effort: Effort) -> None:
        self.data, self.priors, self.effort = data, priors, effort
        self.likelihood = likelihood(data, effort)

        def sites() -> dict[str, Floats]:
            trace = handlers.trace(handlers.seed(draw_parameters, 0)).get_trace(data, priors)
            sampled = {name: site for name, site in trace.items() if site["type"] == "sample"}
            return {name: site["value"] for name, site in sampled.items()}

        self._zeros = jax.tree.map(lambda site: np.zeros(site.shape), jax.eval_shape(sites))
        self._unravel = ravel_pytree(self._zeros)[1]
        self.size = len(ravel_pytree(self._zeros)[0])
        self.potential = jax.jit(self._potential)  # so that it is traced only once
        self._both = lean_jit(jax.value_and_grad(self.potential), 1)
        constrained = functools.partial(constrain_fn, draw_parameters, (data, priors), {})
        self._values = jax.jit(jax.vmap(lambda z: constrained(self._unravel(z), True)))

    def _potential(self, position: Vector) -> Scalar:
        options = {"frailty": "frailty" in self.priors, "refinement": EFFORTS.index(self.effort)}
        return potential_energy(
            model, (self.data, self.priors), options, self._unravel(jnp.asarray(position))
        )

    def objective(self, position: Position) -> tuple[float, Position]:
        value, slope = (np.asarray(x) for x in self._both(position))
        finite = np.isfinite(value + slope.sum())
        return (float(value), slope) if finite else (np.inf, np.zeros_like(slope))

    def values(self, positions: Host) -> Values:
        """The named variables at positions along any leading axes."""
        flat = positions.reshape(-1, positions.shape[-1])
        padded = np.resize(flat, (-(-len(flat) // _AT_ONCE), _AT_ONCE, flat.shape[1]))
        found = jax.tree.map(lambda *x: np.concatenate(x)[: len(flat)], *map(self._values, padded))
        names = [n for n in dict.fromkeys([*FITTED, *sorted(found)]) if n in found and n[0] != "_"]
        return {n: found[n].reshape(positions.shape[:-1] + found[n].shape[1:]) for n in names}

    def starts(self) -> list[Position]:
        """A spread of p and q, each with the rate and costs that roughly explain the data."""
        data, fitted = self.data, self.likelihood
        claims, amounts = data.claims, data.amounts
        each = np.nan_to_num(claims.devices[claims.loss > 0], nan=1) if data.totals is None else 1
        logs = np.log(amounts / each) if len(amounts) > 1 else None
        rate = (max(len(amounts), len(claims.loss)) + 0.5) / max(fitted.exposure.sum(), TINY)
        starts = []
        for (p, shrink), q in itertools.product(_START_P, _START_Q):
            wanted = {"p": p, "q": q, "rate": rate}
            if logs is not None:
                variance = np.clip(
                    logs.var() * max(shrink, _START_VARIANCE[0]), *_START_VARIANCE[1:]
                )
                mean, spread = (
                    np.exp(logs.mean() + variance / 2) * shrink,
                    np.expm1(variance) ** 0.5,
                )
                wanted |= {"cost_mean": mean, "cost_cv": spread, "cost_sd": mean * spread}
            position = dict(self._zeros)
            for site in position:
                if (name := site.removesuffix("_centre")) in self.priors:
                    law = self.priors[name].scipy()
                    value = np.clip(wanted.get(name, law.median()), *law.ppf(_START_PRIOR))
                    low, high = law.support()
                    if low == -np.inf:
                        continue
                    bounded = np.isfinite(high)
                    position[site] = np.log((value - low) / (high - value if bounded else 1.0))
            starts.append(np.asarray(ravel_pytree(position)[0]))
        return starts


def parameters_of(data: Observations, values: Values, at: Index | slice = slice(None)) -> Values:
    names = dict.fromkeys((*FITTED, "frailty", *data.unknowns))
    return {name: values[name][at] for name in names if name in values}


def numerical_error(target: Target, draws: Values) -> tuple[float, int]:
    """How far the log-likelihood's error varies over some draws, and how many values are lost.

    An error that is the same for every draw would not change the posterior.
    """
    rough, lost = target.likelihood.pointwise(draws)
    difference = (reference(target.data, target.effort).pointwise(draws)[0] - rough).sum(1)
    return float(difference.std()), int(np.median(lost))


def search(target: Target, progress: Progress) -> tuple[Target, list[Mode]]:
    """The modes, under this target or the first harder one that is exact there."""
    effort = target.effort
    best: list[Position] = []
    cheaper: tuple[Target, list[Mode], int] | None = None
    while True:
        starts = best or target.starts()
        modes = find_modes(target.objective, starts, progress)
        if not modes:
            raise InputError(
                "These claims are impossible under the held values. Hold fewer of them."
            )
        offsets = np.random.default_rng(0).standard_normal((_NEARBY, len(starts[0]))) / 2
        nearby = modes[0].position + offsets @ modes[0].root.T
        error, lost = numerical_error(target, parameters_of(target.data, target.values(nearby)))
        if cheaper is not None and effort.series and lost >= cheaper[2] > 0:
            return cheaper[:2]  # the series did not help, and the verdict will say so
        cheaper = target, modes, lost
        following = harder(effort, lost > 0) if lost or not error <= TOLERANCE / 2 else None
        if following is None:
            return target, modes
        effort, best = following, [mode.position for mode in modes]
        target = Target(target.data, target.priors, effort)
