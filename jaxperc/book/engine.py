"""Price a whole book, stage by stage: each policy, the draws, the covariances, and the tail.

With L the book's total, L_i a row's loss and θ a draw of the fit,

    Var L = E[Σ_i Var(L_i | θ) + Σ_i Σ_{j ≠ i} Cov(L_i, L_j | θ)] + Var E(L | θ).

1. `run.policy_figures` prices each row at the *pivots*, the few draws that stand for the rest.
2. `run.over_draws` interpolates to every draw, which gives the intervals and the last term.
3. `firm_batches.covariances` gives the middle term, from layers, frailties and events.
4. `tail.book_tail` inverts the Laplace transform of L, and `tail.attribution` shares out the TVaR.

There are two ways in. `refine` finds the grids, making each stage finer until it meets its
tolerance. `compute` is given the grids, so it is a pure function of the values and can be traced.
Both run `_stages`, so that `price` and `evaluate` share their arithmetic.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxperc.book.adequacy import UNDERPRICED, break_even, commercial_columns, compared, ratios
from jaxperc.book.firm_batches import FirmClass, covariances, event_pairs, firm_classes
from jaxperc.book.job import Job, Values, inputs
from jaxperc.book.pivot_draws import FEWEST, FEWEST_FOR_CAUSES, FEWEST_FOR_TAILS, pivot_draws
from jaxperc.book.run import (
    PolicyGrids,
    Run,
    first_grids,
    over_draws,
    policy_figures,
    shared_draw_covariances,
)
from jaxperc.book.tail import (
    BREAK_EVEN,
    Attribution,
    BookMoments,
    InvertedTail,
    TailGrids,
    attribution,
    book_tail,
)
from jaxperc.book.totals import Total
from jaxperc.book.windows import DRAWS_TOLERANCE
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.loss.refine import INFINITE_FROM, LARGEST_SCALE, REMOTE
from jaxperc.model.causes import BY_CAUSE
from jaxperc.model.domain import coverage_term
from jaxperc.numerics.arrays import TINY, namespace, root
from jaxperc.numerics.types import Floats
from jaxperc.portfolio.scenarios import Scenarios
from jaxperc.portfolio.stop_loss import stop_loss
from jaxperc.pricing.draws import Polynomials, interval
from jaxperc.pricing.figures import Figures
from jaxperc.pricing.ground_up import Columns, DrawTotals
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.runtime.batches import Runner, once

_RESIDUAL = 0.005  # of the regression over the draws: it leaves an interval's ends within 1%
_MOST_DOUBLINGS = 3  # of the pivots, at one step


class Grids(NamedTuple):
    """Every choice that the host makes for a book."""

    policies: PolicyGrids
    classes: list[FirmClass]
    pairs: Scenarios | None
    """The pairs of events over which covariances are summed, if there are aggregate terms."""
    tail: TailGrids | None


class Outcome(NamedTuple):
    """All that one pass through the stages gives, before it is turned into tables and warnings."""

    run: Run
    grids: Grids
    moments: BookMoments
    columns: dict[str, Floats]
    total: Total
    by_draw: DrawTotals
    """The book's mean and premium under each draw, and the mean of its variance under each."""
    draws_error: Floats
    """Each row's error of interpolation between the draws, over its tolerance."""
    sd_error: Floats
    """The relative error of the book's sd that comes from the covariances."""
    tail: InvertedTail | None
    shares: Attribution | None


class _MorePivots(Exception):
    """Interpolating between the draws missed its tolerance by the factor ``times``."""

    def __init__(self, times: Floats) -> None:
        # A doubling of the pivots cuts the error by about 3. Each count that is tried compiles its
        # own kernels, so the ones that cannot be enough are passed over.
        doublings = np.ceil(np.log(times) / np.log(3))
        self.factor = 2 ** int(np.clip(doublings, 1, _MOST_DOUBLINGS))


def _finite(value: Floats) -> Floats:
    """Kernels use a huge finite number for infinity. This turns it back into infinity."""
    return namespace(value).where(value > INFINITE_FROM, np.inf, value)


def _draws_error(run: Run, figures: Figures) -> Floats:
    """Each row's error of interpolation from the pivots to every draw, over its tolerance."""
    xp, premium = namespace(figures), figures.columns["premium"]
    if not isinstance(figures.by_draw, Polynomials):
        return xp.zeros(len(premium))
    residual, other = figures.by_draw.residual.T
    if run.job.request.interval:  # an sd has half the relative error of its variance
        of_variance = PRINCIPLES[run.principle].of_moments is not None
        residual = xp.maximum(residual, other / 2 if of_variance else other)
    error = xp.maximum(figures.errors.draws / DRAWS_TOLERANCE, residual / _RESIDUAL)
    # A figure that is lost in rounding, or infinite, is not mended by more draws.
    seen = figures.columns["loss_mean"] > REMOTE * figures.ground_up.clip(max=LARGEST_SCALE)
    return xp.where(seen & (premium < np.inf) & (error < np.inf), error, 0.0)


def _with_draws(run: Run, figures: Figures) -> tuple[Columns, Columns, Floats, Floats]:
    """The columns and totals that a fit adds, and the book's mean and premium under each draw."""
    if not run.values.draws:
        return {}, {}, figures.pivot_mean.sum(0), figures.columns["premium"].sum()
    draws = over_draws(run, figures)
    columns = {"parameter_sd": _finite(draws.parameter_sd)}
    totals = {"parameter_sd": root(draws.mean.var())}
    if draws.interval is not None:
        columns["premium_low"], columns["premium_high"] = _finite(draws.interval).T
        ends = once(run.runner, interval, (), draws.premium)
        totals["premium_low"], totals["premium_high"] = ends
    if draws.underpriced is not None:
        columns[UNDERPRICED] = draws.underpriced
    return columns, totals, draws.mean, draws.premium


def _tail_totals(run: Run, tail: InvertedTail) -> dict[str, PyTree]:
    """The fields of `Total` that come from the book's tail."""
    var, tvar, errors = tail.reading[:3]
    totals: dict[str, PyTree] = {"value_at_risk": var, "tail_value_at_risk": tvar}
    if run.values.draws:
        totals["value_at_risk_se"], totals["tail_value_at_risk_se"] = errors
    if run.job.stop_loss is not None:
        totals["stop_loss"] = stop_loss(
            run.job.stop_loss,
            tail.at_thresholds[:, :BREAK_EVEN],
            var,
            tvar,
            1 - run.job.request.level,
        )
    if (left := break_even(run.values.columns)) is not None and run.job.is_fully_written:
        # Where expenses alone pass the premium, a deficit is certain.
        totals["deficit_chance"] = namespace(left, var).where(
            left.sum() < 0, 1.0, tail.beyond_break_even
        )
    return totals


def _stages(run: Run, grids: Grids | None, shares_wanted: bool) -> Outcome:
    """Run the stages in order. With no ``grids`` they are found on the way.

    Raises:
        _MorePivots: If the grids are being found, and the run has too few pivots.
    """
    job, request = run.job, run.job.request
    run, figures = policy_figures(run)
    xp = namespace(figures)
    draws_error = _draws_error(run, figures)
    if grids is None and draws_error.max() > 1:
        raise _MorePivots(draws_error.max())
    from_fit, totals, mean, premium = _with_draws(run, figures)

    if grids is None:
        classes, pairs = firm_classes(run, figures), event_pairs(run, figures)
    else:
        classes, pairs = grids.classes, grids.pairs
    classes, between, missed = covariances(run, figures, classes, pairs)
    given_draw = figures.within + between  # each row's covariance with the book, given the draw
    by_draw = DrawTotals(mean, given_draw.sum(), premium)
    variance = by_draw.variance + mean.var()
    sd = _finite(root(variance))
    moments = BookMoments(figures, classes, mean, sd)

    tail, shares = None, None
    has_tail = grids.tail is not None if grids else job.wants_tail and sd < np.inf
    if has_tail:
        tail = book_tail(run, moments, grids and grids.tail)
        if grids is None and run.grids.draws.basis and tail.reading.errors.draws > DRAWS_TOLERANCE:
            raise _MorePivots(tail.reading.errors.draws / DRAWS_TOLERANCE)
        shares = attribution(run, moments, tail) if shares_wanted else None

    # What is left is to gather the columns and the totals that were asked for.
    names = request.columns(with_fit=bool(run.values.draws))
    by_cause = (
        {}
        if figures.by_cause is None
        else dict(zip(request.causes, figures.by_cause.T, strict=True))
    )
    available = figures.columns | from_fit
    available |= {f"loss_mean_{cause}": mean for cause, mean in by_cause.items()}
    columns = {name: available[name] for name in names}
    on_network = job.policies.codes("network") >= 0
    gradients = {name: columns[f"d_{name}"].sum() for name in request.gradients}
    columns |= {
        x: xp.where(on_network, np.nan, columns[x]) for x in names if x.startswith("d_offspring")
    }
    for name in (x for x in request.gradients if coverage_term(x) in ("limit", "share")):
        # A coverage that is not bought is at a kink, where the engine's derivative means nothing.
        bought = run.values.columns[name] > 0
        gradients[name] = xp.where(bought, columns[f"d_{name}"], 0.0).sum()
        columns[f"d_{name}"] = xp.where(bought, columns[f"d_{name}"], np.nan)
    columns |= commercial_columns(run.values.columns, columns)
    if "gross_premium" in columns:
        totals["gross_premium"] = columns["gross_premium"].sum()
    if UNDERPRICED in from_fit:
        columns[UNDERPRICED] = from_fit[UNDERPRICED]
    if request.tail is not None:
        if run.values.draws:
            given_draw = given_draw + shared_draw_covariances(run, figures, mean)
        columns["sd_share"] = xp.where(sd < np.inf, given_draw / xp.where(sd > 0, sd, 1.0), np.nan)
        columns["tail_share"] = shares.rows if shares else np.full(len(job), np.nan)

    totals |= {name: columns[name].sum() for name in ("premium", "loss_mean")}
    sums: dict[str, PyTree] = {name: _finite(value) for name, value in totals.items()}
    sums |= {"loss_sd": sd, "gradients": gradients}
    if WRITTEN in columns:
        sums |= ratios(compared(columns).sum(1))
    sums["loss_mean_by_cause"] = {cause: mean.sum() for cause, mean in by_cause.items()}
    if tail is not None:
        sums |= _tail_totals(run, tail)
    if tail is not None and len(job) == 1 and request.tail is not None:
        # A lone policy's own figures are the same, to a finer tolerance.
        sums |= {name: columns[name][0] for name in ("value_at_risk", "tail_value_at_risk")}
        columns["tail_share"] = columns["tail_value_at_risk"]
    total = Total(len(job), **sums)
    chosen = Grids(run.grids, classes, pairs, tail and tail.grids)
    return Outcome(
        run,
        chosen,
        moments,
        columns,
        total,
        by_draw,
        draws_error,
        missed / (2 * variance + TINY),
        tail,
        shares,
    )


def compute(
    job: Job, values: Values, runner: Runner, principle: str, loading: Floats, grids: Grids
) -> Outcome:
    """Price the ``values`` on given ``grids``, with no refinement. It can be traced."""
    run = Run(
        job, values, inputs(job, values), runner, principle, loading, None, grids.policies, {}
    )
    return _stages(run, grids, job.request.tail is not None)


def refine(
    job: Job, runner: Runner, every_draw: bool, margin: float = 1.0, shares: bool = True
) -> Outcome:
    """Price the job's values as they were read, on grids that are found for them.

    Args:
        job: The book, and what is asked of it.
        runner: What runs the kernels over their batches.
        every_draw: Whether to price every draw directly. Otherwise the stages start on a few
            pivots, and start again with more whenever those are too few.
        margin: The factor on each numerical tolerance. Below 1 the grids are finer.
        shares: Whether to divide the book's TVaR, if it has one, among the rows and events.
    """
    read = inputs(job, job.values)
    fewest = FEWEST_FOR_TAILS if job.request.needs_tails else FEWEST
    if job.values.draws.keys() & BY_CAUSE:
        fewest = FEWEST_FOR_CAUSES
    count = None if every_draw else fewest
    while True:
        grids = first_grids(job, pivot_draws(read.rating, read.fit, count))
        pricing = job.request.principle, np.array(job.request.loading)
        run = Run(job, job.values, read, runner, *pricing, margin, grids, {})
        try:
            with np.errstate(invalid="ignore", over="ignore"):
                return _stages(run, None, shares)
        except _MorePivots as more:
            count = count and more.factor * count


def refine_changed(before: Outcome, job: Job, margin: float) -> Outcome:
    """`refine` for a book that differs only in its terms, from the grids that it had ``before``."""
    run = before.run.for_job(job)._replace(margin=margin)
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            return _stages(run, None, False)
    except _MorePivots:
        return refine(job, run.runner, False, margin, shares=False)
