"""What is fixed about a book once it is read, and the arrays that a program may then change.

A `Job` is the structure: which rows are layers of one policy, which share a frailty, which meet
which events and when, and what is asked for. It stays on the host. `Values` are the numbers, which
may be replaced or traced. `inputs` joins the two into the arrays that kernels take. This split is
what lets `evaluate` be a pure function of the values.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxperc.book.adequacy import break_even, charges
from jaxperc.files.tables.periods import groups
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.rating_design import RatingDesign, rating_design
from jaxperc.loss.coverage import CoverageTerms, coverage_terms
from jaxperc.loss.lattice import Aggregates
from jaxperc.loss.severity import Terms
from jaxperc.model.causes import cause_values, coverage_columns, coverage_names
from jaxperc.model.discrete import stack_discrete
from jaxperc.model.domain import AGGREGATE_TERMS, FITTED, TERMS
from jaxperc.model.events import Exposure
from jaxperc.model.network import Network
from jaxperc.numerics.arrays import is_traced, namespace
from jaxperc.numerics.types import Column, Floats, Index
from jaxperc.portfolio.scenarios import Shocks, slab_edges
from jaxperc.pricing.rating import VALUES, Coefficients, Rating
from jaxperc.pricing.request import Request
from jaxperc.pricing.streams import Streams, plan_streams


class Events(NamedTuple):
    """A book's kinds of event, in their table's order."""

    rate: Floats
    hit_chance: Floats
    """Shaped (kinds, values): the values that each kind's hit probability can take."""
    weight: Floats
    """Their probabilities, with 0 for padding."""


class Values(NamedTuple):
    """The numbers of a book: its columns by row, its fit's parameters by draw, and its events."""

    columns: dict[str, Floats]
    draws: dict[str, Floats]
    events: Events | None


class Calendar(NamedTuple):
    """Which rows meet which events, and when."""

    names: list[str]
    exposed: Bool[np.ndarray, "rows kinds"]
    times: Column
    """The times at which some cover starts or stops, in years from the first."""
    cover: Index
    """Shaped (rows, 2): each row's start and stop, as places among the times."""
    stream: Index
    """For each kind, the stream of attacks to which its hits belong."""
    shocks: tuple[Index, Index]
    """The indices (kind, value) of the entries of `Events.hit_chance` that are not padding."""


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A book as it was read, with what is asked of it."""

    policies: Policies
    request: Request
    stop_loss: tuple[float, float] | None
    """The retention and the limit of a stop-loss cover."""
    values: Values
    """The numbers as they were read. Grids are chosen for these."""
    rating: RatingDesign
    family: str
    """The cost family of the rows that name none."""
    streams: Streams
    calendar: Calendar | None
    period: Index
    """For each row, the first row that meets the same attacks: layers of a policy share it."""
    firm: Index
    """Each row's firm. It is equal for those layers, and for periods that share a frailty."""
    aggregates: Aggregates
    """Whether the table has a column for each of the two aggregate terms."""
    exposure: Exposure | None
    """The events as they were read, from which the ``calendar`` is made."""

    def __len__(self) -> int:
        return len(self.policies)

    @property
    def wants_tail(self) -> bool:
        """Whether the book's own VaR and TVaR are asked for, or needed."""
        return self.request.tail is not None or self.stop_loss is not None or self.request.book_tail

    @property
    def is_fully_written(self) -> bool:
        """Whether every row has a written premium, so that the book has a break-even loss."""
        left = break_even(self.values.columns)
        return left is not None and not np.isnan(left).any()

    @property
    def renewed(self) -> Bool[np.ndarray, " rows"]:
        """Whether each row's holder has several periods in the book."""
        holder = groups(self.policies.keys["policy_id"])
        return np.bincount(holder[np.unique(self.period)], minlength=len(self))[holder] > 1


class Inputs(NamedTuple):
    """`Values` as kernels take them: all NumPy's arrays, or all JAX's if some are traced."""

    rating: Rating
    terms: Terms
    hits: Floats
    """The expected hits by events, shaped (rows, streams)."""
    fit: Coefficients
    events: Events | None
    coverages: CoverageTerms | None


def cost_unit(network: Network) -> float:
    """The unit of money in a network's table: the mean of its costs, or NaN if it has none."""
    costs = np.concatenate([network.cost_mean, network.cost_sd])
    if not network.has_costs:
        return np.nan
    return float(costs[costs > 0].mean() if (costs > 0).any() else 1.0)


def _calendar(exposure: Exposure, stream: Index) -> tuple[Calendar, Events]:
    """Split the events into their structure and their numbers."""
    law = stack_discrete([event.hit_chance for event in exposure.events])
    events = Events(np.array([event.rate for event in exposure.events]), *law)
    # Dates that are equal but for rounding are one time.
    ends = np.column_stack([exposure.start, exposure.stop]) - exposure.start.min()
    _, first, cover = np.unique(ends.round(9), return_index=True, return_inverse=True)
    names = [event.name for event in exposure.events]
    kind, value = np.nonzero(law.weights)
    times, cover = ends.ravel()[first], cover.reshape(-1, 2)
    return Calendar(names, exposure.exposed, times, cover, stream, (kind, value)), events


def _columns(policies: Policies, carried: Carried | None, names: set[str]) -> dict[str, Floats]:
    """The numeric columns. A blank takes any value that the fit held fixed, or else stays NaN."""
    columns: dict[str, Floats] = {
        name: policies.column(name) for name in (*VALUES, "exposure", *TERMS, "share")
    }
    columns |= {name: policies.column(name) for name in coverage_columns(policies.causes)}
    if carried is not None:
        for name in carried.held.keys() & FITTED - carried.draws.keys():
            columns[name] = np.where(np.isnan(columns[name]), carried.held[name], columns[name])
    if "frailty" in names or (carried is not None and carried.frailty):
        columns["frailty"] = policies.column("frailty")
    return columns | charges(policies, names)


def _firms(policies: Policies, period: Index, frail: Bool[np.ndarray, " rows"]) -> Index:
    """Number the firms. A holder's periods are one firm if they are ``frail``: with a frailty."""
    holder = groups(policies.keys["policy_id"])
    # Layers of one account may have several policy numbers. They go with their first.
    tied = np.where(frail[period], holder[period], len(period) + period)
    return np.unique(tied, return_inverse=True)[1]


def make_job(
    policies: Policies,
    names: set[str],
    carried: Carried | None,
    exposure: Exposure | None,
    request: Request,
    cover: tuple[float, float] | None = None,
) -> Job:
    """The job for some policies, whose table has the columns ``names``, and the fit ``carried``."""
    variants = [event.variant for event in exposure.events] if exposure else []
    streams, stream = plan_streams(variants, policies.causes, carried.draws if carried else ())
    calendar, events = _calendar(exposure, stream) if exposure else (None, None)
    columns, rating = _columns(policies, carried, names), rating_design(policies, carried)

    period = np.arange(len(policies))
    if policies.tower is not None:
        _, first, inverse = np.unique(policies.tower, return_index=True, return_inverse=True)
        period = first[inverse]
    frail = columns.get("frailty", 0 * period) > 0
    frail |= False if rating.record is None else rating.record.applies
    return Job(
        policies,
        request.for_columns(names, policies.causes),
        cover,
        Values(columns, dict(carried.draws) if carried else {}, events),
        rating,
        str(carried.held.get("cost_family", "lognormal")) if carried else "lognormal",
        streams,
        calendar,
        period,
        _firms(policies, period, np.asarray(frail)),
        Aggregates(*(name in names for name in AGGREGATE_TERMS)),
        exposure,
    )


def _hits(job: Job, years: Floats, events: Events | None) -> Floats:
    """The expected number of hits by events on each row, shaped (rows, streams)."""
    if job.calendar is None or events is None:
        return np.zeros((len(job), 1))
    yearly = events.rate * (events.hit_chance * events.weight).sum(1)
    of_stream = np.eye(job.streams.number)[job.calendar.stream]
    return years[:, None] * ((1.0 * job.calendar.exposed) @ (yearly[:, None] * of_stream))


def inputs(job: Job, values: Values) -> Inputs:
    """The kernels' arrays, from a job's structure and these ``values``."""
    columns: Mapping[str, Floats] = values.columns
    coded, count = job.policies.coded, len(job)
    given = {name: columns[name] for name in (*VALUES, "exposure", "frailty") if name in columns}
    unit = np.broadcast_to(coded["network"].map(cost_unit), count)
    terms = Terms(
        **{x: columns[x] for x in (*TERMS, "share")}, franchise=job.policies.is_franchise()
    )
    fit, coverages = job.rating.coefficients(values.draws), None
    if causes := job.policies.causes:
        fit = fit._replace(causes=cause_values(causes, values.draws, fit.effects.shape[1]))
        coverages = coverage_terms(columns, job.policies.is_gross(), coverage_names(causes))
    arrays = Inputs(
        Rating(given, job.rating.design, job.rating.record, unit),
        terms,
        _hits(job, columns["exposure"], values.events),
        fit,
        values.events,
        coverages,
    )
    return jax.tree.map(jnp.asarray if is_traced(values) else np.asarray, arrays)


def shocks(job: Job, events: Events, slabs: int) -> Shocks:
    """The events as *shocks*: one Poisson process for each kind and value of its hit probability.

    A shock's rate is its kind's, times the probability of that value. ``slabs`` is the number of
    intervals into which the calendar is cut.
    """
    assert job.calendar is not None
    kind, value = job.calendar.shocks
    rate = events.rate[kind] * events.weight[kind, value]
    edges = slab_edges(job.calendar.times, slabs)
    processes = Shocks(kind, job.calendar.stream[kind], rate, events.hit_chance[kind, value], edges)
    return jax.tree.map(namespace(events).asarray, processes)
