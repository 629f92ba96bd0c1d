"""Every column of many rows: by their moments where those suffice, and by their laws otherwise."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from jaxperc.loss.attack import HUGE
from jaxperc.loss.refine import refine
from jaxperc.model.domain import DEDUCTIBLES
from jaxperc.model.loss_moments import LossMoments
from jaxperc.model.risk import Risk, assemble, field, spread
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import ByDraw, Column, Floats, Index, Shared
from jaxperc.pricing.by_moments import by_moments, from_moments
from jaxperc.pricing.ground_up import moment_batches
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.quote import Quote
from jaxperc.pricing.request import Draws, Request, interval
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.devices import float64
from jaxperc.runtime.placement import Placement


def _draw_premiums(
    risk: Risk, each: LossMoments, request: Request, place: Placement
) -> tuple[ByDraw, Shared]:
    if PRINCIPLES[request.principle].of_moments is not None:
        return np.asarray(from_moments(request.principle, each, request.loading)), 0.0
    count = each.mean.size
    flat = spread(risk, risk.shape, (count, 1), np)
    inputs = np.full(count, request.loading), np.full(count, request.level)
    values, errors = refine(Quote(request.principle), flat, inputs, place=place)
    return values[:, 0].reshape(each.mean.shape), errors.reshape(each.mean.shape).max(1)


def price_rows(
    rows: Rows,
    request: Request,
    place: Placement,
    observe: Callable[[Draws], None],
    advance: Callable[[int], None],
) -> dict[str, Column]:
    """Every column for these rows, and ``error``, the estimated error of those that need a grid.

    ``observe`` sees each row's figures by draw exactly once, and nothing keeps them.
    """
    # A blank share or deductible still has a slope. An absent limit's is 0.
    network = rows.risk.network
    always_costs = network is None or not np.any(network.cost_mean == 0)
    exact = by_moments(rows.risk, request.principle)
    wanted = ("share",) if exact and always_costs else ("share", *DEDUCTIBLES)
    blanks = {name: field(rows.risk, name) for name in wanted if name in request.gradients}
    rows = dataclasses.replace(rows, risk=assemble(rows.risk, **blanks))
    exact = by_moments(rows.risk, request.principle)
    finished = exact and request.tail is None
    columns: dict[str, Column] = {}

    def store(index: Index | slice, found: Mapping[str, Floats]) -> None:
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty(len(rows))
            columns[name][index] = values

    with float64():
        for span, found, each in moment_batches(
            rows, request, place if request.precision == "float32" else place.wide
        ):
            store(span, found)
            if exact:
                observe(each)
            advance(len(each.rows) if finished else 0)
        if finished:
            return columns
        columns["ground_up"] = columns["loss_mean"].copy()
        first, inverse = rows.distinct()
        sample = rows.take(first[:1])
        names = tuple(
            name for name in request.gradients if not exact and getattr(sample, name) is not None
        )
        quote = Quote(
            "fair" if exact else request.principle, request.tail is not None, names, not exact
        )
        members = np.split(np.argsort(inverse, kind="stable"), np.cumsum(np.bincount(inverse))[:-1])
        step = max(8, 4096 // rows.draws // 8 * 8)
        for start in range(0, len(first), step):
            risk = rows.full(first[start : start + step])
            count = len(risk.rate)
            inputs = np.full(count, request.loading), np.full(count, request.level)
            values, errors = refine(quote, risk, inputs, quote.adjust, place)
            found = dict(zip(quote.layout, values.T, strict=False))
            index = np.concatenate(members[start : start + step])
            source = inverse[index] - start
            if exact:
                found = {name: found[name] for name in ("value_at_risk", "tail_value_at_risk")}
            else:
                means, sds = np.split(values[:, len(quote.layout) :], 2, axis=1)
                each_draw, premiums = LossMoments(means, sds**2), None
                found["parameter_sd"] = np.nan_to_num(means, posinf=HUGE).std(1)
                if request.interval and rows.draws > 1:
                    premiums, more = _draw_premiums(risk, each_draw, request, place)
                    errors = np.maximum(errors, more)
                    found["premium_low"], found["premium_high"] = interval(premiums).T
                for at in range(0, len(index), 1024):
                    own = part((*each_draw, premiums), source[at : at + 1024])
                    observe(Draws(index[at : at + 1024], *own))
            store(
                index, {name: column[source] for name, column in {**found, "error": errors}.items()}
            )
            advance(len(index))
    return columns
