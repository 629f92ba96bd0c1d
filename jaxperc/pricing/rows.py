"""Checked policies of one kind, on the host, with the posterior draws that they share.

A fitted field has a value for every row and every draw, which for a large book would not fit in
memory. So the rows hold only their given fields, shaped (rows, 1), and a function that finds the
fitted ones. A batch gets its own, shaped (rows, draws), when it is taken.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import DTypeLike

from jaxperc.model.risk import Risk, assemble, map_fields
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

    def __len__(self) -> int:
        return len(self.position)

    def take(self, index: Index | slice, dtype: DTypeLike = np.float64) -> Risk:
        """Some rows with their draws, every array of rank 2 or a scalar."""
        risk = map_fields(lambda x, trailing: x[index] if np.ndim(x) > trailing else x, self.risk)
        if self.fitted is not None:
            rows = np.arange(index.start, index.stop) if isinstance(index, slice) else index
            risk = assemble(risk, **self.fitted(rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), risk)
