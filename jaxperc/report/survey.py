"""Price a book for its report, keeping only what the page shows.

The book is priced once in full. The charts of other limits, lifted sublimits and sensitivities need
only sums over the book, so they come from `jaxperc.book.what_if`, at looser tolerances.
"""

import dataclasses
import functools

import numpy as np
import polars as pl

from jaxperc.book.adequacy import by_class, class_sums
from jaxperc.book.engine import Outcome, refine
from jaxperc.book.firm_batches import firm_batches
from jaxperc.book.job import Job, make_job
from jaxperc.book.limits import Pair, factor_table, variants
from jaxperc.book.policy import typical_risk
from jaxperc.book.price import Prices, as_prices, exceedance_curve, summed_by
from jaxperc.book.source import Source
from jaxperc.book.what_if import gradient_columns, what_if
from jaxperc.book.worth import factor_steps
from jaxperc.files.tables.features import BLANK
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.model.causes import coverage_columns
from jaxperc.model.domain import DIFFERENTIATED, NEUTRAL, neutral
from jaxperc.model.network import Network, left_out
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Floats, Host
from jaxperc.portfolio.within_firms import no_claim_above_kernel
from jaxperc.pricing.rating import rated
from jaxperc.pricing.request import Request
from jaxperc.runtime.batches import OnDevices

_CHARTS = "Varying the inputs"
NETWORKS = 3
_CURVE_POINTS = 24
_ROWS_AT_ONCE = 4096
_CHART_MARGIN = 10  # times the tolerances of a price, for figures that only draw a chart
_LADDER = np.array([0.1, 0.25, 0.5, 1, 2, 5])  # the limits that are plotted, over a typical one


@dataclasses.dataclass(frozen=True)
class Survey:
    """Every number that the report shows of a book."""

    prices: Prices
    changes: dict[str, float]
    """What a 1% rise in each input adds to the book's premium."""
    ranges: dict[str, tuple[float, float]]
    """The least and the greatest value of each input, over the policies."""
    families: list[str]
    """The cost families in use."""
    largest_claim: tuple[Host, Host] | None
    """With no events, some amounts and the probability that some claim exceeds each."""
    with_and_without: dict[str, tuple[Host, Host]]
    """With events, the book's exceedance curve with them and without."""
    largest: tuple[str, Risk]
    """The name and the risk of the policy with the largest finite premium."""
    networks: list[tuple[str, Risk]]
    """The same for the few largest policies that have networks."""
    steps: dict[str, float]
    """The largest policy's premium, as each factor is added."""
    savings: dict[str, float]
    """What each term of a coverage takes off the book's expected loss."""
    limits: pl.DataFrame | None
    """As from `limit_factors`, with each policy's own deductible."""
    classes: dict[str, pl.DataFrame]
    """The book summed by each of some columns."""


def _has_its_own(name: str, network: Network) -> bool:
    return name not in left_out(network)


def _typical(outcome: Outcome, names: set[str]) -> dict[str, Column]:
    """Each row's own values, or the means of their draws. NaN where its network stands instead."""
    run, policies = outcome.run, outcome.run.job.policies
    weights = run.grids.draws.mean_weights
    pieces = []
    for start in range(0, len(policies), _ROWS_AT_ONCE):
        values = rated(part(run.inputs.rating, slice(start, start + _ROWS_AT_ONCE)), run.model.fit)
        pieces.append({name: by_draw @ weights for name, by_draw in values.items()})
    terms = *NEUTRAL, *coverage_columns(policies.causes)
    typical = {
        name: policies.column(name) for name in ("radius", *terms) if name in (*names, "radius")
    }
    for name, given in run.inputs.rating.given.items():
        if name in DIFFERENTIATED or (name == "frailty" and run.job.rating.record is not None):
            fitted = np.concatenate([piece[name] for piece in pieces])
            typical[name] = np.where(given > 0, given, fitted)
    for name in DIFFERENTIATED[1:]:
        unused = policies.coded["network"].map(functools.partial(_has_its_own, name), False)
        typical[name] = np.where(unused, np.nan, typical[name])
    return {name: typical[name] for name in (*DIFFERENTIATED, "radius", *terms) if name in typical}


def _largest_claim(outcome: Outcome, amounts: Host) -> Host:
    """The probability that some claim of the book exceeds each amount."""
    run, shared, logs = outcome.run, (outcome.run.model, amounts), 0.0
    for firms in outcome.grids.classes:
        batches = firm_batches(run, firms, no_claim_above_kernel, shared, len(amounts))[0]
        logs += run.runner.add(batches)
    return (run.grids.draws.mean_weights @ -np.expm1(logs)).clip(0, 1)


def _lifted_sublimits(job: Job) -> dict[str, dict[str, Column]]:
    """For each coverage's term that some policy has, its column with that term lifted."""
    lifted = {}
    for name in coverage_columns(job.policies.causes):
        terms = job.policies.column(name)
        # What is not covered at all stays so: that is no sublimit.
        has_term = (terms > 0) & (terms != neutral(name))
        if has_term.any():
            lifted[name] = {name: np.where(has_term, neutral(name), terms)}
    return lifted


def _ladder(outcome: Outcome) -> list[Pair]:
    """Limits about the book's median or, if it has none, about ten times an attack's mean loss."""
    figures, limits = outcome.moments.figures, outcome.run.job.policies.column("limit")
    if not 0 < outcome.total.loss_mean < np.inf:
        return []
    limits = limits[(limits > 0) & (limits < np.inf)]
    attack = figures.ground_up.sum() / figures.attacks.sum()
    typical = np.quantile(limits, 0.5, method="lower") if len(limits) else 10 * attack
    return [(float(limit), None) for limit in float(f"{typical:.1g}") * _LADDER]


def _savings(outcome: Outcome) -> dict[str, float]:
    """What each sublimit takes off the expected loss, with the others left in place."""
    lifted = _lifted_sublimits(outcome.run.job)
    priced = what_if(outcome, [*lifted.values()], _CHART_MARGIN)
    losses = (variant.columns["loss_mean"].sum() - outcome.total.loss_mean for variant in priced)
    return {name: max(float(loss), 0.0) for name, loss in zip(lifted, losses, strict=True)}


def _limit_factors(outcome: Outcome) -> pl.DataFrame | None:
    job, ladder = outcome.run.job, _ladder(outcome)
    if not ladder:
        return None
    return factor_table(job, ladder, what_if(outcome, variants(job, ladder), _CHART_MARGIN))


def _gradients(source: Source, outcome: Outcome) -> dict[str, Floats]:
    """The derivatives of each policy's premium, as columns such as ``d_rate``, to be summed."""
    names = Request(gradients=DIFFERENTIATED).for_columns(source.table.names, source.causes)
    return gradient_columns(outcome, names.gradients, _CHART_MARGIN)


def _classes(source: Source, outcome: Outcome) -> dict[str, pl.DataFrame]:
    """By the column that was asked for, or else by the segments and the fit's classes."""
    factors = source.fit.factors if source.fit else []
    features = [source.by] if source.by else [x.feature for x in factors if x.form == "class"]
    classes = {feature.column: summed_by(outcome, feature) for feature in features}
    policies = outcome.run.job.policies
    segments = policies.coded["segment"].series(len(policies)).fill_null(BLANK)
    if not source.by and segments.n_unique() > 1:
        classes["segment"] = by_class("segment", [class_sums(segments, outcome.columns)])
    return classes


def survey(source: Source, job: Job, runner: OnDevices) -> Survey:
    """Price the ``job``, which must ask for the book's tail, and gather what the page shows."""
    outcome = refine(job, runner, source.every_draw)
    prices, policies, progress = as_prices(outcome), job.policies, runner.progress
    assert prices.table is not None
    table = prices.table
    if outcome.shares is not None:
        table = table.with_columns(tail_share=np.asarray(outcome.shares.rows))

    # The charts price the book many more times. Those passes count as the steps of one stage.
    progress(_CHARTS, 0, 4)
    runner = OnDevices(runner.place)
    outcome = outcome._replace(run=outcome.run._replace(runner=runner))
    changes, ranges, gradients = {}, {}, _gradients(source, outcome)
    progress(_CHARTS, 1, 4)
    savings = _savings(outcome)
    progress(_CHARTS, 2, 4)
    limits = _limit_factors(outcome)
    progress(_CHARTS, 3, 4)
    for name, values in _typical(outcome, source.table.names).items():
        if not np.isnan(values).all():
            ranges[name] = np.nanmin(values), np.nanmax(values)
            if (derivatives := gradients.get(f"d_{name}")) is not None:
                used = (values > 0) & (values < np.inf)
                changes[name] = float(values[used] @ derivatives[used]) / 100

    largest_claim, curves = None, {}
    if prices.curve is not None and prices.events is not None:
        curves = {"With events": prices.curve[3:], "Without": exceedance_curve(outcome, False)}
    elif prices.curve is not None:
        amounts = prices.curve.amounts[-1] * np.linspace(0, 1, _CURVE_POINTS) ** 2
        largest_claim = amounts, _largest_claim(outcome, amounts)

    def named(row: int) -> tuple[str, Risk]:
        name = " ".join(key[int(row)] or "" for key in policies.keys.values())
        return name, typical_risk(policies, row, source.carried)

    def premium(row: Policies, carried: Carried) -> float:
        plain = dataclasses.replace(job.request, interval=False, book_tail=False)
        alone = make_job(row, source.table.names, carried, None, plain)
        return float(refine(alone, runner, source.every_draw).total.premium)

    order = np.argsort(-np.nan_to_num(outcome.columns["premium"], posinf=-1.0), kind="stable")
    on_network = order[policies.codes("network")[order] >= 0]
    steps = (
        factor_steps(policies.take(order[:1]), source.carried, premium) if source.carried else {}
    )
    progress(_CHARTS, 4, 4)
    return Survey(
        dataclasses.replace(prices, table=table),
        changes,
        ranges,
        sorted(set(np.ravel(policies.coded["cost_family"].map(str, job.family)).tolist())),
        largest_claim,
        curves,
        named(order[0]),
        [named(row) for row in on_network[:NETWORKS]],
        steps,
        savings,
        limits,
        _classes(source, outcome),
    )
