"""Predictive checks of how attacks spread: the devices that they hit, and where they start.

A claim's *size* is its number of devices, and its *depth* is its source's distance from the root.
Both are replicated by multinomial draws from the fitted probabilities. These are conditioned on the
loss passing the deductible, which hides more of the small attacks. Claims of one class, with about
the same deductible, are of one *kind* and are drawn together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxperc.inference.checks.replicas import EACH, Check, Fitted, Replicated, hazards, log_of
from jaxperc.inference.likelihood.arrays import sums_at
from jaxperc.inference.likelihood.evaluate import tables_at
from jaxperc.inference.likelihood.layout import distinct
from jaxperc.inference.likelihood.preparation import FEWEST_COUNTS
from jaxperc.loss.log_table import unsqueeze
from jaxperc.loss.sums import CostSums, sums
from jaxperc.numerics.arrays import padded
from jaxperc.numerics.types import Column, Floats, Host, Index
from jaxperc.runtime.executables import call

_LARGE = 0.95  # the quantile of sizes from which they count as large
_SIZES = 4095  # sizes from here up share one bin
_KINDS = 256  # of claim, by class and deductible, that are checked
_STEP = 0.1  # to which a log deductible is rounded
_ANCHORS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256, 1024, 4096])  # sizes


def _above_deductible(family: str, sizes: Index, log_deductible: Column, cv: Column) -> Host:
    """P(the sum of so many costs exceeds the deductible), shaped (kinds, sizes).

    It is computed at a few sizes, and interpolated between them on log scales.
    """
    anchors = _ANCHORS[: np.searchsorted(_ANCHORS, sizes[-1]) + 1]
    # The arguments are padded to one shape, so that one kernel serves any data.
    padded_sums = sums_at(sums(family, anchors), np.resize(np.arange(len(anchors)), len(_ANCHORS)))
    by_kind = (np.tile(np.resize(x, _KINDS)[:, None], len(_ANCHORS)) for x in (log_deductible, cv))
    logs: Floats = call(CostSums.log_survival, (), padded_sums, *by_kind, brief=True)
    rows = logs[: len(cv), : len(anchors)]
    return np.exp([np.interp(np.log(sizes), np.log(anchors), row) for row in rows])


class _Kinds(NamedTuple):
    """The commonest kinds of claim."""

    example: Index
    """One claim of each kind."""
    log_deductible: Column
    """Each kind's rounded log deductible in the tables' unit, or -inf if it has none."""
    claim_count: Index
    """Each kind's number of claims."""
    claims: Index
    """All the claims of these kinds."""


def _common_kinds(fitted: Fitted, rows: Index) -> _Kinds:
    """Sort the claims at ``rows`` into kinds, and keep the `_KINDS` commonest."""
    policy = fitted.data.claims.policy[rows]
    deductible = fitted.data.deductible[policy]
    log_deductible = log_of(deductible) - fitted.log_units(policy).mean(0)
    log_deductible = np.where(deductible > 0, np.round(log_deductible / _STEP) * _STEP, -np.inf)
    example, kind = distinct(fitted.prepared.classes.of_claim[rows], log_deductible)
    counts = np.bincount(kind)
    common = np.argsort(-counts, kind="stable")[:_KINDS]
    example, claims = example[common], rows[np.isin(kind, common)]
    return _Kinds(rows[example], log_deductible[example], counts[common], claims)


def _replicated_sizes(
    fitted: Fitted, kinds: _Kinds, sizes: Index, random: np.random.Generator
) -> list[Index]:
    """For each replica, the number of claims of each of these sizes, and then of any larger."""
    data = fitted.data
    classes = fitted.prepared.classes.of_claim[kinds.example]
    layout = fitted.layout(classes, sizes=True)
    row = layout.row[classes]
    columns = np.resize(sizes, padded(len(sizes), FEWEST_COUNTS))

    # The probability that an attack of each size passes each kind's deductible.
    passes = np.ones((len(classes), len(sizes)))
    cv_by_draw = [layout.basis.values(draw).cv for draw in fitted.draws]
    cv = np.median(cv_by_draw, 0)[layout.distribution(row)]
    policy = data.claims.policy[kinds.example]
    has_deductible = data.deductible[policy] > 0
    families = data.families[policy]
    for family in np.unique(families[has_deductible]):
        of_family = has_deductible & (families == family)
        log_deductible = kinds.log_deductible[of_family]
        passes[of_family] = _above_deductible(str(family), sizes, log_deductible, cv[of_family])

    replicas = []
    for tables in tables_at(layout, fitted.draws, None, columns, fitted.prepared.effort):
        assert tables.sizes is not None
        entries = layout.basis.blend(tables.sizes)[row, : len(sizes)]
        probabilities = np.exp(unsqueeze(entries))
        beyond = np.maximum(1 - probabilities.sum(1, keepdims=True), 0.0)
        # By Bayes' rule, P(size | a claim) is in proportion to P(size) P(it passes | size).
        probabilities = np.hstack([probabilities * passes, beyond * passes[:, -1:]])
        probabilities /= probabilities.sum(1, keepdims=True)
        for _ in range(EACH):
            replicas.append(random.multinomial(kinds.claim_count, probabilities).sum(0))
    return replicas


def size_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    """Check the numbers of one-device claims and of large ones, and the mean log size."""
    claims = fitted.data.claims
    rows = np.flatnonzero(~np.isnan(claims.devices) & fitted.data.recorded)
    rows = fitted.common(rows, fitted.prepared.classes.of_claim[rows], random)
    if not len(rows):
        return
    kinds = _common_kinds(fitted, rows)
    devices = claims.devices[kinds.claims].astype(int)
    sizes = np.arange(1, min(devices.max() + 1, _SIZES))
    replicas = _replicated_sizes(fitted, kinds, sizes, random)
    observed = np.bincount(np.minimum(devices - 1, len(sizes)), minlength=len(sizes) + 1)
    bins = np.arange(1.0, len(observed) + 1)
    in_order = [np.repeat(bins.astype(int), counts) for counts in (observed, *replicas)]
    values = Replicated("devices", in_order[0], np.array(in_order[1:]))
    large = int(np.clip(np.quantile(devices, _LARGE), 2, _SIZES))
    capped = f" (capped at {_SIZES} devices)" if devices.max() > _SIZES else ""
    for name, weights in (
        ("claims of one device", bins == 1),
        (f"claims of {large} devices or more", bins >= large),
        (f"mean log size{capped}", np.log(bins) / len(devices)),
    ):
        yield Check("sizes", name, observed @ weights, np.array(replicas) @ weights, values=values)


def depth_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    """A χ² of the recorded depths. A deductible tilts them toward those that do more harm."""
    data, claims, classes = fitted.data, fitted.data.claims, fitted.prepared.classes
    rows = np.flatnonzero(~np.isnan(claims.depth) & data.recorded)
    rows = fitted.common(rows, classes.of_policy[claims.policy[rows]], random)
    if not len(rows):
        return
    policy = claims.policy[rows]
    variants = np.unique(classes.of_claim[rows])
    depths, depth_counts = np.unique(claims.depth[rows], return_counts=True)
    observed = np.append(depth_counts, 0)
    # Pair each claim with each depth that its class has shown. A variant is the class of one depth.
    bases = classes.of_policy[classes.policy[variants]]
    claim, pair = np.nonzero(classes.of_policy[policy][:, None] == bases[None, :])
    base, variant = bases[pair], variants[pair]
    deductible = data.deductible[policy[claim]]
    severity = hazards(fitted, np.append(bases, variants)) if deductible.any() else None

    statistics = []
    for draw, log_unit in enumerate(fitted.log_units(policy[claim])):
        probability = classes.depth_probability[variant]
        log_deductible = log_of(deductible) - log_unit
        if severity is not None:
            # P(depth | loss > d) = P(depth) P(loss > d | depth) / P(loss > d).
            probability = probability * np.exp(
                severity.cumulative(draw, base, log_deductible)
                - severity.cumulative(draw, variant, log_deductible)
            )
        expected = np.bincount(np.searchsorted(depths, classes.depth[variant]), probability)
        # Depths that a class never showed have no distribution here, so they are pooled.
        expected = np.append(expected, max(len(policy) - expected.sum(), 0.0))
        drawn = random.multinomial(len(policy), expected / expected.sum(), EACH)
        counts = np.vstack([observed, drawn])
        statistics.append(((counts - expected) ** 2 / (expected + 1)).sum(1))
    table = np.array(statistics).round(9)
    # The first column is the observed statistic, which depends on the draw.
    of_data = np.repeat(table[:, 0], EACH)
    yield Check("depths", "misfit", of_data, table[:, 1:].ravel(), upper_only=True)
