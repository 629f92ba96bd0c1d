"""Choose a fit's starting points, and search for its modes while the splines' box closes on them.

The *box* is the range of p, q and the costs within which splines interpolate the likelihood (see
`likelihood.splines`). The first box spans all likely values, so its splines are rough. The modes
found on them say where to put a smaller box, and the search is repeated there until the box stays
put and the splines agree with the exact likelihood.
"""

import dataclasses
import itertools
import math

import numpy as np

from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood import delay
from jaxperc.inference.likelihood.evaluate import EFFORTS
from jaxperc.inference.likelihood.preparation import prepare
from jaxperc.inference.sampling.accuracy import TOLERANCE, moved, refined, widened
from jaxperc.inference.sampling.hierarchy import Hierarchy, build_hierarchy, sites
from jaxperc.inference.sampling.modes import RIVAL, Mode, find_modes, rivals
from jaxperc.inference.sampling.priors import Prior
from jaxperc.inference.sampling.target import Target, box_of, parameters_of, variables_at
from jaxperc.messages import InputError, Progress, silent
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Host

# Each starting p, with the part of a mean amount that one device then costs.
_START_P = (0.03, 1.0), (0.2, 0.8), (0.5, 0.4), (0.9, 0.3)
_START_Q = 0.1, 0.6
_LEAST_VARIANCE_SHARE = 0.6  # of the log amounts' variance, that a start gives to the log cost
_START_VARIANCE = 0.1, 6.0  # the range of that variance of the log cost
_START_PRIOR = np.array([1e-3, 1 - 1e-3])  # the prior's quantiles between which a start lies
_FIRST_ROOM = 1.5  # about the starts, on the logit and log scales
_LARGE_CLUSTER = 4.0  # by which the log of a device's cost may lie further below the log amounts
_ROUGH = 0.01  # nats a claim, by which the first splines may misjudge a mode
_FEW_TREES = 2  # for which the first splines can afford the second lattice
_MOVES = 10  # of the box, at most
_UNCHECKED = 2  # moves that may be made before the accuracy is first checked
_AROUND = 100  # points about each mode, which place the box
_SPREAD = 1.2  # their sd, as a multiple of the mode's
_NEARBY = 0.5  # the same for the check of accuracy, which is made where the posterior surely is


def _rough_values(data: Observations, device_share: float) -> dict[str, float]:
    """A rate and costs that roughly explain the data, if a device costs this share of a claim."""
    claims, amounts = data.claims, data.amounts
    count = max(len(amounts), len(claims.loss))
    values = {"rate": (count + 0.5) / max(data.exposure.sum(), TINY)}
    if len(amounts) <= 1:
        return values
    devices = np.nan_to_num(claims.devices[claims.loss > 0], nan=1) if data.totals is None else 1
    logs = np.log(amounts / devices)
    # The mean and the cv are those of a lognormal cost whose log has this variance.
    variance = np.clip(logs.var() * max(device_share, _LEAST_VARIANCE_SHARE), *_START_VARIANCE)
    mean = np.exp(logs.mean() + variance / 2) * device_share
    cv = np.expm1(variance) ** 0.5
    return values | {"cost_mean": mean, "cost_cv": cv, "cost_sd": mean * cv}


def _unconstrained(prior: Prior, wanted: float | None) -> float:
    """Put a starting value, or else the prior's median, on the unconstrained scale."""
    low, high = prior.support
    if low == -np.inf:
        return float(prior.quantile(0.5))
    start = prior.quantile(0.5) if wanted is None else wanted
    value = np.clip(start, *prior.quantile(_START_PRIOR))
    if np.isfinite(high):
        return np.log((value - low) / (high - value))
    return np.log(value - low)


def _starts(data: Observations, priors: dict[str, Prior], hierarchy: Hierarchy) -> Host:
    """Positions with various p and q, with every effect at 0 and an exponential delay."""
    starts = []
    for (p, device_share), q in itertools.product(_START_P, _START_Q):
        wanted = _rough_values(data, device_share) | {"p": p, "q": q}
        position = []
        for site, shape in sites(hierarchy).items():
            name = site.removesuffix("_centre").removeprefix("_")
            if name in priors and not shape:
                position.append(_unconstrained(priors[name], wanted.get(name)))
            elif site == "_first_hazard":
                position.append(-np.log(np.nanmean(data.claims.delay) + delay.EDGES[1]))
            else:
                position += [0.0] * math.prod(shape)
        starts.append(position)
    return np.unique(starts, axis=0)


def first_target(data: Observations, priors: dict[str, Prior]) -> tuple[Target, Host]:
    """The posterior on a wide box, and the positions from which to search it."""
    hierarchy = build_hierarchy(data, priors)
    starts = _starts(data, priors, hierarchy)
    prepared = prepare(data, EFFORTS[0])
    layout = prepared.layout
    box = box_of(prepared, parameters_of(data, variables_at(hierarchy, starts)))
    box = widened(box, 0, _FIRST_ROOM)
    amounts = box.reach.amounts + np.array([0, _LARGE_CLUSTER])
    box = box._replace(reach=box.reach._replace(amounts=amounts))
    cheap = len(layout.group) <= _FEW_TREES and not any(x.shared.network for x in layout.groups)
    return Target(data, hierarchy, box, EFFORTS[0], lattice=int(cheap)), starts


def _about(modes: list[Mode], spread: float) -> Host:
    """Draw points from each mode's normal approximation, with its sds multiplied by ``spread``."""
    normal = np.random.default_rng(0).standard_normal((_AROUND, len(modes[0].position)))
    return np.concatenate([mode.position + spread * normal @ mode.root.T for mode in modes])


def search(target: Target, starts: Host, progress: Progress) -> tuple[Target, list[Mode]]:
    """The modes that compete, best first, and a target that is accurate about them."""
    within = RIVAL + _ROUGH * len(target.data.amounts)
    modes = find_modes(target.objective, starts, within, progress)
    for move in range(_MOVES):
        if not modes:
            break
        # At first the box is moved before the accuracy is checked. But a box that keeps moving may
        # be chasing the splines' own error, so later the check comes first.
        check_first = move >= _UNCHECKED
        better = target
        if not check_first:
            better = moved(target, _about(modes, _SPREAD))
            if move == 0 and better is not target:
                # Once it has left the wide first box, it starts again from the coarsest lattice.
                better = dataclasses.replace(better, lattice=0)
        if better is target:
            better, _ = refined(target, _about(rivals(modes), _NEARBY), TOLERANCE / 2)
        if better is target and check_first:
            better = moved(target, _about(modes, _SPREAD))
        if better is target:
            break
        starts = np.array([mode.position for mode in modes])
        target = better
        modes = find_modes(better.objective, starts, RIVAL, silent)
    if not modes:
        raise InputError("These claims are impossible under the held values. Hold fewer of them.")
    return target, rivals(modes)
