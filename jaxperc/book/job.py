"""What is fixed about a book once it is read, and the arrays that a program may then change.

A `Job` is the structure: which rows are layers of one policy, which share a frailty, which meet
which events and when, and what is asked for. It stays on the host. `Values` are the numbers, which
may be replaced or traced. `model` joins the two into the arrays that kernels take. This split is
what lets `evaluate` be a pure function of the values.

A *kind* of event is one row of the table of events. It comes at a yearly rate λ, and *hits* each
firm that it exposes with a probability h, which may itself be random. A row that is on cover for
t years therefore expects t Σ λ E(h) hits, where the sum is over the kinds that expose it.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxperc.asking import answered
from jaxperc.book.adequacy import break_even, charges
from jaxperc.book.reinsurance import check_treaties
from jaxperc.engine.attacks import ONE_CAUSE, Kinds, Rows, cost_unit, in_units, plan_kinds
from jaxperc.engine.claims import BY_COVERAGE
from jaxperc.engine.covariance import Calendar, Events
from jaxperc.engine.laws import Model
from jaxperc.engine.resolution import BIG
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.periods import groups
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.sublimits import with_sublimits_by_claim
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.rating_design import RatingDesign, rating_design
from jaxperc.model.causes import Causes, cause_values, coverage_columns, coverage_names
from jaxperc.model.discrete import stack_discrete
from jaxperc.model.domain import COVERAGE_TERMS, FITTED, NEUTRAL, TERMS
from jaxperc.model.events import Exposure
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import distinct_rows, namespace
from jaxperc.numerics.types import Flags, Floats, Index
from jaxperc.pricing.rating import VALUES, Rating
from jaxperc.pricing.request import Request

_TIME_DIGITS = 9  # decimals of a year, to which two dates must agree to be one time


class Values(NamedTuple):
    """The numbers of a book: its columns by row, its fit's parameters by draw, and its events."""

    columns: dict[str, Floats]
    draws: dict[str, Floats]
    events: Events | None


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A book as it was read, with what is asked of it. Its length is its number of rows."""

    policies: Policies
    names: set[str]
    """The columns that its table has."""
    request: Request
    values: Values
    """The numbers as they were read."""
    rating: RatingDesign
    """How each row's fitted values follow from the fit's coefficients."""
    family: str
    """The cost family of the rows that name none."""
    kinds: Kinds
    calendar: Calendar | None
    """None if the book has no events."""
    period: Index
    """For each row, the first row that meets the same attacks: layers of a policy share it."""
    firm: Index
    """Each row's firm. It is equal for those layers, and for periods that share a frailty."""
    exposure: Exposure | None
    """The events as they were read, from which the ``calendar`` is made."""
    actual: float | None = None
    """A total that came about, whose percentile a back-test wants."""

    def __len__(self) -> int:
        return len(self.policies)

    @property
    def is_fully_written(self) -> bool:
        """Whether every row has a written premium, so that the book has a break-even loss."""
        break_even_loss = break_even(self.values.columns)
        return break_even_loss is not None and not np.isnan(break_even_loss).any()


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
) -> Job:
    """Work out the structure of a book from its rows, whose table has the columns ``names``."""
    variants = [event.variant for event in exposure.events] if exposure else []
    draws: dict[str, Floats] = dict(carried.draws) if carried else {}
    kinds, stream = plan_kinds(variants, policies.causes or ONE_CAUSE)
    calendar, events = _calendar(exposure, stream) if exposure else (None, None)
    rating = rating_design(policies, carried)

    period = _periods(policies)
    has_frailty = policies.column("frailty") > 0
    if rating.record is not None:  # the fit gives these rows a frailty
        has_frailty |= rating.record.applies
    firm = _firms(policies, period, np.asarray(has_frailty))
    if request.has_book_tail:
        tied = np.bincount(firm[np.unique(period)])[firm] > 1
        beside = "a frailty that several periods share, in the book's tail"
        policies = with_sublimits_by_claim(policies, tied, "the policy table", beside)
    columns = _columns(policies, carried, names)
    check_treaties(request.treaties, columns.get(WRITTEN))
    answered()
    return Job(
        policies=policies,
        names=names,
        request=request.for_columns(names, policies.causes),
        values=Values(columns, draws, events),
        rating=rating,
        family=str(carried.held.get("cost_family", "lognormal")) if carried else "lognormal",
        kinds=kinds,
        calendar=calendar,
        period=period,
        firm=firm,
        exposure=exposure,
    )


def _hits(job: Job, years: Floats, events: Events | None) -> Floats:
    """The expected number of hits by events on each row, shaped (rows, streams)."""
    if job.calendar is None or events is None:
        return np.zeros((len(job), 1))
    hit_rate = events.rate * events.mean_hit_probability  # (kinds,)
    in_stream = np.eye(len(job.kinds.named))[job.calendar.stream]  # (kinds, streams)
    yearly_hits = (1.0 * job.calendar.exposed) @ (hit_rate[:, None] * in_stream)
    return years[:, None] * yearly_hits


def trees(job: Job) -> tuple[list[Risk], Index]:
    """The distinct trees, with their cost families, and each row's place among them."""
    policies = job.policies
    coded = ("network", "cost_family", "offspring", "source_depth")
    numbers = {name: policies.column(name) for name in ("radius", "source_depth")}
    first, tree = distinct_rows(np.column_stack([*map(policies.codes, coded), *numbers.values()]))

    def of_row(row: int) -> Risk:
        network, family, offspring, source = (policies.item(name, row) for name in coded)
        bare = assemble(cost_family=family or job.family, exposure=None)
        if network is not None:
            return assemble(bare, network=in_units(network, cost_unit(network)))
        radius, depth = (float(column[row]) for column in numbers.values())
        source = source or (None if np.isnan(depth) else depth)
        return assemble(bare, radius=radius, offspring=offspring, source_depth=source)

    return [of_row(row) for row in first], tree


def row_terms(
    columns: Mapping[str, Floats], causes: Causes, franchise: Flags, gross: Flags
) -> dict[str, Floats]:
    """Some rows' terms as the engine takes them."""
    terms = {name: columns[name] for name in TERMS}
    for name, term in zip(BY_COVERAGE, COVERAGE_TERMS, strict=True):
        given = [columns[f"{term}_{coverage}"] for coverage in coverage_names(causes)]
        terms[name] = namespace(given).stack(given or [np.full(len(gross), NEUTRAL[term])], -1)
    terms = {name: namespace(x).where(x > BIG, BIG, x) for name, x in terms.items()}
    return terms | {"franchise": 1.0 * franchise, "gross": 1.0 * gross}


def model(job: Job, values: Values) -> Model:
    """The engine's arrays, from a job's structure and these ``values``."""
    columns = values.columns
    policies = job.policies
    given = {name: columns[name] for name in (*VALUES, "exposure", "frailty") if name in columns}
    unit = np.broadcast_to(policies.coded["network"].map(cost_unit), len(job))
    rating = Rating(given, job.rating.design, job.rating.record, unit, job.rating.years)
    terms = row_terms(columns, policies.causes, policies.is_franchise(), policies.is_gross())
    fit = job.rating.coefficients(values.draws)
    by_cause = cause_values(policies.causes or ONE_CAUSE, values.draws, fit.effects.shape[1])
    rows = Rows(rating, terms, _hits(job, columns["exposure"], values.events))
    return Model(rows, columns["share"], fit._replace(causes=by_cause), job.kinds)
