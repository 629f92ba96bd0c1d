"""Shorter lists of claims with the same total, so that very many cost a sampler no more than a few.

Claims that agree in all but their amount share a log density g, which is smooth in the log amount
y. Within a narrow band, g is nearly the polynomial through six of Chebyshev's nodes y_j, so that

    Σ_i g(y_i) = Σ_j W_j g(y_j),    with W_j = Σ_i (the weight of node j at y_i).

The W_j do not depend on the parameters, so they are computed once. If a rating factor of the cost
differs from firm to firm, few claims share a g, and the lists stay long. A shortened list no longer
says whose each claim is, so it serves only for the total log-likelihood.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxperc.inference.likelihood.arrays import Arrays, Entries, Summed, sums_at
from jaxperc.inference.likelihood.layout import distinct
from jaxperc.inference.likelihood.tables import TableResolution
from jaxperc.numerics.arrays import padded, part
from jaxperc.numerics.interpolation import chebyshev
from jaxperc.numerics.types import Floats, Index, Integers, Mask

_MANY = 4096  # entries, below which a list is left in the shape that other data would give it
_NODES = 6  # in each band
_BAND = 2  # the width of a band, in steps of the tables


def _merged(
    entries: Entries,
    keys: Sequence[Floats | Integers | Mask],
    y: Floats | None = None,
    width: float = 1.0,
) -> tuple[Entries, Index, Floats]:
    """Replace entries that agree in ``keys`` by weighted nodes in ``y``, if that halves the list.

    Return the new entries, the index of an old entry that each resembles, and their log amounts.
    """
    count = len(entries.weight)
    unchanged = entries, np.arange(count), np.zeros(0) if y is None else y
    if count <= _MANY:
        return unchanged
    # Entries that have no amount lie in one band, and need a single node.
    in_bands = np.zeros(count) if y is None else np.asarray(y) / width
    band, within = np.divmod(in_bands, 1)
    example, group = distinct(*keys, band)
    nodes, weights = chebyshev(0, 1, 1 if y is None else _NODES, within)
    if 2 * len(example) * len(nodes) > count:
        return unchanged
    by_node = [np.bincount(group, entries.weight * of_node) for of_node in weights.T]
    node_weights = np.column_stack(by_node).ravel()  # the W_j, group after group
    length = padded(len(node_weights))
    like = np.resize(np.repeat(example, len(nodes)), length)
    padded_weights = np.pad(node_weights, (0, length - len(node_weights)))
    merged = part(entries, like)._replace(weight=padded_weights)
    return merged, like, width * (band[like] + np.resize(nodes, length))


def condensed(arrays: Arrays, effort: TableResolution) -> Arrays:
    """Shorten each long list of claims in ``arrays``, keeping the total log-likelihood."""
    if arrays.unknown is not None:  # a claim's candidates must stay together
        return arrays
    rows = arrays.cells.rows
    width = _BAND * np.log(2) / effort.per_octave
    # Cells that agree in all of these have the same unit of amounts, whatever the parameters.
    costs = rows.segment, rows.given["cost_mean"], arrays.cells.log_unit
    causes = [] if rows.causes is None else [rows.causes.place]
    same_unit = distinct(*costs, *causes, *rows.factors.get("cost_mean", {}).values())[1]

    claims, amounts, sizes = arrays.claims, arrays.amounts, arrays.sizes
    if claims is not None:
        keys = [claims.entries.cell, claims.earlier, claims.delay.days, claims.dated, claims.year]
        entries, like, _ = _merged(claims.entries, keys)
        claims = part(claims, like)._replace(entries=entries)
    if sizes is not None:
        entries, like, _ = _merged(sizes.entries, [sizes.row, sizes.column])
        sizes = part(sizes, like)._replace(entries=entries)
    if amounts is not None and not arrays.series:  # a series picks out single claims
        cell = amounts.entries.cell
        keys = [cell if arrays.totals else same_unit[cell], amounts.row, amounts.curve]
        keys.append(amounts.log_exposure)
        entries, like, y = _merged(amounts.entries, keys, amounts.log_amount, width)
        amounts = part(amounts, like)._replace(entries=entries, log_amount=y)

    def shorter(summed: Summed) -> Summed:
        sums = summed.sums
        keys = [same_unit[summed.entries.cell], summed.distribution, sums.count]
        entries, like, y = _merged(summed.entries, keys, summed.log_amount, width)
        return Summed(entries, summed.distribution[like], y, sums_at(sums, like), summed.censored)

    summed = [*map(shorter, arrays.summed)]
    return dataclasses.replace(arrays, claims=claims, amounts=amounts, sizes=sizes, summed=summed)
