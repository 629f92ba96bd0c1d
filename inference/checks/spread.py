"""Predictive checks of how attacks spread: the devices that they hit, and where they start.

A claim's *size* is its number of devices, and its *depth* is its source's distance from the root.
Both are replicated by multinomial draws from the fitted probabilities. These are conditioned on the
loss passing the deductible, which hides more of the small attacks. Claims of one class, with about
the same deductible, are of one *kind* and are drawn together.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxperc.inference.checks.replicas import EACH, Check, Fitted, hazards, log_of
from jaxperc.inference.likelihood.classes import distinct
from jaxperc.inference.likelihood.evaluate import tables_at
from jaxperc.inference.likelihood.preparation import FEWEST_COUNTS
from jaxperc.inference.likelihood.tables import unsqueeze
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
    tabled = sums(family, anchors)
    shape = (_KINDS, len(_ANCHORS))
    each = dataclasses.replace(
        tabled, count=np.resize(tabled.count, shape[1]), row=np.resize(tabled.row, shape[1])
    )
    by_kind = (np.tile(np.resize(x, _KINDS)[:, None], shape[1]) for x in (log_deductible, cv))
    logs: Floats = call(CostSums.log_survival, (), each, *by_kind, brief=True)
    rows = logs[: len(cv), : len(anchors)]
    return np.exp([np.interp(np.log(sizes), np.log(anchors), row) for row in rows])


def size_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    """Check the numbers of one-device claims and of large ones, and the mean log size."""
    data, claims, of_claim = fitted.data, fitted.data.claims, fitted.prepared.classes.of_claim
    rows = np.flatnonzero(~np.isnan(claims.devices) & data.recorded)
    rows = fitted.common(rows, of_claim[rows], random)
    if not len(rows):
        return
    deductible = data.deductible[claims.policy[rows]]
    log_deductible = log_of(deductible) - fitted.log_units(claims.policy[rows]).mean(0)
    log_deductible = np.where(deductible > 0, np.round(log_deductible / _STEP) * _STEP, -np.inf)
    example, kind = distinct(of_claim[rows], log_deductible)
    common = np.argsort(-np.bincount(kind), kind="stable")[:_KINDS]
    example = example[common]
    claims_of_kind = np.bincount(kind)[common]
    devices = claims.devices[rows[np.isin(kind, common)]].astype(int)
    sizes = np.arange(1, min(devices.max() + 1, _SIZES))

    layout = fitted.layout(of_claim[rows[example]], sizes=True)
    row = layout.row[of_claim[rows[example]]]
    columns = np.resize(sizes, padded(len(sizes), FEWEST_COUNTS))
    # A deductible hides more of the small attacks.
    passes = np.ones((len(example), len(sizes)))
    cv = np.median([layout.basis.values(draw).cv for draw in fitted.draws], 0)[
        layout.distribution(row)
    ]
    families = np.where(deductible > 0, data.families[claims.policy[rows]], "")[example]
    for family in filter(None, np.unique(families)):
        of_family = families == family
        passes[of_family] = _above_deductible(
            str(family), sizes, log_deductible[example][of_family], cv[of_family]
        )

    replicas = []
    for tables in tables_at(layout, fitted.draws, None, columns, fitted.prepared.effort):
        assert tables.sizes is not None
        probabilities = np.exp(unsqueeze(layout.basis.blend(tables.sizes)[row, : len(sizes)]))
        beyond = np.maximum(1 - probabilities.sum(1, keepdims=True), 0.0)
        probabilities = np.hstack([probabilities * passes, beyond * passes[:, -1:]])
        probabilities /= probabilities.sum(1, keepdims=True)
        replicas += [random.multinomial(claims_of_kind, probabilities).sum(0) for _ in range(EACH)]
    observed = np.bincount(np.minimum(devices - 1, len(sizes)), minlength=len(sizes) + 1)
    bins = np.arange(1.0, len(observed) + 1)
    large = int(np.clip(np.quantile(devices, _LARGE), 2, _SIZES))
    capped = f" (capped at {_SIZES} devices)" if devices.max() > _SIZES else ""
    for name, weights in (
        ("claims of one device", bins == 1),
        (f"claims of {large} devices or more", bins >= large),
        (f"mean log size{capped}", np.log(bins) / len(devices)),
    ):
        yield Check("sizes", name, observed @ weights, np.array(replicas) @ weights)


def depth_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    """A χ² of the recorded depths. A deductible tilts them toward those that do more harm."""
    data, claims, classes = fitted.data, fitted.data.claims, fitted.prepared.classes
    rows = np.flatnonzero(~np.isnan(claims.depth) & data.recorded)
    rows = fitted.common(rows, classes.of_policy[claims.policy[rows]], random)
    if not len(rows):
        return
    policy = claims.policy[rows]
    variants = np.unique(classes.of_claim[rows])
    depths, seen = np.unique(claims.depth[rows], return_counts=True)
    observed = np.append(seen, 0)
    # Each claim, with each depth that its class has shown.
    bases = classes.of_policy[classes.policy[variants]]
    claim, pair = np.nonzero(classes.of_policy[policy][:, None] == bases[None, :])
    base = bases[pair]
    variant = variants[pair]
    deductible = data.deductible[policy[claim]]
    severity = hazards(fitted, np.append(bases, variants)) if deductible.any() else None

    statistics = []
    for draw, log_unit in enumerate(fitted.log_units(policy[claim])):
        probability = classes.depth_probability[variant]
        low = log_of(deductible) - log_unit
        if severity is not None:
            probability = probability * np.exp(
                severity.at(draw, base, low) - severity.at(draw, variant, low)
            )
        expected = np.bincount(np.searchsorted(depths, classes.depth[variant]), probability)
        # Depths that a class never showed have no distribution here, so they are pooled.
        expected = np.append(expected, max(len(policy) - expected.sum(), 0.0))
        counts = np.vstack(
            [observed, random.multinomial(len(policy), expected / expected.sum(), EACH)]
        )
        statistics.append(((counts - expected) ** 2 / (expected + 1)).sum(1))
    table = np.array(statistics).round(9)
    yield Check("depths", "misfit", np.repeat(table[:, 0], EACH), table[:, 1:].ravel(), True)
