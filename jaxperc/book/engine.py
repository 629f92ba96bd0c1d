"""Price a whole book, stage by stage: each policy, the draws, the covariances, and the tail.

With L the book's total, L_i a row's loss and θ a draw of the fit,

    Var L = E[Σ_i Var(L_i | θ) + Σ_i Σ_{j ≠ i} Cov(L_i, L_j | θ)] + Var E(L | θ).

1. `row_figures.policy_figures` prices each row at the *pivots*, the few draws that stand for the
   rest. That gives the first term.
2. `outputs.fit_figures` interpolates to every draw, which gives the intervals and the last term.
3. `covariances.covariances` gives the middle term, from layers, frailties and events.
4. `tail.book_tail` inverts the Laplace transform of L, for its VaR and TVaR.
5. `attribution.attribution` shares out the TVaR among the rows and the kinds of event.

Each stage rests on *grids*: choices of pivots, tables, lattices and windows that fix the shapes of
its arrays. There are two ways in. `refine` finds the grids, making each stage finer until it meets
its tolerance. `compute` is given the grids, so it is a pure function of the values and can be
traced. Both run `_stages`, so that `price` and `evaluate` share their arithmetic.
"""

from typing import NamedTuple

import numpy as np

from jaxperc.book.attribution import Attribution, attribution
from jaxperc.book.covariances import covariances, event_pairs
from jaxperc.book.firm_classes import FirmClass, firm_classes
from jaxperc.book.job import Job, Values, inputs
from jaxperc.book.outputs import (
    book_total,
    fit_figures,
    policy_columns,
    restore_infinity,
    share_columns,
)
from jaxperc.book.pivot_draws import FEWEST, FEWEST_FOR_CAUSES, FEWEST_FOR_TAILS, pivot_draws
from jaxperc.book.row_figures import policy_figures
from jaxperc.book.run import PolicyGrids, Run, first_grids
from jaxperc.book.tail import BookMoments, InvertedTail, TailGrids, book_tail
from jaxperc.book.totals import Total
from jaxperc.book.windows import DRAWS_TOLERANCE
from jaxperc.loss.refine import LARGEST_SCALE, REMOTE
from jaxperc.model.causes import BY_CAUSE
from jaxperc.numerics.arrays import TINY, namespace, root
from jaxperc.numerics.types import Floats
from jaxperc.portfolio.scenarios import Scenarios
from jaxperc.pricing.draws import Polynomials
from jaxperc.pricing.figures import Figures
from jaxperc.pricing.ground_up import DrawTotals
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.runtime.batches import Runner

# The residual allowed to the regression over the draws. It leaves an interval's ends within 1%.
_RESIDUAL_TOLERANCE = 0.005
_MOST_DOUBLINGS = 3  # of the number of pivots, at one step


class Grids(NamedTuple):
    """Every choice that the host makes for a book."""

    policies: PolicyGrids
    """The pivots, and each row's tables and lattice."""
    classes: list[FirmClass]
    """The firms, sorted into the classes that share a kernel."""
    pairs: Scenarios | None
    """The pairs of events over which covariances are summed, if there are aggregate terms."""
    tail: TailGrids | None
    """The windows of the book's tail, if it was computed."""


class Outcome(NamedTuple):
    """All that one pass through the stages gives, before it is turned into tables and warnings."""

    run: Run
    grids: Grids
    moments: BookMoments
    columns: dict[str, Floats]
    """The columns of the result, each shaped (rows,)."""
    total: Total
    by_draw: DrawTotals
    """The book's mean and premium under each draw, and the mean of its variance under each."""
    draws_error: Floats
    """Each row's error of interpolation between the draws, over its tolerance."""
    sd_error: Floats
    """The relative error of the book's sd that comes from the covariances."""
    tail: InvertedTail | None
    shares: Attribution | None


class _TooFewPivots(Exception):
    """Interpolation between the draws had an error of ``excess`` times its tolerance.

    Attributes:
        factor: The power of two by which to multiply the number of pivots.
    """

    def __init__(self, excess: Floats) -> None:
        # A doubling of the pivots cuts the error by about 3. Each count that is tried compiles its
        # own kernels, so the counts that cannot be enough are passed over.
        doublings = np.ceil(np.log(excess) / np.log(3))
        self.factor = 2 ** int(np.clip(doublings, 1, _MOST_DOUBLINGS))


def _draws_error(run: Run, figures: Figures) -> Floats:
    """Each row's error of interpolation from the pivots to every draw, over its tolerance."""
    xp = namespace(figures)
    premium = figures.columns["premium"]
    if not isinstance(figures.by_draw, Polynomials):  # every draw was priced
        return xp.zeros(len(premium))

    # Two figures are regressed: the mean, and then either the variance or the premium.
    residual, second_residual = figures.by_draw.residual.T
    if run.job.request.interval:
        if PRINCIPLES[run.principle].of_moments is not None:
            second_residual = second_residual / 2  # an sd has half the error of its variance
        residual = xp.maximum(residual, second_residual)
    error = xp.maximum(figures.errors.draws / DRAWS_TOLERANCE, residual / _RESIDUAL_TOLERANCE)

    # More pivots would not mend a figure that is lost in rounding, or infinite.
    rounding = REMOTE * figures.ground_up.clip(max=LARGEST_SCALE)
    mendable = (figures.columns["loss_mean"] > rounding) & (premium < np.inf) & (error < np.inf)
    return xp.where(mendable, error, 0.0)


def _tail(run: Run, moments: BookMoments, grids: Grids | None) -> InvertedTail | None:
    """The book's tail, or None if it is not wanted or the book's variance is infinite.

    Raises:
        _TooFewPivots: If the grids are being found, and the tail needs more pivots.
    """
    if grids is not None:
        return None if grids.tail is None else book_tail(run, moments, grids.tail)
    if not (run.job.wants_tail and moments.sd < np.inf):
        return None
    tail = book_tail(run, moments, None)
    draws_error = tail.reading.errors.draws
    if run.grids.draws.basis is not None and draws_error > DRAWS_TOLERANCE:
        raise _TooFewPivots(draws_error / DRAWS_TOLERANCE)
    return tail


def _stages(run: Run, grids: Grids | None, shares_wanted: bool) -> Outcome:
    """Run the stages in order. With no ``grids`` they are found on the way.

    Raises:
        _TooFewPivots: If the grids are being found, and the run has too few pivots.
    """
    # Stages 1 and 2: each row at the pivots, and then under every draw.
    run, figures = policy_figures(run)
    draws_error = _draws_error(run, figures)
    if grids is None and draws_error.max() > 1:
        raise _TooFewPivots(draws_error.max())
    from_fit = fit_figures(run, figures)

    # Stage 3: the covariances between rows, which complete Var L.
    classes = firm_classes(run, figures) if grids is None else grids.classes
    pairs = event_pairs(run, figures) if grids is None else grids.pairs
    classes, with_other_rows, variance_error = covariances(run, figures, classes, pairs)
    with_book = figures.within + with_other_rows  # E Cov(L_i, L | θ), shaped (rows,)
    by_draw = DrawTotals(from_fit.mean, with_book.sum(), from_fit.premium)
    variance = by_draw.variance + from_fit.mean.var()
    sd_error = variance_error / (2 * variance + TINY)
    moments = BookMoments(figures, classes, from_fit.mean, restore_infinity(root(variance)))

    # Stages 4 and 5: the tail, and its shares.
    tail = _tail(run, moments, grids)
    shares = attribution(run, moments, tail) if tail is not None and shares_wanted else None

    columns = policy_columns(run, figures, from_fit)
    columns |= share_columns(run, moments, with_book, shares)
    total = book_total(run, moments, from_fit, columns, tail)
    if tail is not None and len(run.job) == 1 and run.job.request.tail is not None:
        columns["tail_share"] = columns["tail_value_at_risk"]  # a lone policy has the whole TVaR

    grids = Grids(run.grids, classes, pairs, None if tail is None else tail.grids)
    return Outcome(
        run, grids, moments, columns, total, by_draw, draws_error, sd_error, tail, shares
    )


def compute(
    job: Job, values: Values, runner: Runner, principle: str, loading: Floats, grids: Grids
) -> Outcome:
    """Price the ``values`` on given ``grids``, with no refinement. It can be traced."""
    arrays = inputs(job, values)
    run = Run(job, values, arrays, runner, principle, loading, None, grids.policies, tables={})
    return _stages(run, grids, shares_wanted=job.request.tail is not None)


def _first_pivot_count(job: Job) -> int:
    """The number of pivots to try first. Tails need more than moments do, and causes more still."""
    if job.values.draws.keys() & BY_CAUSE:
        return FEWEST_FOR_CAUSES
    return FEWEST_FOR_TAILS if job.request.needs_tails else FEWEST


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
    arrays = inputs(job, job.values)
    principle = job.request.principle
    loading = np.array(job.request.loading)
    pivot_count = None if every_draw else _first_pivot_count(job)
    while True:
        grids = first_grids(job, pivot_draws(arrays.rating, arrays.fit, pivot_count))
        run = Run(job, job.values, arrays, runner, principle, loading, margin, grids, tables={})
        try:
            with np.errstate(invalid="ignore", over="ignore"):
                return _stages(run, None, shares)
        except _TooFewPivots as shortage:
            if pivot_count is not None:
                pivot_count *= shortage.factor


def refine_changed(before: Outcome, job: Job, margin: float) -> Outcome:
    """`refine` for a book that differs only in its terms, from the grids that it had ``before``."""
    run = before.run.for_job(job)._replace(margin=margin)
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            return _stages(run, None, shares_wanted=False)
    except _TooFewPivots:
        return refine(job, run.runner, every_draw=False, margin=margin, shares=False)
