"""Sort a book's rows into firms, and the firms into classes that share a kernel.

A *firm* is the rows that depend on each other even without events: the layers of one period, which
meet the same attacks, and the periods that share a *frailty*, which is a gamma factor on their
frequency. A kernel must see a whole firm at once, so rows are laid out in arrays shaped (firms,
periods, layers). Firms are of one *class* if they have as many periods and layers, read the same
groups of tables, and agree in having aggregate terms or not.

A class's kernel also needs two sizes, which are chosen here from the expected numbers of claims.
One is the number of nodes of the quadrature that sums out a frailty. The other is the most claims
in a period over which a *tower*, a policy of several layers, is summed if it has aggregate terms.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxperc.book.run import Run
from jaxperc.book.source import key_names
from jaxperc.loss.lattice import Aggregates
from jaxperc.loss.table import SIZES
from jaxperc.messages import InputError, listing
from jaxperc.numerics.arrays import TINY, distinct_rows, members, part
from jaxperc.numerics.types import Host
from jaxperc.portfolio.firms import FirmSpec
from jaxperc.portfolio.scenarios import most_events
from jaxperc.portfolio.tower import Counts
from jaxperc.pricing.figures import FEWEST_CELLS, Figures
from jaxperc.pricing.rating import rated

_NEGLECTED = 1e-7  # the probability of more claims than a tower is summed over
_MOST_CLAIMS = 60  # of a tower in one period, from the firm's own attacks
_MOST_VECTORS = 4000  # of a tower's claim counts by stream
_FRAILTY_ERROR = 1e-6  # that the quadrature over a frailty aims for
_MOST_NODES = 96  # of that quadrature


class FirmClass(NamedTuple):
    """Firms that share a kernel."""

    spec: FirmSpec
    groups: tuple[int, ...]
    """The groups of tables that they read: one for each period, or one for all."""
    rows: Int[np.ndarray, "firms periods layers"]
    real: Bool[np.ndarray, "firms periods layers"]
    """False where a period with fewer layers is padded."""

    @property
    def rows_per_firm(self) -> int:
        """Periods times layers. If it is 1, a row is independent of the rest but for events."""
        return self.rows[0].size


def _layouts(run: Run) -> list[tuple[Host, Host]]:
    """For each shape of firm, its rows shaped (firms, periods, layers), and which are not padding.

    Layers go from the lowest up. A short period repeats its lowest, which no attack then ends in.
    """
    job = run.job
    foot, jump, limit = job.policies.layer_terms()
    # Sort by firm, then by period, and then by where each layer starts and ends.
    order = np.lexsort((foot + limit - jump, foot, job.period, job.firm))

    period_start = np.flatnonzero(np.diff(job.period[order], prepend=-1))  # an index into order
    layer_count = np.diff(period_start, append=len(order))
    firm_of_period = job.firm[order[period_start]]
    first_period = np.flatnonzero(np.diff(firm_of_period, prepend=-1))  # of each firm
    period_count = np.diff(first_period, append=len(period_start))
    most_layers = np.maximum.reduceat(layer_count, first_period)

    shapes = np.column_stack([period_count, most_layers])
    layouts = []
    for firms in members(distinct_rows(shapes)[1]):
        periods, layers = shapes[firms[0]]
        period = first_period[firms, None] + np.arange(periods)[None]
        # Layers are counted down from each period's top, so padding has negative numbers.
        layer = layer_count[period, None] + np.arange(-layers, 0)[None, None]
        rows = order[period_start[period, None] + layer.clip(0)]
        layouts.append((rows, layer >= 0))
    return layouts


def _most_claims(mean: Host, frailty: Host) -> int:
    """A count that a negative binomial, averaged over the last axis, exceeds only negligibly.

    With m the ``mean`` and φ the ``frailty``'s variance, P(0) = (1 + φm)^(-1/φ), and
    P(n + 1) = P(n) m (1 + nφ) / (1 + φm) / (n + 1).
    """
    frailty = np.maximum(frailty, 1e-9)  # a Poisson count is the limit
    count = 0
    probability = np.exp(-np.log1p(frailty * mean) / frailty)
    exceedance = 1 - probability
    while exceedance.mean(-1).max() > _NEGLECTED and count <= _MOST_CLAIMS:
        numerator = probability * mean * (1 + count * frailty)
        probability = numerator / (1 + frailty * mean) / (count + 1)
        exceedance = exceedance - probability
        count += 1
    return count


def _tower_counts(run: Run, rows: Host, claims: Host, frailty: Host) -> Counts:
    """How many claims to sum over, for layers with aggregate terms.

    ``rows`` has each period's lowest layer, shaped (firms, periods). ``claims`` is the number that
    the firm's own attacks are expected to bring. It and the ``frailty`` add an axis of pivots.

    Raises:
        InputError: If the sum would be too long.
    """
    hits = np.asarray(run.inputs.hits)[rows]
    streams = hits.shape[-1]
    # Hits in the first stream are like the firm's own attacks, and are counted with them.
    in_first_stream = max(_most_claims(claims + hits[..., :1], frailty), 3)
    in_other_streams = 0
    if streams > 1:
        in_other_streams = most_events(float(hits[..., 1:].sum(-1).max()), 100 * _NEGLECTED)

    # At most n claims fall into k other streams in C(n + k, k) ways.
    ways = np.prod([(in_other_streams + k) / k for k in range(1, streams)])
    if in_first_stream > _MOST_CLAIMS or (in_first_stream + 1) * ways > _MOST_VECTORS:
        busiest = rows.ravel()[np.argsort(-claims.max(-1).ravel())[:1]]
        raise InputError(
            f"The layers of policy {listing(key_names(run.job.policies, busiest))} have aggregate "
            f"terms, and a period may bring them over {_MOST_CLAIMS} claims, or claims of too many "
            "kinds of event. Merge the layers, or --ignore their aggregate terms."
        )
    return Counts(streams, in_first_stream, in_other_streams)


def _frailty_nodes(claims: Host, frailty: Host) -> int:
    """How many nodes of Gauss's rule sum out a firm's gamma factor, as a multiple of 4.

    With c the firm's expected claims and y = c · frailty, each node cuts the error of
    E exp(-c · factor) by (y / (1 + y))². A firm with many claims gets 2 √(c y) nodes more.
    """
    total = claims.sum(1)
    y = total * frailty.max(1) + TINY
    needed = np.log(_FRAILTY_ERROR) / (2 * np.log(y / (1 + y))) + 2 * np.sqrt(total * y)
    return int(min(4 * np.ceil(needed.max() / 4), _MOST_NODES))


def _class_spec(
    run: Run, figures: Figures, rows: Host, table_group: int, aggregates: Aggregates
) -> FirmSpec:
    """The kernel for a class whose ``rows`` are shaped (firms, periods, layers)."""
    _, periods, layers = rows.shape
    # A tower's lattices are dear. Other firms take the cells that most of their policies needed.
    cells = int(np.quantile(run.grids.cells[rows], 0.5, method="lower"))
    if layers > 1 or cells <= 2 * FEWEST_CELLS:
        cells = FEWEST_CELLS
    spec = FirmSpec(SIZES[run.grids.groups[table_group].size], cells, aggregates, 0, None)
    if periods == layers == 1:
        return spec

    lowest = rows[..., 0]  # whatever is a claim on any layer is one on the lowest
    values = rated(part(run.inputs.rating, lowest), run.model.fit)
    attacks = values["rate"] * values["exposure"]
    claims = np.asarray(attacks * figures.claim_probability[lowest, None])
    frailty = np.asarray(values.get("frailty", 0 * claims))
    if periods > 1:
        spec = spec._replace(frailty_nodes=_frailty_nodes(claims, frailty))
    if layers > 1 and spec.capped:
        spec = spec._replace(counts=_tower_counts(run, lowest, claims, frailty))
    return spec


def firm_classes(run: Run, figures: Figures) -> list[FirmClass]:
    """Sort the firms into classes, and size their kernels. The values must not be traced."""
    table_group = run.grids.book_lookup.group
    has_deductible = run.values.columns["aggregate_deductible"] > 0
    has_aggregates = has_deductible | (run.values.columns["aggregate_limit"] < np.inf)
    classes = []
    for rows, real in _layouts(run):
        capped = has_aggregates[rows].any((1, 2))
        features = np.column_stack([table_group[rows[..., 0]], capped])
        for firms in members(distinct_rows(features)[1]):
            class_rows = rows[firms]
            groups = tuple(table_group[class_rows[0, :, 0]].tolist())
            if len(set(groups)) == 1:
                groups = groups[:1]
            aggregates = Aggregates(bool(has_deductible[class_rows].any()), bool(capped[firms[0]]))
            spec = _class_spec(run, figures, class_rows, groups[0], aggregates)
            classes.append(FirmClass(spec, groups, class_rows, real[firms]))
    return classes
