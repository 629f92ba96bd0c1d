"""Read the columns of a policy that hold a word or a distribution.

These are the cost family, the type of deductible, the segment, the trigger, the basis of sublimits,
and the distributions of offspring and of the source's depth. A book has few distinct values of
each, so a distinct cell is read once and the column comes back as a `Coded`. A value from ``--set``
fills the blanks.
"""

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
