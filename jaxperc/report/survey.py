"""Price a book for its report, keeping only what the page shows.

The book is priced once. The charts of other limits and lifted sublimits price it again on the same
laws and pivots.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.book.hardening import factor_steps
from jaxperc.book.job import Job, model
from jaxperc.book.limits import Pair, factor_table, repriced, variants
from jaxperc.book.outcome import Outcome, Setting, compute
from jaxperc.book.policy import typical_risk
from jaxperc.book.prices import Prices, as_prices
from jaxperc.book.source import Source
from jaxperc.engine.largest import largest_claim
from jaxperc.engine.policies import settled
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.model.causes import coverage_columns
from jaxperc.model.domain import DIFFERENTIATED, NEUTRAL, neutral
from jaxperc.model.network import Network, left_out
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Host, Index
from jaxperc.pricing.rating import rated

_CHARTS = "Varying the inputs"  # the name of the stage that computes the charts
_CHART_STEPS = 2
_NETWORKS = 3  # the most that are drawn
_CURVE_POINTS = 24  # on the curve of the largest claim
_ROWS_AT_ONCE = 4096  # whose values are held under every pivot
_CHART_MARGIN = 10  # times the tolerances of a price, for figures that only draw a chart
_LADDER = np.array([0.1, 0.25, 0.5, 1, 2, 5])  # the limits that are plotted, over a typical one


class NamedRisk(NamedTuple):
    """One policy of the book. A value that comes from a fit is a typical one."""

    name: str
    risk: Risk


@dataclasses.dataclass(frozen=True)
class Survey:
    """Every number that the report shows of a book."""

    as_priced: Prices
    """With the table that `jaxperc.price` gives."""
    prices: Prices
    """With only the keys, our own columns and each policy's share of the tail."""
    ranges: dict[str, tuple[float, float]]
    """The least and the greatest value of each input, over the policies."""
    families: list[str]
    """The cost families in use."""
    largest_claim: tuple[Host, Host] | None
    """With no events, some amounts and the probability that some claim exceeds each."""
    event_curves: dict[str, tuple[Host, Host]]
    """With events, the book's exceedance curve with them and without."""
    largest: NamedRisk
    """The policy with the largest finite premium."""
    networks: list[NamedRisk]
    """The few largest policies that have networks."""
    steps: dict[str, float]
    """The largest policy's premium, as each factor is added."""
    savings: dict[str, float]
    """What each term of a coverage takes off the book's expected loss."""
    limits: pl.DataFrame | None
    """As from `limit_factors`, with each policy's own deductible."""


def _network_gives(name: str, network: Network) -> bool:
    return name not in left_out(network)


def _mean_rated_values(outcome: Outcome) -> dict[str, Column]:
    """Each row's parameters after its rating factors, averaged over the draws."""
    book = outcome.book.engine.model
    pivots, weights, _ = outcome.book.reduction.draws
    fit = part(book.fit, (..., pivots))
    chunks = []
    for start in range(0, len(outcome.job), _ROWS_AT_ONCE):
        rating = part(book.rows.rating, slice(start, start + _ROWS_AT_ONCE))
        values = rated(rating, fit)
        chunks.append({name: by_draw @ weights for name, by_draw in values.items()})
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def _typical_inputs(outcome: Outcome, columns: set[str]) -> dict[str, Column]:
    """Each row's inputs, in the page's order: as given, or else the means of their draws.

    Of the terms, only those among the table's ``columns`` are included. An input is NaN in a row
    whose network gives it instead.
    """
    policies = outcome.job.policies
    terms = [name for name in (*NEUTRAL, *coverage_columns(policies.causes)) if name in columns]
    typical = {name: policies.column(name) for name in ("radius", *terms)}
    fitted = _mean_rated_values(outcome)
    for name, given in outcome.book.engine.model.rows.rating.given.items():
        if name in DIFFERENTIATED or (name == "frailty" and outcome.job.rating.record is not None):
            typical[name] = np.where(given > 0, given, fitted[name])
    for name in DIFFERENTIATED[1:]:  # all but the rate, which no network gives
        unused = policies.coded["network"].map(functools.partial(_network_gives, name), False)
        typical[name] = np.where(unused, np.nan, typical[name])
    order = *DIFFERENTIATED, "radius", *NEUTRAL, *coverage_columns(policies.causes)
    return {name: typical[name] for name in order if name in typical}


def _lifted_sublimits(job: Job) -> dict[str, dict[str, Column]]:
    """For each coverage's term that some policy has, its column with that term lifted."""
    lifted = {}
    for name in coverage_columns(job.policies.causes):
        terms = job.policies.column(name)
        # A term of 0 is left alone: a limit or a share of 0 is an exclusion, not a sublimit.
        has_term = (terms > 0) & (terms != neutral(name))
        if has_term.any():
            lifted[name] = {name: np.where(has_term, neutral(name), terms)}
    return lifted


def _ladder(outcome: Outcome) -> list[Pair]:
    """Limits about the book's median or, if it has none, about ten times an attack's mean loss."""
    if not 0 < outcome.total.loss_mean < np.inf:
        return []
    limits = outcome.job.policies.column("limit")
    limits = limits[(limits > 0) & (limits < np.inf)]
    attack_mean = np.divide(*outcome.ground_up.sum(1))
    typical = np.quantile(limits, 0.5, method="lower") if len(limits) else 10 * attack_mean
    rounded = float(f"{typical:.1g}")  # to one significant digit
    return [(float(limit), None) for limit in rounded * _LADDER]


def _other_terms(outcome: Outcome) -> tuple[dict[str, float], pl.DataFrame | None]:
    """What each sublimit takes off the expected loss, and the limit factors on a ladder of
    limits."""
    job = outcome.job
    lifted = _lifted_sublimits(job)
    ladder = _ladder(outcome)
    changes = [{}, *lifted.values(), *variants(job, ladder)]
    book = outcome.book
    as_written, *priced = repriced(job, book.engine, book.reduction, changes, margin=_CHART_MARGIN)
    losses = (variant.loss_mean - as_written.loss_mean for variant in priced)
    savings = {name: max(float(loss), 0.0) for name, loss in zip(lifted, losses, strict=False)}
    return savings, factor_table(job, ladder, priced[len(lifted) :]) if ladder else None


def _named_risk(source: Source, policies: Policies, row: int) -> NamedRisk:
    name = " ".join(key[int(row)] or "" for key in policies.keys.values())
    return NamedRisk(name, typical_risk(policies, row, source.carried))


@np.errstate(all="ignore")
def _premium_steps(source: Source, outcome: Outcome, row: Index) -> dict[str, float]:
    """One policy's premium with no events, as each of the fit's factors is added."""
    if not source.carried:
        return {}
    job = outcome.job
    request = dataclasses.replace(job.request, interval=False)

    def premium(_: Policies, carried: Carried) -> float:
        book = model(job, job.values._replace(draws=dict(carried.draws)))
        book = book._replace(rows=book.rows._replace(hits=0 * book.rows.hits))
        engine = dataclasses.replace(outcome.book.engine, model=book)
        _engine, found = settled(
            engine, row, outcome.book.reduction.draws, request, request.loading, _CHART_MARGIN
        )
        return float(found.columns["premium"][0])

    return factor_steps(job.policies.take(row), source.carried, premium)


def survey(source: Source, job: Job, setting: Setting, in_force: float | None) -> Survey:
    """Price the ``job``, which must ask for the book's tail, and gather what the page shows."""
    outcome = compute(job, setting, shares=True)
    as_priced = as_prices(outcome, source, in_force)
    assert as_priced.table is not None
    table = as_priced.table.select(*job.policies.keys, *outcome.columns)
    if outcome.tail is not None and outcome.tail.shares is not None:
        table = table.with_columns(tail_share=outcome.tail.shares.rows)
    prices = dataclasses.replace(as_priced, table=table)

    progress = setting.progress
    progress(_CHARTS, 0, _CHART_STEPS)
    savings, limits = _other_terms(outcome)
    progress(_CHARTS, 1, _CHART_STEPS)

    inputs = _typical_inputs(outcome, source.table.names)
    inputs = {name: values for name, values in inputs.items() if not np.isnan(values).all()}
    largest = None
    event_curves = {}
    if prices.curve is not None and prices.events is not None and outcome.tail is not None:
        event_curves["With events"] = prices.curve.amounts, prices.curve.exceedance
        event_curves["Without"] = outcome.tail.curve(False)
    elif prices.curve is not None:
        amounts = prices.curve.amounts[-1] * np.linspace(0, 1, _CURVE_POINTS) ** 2
        largest = amounts, largest_claim(outcome.book, amounts)

    # The rows from the largest premium down, with the infinite ones last.
    policies = job.policies
    order = np.argsort(-np.nan_to_num(outcome.columns["premium"], posinf=-1.0), kind="stable")
    with_network = order[policies.codes("network")[order] >= 0]
    steps = _premium_steps(source, outcome, order[:1])
    progress(_CHARTS, _CHART_STEPS, _CHART_STEPS)

    families = np.ravel(policies.coded["cost_family"].map(str, job.family))
    return Survey(
        as_priced=as_priced,
        prices=prices,
        ranges={name: (np.nanmin(values), np.nanmax(values)) for name, values in inputs.items()},
        families=sorted(set(families.tolist())),
        largest_claim=largest,
        event_curves=event_curves,
        largest=_named_risk(source, policies, order[0]),
        networks=[_named_risk(source, policies, row) for row in with_network[:_NETWORKS]],
        steps=steps,
        savings=savings,
        limits=limits,
    )
