"""Choose the rows at which the distribution of an attack's loss is tabulated.

A table for every row would be the main cost of a large book. But the distribution is usually smooth
in p, q, the offspring and the costs, so a row's table is taken as a weighted sum of those of a few
similar rows, the *nodes*. The weights are kriging's, from `jaxperc.numerics.kriging`. In this
module a pivot is therefore a row, and not a draw.

Rows of one *kind* can share a compiled kernel: they have the same network, or the same form of tree
and cost. A kind is halved, as in a k-d tree, until each part, or *leaf*, can be interpolated from
`ANCHORS` of its own rows. If a leaf has no more distinct distributions than that, each has its own
table. A firm's rows of one kind share a leaf.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.book.groups import discrete_column
from jaxperc.book.job import Job, cost_unit
from jaxperc.loss.table import coordinates
from jaxperc.model.discrete import Discrete
from jaxperc.model.domain import MAX_RADIUS
from jaxperc.model.network import altered, left_out
from jaxperc.model.plan import UNROLLED, Plan, full_plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import distinct_rows, members, part
from jaxperc.numerics.kriging import Kriging, choose_sites
from jaxperc.numerics.types import Column, Floats, Host, Index
from jaxperc.pricing.attacks import ANCHORS
from jaxperc.pricing.rating import Coefficients, Rating, in_table_units, rated

_LENGTHS = (0.6, 0.2)  # in `coordinates`, by table size: the scale on which tables vary
_UNEXPLAINED = 1e-13  # the variance that a leaf's nodes may leave
_HELD_OUT = 2  # nodes of a leaf that are predicted from the others, to measure the error
_APART = 1e3  # in coordinates: between trees of another radius, source or offspring
_FEW_VALUES = 8  # a coordinate with no more is a class, and is split first


class TableGroup(NamedTuple):
    """The leaves of one kind, at one size of table."""

    size: int
    """An index into `jaxperc.loss.table.SIZES`."""
    plan: Plan
    firms: Risk
    """The nodes' trees, with fields shaped (leaves, nodes)."""
    nodes: Index
    """The nodes as rows of the book, shaped (leaves, nodes)."""
    used: Index
    """How many of each leaf's nodes are not padding."""
    held_out: Host
    """Weights that give the errors at the held-out nodes, shaped (leaves, held out, nodes)."""


class Placing(NamedTuple):
    """Where each row finds its tables."""

    group: Index
    leaf: Index
    weights: Host
    """Each row's weights on its leaf's nodes, shaped (rows, nodes)."""
    distance: Column
    """A flag: 1 if the row's table is interpolated, and 0 if it is a node's own."""


def _laws(rating: Rating, fit: Coefficients) -> dict[str, Floats]:
    """The values that shape each row's distribution, by draw, with costs in the table's unit."""
    return in_table_units(rated(rating, fit), rating.unit)[0]


def _form(job: Job) -> Host:
    """By row, what no interpolation can bridge: the radius, source and any given offspring."""
    policies = job.policies
    numbers = [
        np.nan_to_num(policies.column(x), nan=-1, posinf=-2) for x in ("radius", "source_depth")
    ]
    return np.column_stack([*numbers, *map(policies.codes, ("offspring", "source_depth"))])


def _kinds(job: Job) -> Index:
    """Number the rows so that those of one number can share a kernel."""
    policies, (radius, depth, offspring, source) = job.policies, _form(job).T
    length = np.ceil(np.log2(np.where(radius == -2, 2 * MAX_RADIUS, radius.clip(UNROLLED))))
    family = np.broadcast_to(policies.coded["cost_family"].map(str, job.family), len(job))
    fixed = job.values.columns["cost_sd"] == 0
    facts = policies.codes("network"), np.unique(family, return_inverse=True)[1], length, fixed
    return distinct_rows(np.column_stack([*facts, depth >= 0, offspring >= 0, source >= 0]))[1]


def _pivots(points: Host, length: float | None) -> Kriging:
    """Choose the nodes among some distinct ``points``, with the weights that interpolate the rest.

    The covariance is Gaussian, with the scale ``length``. With no length the points should each be
    a node, and are interpolated only as a last resort.
    """
    if len(points) <= ANCHORS:
        return Kriging(
            np.arange(len(points)),
            np.eye(len(points)),
            np.zeros((0, len(points))),
            0 * points[:, 0],
        )

    def covariance(point: int) -> Column:
        return np.exp(-(((points - points[point]) / (length or _LENGTHS[-1])) ** 2).sum(1) / 2)

    central = int(((points - points.mean(0)) ** 2).sum(1).argmin())
    return choose_sites(covariance, np.ones(len(points)), central, ANCHORS, _UNEXPLAINED, _HELD_OUT)


def _halves(points: Host, firm: Index) -> Host | None:
    """Which rows go to one half: by a class, or else along the widest coordinate."""
    _, first, inverse = np.unique(firm, return_index=True, return_inverse=True)
    leading = points[first]
    widths = np.ptp(leading, axis=0)
    if not widths.any():
        return inverse < len(first) // 2 if len(first) > 1 else None
    classes = [
        width > 0.05 and len(np.unique(x)) <= _FEW_VALUES
        for width, x in zip(widths, leading.T, strict=True)
    ]
    along = leading[:, (widths + _APART * np.array(classes)).argmax()]
    values = np.unique(along)
    return (along < values[len(values) // 2])[inverse]


def _leaves(
    points: Host, firm: Index, rows: Index, length: float | None
) -> Iterator[tuple[Index, Kriging]]:
    """Each leaf's rows and pivots, with weights by row and pivots as rows of the book."""
    first, inverse = distinct_rows(points[rows].round(12))
    pivots = _pivots(points[rows[first]], length)
    enough = len(first) <= ANCHORS or (length is not None and pivots.variance.max() <= _UNEXPLAINED)
    if enough or (half := _halves(points[rows], firm[rows])) is None:
        by_row = (
            rows[first[pivots.chosen]],
            pivots.weights[inverse],
            pivots.held_out,
            pivots.variance[inverse],
        )
        yield rows, Kriging(*by_row)
        return
    for side in (half, ~half):
        yield from _leaves(points, firm, rows[side], length)


def _firms(job: Job, nodes: Index, laws: dict[str, Floats]) -> tuple[Risk, Plan]:
    """The nodes' trees or their network, and the plan of a kernel that suits them all."""
    policies = job.policies.take(nodes.ravel())
    family = policies.item("cost_family", 0) or job.family
    if (network := policies.item("network", 0)) is not None:
        unit = np.nan_to_num(cost_unit(network), nan=1.0)
        scaled = altered(
            network, cost_mean=network.cost_mean / unit, cost_sd=network.cost_sd / unit
        )
        firms = assemble(network=scaled, cost_family=family, exposure=None)
        supplied = {name: laws[name] for name in left_out(network)}
        return firms, full_plan(assemble(firms, **supplied))

    fields: dict[str, Host | Discrete] = {"radius": policies.column("radius").reshape(nodes.shape)}
    if not np.isnan(depth := policies.column("source_depth")).all():
        fields["source_depth"] = depth.reshape(nodes.shape)
    for name in ("offspring", "source_depth"):
        if policies.item(name, 0) is not None:
            parts = (x.reshape(-1, x.shape[-1]) for x in discrete_column(policies, name))
            each = (np.broadcast_to(x, (nodes.size, x.shape[-1])) for x in parts)
            fields[name] = Discrete(*(x.reshape(*nodes.shape, -1) for x in each))
    firms = assemble(cost_family=family, exposure=None, **fields)
    flat = jax.tree.map(lambda x: x.reshape(nodes.size, 1, *x.shape[2:]), firms)
    return firms, full_plan(assemble(flat, **laws))


def table_groups(
    job: Job, rating: Rating, fit: Coefficients, rows: Index, size: int, first: int
) -> tuple[list[TableGroup], Placing]:
    """Plan the tables of some ``rows``, at the ``size``th size of table.

    Returns:
        The new groups, which are numbered from ``first``, and those rows' places in them.
    """
    some = jax.tree.map(lambda x: x[..., :2], fit)  # the central draw, and the most extreme
    values = np.hstack(coordinates(_laws(rating, some))) / np.sqrt(some.effects.shape[1])
    points = np.hstack([values, _APART * _form(job)])
    placing = Placing(
        np.zeros(len(job), int),
        np.zeros(len(job), int),
        np.zeros((len(job), ANCHORS)),
        np.zeros(len(job)),
    )

    groups: list[TableGroup] = []
    for kind in members(_kinds(job)[rows]):
        kind_rows = rows[kind]
        # Fixed costs have a stepped distribution, and a long tree's changes abruptly at μp = 1.
        smooth = (
            job.values.columns["cost_sd"][kind_rows[0]] != 0
            and not job.policies.column("radius")[kind_rows[0]] > UNROLLED
        )
        length = _LENGTHS[size] if smooth and size < len(_LENGTHS) else None
        leaves = list(_leaves(points, job.firm, kind_rows, length))
        held_out = np.zeros((len(leaves), _HELD_OUT, ANCHORS))
        for leaf, (inside, pivots) in enumerate(leaves):
            placing.group[inside], placing.leaf[inside] = first + len(groups), leaf
            placing.weights[inside, : len(pivots.chosen)] = pivots.weights
            placing.distance[inside] = pivots.weights.max(1) != 1
            held_out[leaf, : len(pivots.held_out), : len(pivots.chosen)] = pivots.held_out
        nodes = np.array([np.resize(pivots.chosen, ANCHORS) for _, pivots in leaves])
        count = np.array([len(pivots.chosen) for _, pivots in leaves])
        firms, plan = _firms(job, nodes, _laws(part(rating, nodes.ravel()), fit))
        groups.append(TableGroup(size, plan._replace(checked=True), firms, nodes, count, held_out))
    return groups, part(placing, rows)
