"""Price many rows in batches of a few fixed shapes, in bounded memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.domain import TERMS
from jaxperc.model.moments import LossMoments, cluster_moments, predictive
from jaxperc.model.placement import Placement
from jaxperc.model.plan import Plan, tree_plan
from jaxperc.model.refine import refine
from jaxperc.model.risk import Risk, assemble, field, has, spread
from jaxperc.pricing.principles import LEVEL, PRINCIPLES
from jaxperc.pricing.quote import (
    Quote,
    by_moments,
    first_deductible,
    from_moments,
    limit_slopes,
    plain_moments,
    slopes,
)
from jaxperc.pricing.rows import Rows

INTERVAL = (0.05, 0.95)
_ELEMENTS = 2**18
_DEDUCTIBLES = ("deductible", "aggregate_deductible")


@dataclasses.dataclass(frozen=True)
class Request:
    """What to compute for each row."""

    principle: str = "std"
    loading: float = 0.1
    tail: float | None = None
    gradients: tuple[str, ...] = ()
    interval: bool = True
    precision: str = "float64"
    level: float = LEVEL


class Draws(NamedTuple):
    """Some rows' figures under each draw, shaped (rows, draws)."""

    rows: np.ndarray
    mean: Any
    variance: Any
    premium: Any


def moment_kernel(
    principle: str, names: tuple[str, ...], interval: bool, plan: Plan, rows: Risk, loading: Any
) -> tuple[dict[str, Any], Any]:
    """The columns of rows shaped (rows, draws) that have no terms, and their figures by draw."""

    def price(risk: Risk) -> Any:
        loss = plain_moments(risk, plan)
        return from_moments(
            principle,
            predictive(first_deductible(risk, loss) if has(risk, TERMS) else loss),
            loading,
        )

    each, sizes = plain_moments(rows, plan), cluster_moments(rows, plan)
    loss = predictive(each)
    columns = {
        "size_mean": sizes.mean.mean(1),
        "size_second_moment": sizes.second_moment.mean(1),
        "loss_mean": loss.mean,
        "loss_sd": loss.sd,
        "premium": from_moments(principle, loss, loading),
    }
    if names:
        steep = (jnp.broadcast_to(rows.rate, rows.shape).max(1) == 0) & (loading > 0)
        found = limit_slopes(
            slopes(price, rows, names), columns["premium"], steep if principle == "std" else None
        )
        columns |= {f"d_{name}": slope for name, slope in found.items()}
    if rows.shape[1] == 1:
        return columns, None
    columns["parameter_sd"] = jnp.where(loss.mean < jnp.inf, each.mean.std(1), loss.mean)
    return columns, (*each, from_moments(principle, each, loading) if interval else None)


def interval(premiums: np.ndarray) -> np.ndarray:
    """The `INTERVAL` points of each row. NumPy's sort is many times faster than XLA's."""
    ordered = np.sort(premiums, axis=-1)
    place = np.array(INTERVAL) * (ordered.shape[-1] - 1)
    low, high = ordered[..., np.floor(place).astype(int)], ordered[..., np.ceil(place).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + place % 1 * (high - low))


def _moment_batches(
    rows: Rows, request: Request, place: Placement
) -> Iterator[tuple[Any, Any, Any]]:
    """Ground-up figures: (row numbers, columns, `Draws`) for each batch."""
    principle = request.principle if PRINCIPLES[request.principle].of_moments else "fair"
    exact = by_moments(rows.risk, request.principle)
    devices = 1 if rows.risk.network is None else len(rows.risk.network.device)
    most = max(1, _ELEMENTS // (rows.draws * devices))
    most = 1 << (most.bit_length() - 1)
    size = next(
        size
        for size in (max(most // 256, 1), max(most // 16, 1), most)
        if size >= min(len(rows), most)
    )
    starts = range(0, len(rows), size)
    dtype = np.dtype(request.precision)

    def batch(start: int) -> tuple[Risk, Any]:
        whole = start + size <= len(rows)
        index = (
            slice(start, start + size) if whole else np.resize(np.arange(start, len(rows)), size)
        )
        zeros = {
            name: dtype.type(0) for name in _DEDUCTIBLES if exact and name in request.gradients
        }
        risk = assemble(rows.take(index, dtype), **dict.fromkeys(TERMS) | zeros)
        if risk.shape[:1] != (size,):
            risk = assemble(
                risk,
                exposure=np.broadcast_to(
                    risk.exposure,
                    (size, np.shape(risk.exposure)[-1] if np.ndim(risk.exposure) else 1),
                ),
            )
        return risk, dtype.type(request.loading)

    def finish(result: Any) -> Any:
        columns, each = result
        if each is not None and each[2] is not None:
            columns["premium_low"], columns["premium_high"] = interval(each[2]).T
        return columns, each

    first = batch(0)[0]
    names = tuple(name for name in request.gradients if exact and getattr(first, name) is not None)
    shape = assemble(
        network=first.network, radius=rows.risk.radius, source_depth=rows.risk.source_depth
    )
    static = (principle, names, request.interval and exact, tree_plan(shape)._replace(checked=True))
    for start, (columns, each) in zip(
        starts, place.each(moment_kernel, static, map(batch, starts), finish), strict=True
    ):
        length = min(size, len(rows) - start)
        columns = {name: column[:length] for name, column in columns.items()}
        if each is None:
            each = columns["loss_mean"][:, None], columns["loss_sd"][:, None] ** 2, None
        index = np.arange(start, start + length)
        yield (
            slice(start, start + length),
            columns,
            Draws(index, *(x if x is None else x[:length] for x in each)),
        )


def _draw_premiums(
    risk: Risk, each: LossMoments, request: Request, place: Placement
) -> tuple[Any, Any]:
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
) -> dict[str, np.ndarray]:
    """Every column for these rows, and ``error``, the estimated error of those that need a grid.

    ``observe`` sees each row's figures by draw exactly once, and nothing keeps them.
    """
    # A blank share or deductible still has a slope. An absent limit's is 0.
    exact = by_moments(rows.risk, request.principle)
    wanted = ("share",) if exact and rows.risk.network is None else ("share", *_DEDUCTIBLES)
    blanks = {name: field(rows.risk, name) for name in wanted if name in request.gradients}
    rows = dataclasses.replace(rows, risk=assemble(rows.risk, **blanks))
    exact = by_moments(rows.risk, request.principle)
    finished = exact and request.tail is None
    columns: dict[str, np.ndarray] = {}

    def store(index: Any, found: dict[str, np.ndarray]) -> None:
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty(len(rows))
            columns[name][index] = values

    with jax.enable_x64(True):
        for index, found, each in _moment_batches(rows, request, place):
            store(index, found)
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
                found["parameter_sd"] = np.nan_to_num(means, posinf=1e150).std(1)
                if request.interval and rows.draws > 1:
                    premiums, more = _draw_premiums(risk, each_draw, request, place)
                    errors = np.maximum(errors, more)
                    found["premium_low"], found["premium_high"] = interval(premiums).T
                for at in range(0, len(index), 1024):
                    part = source[at : at + 1024]
                    observe(
                        Draws(
                            index[at : at + 1024],
                            *(x if x is None else x[part] for x in (*each_draw, premiums)),
                        )
                    )
            store(
                index, {name: column[source] for name, column in {**found, "error": errors}.items()}
            )
            advance(len(index))
    return columns
