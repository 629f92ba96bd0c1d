"""Fill the blanks of a chunk of policies, and check its numbers against the model's domain.

A row's own cell comes first, and then the value from ``--set``. A row with an offspring
distribution takes its mean and variance from that, and a row with a network must leave the tree's
columns blank. Each number is then checked against its range, and against any other number that
bounds it. `unlikely` finds values that are valid but probably in the wrong unit, for a warning.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.periods import exposure
from jaxperc.files.tables.policies import Coded
from jaxperc.files.tables.sizes import fill_trees
from jaxperc.messages import InputError
from jaxperc.model import domain
from jaxperc.model.network import Network, left_out
from jaxperc.numerics.types import Host, Mask, Shared

SHAPE = ("offspring_mean", "offspring_var", "radius")
_LONGEST_COVER = 100  # years
_LONGEST_TERM = 7  # years, by the dates: a run-off cover may last so long
_MOST_ATTACKS = 1e4  # a year, on one firm
_LEAST_LIMIT = 1e-3  # of a device's cost
_TYPED_MOMENT = 1e-3  # a distribution's moment may be rounded beside it
EXPENSES = {
    "fixed_expense": domain.RANGES["deductible"],
    "variable_expense": domain.Range(
        0, np.nextafter(1, 0), "give a part of the gross premium below 1, such as 0.2 or 20%"
    ),
}
COMMERCIAL = EXPENSES | {
    WRITTEN: domain.Range(
        0, np.finfo(float).max, "give a premium of 0 or more, net of any that was returned"
    )
}
_RANGES = {**domain.RANGES, **COMMERCIAL, "total_loss": domain.RANGES["deductible"]}


def check_given(given: Mapping[str, float | str]) -> None:
    """Refuse a ``set`` number that is out of range, in one message and not one a row."""
    numbers = {name: np.array(value) for name, value in given.items() if isinstance(value, float)}
    commercial = [
        (name, COMMERCIAL[name].holds(value), COMMERCIAL[name].remedy)
        for name, value in numbers.items()
        if name in COMMERCIAL
    ]
    for name, holds, remedy in (*domain.conditions(numbers), *commercial):
        if not holds:
            raise InputError(f"--set {name}={numbers[name]:g}: {remedy}.")


def read_values(
    chunk: Chunk,
    coded: dict[str, Coded],
    given: Mapping[str, float | str],
    optional: tuple[str, ...],
) -> tuple[Chunk, dict[str, Shared]]:
    """The chunk's numbers by name, with the values that are ``given`` in their blanks.

    The names in ``optional`` may stay blank, since a fit supplies them.
    """
    has_network = np.greater_equal(coded["network"].codes, 0)
    has_distribution = {name: coded[name].codes >= 0 for name in ("offspring", "source_depth")}
    if "network_size" in chunk.values or "network_size" in given:
        chunk = fill_trees(chunk, given, has_network | has_distribution["offspring"])
    numbers: dict[str, Shared] = {}
    for name in _RANGES:
        value = chunk.number(name)
        if name == "exposure":
            chunk, value = exposure(chunk)
        if (
            name in ("radius", "source_depth")
            and np.size(value) > 1
            and np.min(value) == np.max(value)
        ):
            value = float(np.min(value))  # as in most books, and then checked and carried once
        if name in (*SHAPE, "source_depth") and np.any(has_network):
            law = chunk.values.get(f"{name}_distribution")
            stated = ~np.isnan(value) | (law is not None and law.is_not_null().to_numpy())
            remedy = "a row with a network takes its tree and sources from it: leave this blank"
            chunk = chunk.reject(has_network & stated, name, remedy)
        if isinstance(default := given.get(name), float):
            value = np.where(np.isnan(value), default, value) if np.ndim(value) else default
            if name.startswith("offspring") and np.any(has_distribution["offspring"]):
                value = np.where(has_distribution["offspring"], chunk.number(name), value)
        if np.ndim(value) or not np.isnan(value):
            numbers[name] = value
    if "offspring" in chunk.values:
        remedy = "a row with a network takes its tree from it: leave this blank"
        chunk = chunk.reject(
            has_network & chunk.values["offspring"].is_not_null().to_numpy(), "offspring", remedy
        )
    if np.any(has_distribution["offspring"]):
        for name, moment in (("offspring_mean", "mean"), ("offspring_var", "variance")):
            implied, value = (
                coded["offspring"].map(lambda law: getattr(law, moment)()),
                numbers.get(name, np.nan),
            )
            apart = np.abs(value - implied) > _TYPED_MOMENT * (1 + implied)
            chunk = chunk.reject(
                apart, name, "it disagrees with the offspring law: give only one of them"
            )
            numbers[name] = np.where(has_distribution["offspring"], implied, value)[()]
    checked = dict(numbers)
    if np.any(has_distribution["source_depth"]):
        deepest = coded["source_depth"].map(lambda law: law.values.max())
        checked["source_depth"] = np.where(
            has_distribution["source_depth"], deepest, numbers.get("source_depth", np.nan)
        )
    chunk = _check(chunk, checked, has_network, coded["network"], optional)
    return chunk, numbers


def _check(
    chunk: Chunk,
    numbers: dict[str, Shared],
    has_network: Mask,
    networks: Coded[Network],
    optional: tuple[str, ...],
) -> Chunk:
    def shown(name: str, row: int) -> str:
        return quoted(float(np.broadcast_to(numbers[name], len(chunk))[row]))

    sound: dict[str, Mask] = {}
    with np.errstate(invalid="ignore"):
        for name, value in numbers.items():
            allowed = _RANGES[name]
            ends = np.array([np.min(value), np.max(value)]) if np.size(value) else np.zeros(0)
            # The two ends vouch for a whole column, unless it has blanks or must be whole.
            if not allowed.whole and allowed.holds(ends).all():
                sound[name] = np.True_
                continue
            sound[name] = allowed.holds(np.asarray(value))
            chunk = chunk.reject(
                ~sound[name] & ~np.isnan(value),
                name,
                lambda row: (
                    f"{shown(name, row)} is out of range: {_RANGES[name].remedy}"
                    + ", or give --scale share=0.01 if the column holds percentages"
                    * (name == "share")
                ),
            )
        for link in domain.LINKS:
            if link.name in numbers and link.other in numbers:
                fails = ~link.holds(
                    np.asarray(numbers[link.name]), np.asarray(numbers[link.other]), np
                )
                chunk = chunk.reject(
                    fails & sound[link.name] & sound[link.other] & np.logical_not(has_network),
                    link.name,
                    lambda row: (
                        f"{shown(link.name, row)} is impossible with {link.other} "
                        f"{shown(link.other, row)}: {link.remedy}"
                    ),
                )
    for name in (name for name in (*domain.FITTED, *SHAPE) if name not in optional):
        if np.all(sound.get(name, False)):
            continue
        needed = np.logical_not(has_network) | networks.map(
            lambda net: name == "rate" or name in left_out(net), False
        )
        if name.startswith("offspring"):
            needed = needed & ~chunk.reported.get("offspring", np.False_)
        remedy = f"it is blank: give a value, or fill blanks with --set {name}=VALUE"
        chunk = chunk.reject(needed & np.isnan(numbers.get(name, np.nan)), name, remedy)
    endless = np.isinf(numbers.get("radius", 0.0)) & np.logical_not(has_network)
    if np.any(endless):
        lacking = endless & np.isnan(numbers.get("source_depth", np.nan))
        chunk = chunk.reject(
            lacking, "source_depth", "an infinite tree has no typical depth: give one"
        )
    return chunk


def unlikely(chunk: Chunk, numbers: dict[str, Shared]) -> dict[str, tuple[Mask, str]]:
    """For some columns: where a valid value can hardly be meant, and what may have happened."""

    def number(name: str) -> Host:
        return np.asarray(numbers.get(name, np.nan))

    cost = number("cost_mean")
    tiny = (
        "is under a thousandth of a device's cost. If it is in thousands or millions, give --scale"
    )
    by_dates = np.isnan(chunk.number("exposure")) & ("end_date" in chunk.values)
    # In a table in millions, a deductible of 0.05 has a limit and costs to match.
    unit = np.fmin(cost, np.where(np.isinf(number("limit")), np.nan, number("limit") / 10))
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
            name: (number(name) < _LEAST_LIMIT * cost, f"{tiny} {name}=FACTOR")
            for name in ("limit", "aggregate_limit")
            if name in numbers
        },
    }
