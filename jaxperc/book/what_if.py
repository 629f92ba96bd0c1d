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
_RATIO_TOLERANCE = 0.015  # of ρ under one draw. About a third of that is left in a mean.
_MOST_SCALING = 0.1  # the most that the few pivots may miss the unchanged book's known sums by


class Repriced(NamedTuple):
    """The book, priced with one set of changes."""

    columns: dict[str, Floats]
    """Each policy's figures. Only their sums are held to the tolerance."""
    mean_by_draw: Host
    """The book's expected loss under each draw."""
    premium_by_draw: Host


class _Passes(NamedTuple):
    """The results of the two passes. Each first axis of 2 is the expected loss and the premium."""

    columns: dict[str, Floats]
    """Each policy's figures, from the few pivots."""
    sample_by_draw: Host
    """The sample's sums, v or m, shaped (2, draws)."""
    book_over_sample: Host
    """V / v or M / m, shaped (2, few pivots)."""
    correction: Host
    """The sample's sums in full, over those from the few pivots, shaped (2,)."""


def _changed(job: Job, changes: Changes) -> Job:
    values = job.values._replace(columns=job.values.columns | dict(changes))
    policies = dataclasses.replace(job.policies, numbers=job.policies.numbers | dict(changes))
    return dataclasses.replace(job, values=values, policies=policies)


def _run_on_few_pivots(base: Outcome, job: Job) -> Run | None:
    """The run for the second pass: the ``base``'s first few pivots, and the coarsest lattices.

    It is None if the shortcut does not apply: if every draw is a pivot, the book is small, or its
    expected loss is 0 or infinite under some draw.
    """
    run = base.run
    mean = np.asarray(base.by_draw.mean)
    basis = run.grids.draws.for_sums
    if basis is None or len(job) < _MANY_POLICIES or not 0 < mean.min() <= mean.max() < np.inf:
        return None
    # A figure is interpolated as a multiple of M, so that the weights are exact for M itself.
    at_pivots = mean[basis.chosen]
    weights = basis.weights * mean[:, None] / at_pivots[None]
    held_out = basis.held_out * at_pivots[-len(basis.held_out) :, None] / at_pivots[None]
    scaled_basis = Basis(basis.chosen, weights, held_out)
    draws = PivotDraws(np.asarray(basis.chosen), scaled_basis, shared_weights=True)
    grids = run.grids._replace(draws=draws, cells=np.full(len(job), fewest_cells(job)))
    return run.for_job(job)._replace(margin=None, grids=grids)


def _numerical_error(figures: Figures) -> float:
    """The policies' relative errors, weighted by their premiums."""
    premium = figures.columns["premium"]
    error = np.maximum(figures.errors.table, figures.errors.lattice)
    return float(np.sum(error * premium, where=premium > 0) / premium.sum())


def _sums(columns: Mapping[str, Floats], rows: Index | slice = slice(None)) -> Host:
    """The expected loss and the premium of some ``rows``, shaped (2,)."""
    return np.array([columns[name][rows].sum() for name in ("loss_mean", "premium")])


def _accurate_figures(run: Run, margin: float) -> Figures | None:
    """The rows' figures, refined only if their sum needs it. None if even that is not enough."""
    _, figures = policy_figures(run)
    if not _numerical_error(figures) <= margin * TOLERANCE:
        _, figures = policy_figures(run._replace(margin=margin))
    return figures if _numerical_error(figures) <= margin * TOLERANCE else None


def _sample(base: Outcome) -> Index:
    """Policies spread evenly over the order of their premiums."""
    order = np.argsort(base.columns["premium"], kind="stable")
    middles = (np.arange(_SAMPLE) + 0.5) * len(order) / _SAMPLE
    return np.sort(order[middles.astype(int)])


def _passes(base: Outcome, few: Run, changes: Changes, margin: float) -> _Passes | None:
    """Both passes for the book with these ``changes``, or None if either misses its tolerance.

    ``few`` is the run on the few pivots.
    """
    job = _changed(few.job, changes)
    figures = _accurate_figures(few.for_job(job), margin)
    if figures is None:
        return None
    mean, premium = np.asarray(figures.by_draw).swapaxes(0, 1)
    if PRINCIPLES[few.principle].of_moments is not None:  # the second figure is then the variance
        premium = np.asarray(from_moments(few.principle, LossMoments(mean, premium), few.loading))
    at_pivots = np.stack([mean, premium])  # (2, rows, few pivots)
    if job.request.gradients:  # only the unchanged book is differentiated, and it needs no sample
        return _Passes(figures.columns, np.ones((2, 1)), np.ones((2, 1)), np.ones(2))

    # The sample takes all the pivots, on the same coarse lattices.
    sample = _sample(base)
    full = base.run.for_job(job)
    full = full._replace(grids=full.grids._replace(cells=few.grids.cells))
    sample_figures = figures_of(full, sample)
    sample_draws = over_draws(full, sample_figures, sample)
    premiums = sample_figures.columns["premium"]
    if not sample_figures.errors.draws @ premiums <= margin * DRAWS_TOLERANCE * premiums.sum():
        return None
    return _Passes(
        columns=figures.columns,
        sample_by_draw=np.stack([sample_draws.mean, sample_draws.premium]),
        book_over_sample=at_pivots.sum(1) / at_pivots[:, sample].sum(1),
        correction=_sums(sample_figures.columns) / _sums(figures.columns, sample),
    )


def _by_control_variate(
    base: Outcome, unchanged: _Passes, changed: _Passes, margin: float
) -> Repriced | None:
    """Apply the module's formula. None if the few pivots do not give the result closely enough."""
    basis = base.run.grids.draws.for_sums
    assert basis is not None
    # These two factors give the unchanged book its known expected loss and premium.
    scales = _sums(base.columns) / _sums(unchanged.columns)
    if not np.abs(scales - 1).max() <= _MOST_SCALING:
        return None
    by_draw = np.stack([base.by_draw.mean, base.by_draw.premium])
    if changed is not unchanged:
        log_ratio = np.log(changed.book_over_sample / unchanged.book_over_sample)  # log ρ
        centre = log_ratio.mean(1, keepdims=True)
        deviation = log_ratio - centre
        held_out_error = np.sqrt(np.mean((deviation @ basis.held_out.T) ** 2, 1))
        if not held_out_error.max() <= margin * _RATIO_TOLERANCE:
            return None
        by_draw = by_draw * changed.sample_by_draw / unchanged.sample_by_draw
        by_draw *= np.exp(centre + deviation @ basis.weights.T)
        scales *= changed.correction / unchanged.correction
    mean_scale, premium_scale = scales
    columns = {
        name: column * (mean_scale if name == "loss_mean" else premium_scale)
        for name, column in changed.columns.items()
    }
    return Repriced(columns, by_draw[0], by_draw[1])


def _in_full(base: Outcome, job: Job, margin: float) -> Repriced:
    """Price the changed ``job`` through all the engine's stages, from the ``base``'s grids."""
    outcome = refine_changed(base, job, margin)
    if margin <= 1:  # a figure that was asked for only roughly needs no warning
        warn_of_policies(outcome)
    mean, premium = np.broadcast_arrays(outcome.by_draw.mean, outcome.by_draw.premium)
    return Repriced(outcome.columns, mean, premium)


def _price_variants(
    base: Outcome,
    variants: Sequence[Changes],
    gradients: tuple[str, ...],
    margin: float,
    progress: Progress,
) -> list[Repriced]:
    """Price each variant by the control variate if that is accurate, and otherwise in full."""
    job = base.run.job
    wanted = dataclasses.replace(job.request, gradients=gradients, tail=None, book_tail=False)
    job = dataclasses.replace(job, request=wanted, stop_loss=None)
    priced: list[Repriced] = []
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        few = _run_on_few_pivots(base, job)
        unchanged = None if few is None else _passes(base, few, {}, margin)
        for changes in variants:
            variant = None
            if few is not None and unchanged is not None:
                changed = _passes(base, few, changes, margin) if changes else unchanged
                if changed is not None:
                    variant = _by_control_variate(base, unchanged, changed, margin)
            if variant is None:
                variant = _in_full(base, _changed(job, changes), margin)
            priced.append(variant)
            progress("Changing the terms", len(priced), len(variants))
    return priced


def gradient_columns(base: Outcome, names: tuple[str, ...], margin: float) -> dict[str, Floats]:
    """The ``base``'s columns with the derivatives of its premiums by these values, to be summed."""
    (unchanged,) = _price_variants(base, [{}], names, margin, silent)
    return unchanged.columns


def what_if(
    base: Outcome, variants: Sequence[Changes], margin: float = 1.0, progress: Progress = silent
) -> list[Repriced]:
    """The ``base``'s book with each of the ``variants``, to the ``margin`` times each tolerance."""
    return _price_variants(base, variants, (), margin, progress) if variants else []
