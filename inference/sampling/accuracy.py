"""Compare the sampler's interpolated likelihood with the exact one, and refine it until they agree.

An error that is the same at every draw would not change the posterior. So the measure is

    error = sd over some draws of (exact log-likelihood - interpolated log-likelihood).

The exact side inverts the transforms afresh at each draw, with twice the terms and nodes, and so
shares no approximation. A claim is *lost* if it lies too far in a tail for that inversion.

The splines' *box*, the range of parameters that they cover, is first `moved` to the draws. Then the
remedies are, from the cheapest: reach further into the tails for lost claims; invert more finely;
give the splines more nodes; and last, do without them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxperc.inference.likelihood.evaluate import DEPTHS, EFFORTS, evaluate
from jaxperc.inference.likelihood.splines import ParameterBounds, coordinates, free_axes, walls
from jaxperc.inference.likelihood.tables import AttackValues, Reach, TableResolution
from jaxperc.inference.sampling.target import LATTICES, Target, box_of
from jaxperc.numerics.arrays import spaced
from jaxperc.numerics.types import Floats, Host

TOLERANCE = 0.05
"""In nats, for the whole data set: a twentieth of what moves a posterior by one sd."""
_CHECKED = 24  # draws at which the error is measured
_ENCLOSED = 200  # draws that a box is made to hold
_FOR_DEPTH = 5  # draws at which lost claims are counted again
# A box gets room at each end, on the logit or log scale: a part of its width, up to a limit, and a
# constant on top of that.
_ROOM = 0.25
_MOST_ROOM = 2.0
_LEAST_ROOM = 0.02
_WIDEST = (-16, 16), (-16, 16), (-6, 8), (-20, 20)  # p, q, the cv and the scale, on those scales
_WIDEST_REACH = 40.0  # of the log amounts, or of the log attacks
_SLACK = 0.2  # of a step beyond the box, where the splines still hold and the wall is 0.1 nats
_LOOSE = 2.0  # a box that is this many times as wide as the draws need is worth shrinking


class Accuracy(NamedTuple):
    """How well a target's likelihood agrees with the exact one. The ``error`` is in nats."""

    error: float
    lost: int
    """How many claims are beyond the inversion at a typical draw."""

    def within(self, tolerance: float) -> bool:
        return self.error <= tolerance and not self.lost


def thinned_to(positions: Host, most: int) -> Host:
    """Take up to ``most`` evenly spaced positions, after flattening any leading axes."""
    flat = positions.reshape(-1, positions.shape[-1])
    return flat[spaced(len(flat), most)]


def widened(
    box: ParameterBounds, room: float = _ROOM, least: float = _LEAST_ROOM
) -> ParameterBounds:
    """Widen a box at each end by ``room`` times its width plus ``least``, in logits or logs."""

    def ends(low: Floats, high: Floats, widest: tuple[float, float]) -> Host:
        low, high = np.clip([low, high], widest[0] + least, widest[1] - least)
        more = min(room * (high - low), _MOST_ROOM) + least
        return np.clip([low - more, high + more], *widest)

    def reach(span: Floats) -> Host:
        return ends(span[0], span[1], np.median(span) + _WIDEST_REACH / 2 * np.array([-1, 1]))

    logit_scale = special.logit, special.expit
    log_scale = np.log, np.exp
    scales = logit_scale, logit_scale, log_scale, log_scale  # of p, q, the cv and the scale
    axes = zip(scales, box.low, box.high, _WIDEST, strict=True)
    wider = [back(ends(to(low), to(high), widest)) for (to, back), low, high, widest in axes]
    low, high = (AttackValues(*side) for side in np.transpose(wider))
    amounts, attacks = box.reach
    # The amounts' range is mostly the data's own, which needs no room in proportion.
    spare = np.array([-1, 1]) * (least + room)
    amounts = np.clip(amounts + spare, *reach(amounts))
    return ParameterBounds(low, box.middle, high, Reach(amounts, reach(attacks)))


def _ends(target: Target, box: ParameterBounds) -> Host:
    """A box's ends in the splines' coordinates, shaped (2, fitted axes)."""
    ends = np.array([coordinates(end, target.box.middle) for end in (box.low, box.high)])
    return ends[:, free_axes(target.prepared.layout)]


def _holds(target: Target, needed: ParameterBounds) -> bool:
    """Whether the target's box and grid cover the ``needed`` ranges, to within a small margin."""
    needed = widened(needed, 0, 0)  # which cuts it to the widest box that is allowed
    grid = target.grid
    if grid is not None:
        for nodes, ends in zip((grid.log_amounts, grid.log_attacks), needed.reach, strict=True):
            if len(nodes) and (ends[0] < nodes[0] or ends[1] > nodes[-1]):
                return False
    low, high = walls(target.box)[:, free_axes(target.prepared.layout)]
    lowest, highest = _ends(target, needed)
    steps = np.ptp(_ends(target, target.box), axis=0) / (LATTICES[0][0] - 1)
    return bool(np.all((low - _SLACK * steps <= lowest) & (highest <= high + _SLACK * steps)))


def moved(target: Target, positions: Host, shrink: bool = True) -> Target:
    """Move the box to fit these draws. If it already fits them, return the same target."""
    if not target.interpolates:
        return target
    needed = box_of(target.prepared, target.parameters(thinned_to(positions, _ENCLOSED)))
    box = widened(needed)
    if _holds(target, needed):
        widths, wanted = (np.ptp(_ends(target, bounds), axis=0) for bounds in (target.box, box))
        too_wide = np.any(widths > _LOOSE * wanted)
        return target.within(box) if shrink and too_wide else target
    # Draws that press against the wall would have gone further without it. So a side that their
    # middle is near moves out by up to the box's own width, and not only as far as they went.
    inner = widened(target.box, -_ROOM, 0)
    leap = widened(target.box, 1.0)
    low = np.where(np.less(needed.middle, inner.low), np.minimum(leap.low, box.low), box.low)
    high = np.where(np.less(inner.high, needed.middle), np.maximum(leap.high, box.high), box.high)
    return target.within(box._replace(low=AttackValues(*low), high=AttackValues(*high)))


def _exact(target: Target, positions: Host, finer: bool) -> tuple[Host, int]:
    """The exact log-likelihood at each position, and the median number of lost claims."""
    effort = target.effort.finer() if finer else target.effort
    exact = evaluate(target.data, effort, target.parameters(positions), target.least_octaves)
    return exact.logs.sum(1), int(np.median(exact.lost))


def assess(target: Target, positions: Host) -> Accuracy:
    """Measure the target's error, and count its lost claims, at a few of these positions."""
    positions = thinned_to(positions, _CHECKED)
    exact, lost = _exact(target, positions, finer=True)
    error = np.std(exact - target.by_products(positions).log_likelihood)
    return Accuracy(float(np.nan_to_num(error, nan=np.inf)), lost)


def _deeper(target: Target, positions: Host, lost: int) -> Target | None:
    """Reach further into the tails, or return None if nothing helps.

    A longer period of inversion (``stretch``) is always accepted. A direct sum over cluster sizes
    (``series``) is accepted only if it loses fewer claims.
    """
    level = DEPTHS.index((target.effort.stretch, target.effort.series))
    for stretch, series in DEPTHS[level + 1 :]:
        effort = target.effort._replace(stretch=stretch, series=series)
        deeper = dataclasses.replace(target, effort=effort)
        if not series or _exact(deeper, positions, finer=True)[1] < lost:
            return deeper
    return None


def _finer(target: Target, positions: Host) -> Target | None:
    """Refine the tables if they are at fault, or else the splines. None if neither can be finer."""
    at_effort, _ = _exact(target, positions, finer=False)
    at_double, _ = _exact(target, positions, finer=True)
    level = EFFORTS.index(TableResolution(*target.effort[:3]))
    tables_suffice = np.std(at_double - at_effort) <= TOLERANCE / 4  # false for NaN too
    if not tables_suffice:
        if level + 1 == len(EFFORTS):
            return None
        effort = TableResolution(*EFFORTS[level + 1][:3], *target.effort[3:])
        return dataclasses.replace(target, effort=effort)
    return dataclasses.replace(target, lattice=target.lattice + 1) if target.interpolates else None


def refined(target: Target, positions: Host, tolerance: float) -> tuple[Target, Accuracy]:
    """This target if it is within the tolerance at these draws, or else the best one found."""
    accuracy = assess(target, positions)
    few = thinned_to(positions, _CHECKED)
    while not accuracy.within(tolerance):
        # Beyond the first lattice a step is costly, so it is taken only for an error that would
        # fail the verdict.
        allowed = TOLERANCE if target.lattice else tolerance
        better = None
        if accuracy.lost:
            better = _deeper(target, thinned_to(few, _FOR_DEPTH), accuracy.lost)
        elif accuracy.error > allowed:
            better = _finer(target, few)
        if better is None:
            break
        target = better
        accuracy = assess(better, positions)
    return target, accuracy
