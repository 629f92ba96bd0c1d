"""Gather what the engine's stages have computed into the columns and the `Total` of a result.

A column has one figure for each row of the book. Most come straight from the row's `Figures`. A fit
adds those that vary over its draws, and a tail adds each row's share of the book's risk. With L the
book's total and L_i a row's loss, the share of the sd is Euler's,

    sd_share_i = Cov(L_i, L) / sd(L),

and these add up to sd(L). Every function here takes JAX's arrays as well as NumPy's, because
`evaluate` traces it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxperc.book.adequacy import UNDERPRICED, break_even, commercial_columns, compared, ratios
from jaxperc.book.attribution import Attribution
from jaxperc.book.row_figures import over_draws, shared_draw_covariances
from jaxperc.book.run import Run
from jaxperc.book.tail import BREAK_EVEN, BookMoments, InvertedTail
from jaxperc.book.totals import Total
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.loss.refine import INFINITE_FROM
from jaxperc.model.domain import coverage_term
from jaxperc.numerics.arrays import namespace, root
from jaxperc.numerics.types import Floats
from jaxperc.portfolio.stop_loss import stop_loss
from jaxperc.pricing.draws import interval
from jaxperc.pricing.figures import Figures
from jaxperc.runtime.batches import once


class FitFigures(NamedTuple):
    """What a fit's draws add to a result. With no fit there is one draw, and no column or total."""

    columns: dict[str, Floats]
    totals: dict[str, Floats]
    """Fields of `Total`."""
    mean: Floats
    """The book's expected loss under each draw."""
    premium: Floats
    """The book's premium under each draw."""


def restore_infinity(value: Floats) -> Floats:
    """Kernels use a huge finite number for infinity. This turns it back into infinity."""
    return namespace(value).where(value > INFINITE_FROM, np.inf, value)


def fit_figures(run: Run, figures: Figures) -> FitFigures:
    """Interpolate the rows' ``figures`` from the pivots to every draw, and summarise them."""
    if not run.values.draws:
        return FitFigures({}, {}, figures.pivot_mean.sum(0), figures.columns["premium"].sum())
    draws = over_draws(run, figures)
    columns = {"parameter_sd": restore_infinity(draws.parameter_sd)}
    totals = {"parameter_sd": root(draws.mean.var())}
    if draws.interval is not None:
        columns["premium_low"], columns["premium_high"] = restore_infinity(draws.interval).T
        book_interval = once(run.runner, interval, (), draws.premium)
        totals["premium_low"], totals["premium_high"] = book_interval
    if draws.underpriced is not None:
        columns[UNDERPRICED] = draws.underpriced
    return FitFigures(columns, totals, draws.mean, draws.premium)


def _means_by_cause(run: Run, figures: Figures) -> dict[str, Floats]:
    """For each cause of loss, the part of each row's expected loss that it brings."""
    if figures.by_cause is None:
        return {}
    return dict(zip(run.job.request.causes, figures.by_cause.T, strict=True))


def _is_bought(run: Run, name: str) -> Floats | None:
    """If ``name`` is a coverage's limit or share, which rows have that coverage. Otherwise None.

    A coverage that is not bought is at a kink, where the kernel's derivative means nothing.
    """
    if coverage_term(name) not in ("limit", "share"):
        return None
    return run.values.columns[name] > 0


def policy_columns(run: Run, figures: Figures, from_fit: FitFigures) -> dict[str, Floats]:
    """The columns that were asked for, in their written order, apart from the `share_columns`."""
    xp = namespace(figures)
    request = run.job.request
    available = figures.columns | from_fit.columns
    for cause, mean in _means_by_cause(run, figures).items():
        available[f"loss_mean_{cause}"] = mean
    columns = {name: available[name] for name in request.columns(with_fit=bool(run.values.draws))}

    # A derivative that a row does not have is NaN, which a table shows as a blank.
    on_network = run.job.policies.codes("network") >= 0
    for name in request.gradients:
        column = f"d_{name}"
        bought = _is_bought(run, name)
        if name.startswith("offspring"):  # a firm's own network has no random offspring
            columns[column] = xp.where(on_network, np.nan, columns[column])
        elif bought is not None:
            columns[column] = xp.where(bought, columns[column], np.nan)

    columns |= commercial_columns(run.values.columns, columns)
    if UNDERPRICED in from_fit.columns:
        columns[UNDERPRICED] = from_fit.columns[UNDERPRICED]
    return columns


def share_columns(
    run: Run, moments: BookMoments, with_book: Floats, shares: Attribution | None
) -> dict[str, Floats]:
    """Each row's shares of the book's sd and TVaR, if the policies' tails were asked for.

    ``with_book`` is each row's covariance with the book given the draw, averaged over the draws.
    """
    if run.job.request.tail is None:
        return {}
    xp = namespace(moments.figures)
    if run.values.draws:
        with_book = with_book + shared_draw_covariances(run, moments.figures, moments.mean)
    sd_share = with_book / xp.where(moments.sd > 0, moments.sd, 1.0)
    return {
        "sd_share": xp.where(moments.sd < np.inf, sd_share, np.nan),
        "tail_share": np.full(len(run.job), np.nan) if shares is None else shares.rows,
    }


def _total_gradients(run: Run, figures: Figures) -> dict[str, Floats]:
    """The derivatives of the book's premium, as each value moves in every row at once."""
    xp = namespace(figures)
    gradients = {}
    for name in run.job.request.gradients:
        by_row = figures.columns[f"d_{name}"]
        bought = _is_bought(run, name)
        if bought is not None:
            by_row = xp.where(bought, by_row, 0.0)
        gradients[name] = by_row.sum()
    return gradients


def _tail_totals(run: Run, tail: InvertedTail) -> dict[str, PyTree]:
    """The fields of `Total` that come from the book's tail."""
    job = run.job
    var, tvar, standard_errors = tail.reading[:3]
    totals: dict[str, PyTree] = {"value_at_risk": var, "tail_value_at_risk": tvar}
    if run.values.draws:
        totals["value_at_risk_se"], totals["tail_value_at_risk_se"] = standard_errors
    if job.stop_loss is not None:
        at_cover = tail.at_thresholds[:, :BREAK_EVEN]
        totals["stop_loss"] = stop_loss(job.stop_loss, at_cover, var, tvar, 1 - job.request.level)
    break_even_loss = break_even(run.values.columns)
    if break_even_loss is not None and job.is_fully_written:
        xp = namespace(break_even_loss, var)
        certain = break_even_loss.sum() < 0  # the expenses alone pass the premium
        totals["deficit_chance"] = xp.where(certain, 1.0, tail.beyond_break_even)
    return totals


def book_total(
    run: Run,
    moments: BookMoments,
    from_fit: FitFigures,
    columns: dict[str, Floats],
    tail: InvertedTail | None,
) -> Total:
    """The figures of the whole book, as arrays with no axes."""
    sums = dict(from_fit.totals)
    for name in ("gross_premium", "premium", "loss_mean"):
        if name in columns:
            sums[name] = columns[name].sum()
    fields: dict[str, PyTree] = {name: restore_infinity(value) for name, value in sums.items()}
    fields["loss_sd"] = moments.sd
    fields["gradients"] = _total_gradients(run, moments.figures)
    if WRITTEN in columns:
        fields |= ratios(compared(columns).sum(1))
    by_cause = _means_by_cause(run, moments.figures)
    fields["loss_mean_by_cause"] = {cause: mean.sum() for cause, mean in by_cause.items()}
    if tail is not None:
        fields |= _tail_totals(run, tail)
        if len(run.job) == 1 and run.job.request.tail is not None:
            # A lone policy's VaR and TVaR are the book's, and were found to a finer tolerance.
            fields |= {name: columns[name][0] for name in ("value_at_risk", "tail_value_at_risk")}
    return Total(len(run.job), **fields)
