"""The transforms of what some firms pay in a period, alone and when events hit them as well.

A firm is one row whose laws are in tables, or a tower of layers.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxperc.loss.lookup import Claim
from jaxperc.loss.period import count_exponent
from jaxperc.loss.summed import Sum, period_moments
from jaxperc.loss.tower import Taking, Tower
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.model.events import Hits, Variant, one_less
from jaxperc.model.risk import assemble, field
from jaxperc.numerics.arrays import TINY, last, part
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import lattice_gap
from jaxperc.numerics.types import Floats, Host, Index, Real, Spectrum
from jaxperc.portfolio.window import (
    NEAR_ZERO,
    Window,
    logarithm,
    tagged_on_lattice,
    with_last,
    with_mean,
)
from jaxperc.pricing.stacks import Stack

T = TypeVar("T")
EVEN = 1 / 30  # of the top: a policy's cells are even below it, and grow above
SUM_CELLS = 2.4  # of the lattice of a period's sum, for each of those
_AT_ONCE = 2**19  # values of transforms in a batch


class View(NamedTuple):
    """How to take payments: for a window, in so many cells, under some draws or all."""

    window: Window
    cells: int
    draws: Index | None = None

    def values(self, draws: int) -> int:
        """In the largest array of one firm that has so many draws."""
        draws = draws if self.draws is None else min(draws, len(self.draws))
        return max(draws, 2 * self.cells * self.window.banded) * self.window.length


class Spectra(NamedTuple):
    """A draw axis of length 1 stands for every draw."""

    logs: Complex[np.ndarray, "draws points"]
    """The logarithm of the transform of all that the firms pay with no hit."""
    ratios: Complex[np.ndarray, "hits firms draws points"]
    """What the hits multiply each firm's transform by."""
    tilted: Complex[np.ndarray, "more firms layers draws points"]
    """E(payment · exp(-s · the firm's total)) over the firm's transform: with no hit, and then
    with each of the hits. It is empty unless asked for."""


class Firms(Protocol):
    @property
    def position(self) -> Int[np.ndarray, "firms layers"]: ...
    @property
    def variants(self) -> tuple[Variant, ...]:
        """What a count of hits counts."""

    @property
    def summed(self) -> bool:
        """Whether they have aggregate terms."""

    def take(self, index: Index) -> "Firms": ...
    def batches(self, values: int) -> Iterator["Firms"]:
        """In parts that fit the cache, if each firm takes so many values."""

    def spectra(self, view: View, hits: Sequence[Hits], tilted: bool) -> Spectra: ...
    def first(self, view: View, variant: Variant) -> Complex[np.ndarray, "firms draws points"]:
        """The transform of the payment on one attack that is the period's first."""

    def first_moments(self, variant: Variant) -> Float[np.ndarray, "2 firms draws"]: ...
    def means(
        self, hits: Sequence[Hits], cells: int, draws: Index | None
    ) -> Float[np.ndarray, "hits firms layers draws"]:
        """With these hits on top of those that events bring by chance."""


def _climb(start: T, step: Callable[[T, int], T], hits: Sequence[Hits]) -> list[T]:
    """Each count of hits, reached one hit at a time. ``step`` takes the number of a stream."""
    known: dict[Hits, T] = {}

    def reach(count: Hits) -> T:
        if not any(count):
            return start
        if count not in known:
            at = int(np.flatnonzero(count)[0])
            known[count] = step(reach(one_less(count, at)), 1 + at)
        return known[count]

    return list(map(reach, hits))


def _independent(
    logs: Spectrum,
    own: Spectrum | None,
    claims: list[tuple[Spectrum, Spectrum | None]],
    hits: Sequence[Hits],
) -> Spectra:
    """With no aggregate terms a hit adds a payment of its own. ``claims`` has each variant's
    transform, and the same weighted by each layer's payment."""
    ratios = _climb(np.ones(()), lambda x, stream: x * claims[stream - 1][0], hits)
    tilted = []
    if own is not None:
        each = [tagged / (whole[:, None] + TINY) for whole, tagged in claims if tagged is not None]
        tilted = [own, *_climb(own, lambda x, stream: x + each[stream - 1], hits)]
    return Spectra(logs, _stacked(ratios), _stacked(tilted))


def _dependent(wholes: Spectrum, tagged: Spectrum | None, counts: Index) -> Spectra:
    """From the transforms with no hit and with each of the hits, and the same weighted."""
    own = wholes[0].copy() if (counts > 1).any() else wholes[0]
    own[counts > 1] **= counts[counts > 1, None, None]
    tilted = _stacked([]) if tagged is None else np.divide(tagged, wholes[:, :, None], out=tagged)
    ratios = wholes[1:] * (1 / wholes[:1]) if len(wholes) > 1 else wholes[1:]
    return Spectra(logarithm(own.prod(0)), ratios, tilted)


def _stacked(values: Sequence[Floats]) -> Spectrum:
    return np.stack(np.broadcast_arrays(*values)) if values else np.zeros(0, complex)


def _matched(edges: Floats, first: Floats, second: Floats) -> Host:
    """Signed chances, at the cells' middles and then their ends, that keep the mean and the
    variance within every cell."""
    width, middle = np.diff(edges, axis=0), (edges[1:] + edges[:-1]) / 2
    rise = np.diff(first, axis=0)
    even, bend = rise / width, 4 * (np.diff(second, axis=0) / 2 - middle * rise) / width**2
    ends = even + bend
    ends[:-1] += (bend - even)[1:]
    return np.concatenate([-2 * bend, ends])


class _Cells:
    """The cells in which a batch's payments are taken, up to ``most`` before the share."""

    def __init__(self, view: View, claim: Claim, most: Real, reach: float) -> None:
        self.window = window = view.window
        self.share = share = field(claim.risk, "share") + 0 * claim.batch.unit
        if not window.banded:
            self.step = window.top / (window.length - 1) / share
            self.edges = np.minimum(
                self.step * np.arange(window.length)[:, None, None], reach / share
            )
            return
        end, even = np.minimum(min(window.end, reach) / share, most), EVEN * window.top / share
        end = np.maximum(end, TINY**0.25)
        places = np.linspace(0, 1, view.cells + 1)[:, None, None]
        self.edges = edges = even * np.sinh(places * np.arcsinh(end / even))
        edges[-1] = end
        amounts = np.concatenate([(edges[1:] + edges[:-1]) / 2, edges[1:]])
        self.amounts, points = (amounts * share).transpose(1, 0, 2), window.points
        waves = np.repeat(np.exp(-(points[1] - points[0]) * self.amounts), window.length + 1, 2)
        waves[..., :1] = np.exp(-points[0] * self.amounts)
        self.waves = np.cumprod(waves, 2, out=waves)

    def gaps(
        self, first: Floats, second: Floats, mean: Floats, tagged: bool
    ) -> tuple[Spectrum, Spectrum | None]:
        """From a payment's limited moments at the edges: 1 less its transform and, if ``tagged``,
        the transform weighted by the payment, with an axis for its one layer."""
        mean = mean * self.share
        if self.window.banded:
            chances = _matched(self.edges, first, second).transpose(1, 2, 0)
            gap = (chances @ (1 - self.waves).view(float)).view(complex)
            gap[..., -1] = 1j * NEAR_ZERO * mean
            if not tagged:
                return gap, None
            weighted = (chances @ (self.amounts * self.waves).view(float)).view(complex)
            weighted[..., -1] = mean
            return gap, weighted[:, None]
        gap = np.asarray(
            lattice_gap(np.moveaxis(np.diff(first, axis=0) / self.step, 0, -1)).joined()
        )
        more = (
            with_last(tagged_on_lattice(-gap, self.window.top), mean)[:, None] if tagged else None
        )
        return with_last(gap, 1j * NEAR_ZERO * mean), more


@dataclasses.dataclass(frozen=True)
class TabledFirms:
    """The rows at some places of a stack, each of which stands for ``counts`` equal ones.
    Payments may be cut short at ``reach``."""

    stack: Stack
    at: Index
    position: Int[np.ndarray, "firms layers"]
    counts: Index
    summed: bool
    reach: float

    @property
    def variants(self) -> tuple[Variant, ...]:
        return self.stack.variants

    def take(self, index: Index | slice) -> "TabledFirms":
        at, position, counts = part((self.at, self.position, self.counts), index)
        return dataclasses.replace(self, at=at, position=position, counts=counts)

    def batches(self, values: int) -> Iterator["TabledFirms"]:
        size = max(_AT_ONCE // values, 1)
        return (self.take(slice(at, at + size)) for at in range(0, len(self.at), size))

    def _highs(
        self, claims: list[Claim], hits: Sequence[Hits], cells: int, idle: bool
    ) -> list[Floats]:
        """The mean of the period's sum, held to the end of the aggregate limit."""
        retention, cap = aggregate_terms(claims[0])
        each = [x.limited()[0] for x in claims]
        usual = period_moments(claims[: 1 if idle else None]).mean
        found = _climb(usual, lambda x, stream: x + each[stream], hits)
        if np.isfinite(cap).any():
            end = retention + np.where(np.isfinite(cap), cap, 1.0)
            held = _limited(claims, end, hits, cells, idle)
            found = [np.where(np.isfinite(cap), x, y) for x, y in zip(held, found, strict=True)]
        return found

    def spectra(self, view: View, hits: Sequence[Hits], tilted: bool) -> Spectra:
        claims = self.stack.claims(self.at, view.draws)
        if self.summed:
            return self._summed(view, claims, hits, tilted)
        cells, risk = _Cells(view, claims[0], claims[0].band.width, self.reach), claims[0].risk
        (gap, tagged), *others = (
            cells.gaps(*x.moments(cells.edges), x.limited()[0], tilted)
            for x in claims[: None if hits else 1]
        )
        attacks = (risk.rate * risk.exposure)[..., None]
        if risk.frailty is None:
            logs = -(gap * (self.counts[:, None, None] * attacks)).sum(0)
        else:
            logs = -np.tensordot(self.counts, count_exponent(last(risk), Pair.of(gap)).joined(), 1)
            attacks = attacks / (1 + risk.frailty[..., None] * attacks * gap)
        own = None if tagged is None else tagged * attacks[:, None]
        return _independent(logs, own, [(1 - x, y) for x, y in others], hits)

    def _summed(
        self, view: View, claims: list[Claim], hits: Sequence[Hits], tilted: bool
    ) -> Spectra:
        (retention, cap), claims = aggregate_terms(claims[0]), claims[: None if hits else 1]
        cells, hits = _Cells(view, claims[0], cap, self.reach), [(), *hits]
        count = max(int(SUM_CELLS * view.cells), 0 if view.window.banded else view.window.length)
        ends = retention[None] + np.minimum(cells.edges, cap[None])
        total = Sum(claims, ends[-1], count, claims[0].band.width, idle=True)
        read, cut, found = total.along(ends), cells.edges[-1] < cap, []
        highs = self._highs(claims, hits, count, True) if cut.any() else [np.zeros(())] * len(hits)
        for one, high in zip(_climb(total, Sum.hit, hits), highs, strict=True):
            first, second = read(one)
            mean, paid = np.where(cut, high, first[-1]) - first[0], first - first[:1]
            found.append(
                cells.gaps(paid, second - second[:1] - 2 * retention[None] * paid, mean, tilted)
            )
        wholes = _stacked([gap for gap, _ in found])
        tagged = _stacked([x for _, x in found if x is not None]) if tilted else None
        return _dependent(np.subtract(1, wholes, out=wholes), tagged, self.counts)

    def _first(self, claim: Claim, payments: Floats) -> tuple[Floats, Floats]:
        retention, cap = aggregate_terms(claim)
        first, second = claim.moments(retention[None] + np.minimum(payments, cap[None]))
        if not retention.any():
            return first, second
        low = claim.moments(retention[None])
        return first - low[0], second - low[1] - 2 * retention[None] * (first - low[0])

    def first(self, view: View, variant: Variant) -> Spectrum:
        (claim,) = self.stack.only(variant).claims(self.at, view.draws)
        retention, cap = aggregate_terms(claim)
        cells = _Cells(view, claim, np.minimum(claim.band.width - retention, cap), self.reach)
        mean = self._first(claim, cap[None])[0][0]
        return 1 - cells.gaps(*self._first(claim, cells.edges), mean, False)[0]

    def first_moments(self, variant: Variant) -> Host:
        (claim,) = self.stack.only(variant).claims(self.at)
        first, second = self._first(claim, aggregate_terms(claim)[1][None])
        share = field(claim.risk, "share")
        return np.stack([first[0] * share, second[0] * share**2])

    def means(self, hits: Sequence[Hits], cells: int, draws: Index | None) -> Host:
        claims = self.stack.claims(self.at, draws)
        found, retention = (
            _stacked(self._highs(claims, hits, cells, False)),
            aggregate_terms(claims[0])[0],
        )
        if retention.any():
            lows = _limited(claims, np.where(retention > 0, retention, 1.0), hits, cells, False)
            found = found - np.where(retention[None] > 0, _stacked(lows), 0.0)
        return (found * (field(claims[0].risk, "share") + 0 * retention)[None])[:, :, None]


def aggregate_terms(claim: Claim) -> tuple[Floats, Floats]:
    retention, cap = (field(claim.risk, name) + 0 * claim.batch.unit for name in AGGREGATE_TERMS)
    return retention, cap


def _limited(
    claims: list[Claim], end: Floats, hits: Sequence[Hits], cells: int, idle: bool
) -> list[Floats]:
    total = Sum(claims, end, cells, claims[0].band.width, idle)
    read = total.along(end[None])
    return [read(one)[0][0] for one in _climb(total, Sum.hit, hits)]


def _taking(window: Window) -> Taking:
    return Taking(window.transform, window.end, window.fineness, window.spacing)


@dataclasses.dataclass(frozen=True)
class TowerFirm:
    tower: Tower
    position: Int[np.ndarray, "firms layers"]
    variants: tuple[Variant, ...]

    @property
    def summed(self) -> bool:
        return self.tower.aggregate

    def take(self, index: Index) -> "TowerFirm":
        return self

    def batches(self, values: int) -> Iterator["TowerFirm"]:
        yield self

    def _among(self, draws: Index | None) -> Index | slice:
        return slice(None) if draws is None or self.tower.draws == 1 else draws

    def _ended(self, view: View, found: Spectrum, means: Host) -> tuple[Spectrum, Spectrum | None]:
        """A transform and those weighted by the layers, with their means, as one firm's."""
        draws = self._among(view.draws)
        tagged = with_last(found[1:], means.T)[None, :, draws] if len(found) > 1 else None
        return with_mean(found[0], means.sum(1))[None, draws], tagged

    def _claim(self, view: View, stream: int, tagged: bool) -> tuple[Spectrum, Spectrum | None]:
        window, tower = view.window, self.tower
        found = tower.claim_transform(stream, _taking(window), tagged)
        return self._ended(view, found, tower.streams[stream].claim_moments(tower.first)[0])

    def spectra(self, view: View, hits: Sequence[Hits], tilted: bool) -> Spectra:
        window, tower = view.window, self.tower
        if self.summed:
            hits = [tower.none, *hits]
            found = tower.transforms(hits, _taking(window), tilted)
            each = [self._ended(view, *x) for x in zip(found, tower.means(hits, True), strict=True)]
            tagged = _stacked([x for _, x in each if x is not None]) if tilted else None
            return _dependent(_stacked([x for x, _ in each]), tagged, np.ones(1, int))
        (whole, tagged), *others = (
            self._claim(view, at, tilted) for at in range(len(tower.streams) if hits else 1)
        )
        own = tower.streams[0]
        draws = self._among(view.draws)
        risk = assemble(rate=own.expected[draws, None], frailty=own.frailty[draws, None])
        logs = -np.asarray(count_exponent(risk, Pair.of(1 - whole[0])).joined())
        attacks = risk.rate / (1 + field(risk, "frailty") * risk.rate * (1 - whole[0]))
        return _independent(
            logs, None if tagged is None else tagged * attacks[None, None], others, hits
        )

    def first(self, view: View, variant: Variant) -> Spectrum:
        return self._claim(view, 1 + self.variants.index(variant), False)[0]

    def first_moments(self, variant: Variant) -> Host:
        stream = self.tower.streams[1 + self.variants.index(variant)]
        mean, products = stream.claim_moments(self.tower.first)
        return np.stack([mean.sum(1), products.sum((1, 2))])[:, None]

    def means(self, hits: Sequence[Hits], cells: int, draws: Index | None) -> Host:
        return self.tower.means(hits, False)[:, self._among(draws)].swapaxes(1, 2)[:, None]
