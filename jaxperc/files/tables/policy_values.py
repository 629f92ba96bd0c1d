"""Fill the blanks of a chunk of policies, and check its numbers against the model's domain.

A row's own cell comes first, and then the value from ``--set``. A row with an offspring
distribution takes its mean and variance from that, and a row with a network must leave the tree's
columns blank. Each number is then checked against its range, and against any other number that
bounds it. `unlikely` finds values that are valid but probably in the wrong unit, to ask about.
"""

from collections.abc import Mapping
from operator import methodcaller

import numpy as np

from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.periods import exposure
from jaxperc.files.tables.policies import Coded
from jaxperc.files.tables.sizes import fill_trees
from jaxperc.messages import InputError
from jaxperc.model import domain
from jaxperc.model.discrete import Discrete
from jaxperc.model.network import Network, left_out
from jaxperc.numerics.types import Host, Mask, Shared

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
