"""Price a whole book with the engine, stage by stage, and gather its columns and its `Total`.

With L the book's total, L_i a row's loss and θ a draw of the fit,

    Var L = E[Σ_i Var(L_i | θ) + Σ_i Σ_{j ≠ i} Cov(L_i, L_j | θ)] + Var E(L | θ).

The rows' own figures give the first term, the covariances the second, and the rows' means under
every draw the last. A row's share of the sd is Euler's, Cov(L_i, L) / sd(L).

`evaluate` comes here, and so does `price` unless the book has closed forms. Concrete values make
their own `Choices` on the way. Traced values cannot, and follow those of the book as it was read.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.book.adequacy import UNDERPRICED, break_even, commercial_columns, compared, ratios
from jaxperc.book.job import Job, Values, model, trees
from jaxperc.book.totals import Total
from jaxperc.engine import policies
from jaxperc.engine.block import sizes_kernel
from jaxperc.engine.covariance import covariances
from jaxperc.engine.firms import plan_firms
from jaxperc.engine.laws import DIRECT, Choices, Engine, Model, Needs
from jaxperc.engine.policies import Figures, restore_infinity
from jaxperc.engine.reduction import Reduction, every_draw, in_logs, reduction
from jaxperc.engine.resolution import BOOK_TOLERANCE, ENDLESS, LOW_END, accuracy
from jaxperc.engine.tail import Tail, book_tail
from jaxperc.engine.total import Threshold
from jaxperc.engine.whole import Book
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.endorsements import is_superseded
from jaxperc.messages import InputError, Progress, silent
from jaxperc.model.causes import coverage_names
from jaxperc.model.domain import coverage_term
from jaxperc.numerics.arrays import frozen, is_traced, namespace, part, replaced, root
from jaxperc.numerics.types import Floats, Index, Real
from jaxperc.pricing.ground_up import DrawTotals
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.request import Request, interval, part_above
from jaxperc.pricing.treaties import QuotaShare, StopLoss
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.placement import in_threads

_ROWS = 512  # whose premiums are held under every draw at once
_MOST_REPRICED = 2**18  # rows times draws, that are inverted again because the reduction missed
_CARRIED = np.array([3e-3, 1e-2])  # the tolerances of `Reduction.errors`
_STAGES = 4
_CHANCE_ALONE = 1e9  # the tolerance of a mean excess that is not used
# The floor and the tolerance of each `Threshold` of a treaty.
_OF_TREATIES = {
    "cap": (1e-4, 3 * BOOK_TOLERANCE),
    "retention": (1e-7, BOOK_TOLERANCE),
    "exhaustion": (1e-5, 3 * BOOK_TOLERANCE),
}


class Setting(NamedTuple):
    """How a book is priced, apart from what is asked of it."""

    runner: Runner
    explicit: bool = False
    """Whether the user chose the number of draws. Every one is then priced."""
    progress: Progress = silent


class Outcome(NamedTuple):
    job: Job
    book: Book
    columns: dict[str, Floats]
    total: Total
    by_draw: DrawTotals
    """The book's mean and premium under each draw, and the mean of its variance under each."""
    ground_up: Floats
    """Each row's expected ground-up loss and its expected attacks, shaped (2, rows)."""
    errors: Floats
    """Each row's, as in `Figures`."""
    draws_error: Floats
    """Each row's error of carrying figures between draws, if that is over its tolerance."""
    sd_error: Floats
    tail: Tail | None


def needs(book: Model, request: Request, has_events: bool) -> Needs:
    """What a request asks of the laws of a book with these terms."""
    deductible = bool((book.rows.terms["aggregate_deductible"] > 0).any())
    deductible |= "aggregate_deductible" in request.gradients
    return Needs(
        aggregate=deductible or bool((book.rows.terms["aggregate_limit"] < ENDLESS).any()),
        deductible=deductible,
        hits=has_events,
        quantiles=request.needs_tails,
        curves=PRINCIPLES[request.principle].of_moments is None,
        spread=request.principle not in ("fair", "expectation"),
        slopes=bool(request.gradients),
        capped=tuple(
            np.flatnonzero((book.rows.terms["aggregate_limits"] < ENDLESS).any(0)).tolist()
        ),
    )


def plan(job: Job, book: Model, setting: Setting, **more: PyTree) -> tuple[Engine, Reduction]:
    """The first laws of a book, and its pivots. ``more`` sets fields of its `Needs`."""
    count = book.fit.effects.shape[1]
    wanted = needs(book, job.request, job.calendar is not None)._replace(**more)
    engine = Engine(book, *trees(job), wanted, accuracy(count, setting.explicit), setting.runner)
    engine = engine.planned()
    return (engine, every_draw(count)) if setting.explicit else reduction(engine)


class _OverDraws(NamedTuple):
    """Some rows' figures that need every draw."""

    columns: dict[str, Floats]
    premium: Floats
    """The sum over the rows."""


def _over_draws(figures: Figures, carry: Reduction, break_evens: Floats | None) -> _OverDraws:
    xp = namespace(figures)

    def of_rows(rows: Index) -> tuple[dict[str, Floats], Floats]:
        mean = figures.mean[rows].astype(float)
        is_finite = (mean < np.inf).all(1)
        mean = xp.where(is_finite[:, None], mean, 0.0)
        mean = mean - (mean @ carry.draws.weights)[:, None]
        columns = {
            "parameter_sd": root((mean @ spread * mean).sum(1) if carried else (mean**2).mean(1))
        }
        columns["parameter_sd"] = xp.where(is_finite, columns["parameter_sd"], np.inf)
        if figures.premium is None:
            return columns, np.zeros(1)
        premium = figures.premium[rows]
        if carry.of_logs is not None:
            typical = premium.mean(1, keepdims=True)
            is_finite = typical < np.inf
            logs = carry.of_logs.to_all(in_logs(xp.where(is_finite, premium, 0)))
            premium = xp.where(is_finite, (xp.exp(logs) - LOW_END).clip(0), 1) * typical
        columns["premium_low"], columns["premium_high"] = interval(premium).T
        if break_evens is not None:
            columns[UNDERPRICED] = part_above(premium, break_evens[rows])
        return columns, premium.sum(0, dtype=float)

    carried = carry.carry is not None
    spread = 0.0 if carry.carry is None else carry.carry @ carry.carry.T / carry.carry.shape[1]
    rows = np.arange(len(figures.mean))
    if is_traced((figures, break_evens)):
        found = [of_rows(rows)]
    else:
        found = list(
            in_threads(
                np.errstate(all="ignore")(of_rows), np.array_split(rows, len(rows) // _ROWS + 1)
            )
        )
    columns = jax.tree.map(lambda *x: namespace(x).concatenate(x), *(x for x, _ in found))
    return _OverDraws(columns, sum((x for _, x in found), np.zeros(1)))


def own_columns(job: Job, figures: Figures) -> dict[str, Floats]:
    """The columns that each row's `Figures` give. A derivative that it does not have is NaN."""
    xp = namespace(figures)
    columns = dict(figures.columns)
    by_cause = figures.by_kind @ np.eye(max(len(job.request.causes), 1))[job.kinds.cause]
    by_cause = by_cause / xp.where(by_cause.sum(1) > 0, by_cause.sum(1), 1.0)[:, None]
    for cause, fraction in zip(job.request.causes, by_cause.T, strict=False):
        columns[f"loss_mean_{cause}"] = fraction * xp.where(fraction > 0, columns["loss_mean"], 0.0)
    coverages = coverage_names(job.policies.causes)
    for name in job.request.gradients:
        term = coverage_term(name)
        if term is None:
            slope = figures.slopes[name]
        else:
            slope = figures.slopes[f"{term}s"][:, coverages.index(name.removeprefix(f"{term}_"))]
        columns[f"d_{name}"] = xp.where(columns["premium"] < np.inf, slope, np.inf)
    return columns


def _has_slope(job: Job, values: Values, name: str) -> Floats:
    """A network has no random offspring, and a coverage that is not bought is at a kink."""
    if coverage_term(name) not in (None, "deductible"):
        return values.columns[name] > 0
    return (job.policies.codes("network") < 0) | (not name.startswith("offspring"))


def _thresholds(job: Job, values: Values) -> dict[str, Threshold]:
    amounts = job.request.treaties.thresholds(values.columns.get(WRITTEN, np.zeros(1)).sum())
    found = {name: Threshold(amount, *_OF_TREATIES[name]) for name, amount in amounts.items()}
    break_evens = break_even(values.columns)
    if break_evens is not None and job.is_fully_written:
        found["break even"] = Threshold(break_evens.sum(), 1e-3, _CHANCE_ALONE)
    if job.actual is not None:
        found["actual"] = Threshold(job.actual, 1e-3, _CHANCE_ALONE)
    return found


def _tail_totals(job: Job, values: Values, tail: Tail) -> dict[str, PyTree]:
    var, tvar = tail[:2]
    totals: dict[str, PyTree] = {"value_at_risk": var, "tail_value_at_risk": tvar}
    if values.draws:
        totals["value_at_risk_se"], totals["tail_value_at_risk_se"] = tail.standard_errors
    at = tail.thresholds
    xp = namespace(at, var)
    if "break even" in at:
        is_certain = _thresholds(job, values)["break even"].amount < 0  # expenses pass the premium
        totals["deficit_chance"] = xp.where(is_certain, 1.0, at["break even"][0].clip(0, 1))
    return totals


def with_treaties(
    job: Job, total: Total, tail: Tail, gross: tuple[Real, Real], alpha: float
) -> tuple[QuotaShare | None, StopLoss | None]:
    """The treaties' figures, from the ``gross`` VaR and TVaR at the level 1 - α."""
    return job.request.treaties.priced(
        total.charged, total.loss_mean, gross, alpha, tail.thresholds
    )


def _total(job: Job, columns: dict[str, Floats], **fields: PyTree) -> Total:
    for name in ("gross_premium", "premium", "loss_mean"):
        if name in columns:
            fields[name] = columns[name].sum()
    if WRITTEN in columns:
        fields |= ratios(*compared(columns).sum(1))
    by_cause: dict[str, PyTree] = {
        cause: columns[f"loss_mean_{cause}"].sum() for cause in job.request.causes
    }
    return Total(
        len(job) - int(is_superseded(job.policies).sum()), loss_mean_by_cause=by_cause, **fields
    )


@np.errstate(all="ignore")
@jax.numpy_rank_promotion("allow")
def compute(
    job: Job,
    setting: Setting,
    values: Values | None = None,
    loading: Real | None = None,
    choices: Choices | None = None,
    shares: bool = False,
    **more: bool,
) -> Outcome:
    """Price a job, at its own values and loading unless others are given.

    With ``shares`` the book's TVaR is divided even if the policies' tails are not wanted.
    ``more`` sets fields of the laws' `Needs`.
    """
    values = job.values if values is None else values
    request = job.request
    loading = np.array(request.loading) if loading is None else loading
    choices = Choices() if choices is None else choices
    numbers = model(job, values)
    rows = np.arange(len(job))

    setting.progress("Pricing", 0, _STAGES)
    if choices.replay:
        engine, carry = choices["engine"]
        engine = dataclasses.replace(engine, model=numbers)
        figures = policies.figures(engine, rows, carry.draws, request, loading)
    else:
        engine, carry = plan(job, numbers, setting, **more)
        setting.progress("Pricing", 1, _STAGES)
        engine, figures = policies.settled(
            engine, rows, carry.draws, request, loading, choices.margin
        )
        choices["engine"] = engine, carry
    xp = namespace(figures)
    weights = carry.draws.weights
    sizes = restore_infinity(engine.sweep(sizes_kernel, rows, carry.draws, cells=0)[1]).T

    setting.progress("Pricing", 2, _STAGES)
    movable = choices.margin < 1 and engine.needs.deductible
    firms = choices.make(
        "firms", lambda: plan_firms(engine, job.period, job.firm, figures.claims[:, 0], movable)
    )
    with_others, variance_error = covariances(
        engine, firms, figures, carry, job.calendar, values.events, choices
    )
    with_book = (
        xp.where((figures.variance < np.inf).all(1), figures.variance @ weights, np.inf)
        + with_others
    )
    means = figures.mean.sum(0, dtype=float)  # of the book, under each draw
    means = xp.where(
        (means < np.inf).all(), carry.to_all(xp.where(means < np.inf, means, 0.0)), np.inf
    )
    mean = means.mean()
    own_variance = with_book.sum()
    variance = xp.where(own_variance < np.inf, own_variance + means.var(), np.inf)
    sd = root(variance)
    book = Book(
        engine, firms, figures, carry, job.calendar, values.events, choices, *frozen((mean, sd))
    )

    setting.progress("Pricing", 3, _STAGES)
    tail = None
    charge: Floats = np.zeros(len(job))  # for capital, which is the same under every draw
    has_shares = request.tail is not None or request.capital
    if choices.make("has tail", lambda: request.has_book_tail and bool(sd < np.inf)):
        tail = book_tail(book, request.level, _thresholds(job, values), shares or has_shares)
    if request.capital:
        if tail is None or tail.shares is None:
            raise InputError("The principle capital needs a book of finite variance. Set limits.")
        charge = loading * (tail.shares.rows - figures.columns["loss_mean"]).clip(0)

    break_evens = break_even(values.columns)
    break_evens = None if break_evens is None else break_evens - charge
    drawn = _over_draws(figures, carry, break_evens)
    columns = own_columns(job, figures) | drawn.columns
    columns |= {"size_mean": sizes[0], "size_second_moment": sizes[1]}
    errors = figures.errors
    draws_error = np.zeros(len(job))
    if carry.carry is not None and not choices.replay:
        # Rows that the reduction does not carry well are priced under every draw.
        premium = figures.mean if figures.premium is None else figures.premium
        misses = np.nan_to_num(carry.errors(figures.mean, figures.variance, premium))
        again = (misses > _CARRIED).any(1)
        slow = again & (engine.stage == DIRECT)
        left = slow & (slow.cumsum() * engine.draw_count > _MOST_REPRICED)
        draws_error = np.where(left, misses.max(1), 0.0)
        again = np.flatnonzero(again & ~left)
        whole = every_draw(engine.draw_count)
        no_slopes = dataclasses.replace(request, gradients=())
        for some in (again[places] for places in engine.slices(again, _ROWS) if len(again)):
            engine, exact = policies.settled(engine, some, whole.draws, no_slopes, loading)
            better = own_columns(dataclasses.replace(job, request=no_slopes), exact)
            better |= _over_draws(exact, whole, part(break_evens, some)).columns
            columns |= replaced({name: columns[name] for name in better}, some, better)
            errors = replaced(errors, some, exact.errors)
    setting.progress("Pricing", _STAGES, _STAGES)

    if request.capital:
        columns |= {name: x + charge for name, x in columns.items() if name.startswith("premium")}
        drawn = drawn._replace(premium=drawn.premium + charge.sum())
    underpriced = columns.get(UNDERPRICED)
    columns = {name: columns[name] for name in request.columns(with_fit=bool(values.draws))}
    fields: dict[str, PyTree] = {"loss_sd": sd, "gradients": {}}
    for name in request.gradients:
        has_slope = _has_slope(job, values, name)
        fields["gradients"][name] = xp.where(has_slope, columns[f"d_{name}"], 0.0).sum()
        columns[f"d_{name}"] = xp.where(has_slope, columns[f"d_{name}"], np.nan)
    columns |= commercial_columns(values.columns, columns)
    if values.draws:
        fields["parameter_sd"] = xp.where(mean < np.inf, root(means.var()), np.inf)
        fields["loss_mean_low"], fields["loss_mean_high"] = interval(means)
        if request.interval:
            fields["premium_low"], fields["premium_high"] = interval(drawn.premium)
        if underpriced is not None:
            columns[UNDERPRICED] = underpriced
    if tail is not None:
        fields |= _tail_totals(job, values, tail)
    if has_shares:
        with_book = with_book + figures.mean @ carry.from_all((means - mean) / engine.draw_count)
        columns["sd_share"] = xp.where(sd < np.inf, with_book / xp.where(sd > 0, sd, 1.0), np.nan)
        columns["tail_share"] = np.full(len(job), np.nan)
        if tail is not None and tail.shares is not None:
            columns["tail_share"] = tail.shares.rows
            # A lone policy's tail is the book's, and has a finer tolerance.
            if len(job) == 1 and request.tail is not None:
                fields |= {
                    name: columns[name][0] for name in ("value_at_risk", "tail_value_at_risk")
                }
                columns["tail_share"] = columns["tail_value_at_risk"]
    sd_error = variance_error / (2 * frozen(variance) + 1e-100)
    total = _total(job, columns, **fields)
    if tail is not None:
        gross = fields["value_at_risk"], fields["tail_value_at_risk"]
        quota, cover = with_treaties(job, total, tail, gross, 1 - request.level)
        total = dataclasses.replace(total, quota_share=quota, stop_loss=cover)
    by_draw = DrawTotals(means, own_variance, drawn.premium)
    return Outcome(
        job, book, columns, total, by_draw, sizes[2:], errors, draws_error, sd_error, tail
    )
