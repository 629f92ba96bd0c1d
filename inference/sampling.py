"""Draw from the posterior with NumPyro's NUTS, or approximate it from a mode or by SVI."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from jaxperc.inference.modes import Mode, Objective
from jaxperc.model.placement import cores

_STRIDE = 10
_STATS = ("diverging", "energy", "num_steps", "accept_prob", "potential_energy")


class Chains:
    """NUTS chains that can be continued. One compiled step serves all, a thread each.

    They move in the coordinates in which the best mode is a standard normal, so that the mass
    matrix starts nearly right. Each depends only on the seed, not on how many cores there are.
    """

    def __init__(
        self,
        potential: Callable[[Any], Any],
        objective: Objective,
        modes: list[Mode],
        count: int,
        warmup: int,
        seed: int,
    ) -> None:
        self.centre, self.root = modes[0].position, modes[0].root
        initialise, step = hmc(lambda z: potential(self.centre + self.root @ z), algo="NUTS")
        random = np.random.default_rng([seed, 1])

        def start(key: Any, info: ParamInfo) -> Any:
            return initialise(
                info,
                warmup,
                step_size=0.3,
                dense_mass=len(self.centre) <= 12,
                target_accept_prob=0.9,
                max_tree_depth=9,
                rng_key=key,
            )

        self.states, start = [], jax.jit(start)
        for chain in range(count):
            mode = modes[chain % len(modes)]
            tries = mode.position + random.standard_normal((3, len(self.centre))) @ mode.root.T
            position = min(tries, key=lambda position: objective(position)[0])
            value, slope = objective(position)
            info = ParamInfo(
                np.linalg.solve(self.root, position - self.centre),
                np.float64(value),
                self.root.T @ slope,
            )
            state = start(jax.random.fold_in(jax.random.key(seed), chain), info)
            self.states.append(jax.tree.map(_strong, state))

        def stride(state: Any, steps: Any) -> Any:
            def one(state: Any, at: Any) -> Any:
                state = jax.lax.cond(
                    at < steps, lambda s: jax.tree.map(_strong, step(s)), lambda s: s, state
                )
                return state, (state.z, {name: getattr(state, name) for name in _STATS})

            return jax.lax.scan(one, state, np.arange(_STRIDE))

        self._stride = jax.jit(stride).lower(self.states[0], 0).compile()

    def run(
        self, steps: int, advance: Callable[[int], None]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Positions and sampler statistics, shaped (chains, steps, ...)."""
        done, stopped = [0] * len(self.states), False

        def chain(at: int) -> Any:
            found = []
            with jax.enable_x64(True):
                while done[at] < steps and not stopped:
                    count = min(_STRIDE, steps - done[at])
                    self.states[at], part = self._stride(self.states[at], count)
                    found.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], part))
                    done[at] += count
                    advance(sum(done))
            return jax.tree.map(lambda *x: np.concatenate(x), *found)

        with ThreadPoolExecutor(cores()) as pool:
            try:
                z, stats = jax.tree.map(lambda *x: np.stack(x), *pool.map(chain, range(len(done))))
            finally:
                stopped = True  # on Ctrl-C the threads end after their present stride
        return self.centre + z @ self.root.T, stats


def _strong(leaf: Any) -> Any:
    """Drop JAX's weak typing, so that every state has the type the step was compiled for."""
    return (
        leaf
        if jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)
        else jnp.asarray(leaf, jnp.asarray(leaf).dtype)
    )


def variational(potential: Callable[[Any], Any], mode: Mode, seed: int) -> Mode:
    """The full-rank normal that maximises the evidence bound, started at the mode's own."""
    size, steps = len(mode.position), 2000

    def whitened() -> None:
        z = numpyro.sample(
            "z", numpyro.distributions.Normal().expand([size]).to_event(1).mask(False)
        )
        with numpyro.handlers.block():  # the potential's own sites are not this model's
            energy = potential(mode.position + mode.root @ z)
        numpyro.factor("posterior", -energy)

    guide = AutoMultivariateNormal(
        whitened, init_loc_fn=init_to_value(values={"z": np.zeros(size)}), init_scale=0.7
    )
    optimiser = optax.chain(
        optax.clip(10.0), optax.adam(optax.cosine_decay_schedule(0.02, steps, 0.01))
    )
    result = SVI(whitened, guide, optimiser, Trace_ELBO()).run(
        jax.random.key(seed), steps, progress_bar=False, stable_update=True
    )
    normal, losses = guide.get_posterior(result.params), np.asarray(result.losses)
    earlier, later = np.split(losses[steps // 2 :], 2)
    settled = abs(np.nanmedian(earlier) - np.nanmedian(later)) < 1 + 0.02 * size
    return Mode(
        mode.position + mode.root @ np.asarray(normal.loc),
        mode.value,
        mode.root @ np.asarray(normal.scale_tril),
        bool(settled),
    )


def normal_draws(
    objective: Objective, mode: Mode, count: int, seed: int
) -> tuple[np.ndarray, float]:
    """Draws from a normal approximation, and the share that importance weights would keep."""
    z = np.random.default_rng([seed, 2]).standard_normal((count, len(mode.position)))
    positions = mode.position + z @ mode.root.T
    logs = np.array(
        [(one @ one) / 2 - objective(at)[0] for one, at in zip(z[:400], positions, strict=False)]
    )
    weights = np.exp(logs - logs.max())
    return positions, float(weights.sum() ** 2 / (weights @ weights) / len(weights))
