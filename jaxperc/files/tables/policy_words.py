"""Read the columns of a policy that hold a word or a distribution.

These are the cost family, the type of deductible, the segment, the trigger, the basis of sublimits,
and the distributions of offspring and of the source's depth. A book has few distinct values of
each, so a distinct cell is read once and the column comes back as a `Coded`. A value from ``--set``
fills the blanks.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxperc.files.cells.units import fold
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims_made import read_trigger
from jaxperc.files.tables.policies import Coded
from jaxperc.messages import InputError
from jaxperc.model.cost import FAMILIES
from jaxperc.model.discrete import Discrete, parse_discrete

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
}
_OVERRULED_BY = (
    ("source_depth", "source_depth"),
    ("offspring", "offspring_mean"),
    ("offspring", "network_size"),
)
"""A distribution from ``--set``, and a column whose number takes precedence over it in a row."""


def read_words(chunk: Chunk, given: Mapping[str, float | str]) -> tuple[Chunk, dict[str, Coded]]:
    """The coded columns by name. ``given`` are the ``set`` values."""
    defaults = {name: value for name, value in given.items() if isinstance(value, str)}
    coded: dict[str, Coded] = {}
    for name, read in _READERS.items():
        chunk, coded[name] = chunk.encode(name, defaults.get(name), read)
    chunk, coded["source_depth"] = chunk.encode(
        "source_depth",
        defaults.get("source_depth"),
        functools.partial(parse_discrete, name="source_depth"),
        chunk.values.get("source_depth_distribution"),
    )
    for name, number_column in _OVERRULED_BY:
        if name in defaults and number_column in chunk.values:
            column = coded[name]
            takes_default = column.codes == len(column.items) - 1
            has_number = ~np.isnan(chunk.values[number_column])
            codes = np.where(takes_default & has_number, -1, column.codes)
            coded[name] = Coded(codes, column.items)
    return chunk, coded
