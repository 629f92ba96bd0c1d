"""Every column of many rows: by their moments where those suffice, and by their laws otherwise."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxperc.loss.attack import HUGE
from jaxperc.loss.refine import refine
from jaxperc.loss.table import Shelf
from jaxperc.model.domain import DEDUCTIBLES
from jaxperc.model.loss_moments import LossMoments
from jaxperc.model.risk import assemble, field, spread
from jaxperc.numerics.arrays import members, part
from jaxperc.numerics.types import Column, Floats, Index
from jaxperc.pricing.by_moments import by_moments, from_moments
from jaxperc.pricing.ground_up import moment_batches
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.quote import Quote
from jaxperc.pricing.request import Draws, Request, interval
from jaxperc.pricing.rows import Rows
from jaxperc.pricing.stacks import UntabulatedError
from jaxperc.pricing.tabled import Quoted, by_tables
from jaxperc.runtime.devices import float64
from jaxperc.runtime.placement import Placement

_SLAB = 2**16  # rows whose laws are covered together
_LANES, _LEAST_ROWS = 4096, 8  # rows times draws that go the direct way at once
_OBSERVED = 1024  # rows whose draws are handed on at once


def _directly(
    rows: Rows, index: Index, quote: Quote, request: Request, place: Placement
) -> Iterator[Quoted]:
    """Each row's law inverted where it is read, under every draw."""
    step = max(_LEAST_ROWS, _LANES // rows.draws)
    for start in range(0, len(index), step):
        risk = rows.full(at := index[start : start + step])
        inputs = np.full(len(at), request.loading), np.full(len(at), request.level)
        values, errors = refine(quote, risk, inputs, quote.adjust, place)
        means, sds = np.split(values[:, len(quote.layout) :], 2, axis=1)
        premiums = None
        if request.interval and rows.draws > 1 and PRINCIPLES[quote.principle].of_moments is None:
            flat = spread(risk, risk.shape, (means.size, 1), np)
            inputs = np.repeat(inputs[0], rows.draws), np.repeat(inputs[1], rows.draws)
            found, more = refine(Quote(quote.principle), flat, inputs, place=place)
            premiums, errors = (
                found[:, 0].reshape(means.shape),
                np.maximum(errors, more.reshape(means.shape).max(1)),
            )
        yield Quoted(
            at,
            dict(zip(quote.layout, values.T, strict=False)),
            LossMoments(means, sds**2),
            premiums,
            errors,
        )


def _by_laws(
    rows: Rows,
    quote: Quote,
    request: Request,
    ground_up: Mapping[str, Column],
    place: Placement,
    shelf: Shelf,
) -> Iterator[Quoted]:
    """From tables where they reach the tolerance, and directly elsewhere."""
    for start in range(0, len(rows), _SLAB):
        index = np.arange(start, min(start + _SLAB, len(rows)))
        left = np.ones(len(index), bool)
        for found in by_tables(
            rows.part(index), quote, request, part(ground_up, index), place, shelf
        ):
            left[found.rows] = False
            yield found._replace(rows=index[found.rows])
        if rows.hits and left.any():
            raise UntabulatedError(rows.position[index[left]])
        yield from _directly(rows, index[left], quote, request, place)


def _before_terms(rows: Rows, place: Placement) -> dict[str, Column]:
    """The mean of the rows' whole loss with events, and a bound on its sd."""
    whole = dataclasses.replace(rows, risk=assemble(rows.risk, share=None))
    streams = [(whole, 1.0), *((whole.struck(x), x.cost_factor) for x in rows.hits)]
    found = {name: np.zeros(len(rows)) for name in ("loss_mean", "loss_sd")}
    for (stream, factor), rate in zip(
        streams, (np.ones(len(rows)), *rows.hits.values()), strict=True
    ):
        index, first = np.flatnonzero(rate), stream.take(np.zeros(1, int))
        stream = dataclasses.replace(stream, draws=(1, *first.shape)[-1])
        for span, columns, _ in moment_batches(
            stream.part(index), Request("fair", interval=False), place
        ):
            for name, values in found.items():
                values[index[span]] += factor * columns[name]
    return found


def price_rows(
    rows: Rows,
    request: Request,
    place: Placement,
    shelf: Shelf,
    observe: Callable[[Draws], None],
    advance: Callable[[int], None],
) -> dict[str, Column]:
    """Every column for these rows, and ``error``, the estimated error of those that need a grid.

    ``observe`` sees each row's figures by draw exactly once, and nothing keeps them.
    """
    # A blank share or deductible still has a slope. An absent limit's is 0.
    rows = rows.folded()
    network = rows.risk.network
    always_costs = network is None or not np.any(network.cost_mean == 0)
    exact = by_moments(rows.risk, request.principle) and not rows.hits
    wanted = ("share",) if exact and always_costs else ("share", *DEDUCTIBLES)
    blanks = {name: field(rows.risk, name) for name in wanted if name in request.gradients}
    rows = dataclasses.replace(rows, risk=assemble(rows.risk, **blanks))
    exact = by_moments(rows.risk, request.principle) and not rows.hits
    finished = exact and request.tail is None
    columns: dict[str, Column] = {}

    def store(index: Index | slice, found: Mapping[str, Floats]) -> None:
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty(len(rows))
            columns[name][index] = values

    with float64():
        for span, found, each in moment_batches(
            rows,
            Request("fair", interval=False) if rows.hits else request,
            place if request.precision == "float32" else place.wide,
        ):
            store(span, found)
            if exact:
                observe(each)
            advance(len(each.rows) if finished else 0)
        if finished:
            return columns
        first, inverse = rows.distinct()
        ground_up, columns["ground_up"] = part(columns, first), columns["loss_mean"].copy()
        if rows.hits:
            ground_up |= _before_terms(rows.part(first), place.wide)
        sample, sets = rows.take(first[:1]), members(inverse) if len(first) < len(rows) else None
        names = tuple(x for x in request.gradients if not exact and getattr(sample, x) is not None)
        quote = Quote(
            "fair" if exact else request.principle, request.tail is not None, names, not exact
        )
        for quoted in _by_laws(rows.part(first), quote, request, ground_up, place, shelf):
            index, source = first[quoted.rows], np.arange(len(quoted.rows))
            if sets is not None:
                index = np.concatenate([sets[at] for at in quoted.rows])
                source = np.repeat(source, [len(sets[at]) for at in quoted.rows])
            found = {**quoted.columns, "error": quoted.error}
            if exact:
                found = {x: found[x] for x in ("value_at_risk", "tail_value_at_risk", "error")}
            else:
                found["parameter_sd"] = np.nan_to_num(quoted.each.mean, posinf=HUGE).std(1)
                premiums = quoted.premiums
                if request.interval and rows.draws > 1:
                    if premiums is None:
                        premiums = from_moments(request.principle, quoted.each, request.loading)
                    found["premium_low"], found["premium_high"] = interval(premiums).T
                for at in range(0, len(index), _OBSERVED):
                    own = part((*quoted.each, premiums, quoted.own), source[at : at + _OBSERVED])
                    observe(Draws(index[at : at + _OBSERVED], *own))
            store(index, part(found, source))
            advance(len(index))
    return columns
