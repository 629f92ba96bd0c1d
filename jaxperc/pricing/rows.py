"""Checked policies of one kind, on the host, with the posterior draws that they share."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import DTypeLike

from jaxperc.model.events import FAINT, Variant
from jaxperc.model.network import altered
from jaxperc.model.risk import Field, Risk, assemble, map_fields, spread, vouched
from jaxperc.numerics.arrays import distinct_rows, part
from jaxperc.numerics.types import ByDraw, Column, Index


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
    hits: Mapping[Variant, Column] = dataclasses.field(default_factory=dict)
    """The attacks a year that events add to each row's own."""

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
        columns += [rate[:, None] for rate in self.hits.values()]
        return distinct_rows(np.hstack([np.zeros((len(self), 0)), *columns]))

    def part(self, index: Index) -> "Rows":
        """Some rows, numbered anew."""
        risk = map_fields(lambda x, trailing: x[index] if np.ndim(x) > trailing else x, self.risk)
        fitted = self.fitted
        own = None if fitted is None else lambda at: fitted(index[at])
        hits = {variant: rate[index] for variant, rate in self.hits.items() if rate[index].any()}
        classes, laws = part((self.classes, self.laws), index)
        return Rows(risk, self.position[index], self.draws, own, classes, laws, hits)

    def struck(self, variant: Variant) -> "Rows":
        """The same policies with only the attacks of one variant, before its cost factor."""
        chances = {name: x for name in "pq" if (x := getattr(variant, name)) is not None}
        changes: dict[str, Field] = {"rate": self.hits[variant][:, None], "frailty": None}
        if (network := self.risk.network) is None:
            changes |= chances
        else:
            links = {name: np.full_like(getattr(network, name), x) for name, x in chances.items()}
            changes |= {"network": altered(network, **links), **dict.fromkeys(chances)}

        def fitted(index: Index) -> dict[str, ByDraw]:
            found = self.fitted(index) if self.fitted else {}
            return {k: x for k, x in found.items() if k not in (*changes, "exposure")}

        risk = assemble(self.risk, **changes)
        return dataclasses.replace(self, risk=risk, fitted=self.fitted and fitted, hits={})

    def folded(self) -> "Rows":
        """With the events' attacks counted in the rate, if they are just like the firms' own."""
        hits = {variant: rate for variant, rate in self.hits.items() if rate.max() > FAINT**0.5}
        if list(hits) != [Variant()] or self.take(np.zeros(1, int)).frailty is not None:
            return self if hits or not self.hits else dataclasses.replace(self, hits={})
        added = self.hits[Variant()][:, None]
        if self.risk.rate is not None:
            risk = assemble(self.risk, rate=self.risk.rate + added)
            return dataclasses.replace(self, risk=risk, hits={})

        def fitted(index: Index) -> dict[str, ByDraw]:
            assert self.fitted is not None and self.classes is not None
            found = self.fitted(index)
            return found | {"rate": found["rate"] + added[index]}

        classes = distinct_rows(np.column_stack([self.classes, added]))[1]
        return dataclasses.replace(self, fitted=fitted, classes=classes, hits={})
