"""Log chances and log densities of the classes' laws, at points that are known in advance."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxperc.inference.likelihood.classes import SHORT_TREE, Classes, Parameters, Shape, by_segment
from jaxperc.inference.likelihood.nodes import distinct
from jaxperc.loss.attack import device_gap, lone_transform
from jaxperc.loss.curves import Transform
from jaxperc.loss.sums import sums
from jaxperc.model.risk import Risk, with_filled_network
from jaxperc.model.size_law import size_series, size_transform
from jaxperc.numerics.arrays import TINY, choose, frozen, last, part
from jaxperc.numerics.elementary import Pair, decay
from jaxperc.numerics.series import series_length
from jaxperc.numerics.types import Column, Flags, Floats, Index, Integers, Scalar

T = TypeVar("T")
SHIFT = "log multiplier of the costs"
_CHEAP_SERIES, _LONGEST_SERIES = 255, 4095  # sizes summed outright: always, and with more effort
_FFT_FLOOR, _FFT_TRUSTED = 1e-15, 1e4  # a size's chance by FFT, and how far above that it is right
_MENDED = {"survival": 4, "density": 24}  # how many of the smallest values are redone
_WEAK = np.log(1e-4)  # a log value above it is right as it was inverted
_LAST_SIZES, _NEGLIGIBLE = 8, 14  # a sum is whole if its last terms are this many nats below it
_IMPOSSIBLE = -1e9  # the log of a chance of 0, with a finite gradient
_NOT_ALONE = 1e-30  # devices with their own costs have no one cost to be taken out


class Effort(NamedTuple):
    """How hard to work. ``series`` is how many sizes to sum outright where an inversion is weak."""

    terms: int = 64
    nodes: int = 10
    series: int = 0
    shift: float = 0.0  # moves the octaves, so that a check shares no error with what it checks


class Points(NamedTuple):
    """Questions of one kind: a class for each, a log amount, and a count or an exposure."""

    cls: Index
    y: Column
    number: Column
    held: Flags | None = None
    """For totals: whether the exposure already includes a given rate."""
    cell: Index | None = None
    """Where factors move the costs: each one's place in the parameter `SHIFT`."""


class Answer(NamedTuple):
    """Log values, and where they cannot be trusted."""

    value: Array
    lost: Array


Ask = Callable[[Parameters], dict[str, Answer]]


def octave(y: Column, effort: Effort) -> Column:
    return np.ceil(y / np.log(2) - effort.shift) + effort.shift


def _over(
    function: Callable[..., T],
    shape: Shape,
    parameters: Parameters,
    classes: Index,
    *mapped: Floats | Pair,
) -> T:
    def one(risk: Risk, _: Integers, *rest: Floats | Pair) -> T:
        return function(with_filled_network(risk), *rest)

    risk, axes = shape.risk(parameters, classes)
    return jax.vmap(one, (axes, 0, *(0 for _ in mapped)))(risk, classes, *mapped)


def _costs(shape: Shape, parameters: Parameters, points: Points) -> tuple[Floats, Floats]:
    """Each amount in units of the mean cost, as a log, and the cost's cv."""
    risk = shape.risk(parameters, points.cls)[0]
    mean, sd = risk.cost_mean, risk.cost_sd
    if risk.network and risk.network.has_costs:  # a guide back from where the inversion is blind
        mean = sd = jnp.asarray(np.nanmax([1.0, *risk.network.cost_mean]))
    y = points.y if points.cell is None else points.y - part(parameters[SHIFT], points.cell)
    return y - jnp.log(mean), sd / mean


def _sizes(shape: Shape, points: Points, effort: Effort) -> Callable[[Parameters], Answer]:
    classes, at = np.unique(points.cls, return_inverse=True)
    count, plan = points.number.astype(int), shape.plan
    cheap = not plan.infinite and (plan.levels or 0) <= SHORT_TREE
    reach = _LONGEST_SERIES if effort.series else _CHEAP_SERIES if cheap else 0
    exact = count <= reach

    def answer(parameters: Parameters) -> Answer:
        chance = jnp.zeros(())
        if not exact.all():
            length = 1 << int(count.max()).bit_length()
            chance = _over(
                lambda risk: size_transform(risk, plan, length), shape, parameters, classes
            )[at, count]
        if exact.any():
            length = series_length(count[exact].max())
            series = _over(
                lambda risk: size_series(risk, shape.kind, plan, length), shape, parameters, classes
            )
            chance = jnp.where(exact, series[at, np.where(exact, count, 0)], chance)
        floor = np.where(exact, TINY, _FFT_FLOOR)
        return Answer(jnp.log(jnp.maximum(chance, floor)), chance < floor * _FFT_TRUSTED)

    return answer


def _sums(shape: Shape, points: Points, survival: bool) -> Callable[[Parameters], Answer]:
    law = sums(shape.host.cost_family, points.number.astype(int))

    def answer(parameters: Parameters) -> Answer:
        y, cv = _costs(shape, parameters, points)
        value = law.log_survival(y, cv) if survival else law.log_density(y, cv)
        return Answer(jnp.asarray(value), jnp.broadcast_to(law.doubtful(cv), y.shape))

    return answer


def _mended(shape: Shape, points: Points, survival: bool, length: int) -> Callable[..., Answer]:
    """Redo the smallest values as Σ P(S = n) · the law of n costs: slow, but all terms positive."""
    classes, at = np.unique(points.cls, return_inverse=True)
    law = sums(shape.host.cost_family, np.arange(1, length))
    count = min(len(at), _MENDED["survival" if survival else "density"])

    def answer(parameters: Parameters, value: Array, lost: Array) -> Answer:
        series = functools.partial(size_series, kind=shape.kind, plan=shape.plan, length=length)
        chances = _over(series, shape, parameters, classes)
        weak = jax.lax.top_k(-frozen(value), count)[1]
        y, cv = (
            jnp.tile(jnp.broadcast_to(x, at.shape)[weak, None], length - 1)
            for x in _costs(shape, parameters, points)
        )
        terms = law.log_survival(y, cv) if survival else law.log_density(y, cv)
        terms += jnp.where(chances > 0, jnp.log(jnp.maximum(chances, TINY)), _IMPOSSIBLE)[
            jnp.asarray(at)[weak], 1:
        ]
        summed = logsumexp(terms, axis=1)
        cut = terms[:, -_LAST_SIZES:].max(1) > summed - _NEGLIGIBLE
        use = (value[weak] < _WEAK) & (~cut | (lost[weak] & (summed > value[weak])))
        redone = choose(use, Answer(summed, cut), Answer(value[weak], lost[weak]))
        return Answer(value.at[weak].set(redone.value), lost.at[weak].set(redone.lost))

    return answer


def _amounts(shape: Shape, asked: dict[str, Points], effort: Effort, same_costs: Index) -> Ask:
    """Densities and survival functions with the size summed out, from one transform an octave."""
    cls, y = (np.concatenate([points[at] for points in asked.values()]) for at in (0, 1))
    first, block = distinct(cls, octave(y, effort))
    tops = 2.0 ** octave(y[first], effort)
    blocks = dict(
        zip(asked, np.split(block, np.cumsum([len(p.y) for p in asked.values()])), strict=False)
    )
    family, network = shape.host.cost_family, shape.host.network
    alike = not (network and network.has_costs)
    mixtures = {
        kind: _mended(shape, points, kind == "survival", effort.series)
        for kind, points in asked.items()
        if effort.series and alike and kind != "total"
    }

    priced, own_costs = distinct(same_costs[cls[first]], tops)

    def device(risk: Risk, top: Scalar) -> Pair:
        return device_gap(risk, shape.plan, effort.terms, top)

    def transform(risk: Risk, device: Pair) -> tuple[Pair, Pair, Scalar]:
        return lone_transform(risk, shape.plan, device)

    def answer(parameters: Parameters) -> dict[str, Answer]:
        devices = _over(device, shape, parameters, cls[first[priced]], tops[priced])
        gap, cost, single = _over(
            transform, shape, parameters, cls[first], part(devices, own_costs)
        )
        single, found = single * (1.0 if alike else _NOT_ALONE), {}
        for kind, points in asked.items():
            at, own, whole, lone = blocks[kind], np.arange(len(tops)), gap, single
            if points.held is not None:  # a period's total, which is one cost if all else is absent
                one, variant = distinct(at, points.number, points.held)
                segment = shape.segment[np.searchsorted(shape.members, points.cls[one])]
                rate = by_segment(parameters.get("rate", 1.0), segment)
                attacks = points.number[one] * jnp.where(points.held[one], 1.0, rate)
                own, at = at[one], variant
                whole = decay(part(gap, own) * last(attacks))
                lone = attacks * jnp.exp(-attacks) * single[own]
            law = sums(family, np.ones(len(at), int))
            alone = (law.log_survival if kind == "survival" else law.log_density)(
                *_costs(shape, parameters, points)
            )
            inverse = Transform(tops[own], whole, part(cost, own) * last(lone))
            found[kind] = Answer(
                *inverse.log_at(points.y, at, alone + jnp.log(lone[at] + TINY), kind == "survival")
            )
            if kind in mixtures:
                found[kind] = mixtures[kind](parameters, *found[kind])
        return found

    return answer


def _named(
    kind: str, answer: Callable[[Parameters], Answer], values: Parameters
) -> dict[str, Answer]:
    return {kind: answer(values)}


def ask(classes: Classes, questions: dict[str, Points], effort: Effort) -> Ask:
    """A function from parameters to the answers, in the questions' order.

    The kinds are ``density``, ``survival`` and ``total`` for amounts of unknown size, ``size``, and
    ``sum_density`` and ``sum_survival`` for a known count. Densities are of the log amount.
    """
    parts: list[Ask] = []
    order: dict[str, list[Index]] = {kind: [] for kind in questions}
    for shape in classes.shapes:
        own = {}
        for kind, points in questions.items():
            if len(index := np.flatnonzero(np.isin(points.cls, shape.members))):
                own[kind] = part(points, index)
                order[kind].append(index)
        for kind in sorted(own.keys() & {"size", "sum_density", "sum_survival"}):
            points = own.pop(kind)
            survival = kind == "sum_survival"
            one = (
                _sizes(shape, points, effort) if kind == "size" else _sums(shape, points, survival)
            )
            parts.append(functools.partial(_named, kind, one))
        if own:
            parts.append(_amounts(shape, own, effort, classes.same_costs))

    def answer(parameters: Parameters) -> dict[str, Answer]:
        found = [one(parameters) for one in parts]
        answers = {}
        for kind, indices in order.items():
            if not indices:
                answers[kind] = Answer(jnp.zeros(0), jnp.zeros(0, bool))
                continue
            back = np.argsort(np.concatenate(indices))
            values, lost = zip(*(one[kind] for one in found if kind in one), strict=True)
            answers[kind] = Answer(jnp.concatenate(values)[back], jnp.concatenate(lost)[back])
        return answers

    return answer
