"""The three methods of `fit`: from a posterior's modes to its draws.

`by_nuts` runs Markov chains, and `by_normal` serves both ``map`` and ``svi``. Each ends by
comparing its interpolated likelihood with the exact one at the draws. If they differ, the
likelihood is refined and the draws are made again, in up to four attempts.

The normal approximations draw positions as x = centre + root z, with z standard normal. ``map``
takes the centre and the root from the mode and its curvature, which is Laplace's approximation.
``svi`` starts there and maximises the evidence lower bound.

The approximation is judged by importance weights w, the posterior density over the normal one. For
n draws, (Σ w)² / (n Σ w²) is the effective share of them. It is 1 if the posterior is normal.
"""

import itertools
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import numpyro
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal

from jaxperc.inference.sampling import nuts
from jaxperc.inference.sampling.accuracy import TOLERANCE, Accuracy, assess, moved, refined
from jaxperc.inference.sampling.modes import RIVAL, Mode, Objective, find_modes
from jaxperc.inference.sampling.target import Model, Target, potential
from jaxperc.messages import Progress, silent
from jaxperc.numerics.types import Host, PerDraw

_SVI_STEPS = 2000
_SVI_SCALE = 0.7  # the first sds, as a part of those of the mode's own normal
_SVI_CLIP = 10.0  # the largest component of a gradient
_SVI_RATE = 0.02  # the first learning rate
_SVI_LAST_RATE = 0.01  # as a part of the first
_SVI_NOISE = 0.02  # nats for each unknown, by which a settled bound still wanders
_WEIGHED = 400  # draws that get an importance weight
_IMPLAUSIBLE = 5.0  # nats below the typical importance weight


def variational(model: Model, mode: Mode, seed: int) -> Mode:
    """The full-rank normal that maximises the evidence bound, started at the mode's own."""
    import optax  # which the other methods need not wait for

    size = len(mode.position)

    def whitened(model: Model) -> None:
        """The posterior as a NumPyro model of z, where a position is the mode's + root z."""
        flat = numpyro.distributions.Normal().expand([size]).to_event(1).mask(False)
        z = numpyro.sample("z", flat)
        with numpyro.handlers.block():  # the potential's own sites are not this model's
            energy = potential(model, mode.position + mode.root @ z)[0]
        numpyro.factor("posterior", -energy)

    at_mode = init_to_value(values={"z": np.zeros(size)})
    guide = AutoMultivariateNormal(whitened, init_loc_fn=at_mode, init_scale=_SVI_SCALE)
    rates = optax.cosine_decay_schedule(_SVI_RATE, _SVI_STEPS, _SVI_LAST_RATE)
    optimiser = optax.chain(optax.clip(_SVI_CLIP), optax.adam(rates))
    result = SVI(whitened, guide, optimiser, Trace_ELBO()).run(
        jax.random.key(seed), _SVI_STEPS, model, progress_bar=False, stable_update=True
    )
    normal = guide.get_posterior(result.params)
    losses = np.asarray(result.losses)
    # The fit has settled if the bound is about the same in the last two quarters of the run.
    earlier, later = np.split(losses[_SVI_STEPS // 2 :], 2)
    settled = abs(np.nanmedian(earlier) - np.nanmedian(later)) < 1 + _SVI_NOISE * size
    centre, root = (mode.root @ np.asarray(x) for x in (normal.loc, normal.scale_tril))
    return Mode(mode.position + centre, mode.value, root, bool(settled))


def normal_draws(
    objective: Objective, mode: Mode, count: int, seed: int
) -> tuple[PerDraw, PerDraw, float]:
    """Draw from the normal approximation ``mode``, and weigh the first draws against the posterior.

    That gives the positions; those of the weighed ones that the posterior finds plausible too; and
    the effective share of the draws.
    """
    z = np.random.default_rng([seed, 2]).standard_normal((count, len(mode.position)))
    positions = mode.position + z @ mode.root.T
    weighed = positions[:_WEIGHED]
    # log w = log posterior - log normal = z²/2 - U, apart from a constant.
    potentials = [objective(position)[0] for position in weighed]
    log_weights = (z[:_WEIGHED] ** 2).sum(1) / 2 - potentials
    weights = np.exp(log_weights - log_weights.max())
    typical = np.quantile(log_weights, 0.75, method="higher")
    plausible = weighed[log_weights >= typical - _IMPLAUSIBLE]
    effective_share = weights.sum() ** 2 / (weights @ weights) / len(weights)
    return positions, plausible, float(effective_share)


DIVERGENT = 0.005  # of the draws: too few to move a 5% point
BLOCK = 500  # draws of a chain before the first look at convergence
_MORE = 1 / 4  # of the draws so far, which are added before each later look
_MOST_DRAWS = 2000  # of a chain, unless the user asks for more
_PHASES = 3  # of the warm-up, between which the frame is corrected
_SETTLING = 0.2  # of the first phase, in which the chains have not yet forgotten their starts
_ATTEMPTS = 4
# The acceptance probabilities to which the step size is tuned. The later ones give shorter steps,
# for a posterior that bends so sharply that the chains diverge.
_ACCEPTANCES = 0.8, 0.95, 0.99
_RETUNING = 100  # steps in which the step size is tuned to one of the later ones


class Settings(NamedTuple):
    """The arguments of `fit` that say how to draw."""

    method: str
    seed: int
    chains: int
    warmup: int
    draws: int | None
    pointwise: bool


class Drawn(NamedTuple):
    """A method's draws, with the target that they were drawn from."""

    target: Target
    positions: Host
    """Shaped (chains, draws, unknowns)."""
    accuracy: Accuracy | Exception
    """The error of the interpolated likelihood, or why it could not be measured."""
    stats: dict[str, Host] | None = None
    """The sampler's statistics, if the method was NUTS."""
    normal: tuple[Mode, float] | None = None
    """A quick method's approximation, and the share of draws that importance weights would keep."""


def _counter(progress: Progress, stage: str, done: int, total: int) -> Callable[[int], None]:
    """Make a function through which several threads can report their steps to ``progress``."""
    lock = threading.Lock()

    def advance(more: int) -> None:
        nonlocal done
        with lock:
            done += more
            progress(stage, done, total)

    advance(0)
    return advance


def _checked(target: Target, positions: Host, last: bool) -> tuple[Target, Accuracy | Exception]:
    """Measure the accuracy at the draws, and return a better target if they must be made again.

    An error in the check is returned in place of the accuracy, so that the draws are kept.
    """
    try:
        accuracy = assess(target, positions)
        if last:
            return target, accuracy
        if accuracy.within(TOLERANCE):
            return moved(target, positions, shrink=False), accuracy
        return refined(moved(target, positions), positions, TOLERANCE / 2)[0], accuracy
    except Exception as error:
        return target, error


def _warm_up(
    target: Target, modes: list[Mode], settings: Settings, progress: Progress
) -> tuple[Target, nuts.Frame, list[nuts.Chain]]:
    """Tune the step size and the frame, in phases, and move the splines' box after each.

    The chains show how far the posterior reaches, which a mode's curvature may not.
    """
    frame, chains = nuts.first_chains(target, modes, settings.chains, settings.seed)
    advance = _counter(progress, "Warming up", 0, settings.chains * settings.warmup)
    phases = np.array_split(np.arange(settings.warmup), _PHASES)
    lengths = [len(steps) for steps in phases if len(steps)]
    visited = np.zeros((settings.chains, 0, len(frame.centre)))
    for phase, steps in enumerate(lengths, 1):
        chains, run = nuts.run_chains(target, frame, chains, steps, _ACCEPTANCES[0], advance)
        unsettled = int(_SETTLING * steps) if phase == 1 else 0
        visited = np.concatenate([visited, run.positions[:, unsettled:]], 1)
        if phase < len(lengths):
            frame = nuts.corrected(frame, visited)
        target = moved(target, visited, shrink=phase > 1)
        if phase == len(lengths) - 1:  # so that the last phase tunes on the refined likelihood
            target, _ = refined(target, visited, TOLERANCE / 2)
        chains = nuts.continued(target, frame, chains, run)
    return target, frame, chains


def _sample(
    target: Target,
    frame: nuts.Frame,
    chains: list[nuts.Chain],
    settings: Settings,
    progress: Progress,
    enough: Callable[[nuts.Samples], bool],
) -> tuple[list[nuts.Chain], nuts.Samples]:
    """With no set number of draws, the chains go on until those that they have are ``enough``."""
    steps = settings.draws or BLOCK
    blocks: list[nuts.Samples] = []
    done = 0
    while True:
        advance = _counter(progress, "Sampling", len(chains) * done, len(chains) * (done + steps))
        chains, block = nuts.run_chains(target, frame, chains, steps, None, advance)
        blocks.append(block)
        done += steps
        run = jax.tree.map(lambda *x: np.concatenate(x, 1), *blocks)
        if settings.draws or done >= _MOST_DRAWS or enough(run):
            return chains, run
        steps = min(int(round(_MORE * done, -2)), _MOST_DRAWS - done)


def by_nuts(
    target: Target,
    modes: list[Mode],
    settings: Settings,
    progress: Progress,
    converged: Callable[[nuts.Samples], bool],
) -> Drawn:
    """Warm up and sample. Chains that diverge start again where they are, with shorter steps."""
    target, frame, chains = _warm_up(target, modes, settings, progress)
    acceptances_left = [*_ACCEPTANCES[1:]]

    def diverged(run: nuts.Samples) -> bool:
        return bool(acceptances_left) and run.stats["diverging"].mean() > DIVERGENT

    def enough(run: nuts.Samples) -> bool:
        return diverged(run) or converged(run)

    for attempt in itertools.count(1):
        chains, run = _sample(target, frame, chains, settings, progress, enough)
        better, accuracy = _checked(target, run.positions, attempt == _ATTEMPTS)
        if attempt == _ATTEMPTS or (better is target and not diverged(run)):
            break
        target = better
        if diverged(run):
            frame = nuts.corrected(frame, run.positions)
            advance = _counter(progress, "Shortening the steps", 0, len(chains) * _RETUNING)
            chains = nuts.continued(target, frame, chains, run)
            acceptance = acceptances_left.pop(0)
            chains, run = nuts.run_chains(target, frame, chains, _RETUNING, acceptance, advance)
        chains = nuts.continued(target, frame, chains, run)
    return Drawn(target, run.positions, accuracy, stats=run.stats)


def by_normal(target: Target, mode: Mode, settings: Settings, progress: Progress) -> Drawn:
    """Draw from a normal approximation. The draws are returned as a single chain."""
    progress("Approximating", 0, 1)
    count, seed = settings.chains * (settings.draws or BLOCK), settings.seed
    for attempt in itertools.count(1):
        normal = variational(target.model, mode, seed) if settings.method == "svi" else mode
        positions, plausible, effective_share = normal_draws(target.objective, normal, count, seed)
        better, accuracy = _checked(target, plausible, attempt == _ATTEMPTS)
        if better is target:
            break
        target = better
        # The refined likelihood may have moved the mode a little.
        modes = find_modes(target.objective, mode.position[None], RIVAL, silent)
        mode = modes[0] if modes else mode
    progress("Approximating", 1, 1)
    return Drawn(target, positions[None], accuracy, normal=(normal, effective_share))
