"""What is fixed about a book once it is read, and the arrays that a program may then change.

A `Job` is the structure: which rows are layers of one policy, which share a frailty, which meet
which events and when, and what is asked for. It stays on the host. `Values` are the numbers, which
may be replaced or traced. `inputs` joins the two into the arrays that kernels take. This split is
what lets `evaluate` be a pure function of the values.

A *kind* of event is one row of the table of events. It comes at a yearly rate λ, and *hits* each
firm that it exposes with a probability h, which may itself be random. A row that is on cover for
t years therefore expects t Σ λ E(h) hits, where the sum is over the kinds that expose it.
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
from jaxperc.numerics.types import Column, Flags, Floats, Index
from jaxperc.portfolio.scenarios import Shocks, slab_edges
from jaxperc.pricing.rating import VALUES, Coefficients, Rating
from jaxperc.pricing.request import Request
from jaxperc.pricing.streams import Streams, plan_streams

_TIME_DIGITS = 9  # decimals of a year, to which two dates must agree to be one time


class Events(NamedTuple):
    """The numbers of a book's kinds of event, in their table's order."""

    rate: Floats
    """The expected number of events in a year, shaped (kinds,)."""
    hit_chance: Floats
    """The values that each kind's hit probability can take, shaped (kinds, values)."""
    weight: Floats
    """The probabilities of those values, with 0 for padding."""

    @property
    def mean_hit_probability(self) -> Floats:
        """E(h) for each kind."""
        return (self.hit_chance * self.weight).sum(1)


class Values(NamedTuple):
    """The numbers of a book: its columns by row, its fit's parameters by draw, and its events."""

    columns: dict[str, Floats]
    draws: dict[str, Floats]
    events: Events | None


class Calendar(NamedTuple):
    """Which rows meet which kinds of event, and when."""

    names: list[str]
    """The name of each kind."""
    exposed: Bool[np.ndarray, "rows kinds"]
    times: Column
    """The times at which some cover starts or stops, in years from the first."""
    cover: Index
    """Each row's start and stop as indices into ``times``, shaped (rows, 2)."""
    stream: Index
    """For each kind, the stream of attacks to which its hits belong."""
    shocks: tuple[Index, Index]
    """The indices (kind, value) of the entries of `Events.hit_chance` that are not padding."""


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A book as it was read, with what is asked of it. Its length is its number of rows."""

    policies: Policies
    request: Request
    stop_loss: tuple[float, float] | None
    """The retention and the limit of a stop-loss cover."""
    values: Values
    """The numbers as they were read. Grids are chosen for these."""
    rating: RatingDesign
    """How each row's fitted values follow from the fit's coefficients."""
    family: str
    """The cost family of the rows that name none."""
    streams: Streams
    """The classes of attack that arrive at rates of their own."""
    calendar: Calendar | None
    """None if the book has no events."""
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
        break_even_loss = break_even(self.values.columns)
        return break_even_loss is not None and not np.isnan(break_even_loss).any()

    @property
    def renewed(self) -> Flags:
        """Whether each row's policyholder has several periods in the book."""
        holder = groups(self.policies.keys["policy_id"])
        periods_by_holder = np.bincount(holder[np.unique(self.period)], minlength=len(self))
        return periods_by_holder[holder] > 1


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
    if not network.has_costs:
        return np.nan
    costs = np.concatenate([network.cost_mean, network.cost_sd])
    positive = costs[costs > 0]
    return float(positive.mean()) if len(positive) else 1.0


def _calendar(exposure: Exposure, stream: Index) -> tuple[Calendar, Events]:
    """Split the events into their structure and their numbers."""
    hit_distribution = stack_discrete([event.hit_chance for event in exposure.events])
    rates = np.array([event.rate for event in exposure.events])
    kind, value = np.nonzero(hit_distribution.weights)

    dates = np.column_stack([exposure.start, exposure.stop]) - exposure.start.min()
    _, first, cover = np.unique(dates.round(_TIME_DIGITS), return_index=True, return_inverse=True)
    calendar = Calendar(
        names=[event.name for event in exposure.events],
        exposed=exposure.exposed,
        times=dates.ravel()[first],
        cover=cover.reshape(-1, 2),
        stream=stream,
        shocks=(kind, value),
    )
    return calendar, Events(rates, *hit_distribution)


def _columns(policies: Policies, carried: Carried | None, names: set[str]) -> dict[str, Floats]:
    """The numeric columns. A blank takes any value that the fit held fixed, or else stays NaN."""
    numeric = (*VALUES, "exposure", *TERMS, "share", *coverage_columns(policies.causes))
    columns: dict[str, Floats] = {name: policies.column(name) for name in numeric}
    if carried is not None:
        for name in (carried.held.keys() & FITTED) - carried.draws.keys():
            columns[name] = np.where(np.isnan(columns[name]), carried.held[name], columns[name])
    if "frailty" in names or (carried is not None and carried.frailty):
        columns["frailty"] = policies.column("frailty")
    return columns | charges(policies, names)


def _periods(policies: Policies) -> Index:
    """`Job.period`: for each row, the first row of its tower of layers, which may be itself."""
    if policies.tower is None:
        return np.arange(len(policies))
    _, first_row, tower = np.unique(policies.tower, return_index=True, return_inverse=True)
    return first_row[tower]


def _firms(policies: Policies, period: Index, has_frailty: Flags) -> Index:
    """Number the firms. A policyholder's periods are one firm if they have a frailty."""
    holder = groups(policies.keys["policy_id"])
    # Layers of one account may have several policy numbers, so each takes its first layer's holder.
    # A period with no frailty gets a label of its own, which is above every holder's.
    label = np.where(has_frailty[period], holder[period], len(period) + period)
    return np.unique(label, return_inverse=True)[1]


def make_job(
    policies: Policies,
    names: set[str],
    carried: Carried | None,
    exposure: Exposure | None,
    request: Request,
    cover: tuple[float, float] | None = None,
) -> Job:
    """Work out the structure of a book from its rows.

    Args:
        policies: The rows.
        names: The columns that their table has.
        carried: The fit that supplies what they leave out, if there is one.
        exposure: The events, and which rows each exposes.
        request: The figures that are wanted for each row.
        cover: The retention and the limit of a stop-loss cover on the book's total.
    """
    variants = [event.variant for event in exposure.events] if exposure else []
    draws: dict[str, Floats] = dict(carried.draws) if carried else {}
    streams, stream = plan_streams(variants, policies.causes, draws)
    calendar, events = _calendar(exposure, stream) if exposure else (None, None)
    columns = _columns(policies, carried, names)
    rating = rating_design(policies, carried)

    period = _periods(policies)
    has_frailty = columns.get("frailty", np.zeros(len(period))) > 0
    if rating.record is not None:  # the fit gives these rows a frailty
        has_frailty |= rating.record.applies
    return Job(
        policies=policies,
        request=request.for_columns(names, policies.causes),
        stop_loss=cover,
        values=Values(columns, draws, events),
        rating=rating,
        family=str(carried.held.get("cost_family", "lognormal")) if carried else "lognormal",
        streams=streams,
        calendar=calendar,
        period=period,
        firm=_firms(policies, period, np.asarray(has_frailty)),
        aggregates=Aggregates(*(name in names for name in AGGREGATE_TERMS)),
        exposure=exposure,
    )


def _hits(job: Job, years: Floats, events: Events | None) -> Floats:
    """The expected number of hits by events on each row, shaped (rows, streams)."""
    if job.calendar is None or events is None:
        return np.zeros((len(job), 1))
    hit_rate = events.rate * events.mean_hit_probability  # (kinds,)
    in_stream = np.eye(job.streams.number)[job.calendar.stream]  # (kinds, streams)
    yearly_hits = (1.0 * job.calendar.exposed) @ (hit_rate[:, None] * in_stream)
    return years[:, None] * yearly_hits


def inputs(job: Job, values: Values) -> Inputs:
    """The kernels' arrays, from a job's structure and these ``values``."""
    columns: Mapping[str, Floats] = values.columns
    policies = job.policies
    given = {name: columns[name] for name in (*VALUES, "exposure", "frailty") if name in columns}
    unit = np.broadcast_to(policies.coded["network"].map(cost_unit), len(job))
    rating = Rating(given, job.rating.design, job.rating.record, unit)
    amounts = {name: columns[name] for name in (*TERMS, "share")}
    terms = Terms(**amounts, franchise=policies.is_franchise())

    fit = job.rating.coefficients(values.draws)
    coverages = None
    if policies.causes:
        draw_count = fit.effects.shape[1]
        fit = fit._replace(causes=cause_values(policies.causes, values.draws, draw_count))
        coverages = coverage_terms(columns, policies.is_gross(), coverage_names(policies.causes))
    hits = _hits(job, columns["exposure"], values.events)
    arrays = Inputs(rating, terms, hits, fit, values.events, coverages)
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
