"""Fit the Chebyshev series of `jaxperc.engine.powers` to the values that a book takes.

The survival function is found by inversion at the nodes of a grid over the `AXES`, and at amounts
evenly spaced in log x. Least squares takes the amounts to the powers, and a cosine transform takes
the nodes to the polynomials. An axis along which nothing moves has one node, so one quote costs one
distribution. This is planning, and runs on the host.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from jaxperc.engine.attacks import Attacks, Kinds, attacked, attacks, shape_at
from jaxperc.engine.powers import TILT, Powers, basis, turned
from jaxperc.engine.resolution import Resolution
from jaxperc.loss.attack import device_gap
from jaxperc.model.cost import is_narrow
from jaxperc.model.generating import cluster_gap
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, with_filled_network
from jaxperc.numerics.arrays import distinct_rows, members, part, spaced
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import contour
from jaxperc.numerics.types import Floats, Host, Index
from jaxperc.pricing.rating import Coefficients, Rating
from jaxperc.runtime.executables import call
from jaxperc.runtime.placement import in_threads

_HALF = 12  # of the terms of Euler's inversion, which then has about eight digits
_STRETCH = 1.3  # the period of the Fourier series over its range, so that the ends need not meet
_RIDGE = {"float32": 1e-7, "float64": 1e-9}  # keeps the fit from large coefficients that cancel
_AMOUNTS = 2.5  # for each power
_SCANNED = np.arange(-14.0, 26.0, 0.75)  # the log amounts among which the reach is sought
_HAIR = 1e-4  # the half width of a span that is there only for a derivative
_PROBES = 32  # draws under which every row is looked at
_PATCH_COST = 20  # of fitting one more series, in nodes
_SLACK = np.array([0.15, _HAIR, 0.2, 0.2, 0.15, _HAIR])  # for parameters that JAX may move


class Patch(NamedTuple):
    """Rows that share one series."""

    rows: Index
    spans: Host
    """The least and greatest coordinates, shaped (kinds, axes, 2)."""
    spread: float
    """The most by which one row's log cost differs between draws."""


def _by_kind(found: Attacks) -> Host:
    """The coordinates and the log cost, shaped (axes + 1, rows, kinds, draws)."""
    return np.stack(np.broadcast_arrays(*found.coordinates, np.log(found.scale * found.factor)))


def survey(rating: Rating, fit: Coefficients, kinds: Kinds, rows: Index) -> Patch:
    """The spans of some rows. All draws are tried on the rows that are extreme under a few."""
    count = fit.effects.shape[1]
    probes = part(fit, (..., spaced(count, _PROBES)))
    extreme = []
    for some in np.array_split(rows, len(rows) // 4096 + 1):
        values = _by_kind(attacks(part(rating, some), probes, kinds))
        values[-1] -= values[-1].mean(-1, keepdims=True)
        values = values.round(9)  # so that rounding does not make a different row extreme each time
        extreme += [some[values.argmin(1)].ravel(), some[values.argmax(1)].ravel()]
    ends = []
    spread = 0.0
    for row in np.unique(np.concatenate(extreme)):
        *shape, cost = _by_kind(attacks(part(rating, [row]), fit, kinds))[:, 0]
        ends += [np.min(shape, -1).T, np.max(shape, -1).T]
        spread = max(spread, np.ptp(cost, axis=-1).max())
    return Patch(rows, np.stack([np.min(ends, 0), np.max(ends, 0)], -1), spread)


def alike(rating: Rating, fit: Coefficients, kinds: Kinds, first: int) -> tuple[Index, Index]:
    """Group rows that agree under every draw, along the axes from ``first`` and in each factor."""
    probes = part(fit, (..., spaced(fit.effects.shape[1], 3)))
    found = attacks(rating, probes, kinds)
    values = np.stack(np.broadcast_arrays(*found.coordinates[first:], found.factor)).round(9) + 0.0
    return distinct_rows(values.swapaxes(0, 1).reshape(values.shape[1], -1))


def widened(spans: Host, slopes: bool, slack: bool) -> Host:
    """Spans with room for a derivative along every axis, or for values that JAX may move."""
    room = _SLACK if slack else _HAIR * slopes
    wider = spans + np.multiply.outer(room, [-1, 1])
    wider[:, 2:4] = wider[:, 2:4].clip(0, 1)
    if not spans[:, 5].any():  # the mean cost is the unit, but on a network with costs of its own
        wider[:, 5] = 0
    wider[:, 0] = wider[:, 0].clip(0)
    return wider


def _counts(spans: Host, tree: Risk, resolution: Resolution) -> tuple[int, ...]:
    """One kind's nodes along each axis. On a random tree the series in q ends at the radius."""
    most = np.array(resolution.nodes)
    if tree.network is None:
        most[3] = min(most[3], max(tree.radius + 1, 2))
    width = np.ptp(spans, axis=-1)
    counts = np.where(width < 1e-9, 1, np.where(width < 3 * _HAIR, 2, most))
    if tree.network is not None:
        counts[:2] = 1
    return tuple(counts.tolist())


def _survival(plan: Plan, risk: Risk, amounts: Floats) -> Floats:
    """P(X > x) by the Euler inversion of Abate and Whitt: an alternating series, whose last partial
    sums are averaged with binomial weights."""
    terms = 2 * _HALF + 1
    averaged = np.cumsum(special.comb(_HALF, np.arange(_HALF + 1)))[::-1] / 2**_HALF
    points = contour(terms)
    weights = np.r_[0.5, np.ones(_HALF - 1), averaged] * np.exp(points) / points
    gap = cluster_gap(device_gap(risk, plan, terms, amounts), risk, plan)
    return gap.real @ weights.real - gap.imag @ weights.imag


def _survival_kernel(plan: Plan, tree: Risk, shapes: dict[str, Floats], amounts: Floats) -> Floats:
    def at(shape_and_amount: tuple[dict[str, Floats], Floats]) -> Floats:
        shape, amount = shape_and_amount
        risk = with_filled_network(attacked(tree, shape, (np.nan, np.nan, 0.0, 0.0)))
        return _survival(plan, risk, amount)

    return jax.lax.map(at, (shapes, amounts), batch_size=16)


def _on_grid(tree: Risk, plan: Plan, points: list[Host], log_amounts: Host) -> Host:
    """The survival function at every combination of the points, with the amounts last."""
    *coordinates, amounts = np.meshgrid(*points, np.exp(log_amounts), indexing="ij", sparse=True)
    shape = shape_at(coordinates)
    whole = (*map(len, points), len(log_amounts))
    if tree.network is None and plan.radius is not None:  # NumPy broadcasts, and compiles nothing
        narrow = is_narrow(shape["cost_mean"], shape["cost_sd"]).any()
        plan = plan._replace(poisson=bool(np.all(abs(points[1]) < 1e-9)), narrow=bool(narrow))
        risk = attacked(tree, shape, ())
        pieces = np.array_split(amounts, min(len(log_amounts), math.prod(whole) // 2048 + 1), -1)
        found = in_threads(lambda some: _survival(plan, risk, some), pieces)
        return np.concatenate([np.broadcast_to(x, (*whole[:-1], x.shape[-1])) for x in found], -1)
    flat = jax.tree.map(lambda x: np.broadcast_to(x, whole).ravel(), (shape, amounts))
    size = math.prod(whole)
    batches = np.resize(np.arange(size), (-(-size // 256), 256))
    with jax.enable_x64(True):
        found_by_batch = [call(_survival_kernel, (plan,), tree, *part(flat, x)) for x in batches]
    return np.concatenate(found_by_batch)[:size].reshape(whole)


def _nodes(spans: Host, counts: tuple[int, ...]) -> list[Host]:
    """Chebyshev's extreme points, in each span."""
    units = [chebyshev.chebpts2(count) if count > 1 else np.zeros(1) for count in counts]
    return [low + (high - low) * (t + 1) / 2 for t, (low, high) in zip(units, spans, strict=True)]


def _reach(scanned: Host) -> tuple[float, float, Host]:
    """From F̄ at `_SCANNED`: the log amounts between which it matters, and what is lost beyond."""
    flat = (scanned[:, :1] - scanned).max(0) * np.exp(_SCANNED).clip(1e-2) < 1e-7
    low = _SCANNED[np.argmin(flat) - 1]
    above_noise = np.where(scanned > 1e-9, scanned, 0.0)
    second = above_noise * np.exp(2 * _SCANNED)  # the density of E X² in log x
    second = (second / (second.sum(1, keepdims=True) + 1e-300)).max(0)
    end = np.flatnonzero(np.r_[True, second[1:] > 1e-7])[-1]
    return low, _SCANNED[end] + 0.75, np.array([second[end], above_noise[:, end].max()])


def _series(values: Host, log_amounts: Host, frequency: Host, exact_q: bool, dtype: str) -> Host:
    """The fine and the rough series of one kind, from F̄ on its grid."""
    counts = values.shape[:-1]
    # An error counts for more where F̄ is small, since a layer there has little else.
    largest = values.reshape(-1, len(log_amounts)).max(0).clip(0)
    weight = np.exp(TILT * log_amounts.clip(max=0)) / (largest + 1e-6) ** 0.75
    powers = np.exp(np.outer(log_amounts, 1j * frequency - TILT))
    for axis, count in enumerate(counts):
        if count > 1:
            to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(count), count - 1))
            values = np.moveaxis(np.tensordot(to_series, values, (1, axis)), 0, axis)
    both = np.zeros((2, *counts, 2, len(frequency)))
    for series, used in zip(both, (len(frequency), len(frequency) * 7 // 8), strict=True):
        design = np.hstack([powers.real[:, :used], -powers.imag[:, :used]]) * weight[:, None]
        left, sizes, right = np.linalg.svd(design, full_matrices=False)
        solver = (
            left * weight[:, None] * sizes / (sizes**2 + (_RIDGE[dtype] * sizes[0]) ** 2)
        ) @ right
        series[..., :used] = np.tensordot(values, solver, 1).reshape(*counts, 2, used)
    for axis, count in enumerate(counts):
        if count > 2 and not (axis == 3 and exact_q):
            np.moveaxis(both[1], axis, 0)[count - 1 - count // 12 :] = 0
    return both


def _fitted(patch: Patch, tree: Risk, plan: Plan, kinds: Kinds, resolution: Resolution) -> Powers:
    """One patch's series. Kinds that spread alike share their inversions."""
    overrides = np.column_stack([kinds.p, kinds.q])
    first, same = distinct_rows(np.hstack([patch.spans.reshape(len(overrides), -1), overrides]))
    grids = []
    for kind in first:
        links = (*overrides[kind], 0.0, 0.0)
        varied = tree if tree.network is None else attacked(tree, {}, links)
        grids.append((varied, patch.spans[kind], _counts(patch.spans[kind], tree, resolution)))

    def corners(varied: Risk, spans: Host, counts: tuple[int, ...]) -> Host:
        moving = np.ptp(spans, axis=-1) > 3 * _HAIR
        points = _nodes(spans, tuple(1 + moving * (np.array(counts) > 1)))
        return _on_grid(varied, plan, points, _SCANNED).reshape(-1, len(_SCANNED))

    low, high, lost = _reach(np.nan_to_num(np.concatenate([corners(*grid) for grid in grids])))
    ends = low - patch.spread, high + patch.spread
    log_amounts = np.linspace(*ends, int(_AMOUNTS * resolution.powers))
    frequency = 2 * np.pi * np.arange(resolution.powers) / (_STRETCH * np.ptp(ends))
    series = []
    for varied, spans, counts in grids:
        values = _on_grid(varied, plan, _nodes(spans, counts), log_amounts)
        exact_q = tree.network is None and bool(counts[3] > tree.radius)
        series.append(_series(values, log_amounts, frequency, exact_q, resolution.dtype))
    half_widths = np.maximum(np.ptp(patch.spans, axis=-1) / 2, 1e-8)
    spans = np.stack([patch.spans.mean(-1), half_widths], -1)
    return Powers(stacked(series)[same].swapaxes(0, 1), spans, frequency, np.exp(ends), lost)


def stacked(arrays: Sequence[Floats]) -> Host:
    """Arrays of one rank, padded with zeros to one shape and stacked."""
    whole = np.zeros((len(arrays), *np.max([np.shape(x) for x in arrays], 0).astype(int)))
    for at, x in enumerate(arrays):
        whole[at, ...][tuple(slice(length) for length in np.shape(x))] = x
    return whole


def expand(
    whole: Patch,
    tree: Risk,
    plan: Plan,
    model: tuple[Rating, Coefficients, Kinds],
    resolution: Resolution,
    room: tuple[bool, bool],
) -> tuple[Powers, list[Index]]:
    """The series of the rows of one tree, along a first axis, and the rows of each.

    A few unlike firms get a series each, if that needs fewer nodes than one that spans them all.
    ``room`` is what `widened` takes.
    """
    rating, fit, kinds = model

    def nodes(patch: Patch) -> int:
        spans = widened(patch.spans, *room)
        return _PATCH_COST + max(math.prod(_counts(x, tree, resolution)) for x in spans)

    of_rows = functools.partial(survey, *model)
    patches = [whole]
    groups = members(alike(part(rating, whole.rows), fit, kinds, 0)[1])
    if len(groups) > 1 and len(groups) * nodes(of_rows(whole.rows[:1])) < nodes(whole):
        patches = [of_rows(whole.rows[group]) for group in groups]
    wide = (patch._replace(spans=widened(patch.spans, *room)) for patch in patches)
    with np.errstate(all="ignore"):  # a node may be an impossible tree, which the check then finds
        fitted = [_fitted(patch, tree, plan, kinds, resolution) for patch in wide]
    return jax.tree.map(lambda *x: stacked(x), *fitted), [patch.rows for patch in patches]


def tabulated(powers: Powers, found: Attacks, checks: int, slopes: bool, dtype: str) -> Powers:
    """The ``powers`` with their `Powers.table`, for the rows that are like the one ``found``."""
    assert powers.series is not None
    series = [powers.series]
    for axis in (2, 3, 4) if slopes else ():
        slope = chebyshev.chebder(powers.series, axis=2 + axis)
        slope /= powers.spans[:, axis, 1].reshape(-1, *[1] * (slope.ndim - 2))
        series.append(slope)
    _, kinds, mean, dispersion, *counts, _, count = powers.series.shape
    of_draw = basis(found.coordinates, powers.spans, tuple(counts), 2)[0]
    both = stacked(series).reshape(len(series), 2, kinds, mean, dispersion, -1, 2 * count)
    fine, rough = both.transpose(1, 0, 3, 4, 2, 6, 5)
    table = np.concatenate([fine @ of_draw[..., :-checks], rough @ of_draw[..., -checks:]], -1)
    pair = turned(Pair(*np.split(table, 2, -2)), powers.frequency, found.factor[0])
    return powers._replace(series=None, table=jax.tree.map(lambda x: x.astype(dtype), pair))
