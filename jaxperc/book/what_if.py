"""Price a book again with some of its terms changed, for sums over its policies.

Most of a price's time goes on carrying each policy from the pivot draws to all the fit's draws.
The book has been priced once, so its expected loss M is known under every draw d. With other terms
it has an expected loss V, which is found by two cheaper passes:

1. A sample of the policies is priced in full. It has the expected losses m(d) and v(d).
2. The whole book is priced at the first few pivots j alone, with the same weights for every policy.

The sample is a control variate. The ratio ρ = (V / M) / (v / m) is nearly the same under every
draw, so the pivots' interpolation weights W carry it well:

    V(d) = M(d) · v(d) / m(d) · exp(Σ_j W(d, j) log ρ(j)).

Premiums are corrected by the same double ratio. A few pivots are held out and predicted from the
others. If that shows too large an error, or the book is small, the variant is priced in full.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxperc.book.engine import Outcome, refine_changed
from jaxperc.book.job import Job
from jaxperc.book.pivot_draws import PivotDraws
from jaxperc.book.row_figures import figures_of, over_draws, policy_figures
from jaxperc.book.run import Run, fewest_cells
from jaxperc.book.warnings import warn_of_policies
from jaxperc.book.windows import DRAWS_TOLERANCE
from jaxperc.loss.refine import TOLERANCE
from jaxperc.messages import Progress, silent
from jaxperc.model.loss_moments import LossMoments
from jaxperc.numerics.types import Column, Floats, Host, Index
from jaxperc.pricing.by_moments import from_moments
from jaxperc.pricing.draws import Basis
from jaxperc.pricing.figures import Figures
from jaxperc.pricing.principles import PRINCIPLES

Changes = Mapping[str, Column]
"""New values for some of a book's terms."""
_MANY_POLICIES = 100  # fewer are priced in full sooner than another kernel is compiled
_SAMPLE = 56  # policies, which about fill two batches
_OF_A_DRAW = 0.015  # the error allowed under one draw, of which about a third is left in a mean
_MOST_SCALING = 0.1  # of a sum, to give the unchanged book its known value


class Repriced(NamedTuple):
    """The book, priced with one set of changes."""

    columns: dict[str, Floats]
    """Each policy's. Only their sums are held to the tolerance."""
    by_draw: Host
    """The book's expected loss and its premium under each draw, shaped (2, draws)."""


class _Passes(NamedTuple):
    """The two passes. A pair of rows is an expected loss and a premium."""

    columns: dict[str, Floats]
    """Each policy's, from the few pivots."""
    sample_by_draw: Host
    book_over_sample: Host
    """At each of the few pivots."""
    correction: Host
    """The sample's sums in full, over those from the few pivots."""


def _changed(job: Job, changes: Changes) -> Job:
    values = job.values._replace(columns=job.values.columns | dict(changes))
    policies = dataclasses.replace(job.policies, numbers=job.policies.numbers | dict(changes))
    return dataclasses.replace(job, values=values, policies=policies)


def _sharing_weights(base: Outcome, job: Job) -> Run | None:
    """The base's run on its first pivots, with weights that are exact for M, if it is large."""
    run, mean = base.run, np.asarray(base.by_draw.mean)
    basis = run.grids.draws.for_sums
    if basis is None or len(job) < _MANY_POLICIES or not 0 < mean.min() <= mean.max() < np.inf:
        return None
    at_pivots = mean[basis.chosen]
    weights = basis.weights * mean[:, None] / at_pivots[None]
    held_out = basis.held_out * at_pivots[-len(basis.held_out) :, None] / at_pivots[None]
    draws = PivotDraws(np.asarray(basis.chosen), Basis(basis.chosen, weights, held_out))
    grids = run.grids._replace(
        draws=draws._replace(shared_weights=True), cells=np.full(len(job), fewest_cells(job))
    )
    return run.for_job(job)._replace(margin=None, grids=grids)


def _numerical_error(figures: Figures) -> float:
    """The policies' relative errors, weighted by their premiums."""
    premium = figures.columns["premium"]
    error = np.maximum(figures.errors.table, figures.errors.lattice)
    return float(np.sum(error * premium, where=premium > 0) / premium.sum())


def _sums(columns: Mapping[str, Floats], rows: Index | slice = slice(None)) -> Host:
    return np.array([columns[name][rows].sum() for name in ("loss_mean", "premium")])


def _on_few_pivots(run: Run, margin: float) -> Figures | None:
    """None if even refined grids miss the tolerance."""
    figures = policy_figures(run)[1]
    if not _numerical_error(figures) <= margin * TOLERANCE:
        figures = policy_figures(run._replace(margin=margin))[1]
    return figures if _numerical_error(figures) <= margin * TOLERANCE else None


def _sample(base: Outcome) -> Index:
    """Policies spread evenly over the order of their premiums."""
    order = np.argsort(base.columns["premium"], kind="stable")
    middles = (np.arange(_SAMPLE) + 0.5) * len(order) / _SAMPLE
    return np.sort(order[middles.astype(int)])


def _passes(base: Outcome, few: Run, changes: Changes, margin: float) -> _Passes | None:
    job = _changed(few.job, changes)
    if (figures := _on_few_pivots(few.for_job(job), margin)) is None:
        return None
    mean, premium = np.asarray(figures.by_draw).swapaxes(0, 1)
    if PRINCIPLES[few.principle].of_moments is not None:  # the second figure is then the variance
        premium = np.asarray(from_moments(few.principle, LossMoments(mean, premium), few.loading))
    at_pivots = np.stack([mean, premium])
    if job.request.gradients:  # only the unchanged book is differentiated, and it needs no sample
        return _Passes(figures.columns, np.ones((2, 1)), np.ones((2, 1)), np.ones(2))

    sample = _sample(base)
    full = base.run.for_job(job)
    full = full._replace(grids=full.grids._replace(cells=few.grids.cells))
    sampled = figures_of(full, sample)
    drawn, premiums = over_draws(full, sampled, sample), sampled.columns["premium"]
    if not sampled.errors.draws @ premiums <= margin * DRAWS_TOLERANCE * premiums.sum():
        return None
    return _Passes(
        figures.columns,
        np.stack([drawn.mean, drawn.premium]),
        at_pivots.sum(1) / at_pivots[:, sample].sum(1),
        _sums(sampled.columns) / _sums(figures.columns, sample),
    )


def _carried(base: Outcome, unchanged: _Passes, changed: _Passes, margin: float) -> Repriced | None:
    """The variant under all the draws, or None if the pivots do not give it closely enough."""
    basis = base.run.grids.draws.for_sums
    assert basis is not None
    known = np.stack([base.by_draw.mean, base.by_draw.premium])
    scales = _sums(base.columns) / _sums(unchanged.columns)
    if not np.abs(scales - 1).max() <= _MOST_SCALING:
        return None
    by_draw = known
    if changed is not unchanged:
        logs = np.log(changed.book_over_sample / unchanged.book_over_sample)
        centre = logs.mean(1, keepdims=True)
        missed = np.sqrt(np.mean(((logs - centre) @ basis.held_out.T) ** 2, 1))
        if not missed.max() <= margin * _OF_A_DRAW:
            return None
        by_draw = known * changed.sample_by_draw / unchanged.sample_by_draw
        by_draw *= np.exp(centre + (logs - centre) @ basis.weights.T)
        scales *= changed.correction / unchanged.correction
    columns = {name: x * scales[int(name != "loss_mean")] for name, x in changed.columns.items()}
    return Repriced(columns, by_draw)


def _in_full(base: Outcome, job: Job, margin: float) -> Repriced:
    outcome = refine_changed(base, job, margin)
    if margin <= 1:
        warn_of_policies(outcome)
    by_draw = np.broadcast_arrays(outcome.by_draw.mean, outcome.by_draw.premium)
    return Repriced(outcome.columns, np.stack(by_draw))


def gradient_columns(base: Outcome, names: tuple[str, ...], margin: float) -> dict[str, Floats]:
    """The ``base``'s columns with the derivatives of its premiums by these values, to be summed."""
    return _priced(base, [{}], names, margin, silent)[0].columns


def what_if(
    base: Outcome, variants: Sequence[Changes], margin: float = 1.0, progress: Progress = silent
) -> list[Repriced]:
    """The ``base``'s book with each of the ``variants``, to the ``margin`` times each tolerance."""
    return _priced(base, variants, (), margin, progress) if variants else []


def _priced(
    base: Outcome,
    variants: Sequence[Changes],
    gradients: tuple[str, ...],
    margin: float,
    progress: Progress,
) -> list[Repriced]:
    job = base.run.job
    wanted = dataclasses.replace(job.request, gradients=gradients, tail=None, book_tail=False)
    job = dataclasses.replace(job, request=wanted, stop_loss=None)
    priced: list[Repriced] = []
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        run = _sharing_weights(base, job)
        unchanged = run and _passes(base, run, {}, margin)
        for changes in variants:
            variant = None
            if run is not None and unchanged is not None:
                changed = _passes(base, run, changes, margin) if changes else unchanged
                variant = changed and _carried(base, unchanged, changed, margin)
            priced.append(variant or _in_full(base, _changed(job, changes), margin))
            progress("Changing the terms", len(priced), len(variants))
    return priced
