"""Valid policies, as the columns that pricing and fitting take."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import polars as pl

from jaxperc.model import domain


@dataclasses.dataclass(frozen=True)
class Coded:
    """A column with few distinct values. A row's code indexes ``items``; -1 is a blank."""

    codes: Any
    items: list[Any]

    def map(self, function: Callable[[Any], Any], blank: Any = np.nan) -> Any:
        return np.array(
            [*(blank if item is None else function(item) for item in self.items), blank]
        )[self.codes]


@dataclasses.dataclass(frozen=True)
class Policies:
    """Valid rows. A number is an array with NaN for a blank, or one float that all rows share."""

    keys: dict[str, pl.Series]
    numbers: dict[str, Any]
    coded: dict[str, Coded]
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, name: str) -> np.ndarray:
        """A number for every row, with a blank at its neutral value if it has one."""
        values = np.broadcast_to(self.numbers.get(name, np.nan), len(self))
        return np.where(np.isnan(values), domain.NEUTRAL.get(name, np.nan), values)

    def codes(self, name: str) -> np.ndarray:
        return np.broadcast_to(self.coded[name].codes, len(self))

    def digest(self) -> str:
        """Equal only for equal rows, however their files were written."""
        digest = hashlib.sha256(pl.DataFrame(self.keys).write_csv().encode())
        values = {**self.numbers, **{f"{k} of": [c.codes, c.items] for k, c in self.coded.items()}}
        for path, leaf in jax.tree.leaves_with_path(values):
            digest.update(jax.tree_util.keystr(path).encode() + np.asarray(leaf).tobytes())
        networks = [net.parent for net in self.coded["network"].items if net is not None]
        digest.update(repr(networks).encode())
        return digest.hexdigest()

    def take(self, index: Any) -> Policies:
        def part(values: Any) -> Any:
            return values[index] if np.ndim(values) else values

        return Policies(
            {name: key[index] for name, key in self.keys.items()},
            {name: part(values) for name, values in self.numbers.items()},
            {name: Coded(part(c.codes), c.items) for name, c in self.coded.items()},
            self.rows[index],
        )
