"""Draw from the posterior with NumPyro's NUTS.

The chains move in a *frame*: linear coordinates in which the posterior is nearly a standard normal.
That does the work of a dense mass matrix. The first frame is the normal approximation at the best
mode, and the warm-up corrects it from the draws of all chains together.

On a CPU one compiled kernel serves every chain, a thread each, so a chain depends only on the seed
and not on how many cores there are. On an accelerator the chains run as one batch.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, UInt32
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from jaxperc.inference.sampling.modes import Mode, Position, Root
from jaxperc.inference.sampling.target import Model, Target, potential
from jaxperc.numerics.arrays import choose, part
from jaxperc.numerics.types import AnyArray, Floats, Host, Integers, Scalar, Vector
from jaxperc.runtime.devices import cores, default_device, float64, room
from jaxperc.runtime.executables import executable, on_one_core

_Steps = tuple[Floats, dict[str, Floats]]  # one chain's z and its statistics
_STRIDE = 20  # steps between two looks at the progress, and at Ctrl-C
_FIRST_STEP = 0.3  # in posterior sds
# Dual averaging's γ. At the usual 0.05 the step swings so widely that tuning costs twice as much.
_STEADINESS = 0.2
_TREE_DEPTH = 9
_TRIES = 3  # points about a mode, at the best of which a chain starts
_INDEPENDENT = 0.5  # the effective sample size of the warm-up, as a part of its draws
_PRIOR_DRAWS = 10  # the weight of the frame in use, in draws, when the warm-up corrects it
# ArviZ's name for each statistic, and NumPyro's.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "num_steps",
    "acceptance_rate": "accept_prob",
    "lp": "potential_energy",
}


class Frame(NamedTuple):
    """A position is ``centre`` + ``root`` z."""

    centre: Position
    root: Root


class Chain(NamedTuple):
    """One chain's state in the frame. ``gradient`` is that of the potential at ``z``."""

    z: Vector
    potential: Scalar
    gradient: Vector
    key: UInt32[AnyArray, " 2"]
    step_size: Scalar
    averaging: PyTree
    """The state of the step size's tuning."""


class Samples(NamedTuple):
    """Shaped (chains, steps, ...). The statistics have ArviZ's names."""

    positions: Host
    stats: dict[str, Host]


@on_one_core
def _stride(
    model: Model, frame: Frame, chain: Chain, steps: Integers, acceptance: Scalar
) -> tuple[Chain, _Steps]:
    """Up to `_STRIDE` steps. The step size is tuned to an ``acceptance``, unless that is NaN."""
    initialise, transition = hmc(lambda z: potential(model, frame.centre + frame.root @ z)[0])
    average = dual_averaging(gamma=_STEADINESS)[1]

    first = initialise(
        ParamInfo(chain.z, chain.potential, chain.gradient),
        num_warmup=0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=_TREE_DEPTH,
        rng_key=chain.key,
    )

    def step(chain: Chain) -> tuple[Chain, _Steps]:
        """Take one NUTS transition, and update the step size by dual averaging."""
        adaptation = first.adapt_state._replace(step_size=chain.step_size)
        place = {"z": chain.z, "potential_energy": chain.potential, "z_grad": chain.gradient}
        state = transition(first._replace(**place, adapt_state=adaptation, rng_key=chain.key))
        averaging = average(acceptance - state.accept_prob, chain.averaging)
        step_size, averaging = choose(
            jnp.isnan(acceptance),
            (chain.step_size, chain.averaging),
            (jnp.exp(averaging[0]), averaging),
        )
        moved = Chain(
            state.z, state.potential_energy, state.z_grad, state.rng_key, step_size, averaging
        )
        stats = {name: getattr(state, attribute) for name, attribute in _STATS.items()}
        return moved, (state.z, stats)

    def record(index: Integers, carried: tuple[Chain, _Steps]) -> tuple[Chain, _Steps]:
        chain, draw = step(carried[0])
        return chain, jax.tree.map(lambda rows, x: rows.at[index].set(x), carried[1], draw)

    kinds = {"diverging": bool, "n_steps": int}
    stats = {name: jnp.zeros(_STRIDE, kinds.get(name, float)) for name in _STATS}
    empty = jnp.zeros((_STRIDE, len(chain.z))), stats
    return jax.lax.fori_loop(0, steps, record, (chain, empty))


def _chain(z: Position, value: float, gradient: Position, key: Host, step_size: float) -> Chain:
    """Make a chain whose tuning starts afresh."""
    zero = np.zeros(())
    # The state of NumPyro's `dual_averaging`: the log step size, its running mean, the mean error
    # of the acceptance, the count of steps, and the value toward which the log step is shrunk.
    averaging = zero, np.log(step_size), zero, np.zeros((), int), np.log(step_size)
    return Chain(z, np.asarray(value), gradient, key, np.asarray(step_size), averaging)


def _batched_stride(
    model: Model, frame: Frame, chains: Chain, steps: Integers, acceptance: Scalar
) -> tuple[Chain, _Steps]:
    """`_stride` of chains along a first axis, with their steps along the first axis too."""
    each = jax.vmap(_stride, (None, None, 0, None, None), (0, 1))
    return each(model, frame, chains, steps, acceptance)


def _as_batch(chains: list[Chain]) -> Chain | None:
    """The chains along a first axis, if the device gains from that."""
    return jax.tree.map(lambda *x: np.stack(x), *chains) if room(default_device()) > 1 else None


def _kernel(model: Model, size: int, count: int) -> jax.stages.Compiled:
    """The stride, compiled for this model's shapes, ``size`` unknowns and ``count`` chains."""
    zeros = np.zeros(size)
    chain = _chain(zeros, 0.0, zeros, np.zeros(2, np.uint32), _FIRST_STEP)
    batch = _as_batch([chain] * count)
    frame = Frame(zeros, np.eye(size))
    arguments = model, frame, batch or chain, np.asarray(0), np.zeros(())
    return executable(_batched_stride if batch else _stride, (), arguments, default_device())


def compile_ahead(model: Model, size: int, count: int) -> None:
    """Compile the sampler while the modes are sought. An error recurs when it is needed."""
    device = default_device()
    pool = ThreadPoolExecutor(1)

    def work() -> None:
        with float64(device):
            _kernel(model, size, count)

    pool.submit(work)
    pool.shutdown(wait=False)


def _placed(target: Target, frame: Frame, position: Position, key: Host, step: float) -> Chain:
    """Make a chain that stands at a position, with this random key and step size."""
    value, gradient = target.objective(position)
    z = np.linalg.solve(frame.root, position - frame.centre)
    return _chain(z, value, frame.root.T @ gradient, key, step)


def first_chains(
    target: Target, modes: list[Mode], count: int, seed: int
) -> tuple[Frame, list[Chain]]:
    """Make the first frame, and start ``count`` chains near the modes, taking these in turn."""
    frame = Frame(modes[0].position, modes[0].root)
    chains = []
    for number in range(count):
        random = np.random.default_rng([seed, 1, number])
        mode = modes[number % len(modes)]
        tries = mode.position + random.standard_normal((_TRIES, len(mode.position))) @ mode.root.T
        position = min(tries, key=lambda position: target.objective(position)[0])
        if not np.isfinite(target.objective(position)[0]):
            position = mode.position
        key = random.integers(2**32, size=2, dtype=np.uint32)
        chains.append(_placed(target, frame, position, key, _FIRST_STEP))
    return frame, chains


def continued(target: Target, frame: Frame, chains: list[Chain], run: Samples) -> list[Chain]:
    """The chains where a run left them, under any target and frame, at their tuned step size."""
    return [
        _placed(target, frame, position, np.asarray(chain.key), np.exp(chain.averaging[1]))
        for chain, position in zip(chains, run.positions[:, -1], strict=True)
    ]


def corrected(frame: Frame, positions: Host) -> Frame:
    """Correct the frame toward the draws' own covariance, as far as they can tell the two apart.

    Each sample correlation of n independent draws has a variance of 1/n from noise alone. The
    correlations are shrunk toward 0 by the part of their sum of squares that this explains.
    """
    flat = positions.reshape(-1, len(frame.centre))
    z = np.linalg.solve(frame.root, (flat - frame.centre).T)
    size, count = z.shape
    independent = _INDEPENDENT * count
    z = z - z.mean(1, keepdims=True)
    # A weighted mean of the draws' covariance and the frame's own, which is the identity.
    weighted_sum = independent * (z @ z.T) / count + _PRIOR_DRAWS * np.eye(size)
    covariance = weighted_sum / (independent + _PRIOR_DRAWS)
    sd = np.sqrt(np.diag(covariance))
    correlations = covariance / np.outer(sd, sd) - np.eye(size)  # off the diagonal
    noise = size * (size - 1) / independent
    signal_share = 1 - noise / max(np.sum(correlations**2), noise, np.finfo(float).tiny)
    root = sd[:, None] * np.linalg.cholesky(np.eye(size) + signal_share * correlations)
    return Frame(frame.centre, frame.root @ root)


def run_chains(
    target: Target,
    frame: Frame,
    chains: list[Chain],
    steps: int,
    acceptance: float | None,
    advance: Callable[[int], None],
) -> tuple[list[Chain], Samples]:
    """Advance every chain by ``steps``, and return the chains with their draws.

    With an ``acceptance``, each tunes its step size toward that acceptance probability. ``advance``
    is called with the number of steps done, every few steps.
    """
    kernel = _kernel(target.model, len(frame.centre), len(chains))
    batch = _as_batch(chains)
    device = default_device()
    wanted = np.asarray(acceptance or np.nan)
    placed = jax.device_put(frame, device)
    stopped = threading.Event()

    def run(chain: Chain) -> tuple[Chain, _Steps]:
        """Advance one chain or the batch, a stride at a time, in a thread of the pool."""
        strides = []
        with float64(device):
            for done in range(0, steps, _STRIDE):
                if stopped.is_set():
                    break
                count = min(_STRIDE, steps - done)
                chain, stride = kernel(target.model, placed, chain, np.asarray(count), wanted)
                strides.append(part(jax.device_get(stride), slice(count)))
                advance(count * np.size(chain.step_size))
        return jax.device_get(chain), jax.tree.map(lambda *x: np.concatenate(x), *strides)

    with ThreadPoolExecutor(cores()) as pool:
        try:
            ends, runs = zip(*pool.map(run, [batch] if batch else chains), strict=True)
        finally:
            stopped.set()  # on Ctrl-C the threads end after their present stride
    if batch:
        ends = tuple(part(ends[0], at) for at in range(len(chains)))
        runs = tuple(part(runs[0], np.s_[:, at]) for at in range(len(chains)))
    z, stats = jax.tree.map(lambda *x: np.stack(x), *runs)
    # ArviZ's ``lp`` is the log density, which is minus the potential.
    return [*ends], Samples(frame.centre + z @ frame.root.T, stats | {"lp": -stats["lp"]})
