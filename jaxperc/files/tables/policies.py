"""Valid policies, as the columns that pricing and fitting take.

`Policies` is what the readers hand to the rest of the library. Numbers are arrays shaped (rows,),
in the currency of the results and with terms at 100%. Values that are not numbers, such as
distributions, networks and words, are `Coded`: each distinct one is held once, and a row holds its
index. A value that all rows share may be held as a scalar, so use `Policies.column` and
`Policies.codes` to get one for each row.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import polars as pl
from jaxtyping import ArrayLike, Shaped

from jaxperc.model import domain
from jaxperc.model.causes import Causes, coverage_columns
from jaxperc.numerics.types import Column, Days, Flags, Index, Shared

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Coded(Generic[T]):
    """A column with few distinct values. A row's code indexes ``items``; -1 is a blank."""

    codes: Index | int
    items: Sequence[T | None]

    def map(
        self, function: Callable[[T], ArrayLike | str], blank: float | str = np.nan
    ) -> Shaped[np.ndarray, "*rows"]:
        """``function`` of each row's item, or ``blank``. It is called once for each item."""
        results = [blank if item is None else function(item) for item in self.items]
        return np.array([*results, blank])[self.codes]  # a code of -1 takes the last

    def series(self, length: int) -> pl.Series:
        """Items that are text, row by row."""
        items = pl.Series([*self.items, None], dtype=pl.String)
        return items.gather(np.broadcast_to(self.codes, length))


@dataclasses.dataclass(frozen=True)
class Policies:
    """Valid rows. A number is an array with NaN for a blank, or one float that all rows share."""

    keys: dict[str, pl.Series]
    """``policy_id``, and any of ``period``, ``layer`` and ``year``."""
    numbers: dict[str, Shared]
    coded: dict[str, Coded]
    rows: Index
    """Each row's number in its file, for messages."""
    dates: dict[str, Days] = dataclasses.field(default_factory=dict)
    """The first and the last day of cover, NaT where they are not given."""
    tower: Index | None = None
    """Equal for the layers that meet the same attacks. None if no two rows do."""
    causes: Causes = ()

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, name: str) -> Column:
        """A number for every row, with a blank at its neutral value if it has one."""
        values = np.broadcast_to(self.numbers.get(name, np.nan), len(self))
        return np.where(np.isnan(values), domain.neutral(name), values)

    def codes(self, name: str) -> Index:
        """Each row's code in a coded column."""
        return np.broadcast_to(self.coded[name].codes, len(self))

    def layer_terms(self) -> tuple[Column, Column, Column]:
        """For each row: the loss at which it starts to pay, its first payment, and its limit."""
        deductible, attachment, limit = map(self.column, domain.CLAIM_TERMS)
        franchise = self.is_franchise()
        foot = np.where(franchise, np.maximum(deductible, attachment), deductible + attachment)
        # Once a franchise is passed, the loss above the attachment is paid at once.
        jump = np.where(franchise, np.minimum(foot - attachment, limit), 0.0)
        return foot, jump, limit

    def says(self, name: str, word: str) -> Flags:
        """Whether each row has this word in a coded column."""
        return np.broadcast_to(self.coded[name].map(lambda x: x == word, False), len(self))

    def is_franchise(self) -> Flags:
        return self.says("deductible_type", "franchise")

    def is_gross(self) -> Flags:
        """Whether each row's deductible comes off after its coverages' terms, and not before."""
        return self.says("sublimit_basis", "gross")

    @property
    def aggregate_terms(self) -> list[str]:
        """The names of the annual sublimits, and then of the policy's own aggregate terms."""
        annual = filter(domain.is_aggregate, coverage_columns(self.causes))
        return [*annual, *domain.AGGREGATE_TERMS]

    def has_sublimits(self) -> Flags:
        """Whether some coverage has terms of its own."""
        given = (self.column(x) != domain.neutral(x) for x in coverage_columns(self.causes))
        return np.any([np.zeros(len(self), bool), *given], axis=0)

    def has_net_sublimits(self) -> Flags:
        return self.has_sublimits() & ~self.is_gross()

    def digest(self) -> str:
        """A hash that is equal only for equal rows, however their files were written."""
        digest = hashlib.sha256(pl.DataFrame(self.keys).write_csv().encode())
        coded = {f"{name} of": [column.codes, column.items] for name, column in self.coded.items()}
        values = {"tower": self.tower, **self.numbers, **coded}
        for path, leaf in jax.tree.leaves_with_path(values):
            digest.update(jax.tree_util.keystr(path).encode() + np.asarray(leaf).tobytes())
        networks = [net.topology.shape for net in self.coded["network"].items if net is not None]
        digest.update(repr(networks).encode())
        return digest.hexdigest()

    def item(self, name: str, row: int) -> Any:
        """One row's distribution, network or word, or None."""
        code = self.codes(name)[row]
        return None if code < 0 else self.coded[name].items[code]

    def take(self, index: Index) -> Policies:
        """The rows at these places. A value that all rows share stays a scalar."""

        def part(values: T) -> T:
            return jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, values)

        return Policies(
            {name: key[index] for name, key in self.keys.items()},
            {name: part(values) for name, values in self.numbers.items()},
            {name: Coded(part(c.codes), c.items) for name, c in self.coded.items()},
            self.rows[index],
            {name: days[index] for name, days in self.dates.items()},
            None if self.tower is None else self.tower[index],
            self.causes,
        )
