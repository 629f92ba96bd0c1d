"""Checked policies of one kind, on the host, with the posterior draws that they share."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import DTypeLike

from jaxperc.model.risk import Risk, assemble, map_fields, spread, vouched
from jaxperc.numerics.arrays import distinct_rows, part
from jaxperc.numerics.types import ByDraw, Index


@dataclasses.dataclass(frozen=True)
class Rows:
    """``risk`` holds scalars and arrays shaped (rows, 1). Draws are attached a batch at a time."""

    risk: Risk
    position: Index
    """Each row's place in the chunk of the book that it came from."""
    draws: int = 1
    fitted: Callable[[Index], dict[str, ByDraw]] | None = None
    """Row numbers -> the fields taken from the fit, shaped (1 or rows, draws)."""
    classes: Index | None = None
    """Equal for rows that are given the same draws, where not all are."""
    laws: Index | None = None
    """Equal for rows whose draws of an attack's law differ at most in the scale of the costs."""

    def __len__(self) -> int:
        return len(self.position)

    def take(self, index: Index | slice, dtype: DTypeLike = np.float64) -> Risk:
        """Some rows with their draws, every array of rank 2 or a scalar."""
        risk = map_fields(lambda x, trailing: x[index] if np.ndim(x) > trailing else x, self.risk)
        if self.fitted is not None:
            rows = np.arange(index.start, index.stop) if isinstance(index, slice) else index
            risk = assemble(risk, **self.fitted(rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), risk)

    def full(self, index: Index) -> Risk:
        """The same with every field shaped (rows, draws), as `refine` takes them."""
        shape = (len(index), self.draws)
        return vouched(spread(self.take(index), shape, shape, np))

    def distinct(self) -> tuple[Index, Index]:
        """One row of each set of equal rows, and the set that each row is in."""
        leaves = jax.tree.leaves(assemble(self.risk, network=None))
        columns = [np.reshape(x, (len(self), -1)) for x in leaves if np.ndim(x) > 1]
        if self.classes is not None:
            columns.append(self.classes[:, None])
        return distinct_rows(np.hstack([np.zeros((len(self), 0)), *columns]))

    def part(self, index: Index) -> "Rows":
        """Some rows, numbered anew."""
        risk = map_fields(lambda x, trailing: x[index] if np.ndim(x) > trailing else x, self.risk)
        fitted = self.fitted
        own = None if fitted is None else lambda at: fitted(index[at])
        return Rows(
            risk, self.position[index], self.draws, own, *part((self.classes, self.laws), index)
        )
