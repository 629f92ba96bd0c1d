"""A book as a JAX value: `read_book` plans on the host, and `evaluate` is a pure function of it.

Pricing a book makes choices, such as which rows need the second resolution. Those set the shapes of
arrays, so JAX cannot trace them. `read_book` therefore prices the book once, to half its
tolerances, and keeps the choices. A traced `evaluate` follows them. It still estimates its errors,
and since traced code cannot warn, a figure that misses its tolerance becomes NaN.
"""

import dataclasses
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxperc.asking import asking
from jaxperc.book.job import Job, Values
from jaxperc.book.outcome import Outcome, Setting, compute
from jaxperc.book.reinsurance import Terms, read_treaties
from jaxperc.book.source import open_source
from jaxperc.book.totals import Total
from jaxperc.book.warnings import rough_rows, warn_of
from jaxperc.engine.covariance import Events
from jaxperc.engine.laws import DIRECT, Choices
from jaxperc.engine.resolution import BOOK_TOLERANCE
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.places import TableSource
from jaxperc.inference.saved.future import FutureTrend
from jaxperc.inference.saved.posteriors import Posterior
from jaxperc.messages import InputError, Progress, listing, silent
from jaxperc.model import domain
from jaxperc.model.causes import coverage_names
from jaxperc.numerics.arrays import as_field, frozen, is_traced, members, namespace, pytree, spoil
from jaxperc.numerics.types import Floats, Mask
from jaxperc.pricing.principles import check_loading
from jaxperc.pricing.request import request
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.devices import Devices
from jaxperc.runtime.precision import reverse_in_float64

_SHAPING = ("radius", "source_depth")  # these shape the kernels, so they cannot be replaced
_MARGIN = 0.5
_INVERTED = 4096  # rows times draws, up to which a traced p or tree is inverted directly
_TAIL_COLUMNS = ("value_at_risk", "tail_value_at_risk")
_TREATIES = ("quota_share", "stop_loss")


@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    """The static part of a `Book`: its structure, its choices, and the devices that price it.

    It is compared by identity, so a jitted function is compiled once for each book that was read.
    """

    job: Job
    choices: Choices
    setting: Setting


def _column(columns: dict[str, Floats], name: str) -> Floats:
    if name not in columns:
        raise AttributeError(f"There is no column {name!r}: use one of {listing(columns, 30)}.")
    return columns[name]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Book:
    """A table of policies with its fit and events, as an immutable pytree. `read_book` makes one.

    Each numeric column is an attribute, such as ``book.deductible``: an array in the table's order.
    A term that a row lacks has its neutral value, and a value that is left to the fit is NaN.
    `replace` gives a changed copy, and `evaluate` prices it. Both of those work under ``jit``,
    ``vmap`` and ``grad``.

    Attributes:
        columns: The numeric columns by name, each shaped (policies,).
        draws: The fit's parameters by name, with the draws along the first axis. It is empty if
            there is no fit.
        events: The ``rate`` of each kind of event, and the values of its ``hit_chance`` with their
            ``weight``. It is None if there are no events.

    Two firms lose 100 in a mean attack. Writing half of the second halves its expected loss:

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 100}
    >>> book = read_book({"rate": [1, 2]}, set=firm, principle="fair")
    >>> len(book), book.rate.tolist()
    (2, [1.0, 2.0])
    >>> evaluate(book.replace(share=[1, 0.5])).loss_mean.round().tolist()
    [100.0, 100.0]
    """

    columns: dict[str, Floats]
    draws: dict[str, Floats]
    events: Events | None
    _plan: _Plan = dataclasses.field(metadata={"static": True})

    def __getattr__(self, name: str) -> Floats:
        if name in _SHAPING:
            return self._plan.job.policies.column(name)
        # A copy that is still being built has no columns, and self.columns would then recurse.
        return _column(vars(self).get("columns", {}), name)

    def __len__(self) -> int:
        return len(self._plan.job)

    def __repr__(self) -> str:
        return f"Book({len(self):,} policies with {listing(self.columns, 30)})"

    def replace(self, **changes: PyTree) -> "Book":
        """A copy with some columns, the ``draws`` or the ``events`` changed.

        A column takes one number, or one for each policy. A jitted function of the old book need
        not be compiled again for the new.

        >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100}
        >>> book = read_book({"rate": [1, 2], "cost_sd": [100, 100]}, set=firm, principle="fair")
        >>> book.replace(rate=3).rate.tolist(), book.rate.tolist()
        ([3.0, 3.0], [1.0, 2.0])
        """
        fields: dict[str, PyTree] = {
            name: changes.pop(name) for name in ("draws", "events") if name in changes
        }
        for name, value in fields.items():
            if jax.tree.map(np.shape, value) != jax.tree.map(np.shape, getattr(self, name)):
                raise InputError(
                    f"The new {name} must have the names and shapes of the book's own."
                )
        columns = {name: self._new_column(name, given) for name, given in changes.items()}
        return dataclasses.replace(self, columns=self.columns | columns, **fields)

    def _new_column(self, name: str, given: PyTree) -> Floats:
        """What was ``given`` for the column ``name``, checked, with a value for each policy."""
        if name not in self.columns:
            raise InputError(
                f"A Book cannot replace {name!r}. Use one of {listing(self.columns, 30)}, or "
                "change the table and read it again."
            )
        value = as_field(given, name)
        if np.shape(value) not in ((), (len(self),)):
            raise InputError(
                f"{name} has the shape {np.shape(value)}: give one number, or {len(self):,}."
            )
        xp = jnp if is_traced(value) else np
        return xp.broadcast_to(value, (len(self),))


jax.tree_util.register_dataclass(Book)


@pytree
class Evaluation:
    """The result of `evaluate`. Each of `price`'s columns is an attribute, such as ``premium``.

    It is a pytree, so a jitted function may return it whole.

    Attributes:
        columns: The columns by name, each shaped (policies,).
        total: The figures of the whole book, as arrays with no axes.
        error: The estimated relative error of the worst figure, for the draws that were priced.

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 100}
    >>> result = evaluate(read_book({"rate": [1, 2]}, set=firm, principle="fair"))
    >>> result.premium.round().tolist(), round(float(result.total.premium))
    ([100.0, 200.0], 300)
    >>> bool(result.error < 1e-4)
    True
    """

    columns: dict[str, Floats]
    total: Total
    error: Floats

    def __getattr__(self, name: str) -> Floats:
        return _column(vars(self).get("columns", {}), name)


@asking("price")
def read_book(
    book: TableSource,
    *,
    principle: str = "std",
    loading: float = 0.1,
    gradients: bool = False,
    tail: float | None = None,
    events: TableSource | None = None,
    causes: TableSource | None = None,
    quota_share: Terms = None,
    stop_loss: Terms = None,
    posterior: Posterior | None = None,
    future_trend: FutureTrend = None,
    draws: int | None = None,
    interval: bool = True,
    policy_tails: bool = True,
    device: Devices = None,
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> Book:
    """Read a table of policies, and choose how `evaluate` will price it.

    The book is priced once, to make sure that it meets every tolerance with room to spare.
    The arguments are those of `price`, and decide which figures `evaluate` will give. ``jax.grad``
    does not need ``gradients``.

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 100}
    >>> book = read_book({"rate": [1, 2], "limit": [500, None]}, set=firm)
    >>> book.limit.tolist()
    [500.0, inf]
    """
    treaties = read_treaties(quota_share, stop_loss)
    wanted = request(
        principle, loading, tail, gradients, interval, "float64", policy_tails, treaties
    )
    setting = Setting(Runner(device), draws is not None)
    source = open_source(book, posterior, draws, reading, events, causes, None, future_trend)
    _, job = source.job(wanted)
    outcome = _planned(job, setting._replace(progress=progress), job.values)
    warn_of(outcome)
    columns, by_draw, of_events = jax.tree.map(np.array, job.values)
    return Book(columns, by_draw, of_events, _Plan(job, outcome.book.choices, setting))


def _planned(job: Job, setting: Setting, values: Values) -> Outcome:
    choices = Choices()
    choices.margin = _MARGIN
    more = {"aggregate": True, "deductible": True} if "aggregate_deductible" in job.names else {}
    return compute(job, setting, values, choices=choices, **more)


def _is_valid(values: Values, read: Values) -> Mask:
    """Which rows keep every rule. A blank may stay blank, and a coverage's limit may be 0."""
    xp = namespace(values.columns)
    valid = np.ones(len(read.columns["share"]), bool)
    for name, column in values.columns.items():
        term = domain.coverage_term(name)
        if term or name in domain.RANGES:
            holds = (domain.COVERAGE_RANGES[term] if term else domain.RANGES[name]).holds(
                column, xp
            )
            is_blank = xp.isnan(column) & np.isnan(read.columns[name])
            valid = valid & (holds | is_blank | (column == read.columns[name]))
    return valid


def _made_valid(values: Values, read: Values) -> Values:
    """With any row that breaks a rule as it was read, so that the others can be priced."""
    valid = _is_valid(values, read)
    kept: dict[str, Floats] = {
        name: np.where(valid, x, read.columns[name]) for name, x in values.columns.items()
    }
    return values._replace(columns=kept)


def _has_kernel(outcome: Outcome, values: Values) -> Mask:
    """Which rows have no aggregate term that the choices left out."""
    has_deductible = values.columns["aggregate_deductible"] > 0
    is_open = ~has_deductible & (values.columns["aggregate_limit"] == np.inf)
    summed = outcome.book.firms.aggregated & (
        ~has_deductible | outcome.book.engine.needs.deductible
    )
    valid = is_open | summed
    for place, name in enumerate(coverage_names(outcome.job.policies.causes)):
        is_planned = outcome.book.firms.capped & (place in outcome.book.engine.needs.capped)
        valid = valid & (is_planned | (values.columns[f"aggregate_limit_{name}"] == np.inf))
    return valid


def _to_follow(plan: _Plan, job: Job, values: Values) -> Choices:
    """The choices for traced values. Those that are not traced may have changed since the
    reading."""
    read = plan.job.values
    known = jax.tree.map(lambda new, old: old if is_traced(new) else new, values, read)
    known = _made_valid(known, read)
    same = jax.tree.all(jax.tree.map(lambda x, y: np.array_equal(x, y, True), known, read))
    made = (
        plan.choices
        if same and job.request == plan.job.request
        else _planned(job, plan.setting, known).book.choices
    )
    choices = Choices(made)
    choices.replay = True
    if is_traced((values.draws, [values.columns[name] for name in domain.DIFFERENTIATED[1:]])):
        # The series of an attack's loss span only the values that were read.
        engine, carry = choices["engine"]
        engine = dataclasses.replace(engine, needs=engine.needs._replace(slack=True))
        stages = np.maximum(engine.stage, DIRECT * (len(job) * len(carry.pivots) <= _INVERTED))
        with np.errstate(all="ignore"):
            for rows in members(stages):
                engine = engine.moved(rows, stages[rows[0]])
        choices["engine"] = engine, carry
    return choices


def _evaluation(outcome: Outcome, valid: Mask) -> Evaluation:
    """The outcome, with NaN for whatever is invalid or misses its tolerance."""
    xp = namespace(outcome.columns, valid)

    def spoiled(tree: PyTree, is_good: Mask) -> PyTree:
        return jax.tree.map(lambda x: x * xp.where(is_good, 1.0, np.nan), tree)

    of_moments, of_tails, of_ends = (valid & ~rough for rough in rough_rows(outcome))
    error = xp.where(valid.all(), xp.maximum(outcome.errors[:, :2].max(), outcome.sd_error), np.inf)
    by_name: dict[str, Mask] = dict.fromkeys(_TAIL_COLUMNS, of_moments & of_tails)
    by_name |= dict.fromkeys(("premium_low", "premium_high"), of_moments & of_ends)
    total = outcome.total
    if outcome.tail is not None:
        is_lone = len(outcome.job) == 1 and outcome.job.request.tail is not None
        tail_is_good = of_tails[0] if is_lone else outcome.tail.error <= BOOK_TOLERANCE
        error = error if is_lone else xp.maximum(error, outcome.tail.error)
        by_name["tail_share"] = of_moments.all() & tail_is_good
        fields = {
            name: spoiled(getattr(total, name), tail_is_good)
            for name in (*_TAIL_COLUMNS, *_TREATIES)
        }
        for name, (*_, excess) in outcome.tail.thresholds.items():
            for field in ["deficit_chance"] if name == "break even" else _TREATIES:
                fields[field] = spoiled(fields.get(field, getattr(total, field)), excess <= 1)
        total = dataclasses.replace(total, **fields)
    columns = {
        name: spoiled(x, by_name.get(name, of_moments)) for name, x in outcome.columns.items()
    }
    return Evaluation(columns, spoiled(total, of_moments.all()), frozen(error))


def evaluate(
    book: Book, principle: str | None = None, loading: ArrayLike | None = None
) -> Evaluation:
    """Price a `Book`. It is a pure function, and works under ``jit``, ``vmap`` and ``grad``.

    The ``principle`` and the ``loading``, which may be traced, default to those it was read with. A
    figure is NaN if it misses its tolerance. Concrete values may move anywhere, but traced ones
    keep the resolutions that the book was read with.

    The derivative of a fair premium by the frequency is the mean severity:

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 100}
    >>> book = read_book({"rate": [1, 2]}, set=firm, principle="fair")
    >>> by_rate = jax.grad(lambda rate: evaluate(book.replace(rate=rate)).total.premium)
    >>> by_rate(book.rate).round().tolist()
    [100.0, 100.0]
    """
    if not isinstance(book, Book):
        raise InputError("evaluate takes a Book: make one with jaxperc.read_book.")
    plan = book._plan  # noqa: SLF001
    as_read = plan.job.request
    job = dataclasses.replace(plan.job, request=as_read.under(principle) if principle else as_read)
    values = Values(book.columns, book.draws, book.events)
    checked_loading = check_loading(as_read.loading if loading is None else loading)
    leaves, structure = jax.tree.flatten((values, checked_loading))
    if job.request.capital and is_traced(leaves):
        raise InputError(
            "The principle capital rests on tail_share, which is a derivative itself, so it cannot "
            "be traced. Use fair, and differentiate the book's TVaR."
        )

    def of_traced(traced: list[Floats]) -> Evaluation:
        """The evaluation as a function of the traced leaves alone.

        The other leaves stay NumPy's, so that no derivative is prepared for them. They are copied,
        since JAX remembers an array's type by its identity, and the caller's may be float32 later.
        """
        remaining = iter(traced)
        arrays = [next(remaining) if is_traced(x) else np.array(x, np.float64) for x in leaves]
        values, loading = jax.tree.unflatten(structure, arrays)
        valid = _is_valid(values, job.values)
        if not traced:
            values = _made_valid(values, job.values)
            return _evaluation(compute(job, plan.setting, values, loading), valid)
        # A traced loading could not be checked, so a negative one becomes NaN here.
        loading = loading * spoil(loading >= 0) if is_traced(loading) else loading
        outcome = compute(job, plan.setting, values, loading, _to_follow(plan, job, values))
        return _evaluation(outcome, valid & _has_kernel(outcome, values))

    return reverse_in_float64(of_traced, [leaf for leaf in leaves if is_traced(leaf)])
