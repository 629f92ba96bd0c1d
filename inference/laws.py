"""Log chances and log densities of the classes' laws, at points that are known in advance."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxperc.inference.classes import Classes, Shape, by_segment, distinct
from jaxperc.model.attack import cluster_gap, device_gap
from jaxperc.model.cost import FAMILIES
from jaxperc.model.elementary import Pair, decay
from jaxperc.model.inversion import contour, taper, waves
from jaxperc.model.network import filled
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.model.series import series_length, size_series, size_transform
from jaxperc.model.sums import sums

TINY = 1e-300
_PROBE = 1e-7
_CHEAP_SERIES = 255
_LONGEST_SERIES = 4095


class Effort(NamedTuple):
    """How hard to work. ``series`` is how many sizes to sum outright where an inversion is weak."""

    terms: int = 64
    nodes: int = 10
    series: int = 0
    shift: float = 0.0  # moves the octaves, so that a check shares no error with what it checks


class Points(NamedTuple):
    """Questions of one kind: a class for each, a log amount, and a count or an exposure."""

    cls: np.ndarray
    y: np.ndarray
    number: np.ndarray
    held: np.ndarray | None = None
    """For totals: whether the exposure already includes a given rate."""


Answer = tuple[Any, Any]
"""Log values, and where they cannot be trusted."""
Ask = Callable[[Mapping[str, Any]], dict[str, Answer]]


def octave(y: np.ndarray, effort: Effort) -> np.ndarray:
    return np.ceil(y / np.log(2) - effort.shift) + effort.shift


def _over(
    function: Callable[..., Any], shape: Shape, parameters: Any, classes: np.ndarray, *mapped: Any
) -> Any:
    def one(risk: Risk, _: Any, *rest: Any) -> Any:
        network = None if risk.network is None else filled(risk.network, risk)
        return function(assemble(risk, network=network), *rest)

    risk, axes = shape.risk(parameters, classes)
    return jax.vmap(one, (axes, 0, *(0 for _ in mapped)))(risk, classes, *mapped)


def _own_costs(shape: Shape) -> bool:
    network = shape.host.network
    return network is not None and not np.isnan([network.cost_mean, network.cost_sd]).all()


def _costs(shape: Shape, parameters: Any, points: Points) -> tuple[Any, Any]:
    """Each amount in units of the mean cost, as a log, and the cost's spread."""
    risk = shape.risk(parameters, points.cls)[0]
    mean, sd = risk.cost_mean, risk.cost_sd
    if _own_costs(shape):  # only as a guide back from where the inversion sees nothing
        assert risk.network is not None
        mean = sd = jnp.asarray(np.nanmax([1.0, *risk.network.cost_mean]))
    return points.y - jnp.log(mean), sd / mean


def _sizes(shape: Shape, points: Points, effort: Effort) -> Callable[[Any], Answer]:
    classes, at = np.unique(points.cls, return_inverse=True)
    count, plan = points.number.astype(int), shape.plan
    cheap = not plan.infinite and (plan.levels or 0) <= 16
    reach = _LONGEST_SERIES if effort.series else _CHEAP_SERIES if cheap else 0
    exact = count <= reach

    def answer(parameters: Any) -> Answer:
        chance: Any = 0.0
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
        floor = np.where(exact, TINY, 1e-15)
        return jnp.log(jnp.maximum(chance, floor)), chance < floor * 1e4

    return answer


def _sums(shape: Shape, points: Points, survival: bool) -> Callable[[Any], Answer]:
    law = sums(shape.host.cost_family, points.number.astype(int))

    def answer(parameters: Any) -> Answer:
        y, spread = _costs(shape, parameters, points)
        value = law.log_survival(y, spread) if survival else law.log_density(y, spread)
        return value, jnp.broadcast_to(law.doubtful(spread), y.shape)

    return answer


def _mended(shape: Shape, points: Points, survival: bool, length: int) -> Callable[..., Answer]:
    """Redo the smallest values as Σ P(S = n) · the law of n costs: slow, but all terms positive."""
    classes, at = np.unique(points.cls, return_inverse=True)
    law = sums(shape.host.cost_family, np.arange(1, length))
    count = min(len(at), 4 if survival else 24)

    def answer(parameters: Any, value: Any, lost: Any) -> Answer:
        chances = _over(
            lambda risk: size_series(risk, shape.kind, shape.plan, length),
            shape,
            parameters,
            classes,
        )
        weak = jax.lax.top_k(-jax.lax.stop_gradient(value), count)[1]
        y, spread = (
            jnp.tile(jnp.broadcast_to(x, at.shape)[weak, None], length - 1)
            for x in _costs(shape, parameters, points)
        )
        terms = law.log_survival(y, spread) if survival else law.log_density(y, spread)
        terms += jnp.where(chances > 0, jnp.log(jnp.maximum(chances, TINY)), -1e9)[
            jnp.asarray(at)[weak], 1:
        ]
        summed = logsumexp(terms, axis=1)
        cut = terms[:, -8:].max(1) > summed - 14
        use = (value[weak] < np.log(1e-4)) & (~cut | (lost[weak] & (summed > value[weak])))
        return value.at[weak].set(jnp.where(use, summed, value[weak])), lost.at[weak].set(
            jnp.where(use, cut, lost[weak])
        )

    return answer


def _gaps(plan: Plan, terms: int, risk: Risk, top: Any) -> tuple[Any, Any, Any]:
    """An attack's gap, one cost's, and P(S = 1), which is read off one extra point near z = 0."""
    device = device_gap(risk, plan, terms, top)
    ends = [(0, 0)] * (device.real.ndim - 1) + [(0, 1)]
    probed = Pair(
        jnp.pad(device.real, ends, constant_values=1 - _PROBE), jnp.pad(device.imag, ends)
    )
    gap = cluster_gap(probed, risk, plan)
    single = jnp.maximum((1 - gap.real[-1]) / _PROBE, 0.0)
    return _at(gap, slice(-1)), device if risk.network is None else _at(device, 0), single


def _at(values: Pair, index: Any) -> Pair:
    return Pair(values.real[index], values.imag[index])


def _amounts(shape: Shape, asked: dict[str, Points], effort: Effort) -> Ask:
    """Densities and survival functions with the size summed out, from one transform an octave."""
    cls, y = (np.concatenate([points[at] for points in asked.values()]) for at in (0, 1))
    first, block = distinct(cls, octave(y, effort))
    tops = 2.0 ** octave(y[first], effort)
    blocks = dict(
        zip(asked, np.split(block, np.cumsum([len(p.y) for p in asked.values()])), strict=False)
    )
    family, alike = FAMILIES[shape.host.cost_family], not _own_costs(shape)
    with jax.core.eval_context():
        weights = np.asarray(jax.jit(taper, static_argnums=0)(effort.terms))[None, :]
    bases, mixtures = {}, {}
    for kind, points in asked.items():
        position = np.exp(points.y) / tops[blocks[kind]]
        factor = 1 / contour(effort.terms)[None, :] if kind == "survival" else -position[:, None]
        bases[kind] = waves(effort.terms, position) * Pair.of(weights * factor)
        if effort.series and alike and kind != "total":
            mixtures[kind] = _mended(shape, points, kind == "survival", effort.series)

    def answer(parameters: Any) -> dict[str, Answer]:
        gap, cost_gap, single = _over(
            functools.partial(_gaps, shape.plan, effort.terms), shape, parameters, cls[first], tops
        )
        single = single * (1.0 if alike else 1e-30)
        found = {}
        for kind, points in asked.items():
            at, basis = blocks[kind], bases[kind]
            relative, spread = _costs(shape, parameters, points)
            whole, lone, part = gap, single, cost_gap
            if kind == "total":
                assert points.held is not None
                one, variant = distinct(at, points.number, points.held)
                segment = shape.segment[np.searchsorted(shape.members, points.cls[one])]
                attacks = points.number[one] * jnp.where(
                    points.held[one], 1.0, by_segment(parameters.get("rate", 1.0), segment)
                )
                whole, part = decay(_at(gap, at[one]) * attacks[:, None]), _at(cost_gap, at[one])
                lone, at = attacks * jnp.exp(-attacks) * single[at[one]], variant
            # One device alone is known in closed form, so only the rest is inverted.
            others = whole - lone[:, None] * part
            others = jnp.concatenate([others.real, others.imag], 1)[at]
            rest = (others * np.hstack([basis.real, -basis.imag])).sum(1)
            size = jax.lax.stop_gradient(abs(whole))
            noise = 2e-16 * (size[at] * np.hypot(basis.real, basis.imag)).sum(1)
            if kind == "survival":
                alone = sums(shape.host.cost_family, np.ones(len(at), int)).log_survival(
                    relative, spread
                )
            else:
                alone = family.log_density(relative, spread)
            alone += jnp.log(lone[at] + TINY)
            seen = rest > noise
            value = jnp.where(
                seen, jnp.logaddexp(alone, jnp.log(jnp.where(seen, rest, 1.0))), alone
            )
            lost = value < jnp.log(20 * noise)
            if kind in mixtures:
                value, lost = mixtures[kind](parameters, value, lost)
            found[kind] = value, lost
        return found

    return answer


def _named(kind: str, answer: Callable[[Any], Answer], parameters: Any) -> dict[str, Answer]:
    return {kind: answer(parameters)}


def ask(classes: Classes, questions: dict[str, Points], effort: Effort) -> Ask:
    """A function from parameters to the answers, in the questions' order.

    The kinds are ``density``, ``survival`` and ``total`` for amounts of unknown size, ``size``, and
    ``sum_density`` and ``sum_survival`` for a known count. Densities are of the log amount.
    """
    parts: list[Ask] = []
    order: dict[str, list[np.ndarray]] = {kind: [] for kind in questions}
    for shape in classes.shapes:
        own = {}
        for kind, points in questions.items():
            if len(index := np.flatnonzero(np.isin(points.cls, shape.members))):
                own[kind] = jax.tree.map(lambda x, index=index: x[index], points)
                order[kind].append(index)
        for kind in sorted(own.keys() & {"size", "sum_density", "sum_survival"}):
            points = own.pop(kind)
            one = (
                _sizes(shape, points, effort)
                if kind == "size"
                else _sums(shape, points, kind == "sum_survival")
            )
            parts.append(functools.partial(_named, kind, one))
        if own:
            parts.append(_amounts(shape, own, effort))

    def answer(parameters: Mapping[str, Any]) -> dict[str, Answer]:
        found = [part(parameters) for part in parts]
        answers = {}
        for kind, indices in order.items():
            if not indices:
                answers[kind] = jnp.zeros(0), jnp.zeros(0, bool)
                continue
            back = np.argsort(np.concatenate(indices))
            values, lost = zip(*(one[kind] for one in found if kind in one), strict=True)
            answers[kind] = jnp.concatenate(values)[back], jnp.concatenate(lost)[back]
        return answers

    return answer
