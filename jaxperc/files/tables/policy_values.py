"""Fill the blanks of a chunk of policies, and check its numbers against the model's domain.

A row's own cell comes first, and then the value from ``--set``. A row with an offspring
distribution takes its mean and variance from that, and a row with a network must leave the tree's
columns blank. Each number is then checked against its range, and against any other number that
bounds it. `unlikely` finds values that are valid but probably in the wrong unit, to ask about.

An underwriter knows how many devices a firm has, but seldom how they branch. A tree of radius R,
whose devices have μ children on average, has

    1 + μ + … + μ^R

devices on average. `branching` sets this equal to ``network_size`` and solves for μ, by bisection
on log μ. R is `RADIUS` unless the row gives one, and is at most the size less 1, so that μ ≥ 1. The
variance of the count of children is μ - 1 unless it is given: that of one child plus a Poisson
count.

Some columns hold a word or a distribution, such as the cost family or the offspring. A book has few
distinct values of each, so a distinct cell is read once and the column comes back as a `Coded`.
"""

from collections.abc import Callable, Mapping
from operator import methodcaller

import numpy as np

from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims_made import read_trigger
from jaxperc.files.tables.periods import exposure
from jaxperc.files.tables.policies import Coded
from jaxperc.messages import InputError, notice
from jaxperc.model import domain
from jaxperc.model.cost import FAMILIES
from jaxperc.model.discrete import Discrete, parse_discrete
from jaxperc.model.domain import RANGES
from jaxperc.model.network import Network, left_out
from jaxperc.numerics.arrays import distinct_rows
from jaxperc.numerics.types import Column, Host, Mask, Shared

RADIUS = 3
_HALVINGS = 64  # of the bracket of log μ, which leaves only rounding


def branching(size: Column, radius: Column) -> Column:
    """The μ at which 1 + μ + … + μ^radius is ``size``."""
    low = np.zeros(len(size))
    high = np.log(size) / np.maximum(radius, 1)  # since μ^radius alone is at most the size
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        # The sum is (μ^(radius + 1) - 1) / (μ - 1), with μ = exp(middle).
        too_small = np.expm1(middle * (radius + 1)) < size * np.expm1(middle)
        low = np.where(too_small, middle, low)
        high = np.where(too_small, high, middle)
    return np.where(size > radius + 1, np.exp(high), 1.0)


def fill_trees(chunk: Chunk, given: Mapping[str, float | str], has_tree: Mask) -> Chunk:
    """Give rows with a ``network_size`` their tree, unless ``has_tree`` says they have one."""

    def column(name: str, default: float = np.nan) -> Column:
        value = chunk.column(name)
        return np.where(np.isnan(value), given.get(name, default), value)

    size = column("network_size")
    stated = ~np.isnan(chunk.number("network_size"))
    has_tree = has_tree | ~np.isnan(chunk.number("offspring_mean"))
    if np.any(has_tree & stated):
        where = chunk.where(has_tree & stated)
        notice(f"{where}: network_size is not used where a row gives its own tree.")
    sized = ~np.isnan(size) & ~has_tree
    radius = column("radius", RADIUS)
    possible = (size == 1) | ((size >= 2) & (size < np.inf))
    remedy = "give a count of devices: 1, or 2 or more"
    chunk = chunk.reject(sized & ~possible, "network_size", remedy)
    reachable = np.isfinite(radius) & ((radius > 0) | (size == 1))
    remedy = "no such tree has this network_size: give a finite radius of 1 or more, or none"
    chunk = chunk.reject(sized & possible & ~reachable, "radius", remedy)
    valid = sized & possible & reachable & RANGES["radius"].holds(radius)
    tree_radius = np.where(valid, np.fmin(radius, np.floor(size - 1)), 0)
    size = np.where(valid, size, 1.0)
    first, same = distinct_rows(np.column_stack([size, tree_radius]))  # few sizes, in a long book
    mean = branching(size[first], tree_radius[first])[same]
    variance = column("offspring_var")
    variance = np.where(np.isnan(variance) | (mean == 1), mean - 1, variance)
    tree = {"offspring_mean": mean, "offspring_var": variance}
    tree["radius"] = np.where(RANGES["radius"].holds(radius), tree_radius, radius)
    filled = {name: np.where(sized, x, chunk.number(name)) for name, x in tree.items()}
    return chunk.with_values(filled)


_ORDINARY = (
    "ordinary straight standard flat fixed normal regular amount sir excess retention perclaim "
    "eachclaim peroccurrence eachandeveryloss eachandeveryclaim"
)
_TYPES = {"franchise": "franchise", **dict.fromkeys(_ORDINARY.split(), "ordinary")}


def _one_of(words: Mapping[str, str]) -> Callable[[str], str]:
    """A reader of cells that must be among the keys of ``words``."""

    def read(text: str) -> str:
        word = fold(text).replace("deductible", "") or "ordinary"
        if word not in words:
            raise InputError(f"use {' or '.join(sorted(set(words.values())))}")
        return words[word]

    return read


_READERS: dict[str, Callable[[str], Discrete | str]] = {
    "offspring": lambda text: parse_discrete(text, "offspring"),
    "cost_family": _one_of({name: name for name in FAMILIES}),
    "deductible_type": _one_of(_TYPES),
    "segment": str,
    "trigger": read_trigger,
    "sublimit_basis": _one_of({name: name for name in ("net", "gross")}),
    "source_depth": lambda text: parse_discrete(text, "source_depth"),
}
_OVERRULED_BY = {"source_depth": ["source_depth"], "offspring": ["offspring_mean", "network_size"]}
"""A distribution from ``--set``, and the columns whose numbers take precedence over it in a row."""


def read_words(chunk: Chunk, given: Mapping[str, float | str]) -> tuple[Chunk, dict[str, Coded]]:
    """The coded columns by name. ``given`` are the ``set`` values."""
    defaults = {name: value for name, value in given.items() if isinstance(value, str)}
    coded: dict[str, Coded] = {}
    for name, read in _READERS.items():
        cells = chunk.values.get("source_depth_distribution") if name == "source_depth" else None
        chunk, coded[name] = chunk.encode(name, defaults.get(name), read, cells)
    for name, number_columns in _OVERRULED_BY.items():
        given_numbers = [chunk.values[x] for x in number_columns if x in chunk.values]
        if name in defaults and given_numbers:
            codes, items = coded[name].codes, coded[name].items
            has_number = ~np.isnan(given_numbers).all(0)
            coded[name] = Coded(np.where((codes == len(items) - 1) & has_number, -1, codes), items)
    return chunk, coded


SHAPE = ("offspring_mean", "offspring_var", "radius")
_LONGEST_COVER = 100  # years
_LONGEST_TERM = 7  # years, by the dates: a run-off cover may last so long
_MOST_ATTACKS = 1e4  # a year, on one firm
_LEAST_LIMIT = 1e-3  # of a device's cost
_TYPED_MOMENT = 1e-3  # a distribution's moment may be rounded beside it
_OF_PREMIUM = "give a part of the gross premium below 1, such as 0.2 or 20%"
_NET_PREMIUM = "give a premium of 0 or more, net of any that was returned"
EXPENSES = {
    "fixed_expense": domain.RANGES["deductible"],
    "variable_expense": domain.Range(0, np.nextafter(1, 0), _OF_PREMIUM),
}
COMMERCIAL = EXPENSES | {WRITTEN: domain.Range(0, np.finfo(float).max, _NET_PREMIUM)}
_RANGES = {**domain.RANGES, **COMMERCIAL, "total_loss": domain.RANGES["deductible"]}
_RANGES["claim_count"] = domain.Range(0, 10_000, "give a whole number up to 10,000", whole=True)


def check_given(given: Mapping[str, float | str]) -> None:
    """Refuse a ``set`` number that is out of range, in one message and not one a row."""
    numbers = {name: np.array(value) for name, value in given.items() if isinstance(value, float)}
    ranges = {name: COMMERCIAL[name] for name in numbers if name in COMMERCIAL}
    commercial = [(name, x.holds(numbers[name]), x.remedy) for name, x in ranges.items()]
    for name, holds, remedy in (*domain.conditions(numbers), *commercial):
        if not holds:
            raise InputError(f"--set {name}={numbers[name]:g}: {remedy}.")


def read_values(
    chunk: Chunk,
    coded: dict[str, Coded],
    given: Mapping[str, float | str],
    optional: tuple[str, ...],
    treeless: Mask,
) -> tuple[Chunk, dict[str, Shared]]:
    """The chunk's numbers by name, with the values that are ``given`` in their blanks.

    The names in ``optional`` may stay blank, since a fit supplies them. A ``treeless`` row that
    gives no tree is one device.
    """
    has_network = np.greater_equal(coded["network"].codes, 0)
    has_offspring = np.greater_equal(coded["offspring"].codes, 0)
    if "network_size" in chunk.values or "network_size" in given:
        chunk = fill_trees(chunk, given, has_network | has_offspring)
    numbers: dict[str, Shared] = {}
    for name in _RANGES:
        value = chunk.number(name)
        if name == "exposure":
            chunk, value = exposure(chunk)
        if name in ("radius", "source_depth"):
            value = _scalar_if_shared(value)
        if name in (*SHAPE, "source_depth") and np.any(has_network):
            stated = ~np.isnan(value) | _has_text(chunk, f"{name}_distribution")
            remedy = "a row with a network takes its tree and sources from it: leave this blank"
            chunk = chunk.reject(has_network & stated, name, remedy)
        default = given.get(name)
        if isinstance(default, float):
            value = np.where(np.isnan(value), default, value) if np.ndim(value) else default
            if name.startswith("offspring") and np.any(has_offspring):  # those rows need none
                value = np.where(has_offspring, chunk.number(name), value)
        if np.ndim(value) or not np.isnan(value):
            numbers[name] = value
    remedy = "a row with a network takes its tree from it: leave this blank"
    chunk = chunk.reject(has_network & _has_text(chunk, "offspring"), "offspring", remedy)
    if np.any(has_offspring):
        chunk, moments = _offspring_moments(chunk, coded["offspring"], numbers)
        numbers |= moments

    lone = treeless & ~has_network & np.isnan(numbers.get("offspring_mean", np.nan))
    if np.any(lone):
        for name, value in zip(SHAPE, (1.0, 0.0, 0.0), strict=True):
            given_value = numbers.get(name, np.nan)
            numbers[name] = np.where(lone & np.isnan(given_value), value, given_value)[()]

    # A distribution of the source's depth is checked by its deepest value.
    checked = dict(numbers)
    has_depths = np.greater_equal(coded["source_depth"].codes, 0)
    if np.any(has_depths):
        deepest = coded["source_depth"].map(lambda depths: depths.values.max())
        checked["source_depth"] = np.where(has_depths, deepest, numbers.get("source_depth", np.nan))
    with np.errstate(invalid="ignore"):
        chunk, in_range = _check_ranges(chunk, checked)
        chunk = _check_pairs(chunk, checked, in_range, has_network)
    return _check_blanks(chunk, checked, in_range, coded["network"], optional), numbers


def _scalar_if_shared(value: Shared) -> Shared:
    """One float for a column that is the same in every row, to be checked and carried once."""
    if np.size(value) > 1 and np.min(value) == np.max(value):
        return float(np.min(value))
    return value


def _has_text(chunk: Chunk, name: str) -> Mask:
    """Whether each row has a cell in a column of text, which the table may lack."""
    return chunk.values[name].is_not_null().to_numpy() if name in chunk.values else np.False_


def _offspring_moments(
    chunk: Chunk, offspring: Coded[Discrete], numbers: dict[str, Shared]
) -> tuple[Chunk, dict[str, Shared]]:
    """The mean and variance of the offspring: from a row's distribution, or else its numbers."""
    moments: dict[str, Shared] = {}
    for name, moment in (("offspring_mean", "mean"), ("offspring_var", "variance")):
        implied = offspring.map(methodcaller(moment))
        stated = numbers.get(name, np.nan)
        disagrees = np.abs(stated - implied) > _TYPED_MOMENT * (1 + implied)
        remedy = "it disagrees with the offspring distribution: give only one of them"
        chunk = chunk.reject(disagrees, name, remedy)
        moments[name] = np.where(offspring.codes >= 0, implied, stated)[()]
    return chunk, moments


def _shown(chunk: Chunk, value: Shared, row: int) -> str:
    return quoted(float(np.broadcast_to(value, len(chunk))[row]))


def _check_ranges(chunk: Chunk, numbers: dict[str, Shared]) -> tuple[Chunk, dict[str, Mask]]:
    """Reject each number that is out of its range, and say for each column which are in it."""
    in_range: dict[str, Mask] = {}
    for name, value in numbers.items():
        allowed = _RANGES[name]
        ends = np.array([np.min(value), np.max(value)]) if np.size(value) else np.zeros(0)
        # The two ends vouch for a whole column, unless it has blanks or must be whole.
        if not allowed.whole and allowed.holds(ends).all():
            in_range[name] = np.True_
            continue
        in_range[name] = allowed.holds(np.asarray(value))
        remedy = allowed.remedy
        if name == "share":
            remedy += ", or give --scale share=0.01 if the column holds percentages"
        chunk = chunk.reject(
            ~in_range[name] & ~np.isnan(value),
            name,
            lambda row: f"{_shown(chunk, value, row)} is out of range: {remedy}",
        )
    return chunk, in_range


def _check_pairs(
    chunk: Chunk, numbers: dict[str, Shared], in_range: dict[str, Mask], has_network: Mask
) -> Chunk:
    """Reject each number that another rules out, as a radius does a deeper source."""
    for rule in domain.JOINT_RULES:
        if rule.name not in numbers or rule.depends_on not in numbers:
            continue
        value, bound = numbers[rule.name], numbers[rule.depends_on]
        fails = ~rule.holds(np.asarray(value), np.asarray(bound), np)
        fails = fails & in_range[rule.name] & in_range[rule.depends_on]

        def describe(row: int) -> str:
            other = f"{rule.depends_on} {_shown(chunk, bound, row)}"
            return f"{_shown(chunk, value, row)} is impossible with {other}: {rule.remedy}"

        chunk = chunk.reject(fails & np.logical_not(has_network), rule.name, describe)
    return chunk


def _check_blanks(
    chunk: Chunk,
    numbers: dict[str, Shared],
    in_range: dict[str, Mask],
    networks: Coded[Network],
    optional: tuple[str, ...],
) -> Chunk:
    """Reject each blank that neither the row's network nor a fit will fill."""
    no_network = np.less(networks.codes, 0)
    for name in (*domain.FITTED, *SHAPE):
        if name in optional or np.all(in_range.get(name, False)):
            continue
        network_needs = networks.map(lambda net: name == "rate" or name in left_out(net), False)
        needed = no_network | network_needs
        if name.startswith("offspring"):  # a distribution that could not be read is reported once
            needed = needed & ~chunk.reported.get("offspring", np.False_)
        remedy = f"it is blank: give a value, or fill blanks with --set {name}=VALUE"
        remedy += ". A row with a network_size, or a p and a q of 0, needs none" * (name in SHAPE)
        chunk = chunk.reject(needed & np.isnan(numbers.get(name, np.nan)), name, remedy)
    infinite = np.isinf(numbers.get("radius", 0.0)) & no_network
    if np.any(infinite):
        no_depth = np.isnan(numbers.get("source_depth", np.nan))
        remedy = "an infinite tree has no typical depth: give one"
        chunk = chunk.reject(infinite & no_depth, "source_depth", remedy)
    return chunk


def unlikely(chunk: Chunk, numbers: dict[str, Shared]) -> dict[str, tuple[Mask, str]]:
    """For some columns: where a valid value can hardly be meant, and what may have happened."""

    def number(name: str) -> Host:
        return np.asarray(numbers.get(name, np.nan))

    cost = number("cost_mean")
    tiny = "is under a thousandth of a device's cost. If it is in thousands or millions, give"
    by_dates = np.isnan(chunk.number("exposure")) & ("end_date" in chunk.values)
    # In a table in millions, a deductible of 0.05 has a limit and costs to match.
    tenth_of_limit = np.where(np.isinf(number("limit")), np.nan, number("limit") / 10)
    unit = np.fmin(cost, tenth_of_limit)
    cents = (number("deductible") > 0) & (number("deductible") < 1)
    return {
        "end_date": (
            by_dates & (number("exposure") > _LONGEST_TERM),
            f"gives over {_LONGEST_TERM} years of cover. If it stands for no expiry, give the "
            "date up to which the cover is to be counted",
        ),
        "deductible": (
            cents & ~(number("deductible") >= _LEAST_LIMIT * unit),
            "is read as an amount of less than 1. If it is a part of the limit or the loss, work "
            "out the amount. If it is in millions, give --scale deductible=1000000",
        ),
        "exposure": (
            ~by_dates & (number("exposure") > _LONGEST_COVER),
            "is read as years of cover. If it is revenue or a sum insured, --ignore it",
        ),
        "rate": (
            number("rate") > _MOST_ATTACKS,
            "is read as attacks a year. If it is a price, --ignore it",
        ),
        **{
            name: (number(name) < _LEAST_LIMIT * cost, f"{tiny} --scale {name}=FACTOR")
            for name in ("limit", "aggregate_limit")
            if name in numbers
        },
    }
