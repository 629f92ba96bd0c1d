"""Price a book for its report, keeping only what the page shows."""

import dataclasses
import functools

import numpy as np

from jaxperc.book.engine import Outcome, policy_columns, refine
from jaxperc.book.firm_batches import firm_batches
from jaxperc.book.job import Job, inputs, make_job
from jaxperc.book.policy import typical_risk
from jaxperc.book.price import Prices, as_prices, exceedance_curve
from jaxperc.book.run import policy_figures
from jaxperc.book.source import Source
from jaxperc.book.worth import factor_steps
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
from jaxperc.runtime.batches import Runner

NETWORKS = 3
_CURVE_POINTS = 24
_ROWS_AT_ONCE = 4096
_FEW_DRAWS = 32  # for the chart of sensitivities
_CHART_ERROR = 0.03  # of its bars, from those draws
_CHART_MARGIN = 30  # times the tolerances of a price, which is still finer than a pixel


@dataclasses.dataclass(frozen=True)
class Survey:
    prices: Prices
    changes: dict[str, float]
    """What a 1% rise in each input adds to the book's premium."""
    ranges: dict[str, tuple[float, float]]
    families: list[str]
    largest_claim: tuple[Host, Host] | None
    with_and_without: dict[str, tuple[Host, Host]]
    """With events, the book's exceedance curve with them and without."""
    largest: tuple[str, Risk]
    networks: list[tuple[str, Risk]]
    steps: dict[str, float]
    """The largest policy's premium, as each factor is added."""
    savings: dict[str, float]
    """What each term of a coverage takes off the book's expected loss."""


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
    """The chance that any claim of the book exceeds each amount."""
    run, shared, logs = outcome.run, (outcome.run.model, amounts), 0.0
    for firms in outcome.grids.classes:
        batches = firm_batches(run, firms, no_claim_above_kernel, shared, len(amounts))[0]
        logs += run.runner.add(batches)
    return (run.grids.draws.mean_weights @ -np.expm1(logs)).clip(0, 1)


def _savings(outcome: Outcome) -> dict[str, float]:
    """Each term is lifted in turn, with the others left in place, on the same tables."""
    run = outcome.run
    job, columns = run.job, run.values.columns

    def lifted(name: str) -> float:
        # What is not covered at all stays so: that is no sublimit.
        bought = columns[name] > 0
        values = run.values._replace(
            columns=columns | {name: np.where(bought, neutral(name), columns[name])}
        )
        changed = run._replace(values=values, inputs=inputs(job, values))
        with np.errstate(invalid="ignore", over="ignore"):
            return float(policy_figures(changed)[1].columns["loss_mean"].sum())

    return {
        name: max(lifted(name) - float(outcome.total.loss_mean), 0.0)
        for name in coverage_columns(job.policies.causes)
        if np.any((columns[name] > 0) & (columns[name] != neutral(name)))
    }


def _gradients(source: Source, outcome: Outcome) -> dict[str, Floats]:
    """The derivatives of each policy's premium, as columns such as ``d_rate``.

    They cost several prices each, and only draw a bar chart. So under a fit they are taken at a
    few draws that have the posterior's means and covariances, and scaled to the true premiums. The
    book's premium at those draws checks them: while it is too far off, more draws are taken.
    """
    job, runner, count = outcome.run.job, outcome.run.runner, _FEW_DRAWS
    wanted = dataclasses.replace(
        job.request, gradients=DIFFERENTIATED, interval=False, book_tail=False
    )
    while True:
        few = source.carried and source.carried.fewer(count)
        sloped = make_job(job.policies, source.table.names, few, job.exposure, wanted)
        columns = policy_columns(sloped, runner, _CHART_MARGIN)
        premium, rough = outcome.columns["premium"], columns["premium"]
        finite = np.isfinite(premium + rough) & (rough > 0)
        missed = np.abs(premium[finite].sum() - rough[finite].sum())
        if few is None or few.count < count or missed <= _CHART_ERROR * premium[finite].sum():
            scale = np.divide(premium, rough, out=np.ones(len(job)), where=finite)
            return {name: scale * x for name, x in columns.items() if name.startswith("d_")}
        count *= 4


def survey(source: Source, job: Job, runner: Runner) -> Survey:
    """The ``job`` asks for the book's tail."""
    outcome = refine(job, runner, source.every_draw)
    prices, policies = as_prices(outcome), job.policies
    assert prices.table is not None
    table = prices.table
    if outcome.shares is not None:
        table = table.with_columns(tail_share=np.asarray(outcome.shares.rows))

    changes, ranges, gradients = {}, {}, _gradients(source, outcome)
    for name, values in _typical(outcome, source.table.names).items():
        if not np.isnan(values).all():
            ranges[name] = np.nanmin(values), np.nanmax(values)
            if (slopes := gradients.get(f"d_{name}")) is not None:
                used = (values > 0) & (values < np.inf)
                changes[name] = float(values[used] @ slopes[used]) / 100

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
    return Survey(
        dataclasses.replace(prices, table=table),
        changes,
        ranges,
        sorted(set(np.ravel(policies.coded["cost_family"].map(str, job.family)).tolist())),
        largest_claim,
        curves,
        named(order[0]),
        [named(row) for row in on_network[:NETWORKS]],
        factor_steps(policies.take(order[:1]), source.carried, premium) if source.carried else {},
        _savings(outcome),
    )
