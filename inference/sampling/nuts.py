"""Draw from the posterior with NumPyro's NUTS, or approximate it from a mode or by SVI."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from jaxperc.inference.sampling.modes import Mode, Objective
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Host, Integers, Matrix, PerDraw, Scalar, Vector
from jaxperc.runtime.devices import cores
from jaxperc.runtime.placement import lean_jit

Potential = Callable[[Vector], Scalar]
Frame = tuple[Host, Host]
"""A centre, and the square root of a covariance."""
_STRIDE = 10  # steps between two looks at the progress, and at Ctrl-C
_FIRST_STEP = 0.3  # in posterior sds
_ACCEPTANCE, _TREE_DEPTH = 0.9, 9  # cautious, since p and q often bend around each other
_DENSE = 12  # unknowns: more would need a longer warm-up to learn a full mass matrix
_SVI_STEPS, _SVI_SCALE = 2000, 0.7  # it starts a little inside the mode's own normal
_SVI_CLIP, _SVI_RATE, _SVI_LAST_RATE = 10.0, 0.02, 0.01  # the last is a share of the first
_SVI_NOISE = 0.02  # nats an unknown, by which a settled bound still wanders
_WEIGHED = 400  # draws
_STATS = ("diverging", "energy", "num_steps", "accept_prob", "potential_energy")


class Run(NamedTuple):
    """Shaped (chains, steps, ...)."""

    positions: Host
    stats: dict[str, Host]


class Stepper:
    """NUTS in any linear coordinates. It compiles in the background, while the modes are sought."""

    def __init__(self, potential: Potential, size: int, warmup: int) -> None:
        def whitened(centre: Vector, root: Matrix) -> Potential:
            return lambda z: potential(centre + root @ z)

        initialise, step = hmc(potential_fn_gen=whitened, algo="NUTS")

        def start(key: PRNGKeyArray, info: ParamInfo, frame: Frame) -> HMCState:
            state = initialise(
                info,
                warmup,
                step_size=_FIRST_STEP,
                dense_mass=size <= _DENSE,
                target_accept_prob=_ACCEPTANCE,
                max_tree_depth=_TREE_DEPTH,
                rng_key=key,
                model_args=frame,
            )
            return jax.tree.map(_strong, state)

        def stride(state: HMCState, steps: Integers, frame: Frame) -> tuple[HMCState, Run]:
            def move(state: HMCState) -> HMCState:
                return jax.tree.map(_strong, step(state, frame))

            def one(state: HMCState, at: Integers) -> tuple[HMCState, Run]:
                state = jax.lax.cond(at < steps, move, lambda same: same, state)
                return state, Run(state.z, {name: getattr(state, name) for name in _STATS})

            return jax.lax.scan(one, state, np.arange(_STRIDE))

        self.start, zeros = lean_jit(start, 0), np.zeros(size)
        frame = zeros, np.eye(size)
        state = self.start(jax.random.key(0), ParamInfo(zeros, np.float64(0), zeros), frame)
        # NumPyro's handlers are not safe in threads, so only the compiling goes to one.
        lowered, pool = lean_jit(stride, 1).lower(state, 0, frame), ThreadPoolExecutor(1)
        self.stride = pool.submit(lowered.compile)
        pool.shutdown(wait=False)


class Chains:
    """NUTS chains that can be continued. One compiled step serves all, a thread each.

    They move in the coordinates in which the best mode is a standard normal, so that the mass
    matrix starts nearly right. Each depends only on the seed, not on how many cores there are.
    """

    def __init__(
        self,
        stepper: Stepper,
        objective: Objective,
        modes: list[Mode],
        count: int,
        seed: int,
    ) -> None:
        self.centre, self.root = modes[0].position, modes[0].root
        random, self.states = np.random.default_rng([seed, 1]), []
        for chain in range(count):
            mode = modes[chain % len(modes)]
            tries = mode.position + random.standard_normal((3, len(self.centre))) @ mode.root.T
            position = min(tries, key=lambda position: objective(position)[0])
            value, slope = objective(position)
            whitened = np.linalg.solve(self.root, position - self.centre)
            info = ParamInfo(whitened, np.float64(value), self.root.T @ slope)
            key = jax.random.fold_in(jax.random.key(seed), chain)
            self.states.append(stepper.start(key, info, (self.centre, self.root)))
        self._stride = stepper.stride.result()

    def run(self, steps: int, advance: Callable[[int], None]) -> Run:
        done, stopped, frame = [0] * len(self.states), False, (self.centre, self.root)

        def chain(at: int) -> Run:
            found = []
            with jax.enable_x64(True):
                while done[at] < steps and not stopped:
                    count = min(_STRIDE, steps - done[at])
                    self.states[at], stride = self._stride(self.states[at], count, frame)
                    found.append(part(jax.device_get(stride), slice(count)))
                    done[at] += count
                    advance(sum(done))
            return jax.tree.map(lambda *x: np.concatenate(x), *found)

        with ThreadPoolExecutor(cores()) as pool:
            try:
                z, stats = jax.tree.map(lambda *x: np.stack(x), *pool.map(chain, range(len(done))))
            finally:
                stopped = True  # on Ctrl-C the threads end after their present stride
        return Run(self.centre + z @ self.root.T, stats)


def _strong(leaf: Array) -> Array:
    """Drop JAX's weak typing, so that every state has the type the step was compiled for."""
    dtype = jnp.asarray(leaf).dtype
    return leaf if jnp.issubdtype(dtype, jax.dtypes.prng_key) else jnp.asarray(leaf, dtype)


def variational(potential: Potential, mode: Mode, seed: int) -> Mode:
    """The full-rank normal that maximises the evidence bound, started at the mode's own."""
    size, steps = len(mode.position), _SVI_STEPS

    def whitened() -> None:
        z = numpyro.sample(
            "z", numpyro.distributions.Normal().expand([size]).to_event(1).mask(False)
        )
        with numpyro.handlers.block():  # the potential's own sites are not this model's
            energy = potential(mode.position + mode.root @ z)
        numpyro.factor("posterior", -energy)

    guide = AutoMultivariateNormal(
        whitened, init_loc_fn=init_to_value(values={"z": np.zeros(size)}), init_scale=_SVI_SCALE
    )
    rates = optax.cosine_decay_schedule(_SVI_RATE, steps, _SVI_LAST_RATE)
    optimiser = optax.chain(optax.clip(_SVI_CLIP), optax.adam(rates))
    result = SVI(whitened, guide, optimiser, Trace_ELBO()).run(
        jax.random.key(seed), steps, progress_bar=False, stable_update=True
    )
    normal, losses = guide.get_posterior(result.params), np.asarray(result.losses)
    earlier, later = np.split(losses[steps // 2 :], 2)
    settled = abs(np.nanmedian(earlier) - np.nanmedian(later)) < 1 + _SVI_NOISE * size
    centre, root = (mode.root @ np.asarray(x) for x in (normal.loc, normal.scale_tril))
    return Mode(mode.position + centre, mode.value, root, bool(settled))


def normal_draws(objective: Objective, mode: Mode, count: int, seed: int) -> tuple[PerDraw, float]:
    """Draws from a normal approximation, and the share that importance weights would keep."""
    z = np.random.default_rng([seed, 2]).standard_normal((count, len(mode.position)))
    positions = mode.position + z @ mode.root.T
    logs = (z[:_WEIGHED] ** 2).sum(1) / 2 - [objective(at)[0] for at in positions[:_WEIGHED]]
    weights = np.exp(logs - logs.max())
    return positions, float(weights.sum() ** 2 / (weights @ weights) / len(weights))
