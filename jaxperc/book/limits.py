"""Increased limit factors and deductible credits: the book priced at other terms.

The factor of a limit l and a deductible d is E(l, d) / E(l₀, d₀), where E is the expected loss with
those terms on every policy, and (l₀, d₀) is the first pair. Under a fit, the same ratio is also
taken under each draw. The frequency then nearly cancels, so the factor's interval is much narrower
than the premium's.
"""

import itertools
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import polars as pl

from jaxperc.book.engine import refine
from jaxperc.book.job import Job
from jaxperc.book.policy import Choice, find_policy
from jaxperc.book.source import open_source
from jaxperc.book.totals import read_amount
from jaxperc.book.what_if import Repriced, what_if
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_destination, write_table
from jaxperc.files.formats.places import Destination, Key, TableSource, is_path
from jaxperc.inference.saved.storage import FitSource
from jaxperc.messages import InputError, Progress, silent, warn
from jaxperc.numerics.types import Column
from jaxperc.pricing.principles import LEVEL
from jaxperc.pricing.request import Request, interval, request
from jaxperc.runtime.batches import OnDevices
from jaxperc.runtime.devices import Devices
from jaxperc.runtime.placement import Placement

Amounts = str | float | Sequence[str | float] | None
Pair = tuple[float | None, float | None]
"""A limit and a deductible. None leaves each policy its own."""


def _amounts(name: str, given: Amounts) -> list[float | None]:
    """The limits or deductibles that were ``given``, checked. With none, the list is [None]."""
    texts = [] if given is None else np.ravel(np.array(given, object)).tolist()
    amounts: list[float | None] = []
    for text in texts:
        amount = read_amount(text)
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


def _terms(job: Job, limit: float | None, deductible: float | None) -> dict[str, Column]:
    """The columns that give every row this ``limit`` and ``deductible``.

    An aggregate limit keeps its ratio to the limit. If the row had no limit, the ratio is 1.
    """
    terms = {} if deductible is None else {"deductible": np.full(len(job), deductible)}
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
        name: np.array([variant.columns[name].sum() for variant in priced])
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
    """The columns that each pair changes, for `what_if`."""
    return [_terms(job, *pair) for pair in pairs]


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
    posterior: FitSource | None = None,
    draws: int | None = None,
    device: Devices = None,
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> pl.DataFrame:
    """Price a book, or one of its policies, at every pair of some limits and deductibles.

    Args:
        book: A table of policies, as for `price`.
        limit: One amount or several, as numbers or as texts such as ``"250k"``. Each replaces
            every policy's limit, and an aggregate limit keeps its ratio to it. Left out, each
            policy keeps its own. Sublimits and attachments always stay as they are.
        deductible: One amount or several, which likewise replace every policy's deductible.
        policy: The ``policy_id`` of the one policy to price. Left out, the whole book is priced.
        period: Which of that policy's periods, if it has several.
        layer: Which of its layers, if it has several.
        output: A file to which the table is also written.
        principle: The premium principle, as for `price`.
        loading: The principle's parameter.
        tail: The level, for a principle that has one.
        events: A table of kinds of event that hit many firms at once.
        causes: A table of causes of loss.
        posterior: A `Fit` or its path, which supplies the values that the book leaves out.
        draws: How many of the fit's draws to keep, if not all.
        device: Where to compute, as for `price`.
        progress: Called with a stage's name, the work done and the work in all.
        **reading: How to read the tables.

    Returns:
        A row for each pair, with the deductibles varying fastest: ``limit``, ``deductible``,
        ``loss_mean``, ``premium``, and ``factor``, which is ``loss_mean`` over the first row's. A
        ``posterior`` adds the 5% and 95% points over its draws: ``factor_low``, ``factor_high``,
        ``premium_low`` and ``premium_high``.

    Raises:
        InputError: If an amount or a table cannot be used. Nothing is then written.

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
    wanted = Request(checked.principle, checked.loading, level=checked.level)
    if is_path(output):
        check_destination(output, TABLES, filter(is_path, (book, posterior, events, causes)))
    runner = OnDevices(Placement(device), progress)
    source = open_source(book, posterior, draws, reading, events, causes)
    source, job = source.job(wanted, None, output, TABLES)
    choice = Choice(policy, period, layer)
    if any(key is not None for key in choice):
        _, row = find_policy([job.policies], choice, source.table.table.source)
        job = source.part_of(job, np.array([row]))
    as_written = refine(job, runner, source.every_draw, shares=False)
    # From here the progress is counted in pairs, and not in batches.
    quiet_run = as_written.run._replace(runner=OnDevices(runner.place))
    as_written = as_written._replace(run=quiet_run)
    priced = what_if(as_written, variants(job, pairs), progress=progress)
    table = factor_table(job, pairs, priced)
    if output is not None:
        write_table(table.lazy(), output)
    return table
