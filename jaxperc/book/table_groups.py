"""Choose the rows at which the distribution of an attack's loss is tabulated.

A table for every row would be the main cost of a large book. But the distribution is usually smooth
in p, q, the offspring and the costs. So tables are computed only at a few rows, the *anchors*, and
the table of row i is taken as

    T_i = Σ over anchors a of w_ia T_a.

The weights w are those of kriging (`jaxperc.numerics.kriging`), with the anchors as its sites. Each
row is a point x in the coordinates of `jaxperc.loss.table.coordinates`, and the covariance of two
rows' tables is taken as exp(-|x - x′|² / 2ℓ²), with ℓ a length scale.

A *group* is the rows that can share a compiled kernel: they have the same network, or the same form
of tree and cost. A group is halved, as in a k-d tree, until each part, or *leaf*, can be
interpolated from `ANCHORS` of its own rows. If a leaf has no more distinct distributions than that,
each has its own table. A firm's rows of one group share a leaf. All this is planning on the host:
`run.with_tables` computes the tables.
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

_LENGTH_SCALES = (0.6, 0.2)  # ℓ for the first two sizes of table. Larger ones are not shared.
_UNEXPLAINED = 1e-13  # the kriging variance that a leaf's anchors may leave at any of its rows
_HELD_OUT = 2  # anchors of a leaf that are predicted from the others, to measure the error
_APART = 1e3  # in coordinates: the distance between trees of another radius, source or offspring
_FEW_VALUES = 8  # a coordinate with no more values than these marks classes, and is split first
_CLASS_WIDTH = 0.05  # unless its values span less than this
_BLANK = -1  # the code for NaN in `_tree_form`
_INFINITE = -2  # and that for infinity


class TableGroup(NamedTuple):
    """The leaves of one group, at one size of table."""

    size: int
    """An index into `jaxperc.loss.table.SIZES`."""
    plan: Plan
    """What the kernel may assume of every anchor."""
    firms: Risk
    """The anchors' trees, with fields shaped (leaves, anchors), or else their one network."""
    anchors: Index
    """The anchors as rows of the book, shaped (leaves, anchors). A short leaf repeats its own."""
    anchor_count: Index
    """How many of each leaf's anchors are not such repeats."""
    held_out: Host
    """Weights that give the errors at the held-out anchors, shaped (leaves, held out, anchors)."""


class TableLookup(NamedTuple):
    """Where each row finds its tables."""

    group: Index
    leaf: Index
    weights: Host
    """Each row's weights on its leaf's anchors, shaped (rows, anchors)."""
    interpolated: Column
    """1.0 if the row's table is interpolated, and 0.0 if it is an anchor's own."""


def _table_parameters(rating: Rating, fit: Coefficients) -> dict[str, Floats]:
    """The values that shape each row's distribution, by draw, with costs in the table's unit."""
    return in_table_units(rated(rating, fit), rating.unit)[0]


def _tree_form(job: Job) -> Host:
    """What no interpolation can bridge, shaped (rows, 4).

    The columns are the radius, the source depth, and the codes of any distributions that are given
    for the offspring and for the source depth. Whatever a row does not give is negative.
    """
    policies = job.policies
    numbers = [
        np.nan_to_num(policies.column(name), nan=_BLANK, posinf=_INFINITE)
        for name in ("radius", "source_depth")
    ]
    codes = [policies.codes(name) for name in ("offspring", "source_depth")]
    return np.column_stack([*numbers, *codes])


def _group_labels(job: Job) -> Index:
    """Number the rows so that those of one number can share a kernel."""
    policies = job.policies
    radius, source_depth, offspring_code, source_code = _tree_form(job).T
    # All short trees share a kernel, and longer ones do if they round up to one power of two.
    levels = np.where(radius == _INFINITE, 2 * MAX_RADIUS, radius.clip(UNROLLED))
    family = np.broadcast_to(policies.coded["cost_family"].map(str, job.family), len(job))
    features = [
        policies.codes("network"),
        np.unique(family, return_inverse=True)[1],
        np.ceil(np.log2(levels)),
        job.values.columns["cost_sd"] == 0,
        source_depth >= 0,
        offspring_code >= 0,
        source_code >= 0,
    ]
    return distinct_rows(np.column_stack(features))[1]


def _points(job: Job, rating: Rating, fit: Coefficients) -> Host:
    """Each row as a point, shaped (rows, coordinates). Rows that are near have similar tables."""
    # A row is placed under two draws at once: the central pivot, and the most extreme one.
    two_draws = jax.tree.map(lambda x: x[..., :2], fit)
    by_draw = np.hstack(coordinates(_table_parameters(rating, two_draws)))
    smooth = by_draw / np.sqrt(two_draws.effects.shape[1])
    return np.hstack([smooth, _APART * _tree_form(job)])


def _length_scale(job: Job, row: int, size: int) -> float | None:
    """ℓ for the group of this ``row``, or None if each distinct row should have its own table."""
    # Fixed costs have a stepped distribution, and a long tree's changes abruptly at μp = 1.
    fixed_cost = job.values.columns["cost_sd"][row] == 0
    long_tree = job.policies.column("radius")[row] > UNROLLED
    if fixed_cost or long_tree or size >= len(_LENGTH_SCALES):
        return None
    return _LENGTH_SCALES[size]


def _choose_anchors(points: Host, length_scale: float | None) -> Kriging:
    """Choose the anchors among some distinct ``points``, with weights that interpolate the rest.

    With no ``length_scale`` each point should be an anchor. If there are too many for that, they
    are interpolated as a last resort, on the shortest scale.
    """
    count = len(points)
    if count <= ANCHORS:
        none_held_out = np.zeros((0, count))
        return Kriging(np.arange(count), np.eye(count), none_held_out, 0 * points[:, 0])
    scale = length_scale or _LENGTH_SCALES[-1]

    def covariance(point: int) -> Column:
        squared_distance = (((points - points[point]) / scale) ** 2).sum(1)
        return np.exp(-squared_distance / 2)

    central = int(((points - points.mean(0)) ** 2).sum(1).argmin())
    return choose_sites(covariance, np.ones(count), central, ANCHORS, _UNEXPLAINED, _HELD_OUT)


def _halves(points: Host, firm: Index) -> Host | None:
    """A mask of the rows that go to the first half, or None if they are all of one firm.

    The cut is by a class if there is one, and otherwise along the widest coordinate. Each firm goes
    whole to the side of its first row.
    """
    _, first_row, firm_index = np.unique(firm, return_index=True, return_inverse=True)
    firm_points = points[first_row]
    widths = np.ptp(firm_points, axis=0)
    if not widths.any():  # no coordinate tells the firms apart, so they are halved by number
        return firm_index < len(first_row) // 2 if len(first_row) > 1 else None
    is_class = [
        width > _CLASS_WIDTH and len(np.unique(coordinate)) <= _FEW_VALUES
        for width, coordinate in zip(widths, firm_points.T, strict=True)
    ]
    axis = (widths + _APART * np.array(is_class)).argmax()
    coordinate = firm_points[:, axis]
    values = np.unique(coordinate)
    median = values[len(values) // 2]
    return (coordinate < median)[firm_index]


def _leaves(
    points: Host, firm: Index, rows: Index, length_scale: float | None
) -> Iterator[tuple[Index, Kriging]]:
    """Halve some ``rows`` into leaves, and yield each leaf's rows with its kriging.

    That kriging's sites are rows of the book, and it has weights for each row of the leaf.
    """
    distinct, point_of_row = distinct_rows(points[rows].round(12))
    kriging = _choose_anchors(points[rows[distinct]], length_scale)
    all_anchors = len(distinct) <= ANCHORS
    close_enough = length_scale is not None and kriging.variance.max() <= _UNEXPLAINED
    first_half = None if all_anchors or close_enough else _halves(points[rows], firm[rows])
    if first_half is not None:
        yield from _leaves(points, firm, rows[first_half], length_scale)
        yield from _leaves(points, firm, rows[~first_half], length_scale)
        return
    anchors = rows[distinct[kriging.chosen]]
    weights = kriging.weights[point_of_row]
    yield rows, Kriging(anchors, weights, kriging.held_out, kriging.variance[point_of_row])


def _anchor_firms(job: Job, anchors: Index, parameters: dict[str, Floats]) -> tuple[Risk, Plan]:
    """The trees of the ``anchors`` or their network, and the plan of a kernel that suits them all.

    ``anchors`` is shaped (leaves, anchors), and their ``parameters`` (leaves × anchors, draws).
    """
    policies = job.policies.take(anchors.ravel())
    family = policies.item("cost_family", 0) or job.family
    network = policies.item("network", 0)
    if network is not None:
        unit = np.nan_to_num(cost_unit(network), nan=1.0)
        in_units = altered(
            network, cost_mean=network.cost_mean / unit, cost_sd=network.cost_sd / unit
        )
        firms = assemble(network=in_units, cost_family=family, exposure=None)
        from_rows = {name: parameters[name] for name in left_out(network)}
        return firms, full_plan(assemble(firms, **from_rows))

    def by_anchor(array: Floats) -> Floats:
        """A distribution's values or weights, shared or by row, as (leaves, anchors, values)."""
        width = array.shape[-1]
        by_row = np.broadcast_to(array.reshape(-1, width), (anchors.size, width))
        return by_row.reshape(*anchors.shape, -1)

    fields: dict[str, Host | Discrete] = {}
    fields["radius"] = policies.column("radius").reshape(anchors.shape)
    source_depth = policies.column("source_depth")
    if not np.isnan(source_depth).all():
        fields["source_depth"] = source_depth.reshape(anchors.shape)
    for name in ("offspring", "source_depth"):
        if policies.item(name, 0) is not None:
            fields[name] = Discrete(*map(by_anchor, discrete_column(policies, name)))
    firms = assemble(cost_family=family, exposure=None, **fields)
    # The plan is made from the trees and the parameters together, so their axes must agree.
    flat = jax.tree.map(lambda x: x.reshape(anchors.size, 1, *x.shape[2:]), firms)
    return firms, full_plan(assemble(flat, **parameters))


def _group(
    job: Job, rating: Rating, fit: Coefficients, size: int, krigings: list[Kriging]
) -> TableGroup:
    """A group from the kriging of each of its leaves, padded to `ANCHORS` anchors a leaf."""
    anchors = np.array([np.resize(kriging.chosen, ANCHORS) for kriging in krigings])
    anchor_count = np.array([len(kriging.chosen) for kriging in krigings])
    held_out = np.zeros((len(krigings), _HELD_OUT, ANCHORS))
    for leaf, kriging in enumerate(krigings):
        held_out[leaf, : len(kriging.held_out), : len(kriging.chosen)] = kriging.held_out
    parameters = _table_parameters(part(rating, anchors.ravel()), fit)
    firms, plan = _anchor_firms(job, anchors, parameters)
    return TableGroup(size, plan._replace(checked=True), firms, anchors, anchor_count, held_out)


def table_groups(
    job: Job, rating: Rating, fit: Coefficients, rows: Index, size: int, first_group: int
) -> tuple[list[TableGroup], TableLookup]:
    """Plan the tables of some rows.

    Args:
        job: The book.
        rating: The given values and the rating factors of all its rows.
        fit: The fit's coefficients at the pivots.
        rows: The rows that need tables.
        size: The size of table, as an index into `jaxperc.loss.table.SIZES`.
        first_group: The number that the first of the new groups will have.

    Returns:
        The new groups, and where each of the ``rows`` finds its tables among them.
    """
    points = _points(job, rating, fit)
    lookup = TableLookup(
        group=np.zeros(len(job), int),
        leaf=np.zeros(len(job), int),
        weights=np.zeros((len(job), ANCHORS)),
        interpolated=np.zeros(len(job)),
    )
    groups = []
    for number, alike in enumerate(members(_group_labels(job)[rows]), first_group):
        group_rows = rows[alike]
        length_scale = _length_scale(job, group_rows[0], size)
        leaves = list(_leaves(points, job.firm, group_rows, length_scale))
        for leaf, (leaf_rows, kriging) in enumerate(leaves):
            lookup.group[leaf_rows] = number
            lookup.leaf[leaf_rows] = leaf
            lookup.weights[leaf_rows, : len(kriging.chosen)] = kriging.weights
            lookup.interpolated[leaf_rows] = kriging.weights.max(1) != 1
        groups.append(_group(job, rating, fit, size, [kriging for _, kriging in leaves]))
    return groups, part(lookup, rows)
