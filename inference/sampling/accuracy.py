"""Hold the sampler's interpolated likelihood against the exact one, and refine it until they agree.

An error that is the same at every draw would not change the posterior. So the measure is the sd,
over some draws, of the difference between the two log-likelihoods. The exact side inverts the
transforms afresh at each draw, with twice the terms and nodes, and so shares no approximation.

The remedies are tried from the cheapest: move the splines' box to the draws; sum the rarest claims
over their sizes; invert more finely; give the splines more nodes; and last, do without them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxperc.inference.likelihood.evaluate import EFFORTS, SERIES, evaluate
from jaxperc.inference.likelihood.laws import AttackValues
from jaxperc.inference.likelihood.splines import Box, coordinates, free_axes
from jaxperc.inference.likelihood.tables import Reach
from jaxperc.inference.sampling.target import Target, box_of
from jaxperc.numerics.types import Floats, Host

TOLERANCE = 0.05
"""In nats, for the whole data set: a twentieth of what moves a posterior by one sd."""
_CHECKED, _ENCLOSED = 24, 200  # draws at which the error is measured, and that place a box
_ROOM = 0.25  # of the draws' range on the logit or log scale, added at each end of a box
_LEAST_ROOM = 0.02
_WIDEST = AttackValues((-12, 12), (-12, 12), np.log((0.003, 3e3)), (-20, 20))  # on those scales
_WIDEST_REACH = 40.0  # nats
_LOOSE = 2.0  # times as wide as the draws need, at which a box is worth shrinking


class Accuracy(NamedTuple):
    error: float
    lost: int
    """How many claims are beyond the inversion at a typical draw."""

    def within(self, tolerance: float) -> bool:
        return self.error <= tolerance and not self.lost


def spaced(positions: Host, most: int) -> Host:
    """Evenly spaced ones, from any leading axes."""
    flat = positions.reshape(-1, positions.shape[-1])
    return flat[np.linspace(0, len(flat) - 1, min(most, len(flat))).astype(int)]


def widened(box: Box, room: float = _ROOM, least: float = _LEAST_ROOM) -> Box:
    """With more at each end: this part of its width, and this much besides."""

    def ends(low: Floats, high: Floats, widest: tuple[float, float]) -> Host:
        low, high = np.clip([low, high], widest[0] + least, widest[1] - least)
        more = room * (high - low) + least
        return np.clip([low - more, high + more], *widest)

    def reach(own: Floats) -> Host:
        return ends(own[0], own[1], np.median(own) + _WIDEST_REACH / 2 * np.array([-1, 1]))

    scales = [(special.logit, special.expit)] * 2 + [(np.log, np.exp)] * 2
    axes = zip(scales, box.low, box.high, _WIDEST, strict=True)
    wider = [back(ends(to(low), to(high), widest)) for (to, back), low, high, widest in axes]
    low, high = (AttackValues(*side) for side in np.transpose(wider))
    amounts, attacks = box.reach
    # The amounts' range is mostly the data's own, which needs no room in proportion.
    spare = np.array([-1, 1]) * (least + room)
    return Box(low, high, Reach(np.clip(amounts + spare, *reach(amounts)), reach(attacks)))


def needed_box(target: Target, positions: Host) -> Box:
    return box_of(target.prepared, target.parameters(spaced(positions, _ENCLOSED)))


def suits(target: Target, needed: Box) -> bool:
    """Whether the target's box holds what is needed, and is not much wider."""
    if not target.interpolates:
        return True
    free = free_axes(target.prepared.layout)
    (low, high), (least, most), (lowest, highest) = (
        np.array([coordinates(box.low), coordinates(box.high)])[:, free]
        for box in (target.box, widened(needed, 0, 0), widened(needed))
    )
    holds = (low <= least + 1e-9) & (most - 1e-9 <= high)
    if (grid := target.grid) is not None:
        reach = widened(needed, 0, 0).reach
        nodes = [(grid.log_amounts, reach.amounts), (grid.log_attacks, reach.attacks)]
        if any(len(x) and (ends[0] < x[0] or ends[1] > x[-1]) for x, ends in nodes):
            return False
    return bool(np.all(holds & (high - low <= _LOOSE * (highest - lowest))))


def _exact(target: Target, positions: Host, finer: bool) -> tuple[Host, int]:
    effort = target.effort.finer() if finer else target.effort
    logs, lost = evaluate(target.data, effort, target.parameters(positions), target.least_octaves)
    return logs.sum(1), int(np.median(lost))


def assess(target: Target, positions: Host) -> Accuracy:
    positions = spaced(positions, _CHECKED)
    exact, lost = _exact(target, positions, finer=True)
    error = np.std(exact - target.beside(positions).log_likelihood)
    return Accuracy(float(np.nan_to_num(error, nan=np.inf)), lost)


def _with_longer_series(target: Target, positions: Host, lost: int) -> Target | None:
    """If that leaves fewer claims lost."""
    for series in SERIES[SERIES.index(target.effort.series) + 1 :]:
        longer = dataclasses.replace(target, effort=target.effort._replace(series=series))
        if _exact(longer, positions[:1], finer=True)[1] < lost:
            return longer
    return None


def _finer(target: Target, positions: Host) -> Target | None:
    """Mend whichever is at fault, the tables or the splines through them."""
    same, finer = (_exact(target, positions, finer)[0] for finer in (False, True))
    level = EFFORTS.index(target.effort._replace(series=0))
    if not np.std(finer - same) <= TOLERANCE / 4:
        if level + 1 == len(EFFORTS):
            return None
        effort = EFFORTS[level + 1]._replace(series=target.effort.series)
        return dataclasses.replace(target, effort=effort)
    return dataclasses.replace(target, lattice=target.lattice + 1) if target.interpolates else None


def refined(target: Target, positions: Host, tolerance: float) -> tuple[Target, Accuracy]:
    """This target if it is within the tolerance at these draws, or else the best one found."""
    accuracy = assess(target, positions)
    if not accuracy.within(tolerance) and not suits(
        target, needed := needed_box(target, positions)
    ):
        target = target.within(widened(needed))
        accuracy = assess(target, positions)
    few = spaced(positions, _CHECKED)
    while not accuracy.within(tolerance):
        better = _with_longer_series(target, few, accuracy.lost) if accuracy.lost else None
        if better is None and accuracy.error > tolerance and not accuracy.lost:
            better = _finer(target, few)
        if better is None:
            break
        target, accuracy = better, assess(better, positions)
    return target, accuracy
