"""Time cut into slabs, in each of which the same firms are on cover."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxperc.model.events import Exposure
from jaxperc.numerics.types import Column, Index
from jaxperc.portfolio.exposed import Struck
from jaxperc.portfolio.firms import Firms


class Slabs(NamedTuple):
    """Their edges, in years."""

    edges: Column

    def places(self, start: Column, stop: Column) -> tuple[Index, Index, Column]:
        """The edges nearest to each cover's ends, and its length over theirs."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        first, last = np.searchsorted(middles, start), np.searchsorted(middles, stop)
        within = np.searchsorted(self.edges[1:-1], (start + stop) / 2)
        first, last = np.where(first < last, (first, last), (within, within + 1))
        return first, last, (stop - start) / (self.edges[last] - self.edges[first])

    def on_cover(self, start: Column, stop: Column) -> Column:
        """Each slab's years, or 0 if none of these covers holds it."""
        opened, closed = (
            np.bincount(x, None, len(self.edges)) for x in self.places(start, stop)[:2]
        )
        return np.diff(self.edges) * (np.cumsum(opened - closed)[:-1] > 0)


def slabs(start: Column, stop: Column, most: int | None = None) -> Slabs:
    """With an edge at every end or, if that makes too many, at some quantiles of the ends."""
    edges = np.unique(ends := np.append(start, stop))
    if most is None or len(edges) <= 2 * most:
        return Slabs(edges)
    opened = np.searchsorted(np.sort(start), edges, "right")
    gaps = np.flatnonzero(opened == np.searchsorted(np.sort(stop), edges, "right"))[:-1]
    chosen = [
        np.quantile(x, np.linspace(0, 1, n), method="nearest")
        for x, n in ((edges, most), (ends, most // 2))
    ]
    return Slabs(np.unique(np.concatenate([*chosen, edges[gaps], edges[gaps + 1]])))


def cover_of(firms: Firms, exposure: Exposure) -> tuple[Column, Column]:
    return exposure.start[firms.position[:, 0]], exposure.stop[firms.position[:, 0]]


def covers(sets: Sequence[Struck], exposure: Exposure, kind: int) -> tuple[Column, Column]:
    """Of the firms that a kind of event exposes."""
    at = [x.firms.position[:, 0] for x in sets if kind in x.kinds]
    return exposure.start[np.concatenate(at)], exposure.stop[np.concatenate(at)]
