"""Increased limit factors and deductible credits: the book priced at other terms.

The factor of a limit l and a deductible d is E(l, d) / E(l₀, d₀), where E is the expected loss with
those terms on every policy, and (l₀, d₀) is the first pair. Under a fit, the same ratio is also
taken under each draw. The frequency then nearly cancels, so the factor's interval is much narrower
than the premium's.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from jaxperc.asking import asking
from jaxperc.book.job import Job, model
from jaxperc.book.outcome import Setting, plan
from jaxperc.book.policy import Choice, find_policy
from jaxperc.book.reinsurance import read_amount
from jaxperc.book.source import open_source
from jaxperc.engine.laws import Engine
from jaxperc.engine.policies import Figures, figures, settled
from jaxperc.engine.reduction import Reduction
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_destination, write_table
from jaxperc.files.formats.places import Destination, Key, TableSource, is_path
from jaxperc.inference.saved.future import FutureTrend
from jaxperc.inference.saved.posteriors import Posterior
from jaxperc.loss.refine import shortfall
from jaxperc.messages import InputError, Progress, silent, warn
from jaxperc.numerics.arrays import members
from jaxperc.numerics.types import Column, Floats
from jaxperc.pricing.principles import LEVEL, check_principle
from jaxperc.pricing.request import Request, interval, request
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.devices import Devices

Amounts = str | float | Sequence[str | float] | None
Pair = tuple[float | None, float | None]
"""A limit and a deductible. None leaves each policy its own."""
_MANY = 2**13  # rows times pairs, from which the sums are carried from fewer pivots
_FEWER_PIVOTS = 60
_TOLERANCE = 1e-3  # of a sum


class Repriced(NamedTuple):
    """The sums over a book that was priced with other terms."""

    loss_mean: float
    premium: float
    mean_by_draw: Floats
    premium_by_draw: Floats


def _error(found: Figures) -> float:
    """The relative error of the sum of the premiums, if the rows' errors do not cancel."""
    premium = found.columns["premium"]
    return float(np.nan_to_num(premium @ found.errors[:, :2].max((1, 2)) / premium.sum()))


@np.errstate(all="ignore")
def repriced(
    job: Job,
    engine: Engine,
    carry: Reduction,
    variants: Sequence[Mapping[str, Column]],
    progress: Progress = silent,
    margin: float = 1.0,
) -> list[Repriced]:
    """The book with each set of changed columns. Its laws and its pivots do not depend on them.

    ``margin`` multiplies the tolerance.
    """
    request = dataclasses.replace(job.request, tail=None, gradients=())
    many = len(job) * len(variants) > _MANY
    draws, onward = carry.fewer(_FEWER_PIVOTS if many else len(carry.pivots))
    rows = np.arange(len(job))
    tolerance = margin * min(_TOLERANCE, engine.accuracy.moments)
    results = []
    for done, changes in enumerate(variants):
        progress("Pricing", done, len(variants))
        values = job.values._replace(columns=job.values.columns | dict(changes))
        engine = dataclasses.replace(engine, model=model(job, values))
        found = figures(engine, rows, draws, request, request.loading)
        if _error(found) > tolerance:  # only the sums count, so one row's miss seldom matters
            part = tolerance / engine.accuracy.moments
            engine, found = settled(engine, rows, draws, request, request.loading, part)
        if _error(found) > tolerance:
            warn(shortfall(np.array([_error(found)]), "the book at other terms", tolerance))
        mean, premium = (found.columns[name] for name in ("loss_mean", "premium"))
        by_draw = (
            x.sum(0, dtype=float)
            for x in (found.mean, found.mean if found.premium is None else found.premium)
        )
        results.append(
            Repriced(
                float(mean.sum()),
                float(premium.sum()),
                *(carry.to_all(x if onward is None else x @ onward) for x in by_draw),
            )
        )
    progress("Pricing", len(variants), len(variants))
    return results


def _amounts(name: str, given: Amounts) -> list[float | None]:
    """The limits or deductibles that were ``given``, checked. With none, the list is [None]."""
    texts = [] if given is None else np.ravel(np.array(given, object)).tolist()
    amounts: list[float | None] = []
    for text in texts:
        amount = end.value if (end := read_amount(text)) else None
        if name == "limit":
            valid = amount is not None and amount > 0
            allowed = "above 0, such as 250k, 1M or inf"
        else:
            valid = amount is not None and 0 <= amount < np.inf
            allowed = "of 0 or more, such as 5k or 2500"
        if not valid:
            raise InputError(f"--{name} is {text!r}: give an amount {allowed}.")
        amounts.append(amount)
    return amounts or [None]


def _stacked(job: Job, limit: float | None, deductible: float | None) -> Column:
    """The attachments that keep each layer of a tower on top of those that it was on top of."""
    foot, jump, old_limit = job.policies.layer_terms()
    old_deductible = job.policies.column("deductible")
    attachment = job.policies.column("attachment").copy()
    end = foot + old_limit - jump
    for rows in members(job.period) if job.policies.tower is not None else ():
        for row in rows[foot[rows] > foot[rows].min()]:
            below = rows[end[rows] <= foot[row] * (1 + 1e-9)]
            if limit is not None and len(below):  # layers that share one band move it once
                widths = old_limit[below[np.unique(end[below], return_index=True)[1]]]
                attachment[row] += (limit - widths).sum()
            if deductible is not None:
                attachment[row] += old_deductible[row] - old_deductible[rows[foot[rows].argmin()]]
    return attachment.clip(0)


def _terms(job: Job, limit: float | None, deductible: float | None) -> dict[str, Column]:
    """The columns that give every row this ``limit`` and ``deductible``.

    An aggregate limit keeps its ratio to the limit. If the row had no limit, the ratio is 1.
    """
    terms = {"attachment": _stacked(job, limit, deductible)}
    if deductible is not None:
        terms["deductible"] = np.full(len(job), deductible)
    if limit is None:
        return terms
    old_limit = job.policies.column("limit")
    old_aggregate = job.policies.column("aggregate_limit")
    has_limit = (old_limit > 0) & (old_limit < np.inf)
    ratio = np.divide(old_aggregate, old_limit, out=np.ones(len(job)), where=has_limit)
    ratio[np.isinf(old_aggregate)] = np.inf
    terms["limit"] = np.full(len(job), limit)
    terms["aggregate_limit"] = ratio * np.where(ratio > 0, limit, 0.0)  # 0 stays 0 with no limit
    return terms


def factor_table(job: Job, pairs: Sequence[Pair], priced: Sequence[Repriced]) -> pl.DataFrame:
    """The result of `limit_factors`, from the book as it was priced at each pair."""
    table = pl.DataFrame(pairs, {"limit": pl.Float64, "deductible": pl.Float64}, orient="row")
    sums = {
        name: np.array([getattr(variant, name) for variant in priced])
        for name in ("loss_mean", "premium")
    }
    if not 0 < sums["loss_mean"][0] < np.inf:
        warn("The first pair's expected loss is 0 or infinite, so it cannot be the factors' base.")
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = sums | {"factor": sums["loss_mean"] / sums["loss_mean"][0]}
        if job.values.draws:
            base_mean = priced[0].mean_by_draw
            factors = [interval(variant.mean_by_draw / base_mean) for variant in priced]
            premiums = [interval(variant.premium_by_draw) for variant in priced]
            columns["factor_low"], columns["factor_high"] = np.transpose(factors)
            columns["premium_low"], columns["premium_high"] = np.transpose(premiums)
    return table.with_columns(**columns).fill_nan(None)


def variants(job: Job, pairs: Sequence[Pair]) -> list[dict[str, Column]]:
    """The columns that each pair changes, for `repriced`."""
    return [_terms(job, *pair) for pair in pairs]


@asking("limits")
def limit_factors(
    book: TableSource,
    *,
    limit: Amounts = None,
    deductible: Amounts = None,
    policy: Key | None = None,
    period: Key | None = None,
    layer: Key | None = None,
    output: Destination | None = None,
    principle: str = "std",
    loading: float = 0.1,
    tail: float = LEVEL,
    events: TableSource | None = None,
    causes: TableSource | None = None,
    posterior: Posterior | None = None,
    future_trend: FutureTrend = None,
    draws: int | None = None,
    device: Devices = None,
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> pl.DataFrame:
    """Price a book, or one of its policies, at every pair of some limits and deductibles.

    Each is a number or a text such as ``"250k"``, and replaces every policy's own. An aggregate
    limit keeps its ratio to the limit, sublimits stay as they are, and layers stay stacked.
    ``policy``, ``period`` and ``layer`` choose one row, and ``tail`` is only the principle's level.
    The other arguments are those of `price`.

    The result has a row for each pair, with the deductibles varying fastest. Its ``factor`` is the
    ``loss_mean`` over the first row's, and a ``posterior`` adds the 5% and 95% points.

    An exponential loss of mean 100 has the limited mean 100 (1 - exp(-limit / 100)):

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 100}
    >>> book = {"rate": [1], "cost_family": ["gamma"]}
    >>> limit_factors(book, limit=[100, 200], set=firm)["factor"].round(3).to_list()
    [1.0, 1.368]
    """
    pairs = list(itertools.product(_amounts("limit", limit), _amounts("deductible", deductible)))
    if pairs == [(None, None)]:
        raise InputError("Give a --limit or a --deductible, such as --limit 250k --limit 1M.")
    # Here ``tail`` is only the principle's level, so the request itself asks for no tail.
    checked = request(principle, loading, tail, gradients=False)
    wanted = Request(check_principle(principle), checked.loading, level=checked.level)
    if is_path(output):
        check_destination(output, TABLES, filter(is_path, (book, posterior, events, causes)))
    runner = Runner(device)
    source = open_source(book, posterior, draws, reading, events, causes, None, future_trend)
    source, job = source.job(wanted, output, TABLES)
    choice = Choice(policy, period, layer)
    if any(key is not None for key in choice):
        _, row = find_policy([job.policies], choice, source.table.table.source)
        job = source.part_of(job, np.array([row]))
    changes = variants(job, pairs)
    lifted = any(limit == np.inf for limit, _ in pairs)
    first = model(job, job.values._replace(columns=job.values.columns | changes[len(changes) // 2]))
    aggregate = any(np.isfinite(x.get("aggregate_limit", np.inf)).any() for x in changes)
    more = {"unlimited": lifted} | ({"aggregate": True} if aggregate else {})
    with np.errstate(all="ignore"):
        engine, carry = plan(job, first, Setting(runner, source.every_draw), **more)
    priced = repriced(job, engine, carry, changes, progress)
    table = source.marked(factor_table(job, pairs, priced))
    if output is not None:
        write_table(table.lazy(), output)
    return table
