"""The layers of one policy meet the same attacks: their covariances, and their total's transform.

With no aggregate terms the tower pays one function of each attack. With them, each layer is paid
its limit for every attack that passes it, and a part of each that ends in it. So, given how many
attacks end in each layer, the layers are independent, and those counts are summed from the top
down.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxperc.loss.payment import Payment
from jaxperc.loss.refine import TOLERANCE
from jaxperc.loss.slices import Attacks
from jaxperc.messages import InputError
from jaxperc.model.events import Hits, one_less
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Host, Spectrum

_CELLS = 32  # of a layer's coarsest lattice
_FINEST = 6  # doublings of that
_NEGLECTED = 1e-9  # of the periods with a claim: those with more claims than are summed
_ROUNDING = 1e-15  # of a sum of chances
MOST_ATTACKS = 60  # the work grows as the square
_MOST_COUNTS = 8000  # ways to share the attacks out among the streams

_Value = Callable[[int, Host, Host, Host], Host]
"""(a layer, a law of its sum, that law's amounts, the sum's exact mean) -> (draws, values)."""


class Taking(NamedTuple):
    """How to take a transform. Payments far above ``top`` may be cut short."""

    transform: Callable[[Host, Host], Spectrum]
    """(chances shaped (draws, amounts), the amounts) -> Σ chance · exp(-s · amount), for some s."""
    top: float
    refinement: int
    spacing: float

    def cells(self, payments: float) -> int:
        """For a layer that pays up to so much."""
        return int(max(2 * _CELLS * 4.0**self.refinement, min(payments, self.top) / self.spacing))


def _reaching(attacks: Attacks, chance: Host) -> Host:
    """By draw, the chances of 0, 1, ... attacks with a property that each has with ``chance``."""
    mean, frailty = (attacks.expected * chance)[:, None], attacks.frailty[:, None]
    counts = np.arange(MOST_ATTACKS)[None]
    steps = (1 + frailty * counts) * mean / (1 + frailty * mean) / (counts + 1)
    return np.cumprod(np.hstack([np.exp(attacks.log_none(chance[:, None])), steps]), 1)


class Tower:
    """``streams`` are the firm's own attacks, and then those of each variant of event. The other
    arrays have a value a layer."""

    def __init__(
        self, name: str, streams: Sequence[Attacks], terms: Payment, retention: Host, cap: Host
    ) -> None:
        self.name, self.streams, self.terms = name, streams, terms
        self.retention, self.cap, self.draws = retention, cap, len(streams[0].expected)
        self.aggregate = bool((retention > 0).any() or np.isfinite(cap).any())
        self._error, self._cells, self.none = 0.0, _CELLS, (0,) * (len(streams) - 1)

    @property
    def error(self) -> float:
        return max(self._error, *(x.error for x in self.streams))

    @property
    def first(self) -> Payment:
        """What the layers pay on the first claim of a period."""
        foot, jump, limit, share = self.terms
        width = np.minimum(limit - self.retention[None], self.cap[None]).clip(0)
        taken = np.minimum(self.retention[None], limit)
        return Payment(foot + (taken - jump).clip(0), (jump - taken).clip(0, width), width, share)

    def claim_chances(self, payments: Host) -> Host:
        """By draw, the chance that no claim pays more than each of some rising amounts."""
        losses = self.terms.reach(payments[None])[0]
        return np.exp(np.sum([x.log_none(x.survival(losses)) for x in self.streams], 0))

    def moments(self, tied: bool) -> Host:
        """By draw, each layer's covariance with all the others together. If the firm is ``tied``
        to its other periods, the frailty's part is left to be counted with theirs."""
        own, frailty = self.streams[0], self.streams[0].frailty[:, None, None]
        with np.errstate(invalid="ignore"):
            each = [(x.expected, *x.claim_moments(self.terms)) for x in self.streams]
            means = [count[:, None] * mean for count, mean, _ in each]
            products = np.sum([count[:, None, None] * second for count, _, second in each], 0)
            mean = means[0]
            if self.aggregate:
                (mean,), (products,) = self._counted_moments([self.none], False)
                for _ in range(_FINEST):
                    before, self._cells = products, 2 * self._cells
                    (mean,), (products,) = self._counted_moments([self.none], False)
                    self._error = np.abs(products - before).max() / (products.max() or 1)
                    if self._error <= TOLERANCE:
                        break
                products = products - mean[:, :, None] * mean[:, None, :]
                mean = mean * (means[0] / np.sum(means, 0).clip(TINY) if means[1:] else 1.0)
            shared = np.where(frailty > 0, frailty * mean[:, :, None] * mean[:, None, :], 0.0)
        products = (
            products + (int(not self.aggregate) - tied) * shared if own.frailty.any() else products
        )
        return np.where(~np.eye(len(self.cap), dtype=bool)[None], products, 0.0).sum(2)

    def means(self, hits: Sequence[Hits], idle: bool) -> Host:
        """Each layer's mean with so many more attacks of each variant, shaped (hits, draws,
        layers). If events are ``idle``, they bring no others."""
        if self.aggregate:
            return self._counted_moments(hits, idle)[0]
        each = np.stack([x.claim_moments(self.terms)[0] for x in self.streams])
        usual = [x.expected[:, None] * one for x, one in zip(self.streams, each, strict=True)]
        return np.tensordot(hits, each[1:], 1) + np.sum(usual[: 1 if idle else None], 0)[None]

    def _weights(self, hits: Sequence[Hits], idle: bool) -> dict[Hits, Host]:
        """For each count n of each stream's attacks that reach the tower, n! P(n), shaped (hits,
        draws, 1)."""
        laws, counts, extra = [], np.arange(MOST_ATTACKS + 1), np.array([(0, *x) for x in hits])
        for at, stream in enumerate(self.streams):
            chance = stream.survival(self.terms.foot.min(1))
            ladder = [_reaching(stream, chance[:, 0] * (not (idle and at)))]
            for _ in range(extra[:, at].max()):
                moved = np.pad(ladder[-1], ((0, 0), (1, 0)))[:, :-1]
                ladder.append(ladder[-1] * (1 - chance) + moved * chance)
            law = np.stack(ladder)[extra[:, at]]
            missing = 1 - np.cumsum(law, 2) > _NEGLECTED * (1 - law[..., :1]) + _ROUNDING
            laws.append((law * special.factorial(counts)[None, None], missing.any((0, 1)).sum()))
        most = [max(x, 1) for _, x in laws]
        if max(most) > MOST_ATTACKS or math.prod(x + 1 for x in most) > _MOST_COUNTS:
            raise InputError(
                f"Policy {self.name}: layers with aggregate terms cannot be priced together if a "
                f"period may bring them over {MOST_ATTACKS} claims, or many from unlike events. "
                "Shorten the period, remove the aggregate terms, or give each layer its own "
                "policy_id to price it alone."
            )
        found = {}
        for count in itertools.product(*(range(x + 1) for x in most)):
            parts = [law[..., n, None] for (law, _), n in zip(laws, count, strict=True)]
            found[count] = np.prod(parts, 0)
        # A count is needed if it, or one above it, is likely enough.
        needed = {(0, *self.none)}
        least = _NEGLECTED * (1 - found[(0, *self.none)]) + _ROUNDING
        for count in reversed(found):
            if count in needed or (found[count] > least * special.factorial(count).prod()).any():
                needed |= {count, *(one_less(count, at) for at, n in enumerate(count) if n)}
        return {count: weight for count, weight in found.items() if count in needed}

    def _sums(
        self, layer: int, chances: Host, counts: list[Hits], cells: int, top: float
    ) -> Iterator[tuple[Hits, Host, Host, Host]]:
        """For each count n of payments that end in a layer, over n!: the law of their sum up to
        ``top``, its amounts and its exact mean. For each stream, ``chances`` has those of reaching
        the tower, of passing the layer and of reaching it."""
        foot, jump, limit, _ = (float(x[0, layer]) for x in self.terms)
        nodes, single = min(limit, top) * np.linspace(0, 1, cells + 1), []
        size = min(max(1, *map(sum, counts)) * cells, int(np.ceil(top / nodes[1]))) + 1
        for stream, (tower, passing, reaching) in zip(self.streams, chances, strict=True):
            survival = np.hstack([reaching, stream.cells(foot, jump, nodes), passing]) / tower
            whole = stream.slices(np.array([foot, foot + limit - jump]))
            mean = whole.mean + jump * whole.survival - (passing * limit if passing.any() else 0.0)
            spectrum = np.fft.rfft(-np.diff(survival), 2 * size)
            single.append((spectrum, (reaching - passing) / tower, mean / tower))
        known = {counts[0]: (np.ones((self.draws, 1)), np.zeros((self.draws, 1)))}
        for count in counts:
            if any(count):
                at = int(np.flatnonzero(count)[0])
                (law, exact), (spectrum, ending, mean) = known[one_less(count, at)], single[at]
                exact = exact * ending + law.sum(1, keepdims=True) * mean
                longer = np.fft.irfft(np.fft.rfft(law, 2 * size) * spectrum)[
                    :, : law.shape[1] + cells
                ]
                law = longer[:, :size].copy()
                law[:, -1] += longer[:, size:].sum(1)
                known[count] = law / count[at], exact / count[at]
            law, exact = known[count]
            yield count, law, nodes[1] * np.arange(law.shape[1]), exact[:, 0]

    def _over_counts(
        self, hits: Sequence[Hits], idle: bool, cells: int, tops: Host, value: _Value
    ) -> Host:
        """E Π value, over the layers, for each of the ``hits``."""
        weights, feet = self._weights(hits, idle), self.terms.foot[0]
        passes = np.stack([x.survival(np.sort(feet))[:, ::-1] for x in self.streams])
        passes = np.concatenate([0 * passes[..., :1], passes], 2)
        passes[..., -1] += TINY
        state = {(0, *self.none): np.ones((self.draws, 1))}
        for rank, layer in enumerate(np.argsort(feet, kind="stable")[::-1]):
            chances = np.moveaxis(passes[..., [-1, rank, rank + 1]], 2, 1)[..., None]
            following: dict[Hits, Host] = {}
            for count, law, amounts, exact in self._sums(
                layer, chances, [*weights], cells, tops[layer]
            ):
                values: dict[int, Host] = {}
                for passed, before in state.items():
                    if (both := tuple(map(operator.add, passed, count))) in weights:
                        if (total := sum(passed)) not in values:
                            full = total * self.terms.limit[0, layer] if total else 0.0
                            values[total] = value(
                                layer, law, amounts + full, exact + full * law.sum(1)
                            )
                        following[both] = following.get(both, 0.0) + before * values[total]
            state = following
        return functools.reduce(np.add, (weights[count] * x[None] for count, x in state.items()))

    def _paid(self, layer: int, amounts: Host) -> Host:
        kept = np.clip(amounts - self.retention[layer], 0, self.cap[layer])
        return self.terms.share[0, layer] * kept

    def _counted_moments(self, hits: Sequence[Hits], idle: bool) -> tuple[Host, Host]:
        """Each layer's mean, and the mean product of each two."""
        count = len(self.cap)
        capped = np.isfinite(self.cap)
        tops = self.retention + np.where(capped, self.cap, 0.0)
        tops = np.where(tops > 0, tops, 1.0)  # with neither term, no lattice is needed

        def value(layer: int, law: Host, amounts: Host, exact: Host) -> Host:
            paid = law @ self._paid(layer, amounts)
            if not capped[layer]:  # the lattice holds what is retained, and the rest is paid
                paid = self.terms.share[0, layer] * (
                    exact - law @ np.minimum(amounts, self.retention[layer])
                )
            own = np.eye(count, dtype=bool)[layer]
            return np.where(
                (own[:, None] | own[None, :]).ravel()[None], paid[:, None], law.sum(1)[:, None]
            )

        products = self._over_counts(hits, idle, self._cells, tops, value)
        products = products.reshape(len(hits), -1, count, count)
        mean, own = np.einsum("hdii->hdi", products), np.eye(count, dtype=bool)[None, None]
        return mean, np.where(own, mean[..., None] ** 2, products)

    def claim_transform(self, stream: int, taking: Taking, tagged: bool) -> Spectrum:
        """Of the first claim's payment, shaped (1, draws, points). If ``tagged``, the same weighted
        by each layer's payment follows."""
        chances, paid = self.streams[stream].claim_law(self.first, taking.top, taking.cells)
        weights = [np.ones(len(paid)), *paid.T[: len(self.cap) * tagged]]
        return np.stack([taking.transform(chances * x[None], paid.sum(1)) for x in weights])

    def transforms(self, hits: Sequence[Hits], taking: Taking, tagged: bool) -> Spectrum:
        """The same of the period's total under aggregate terms, for each of the ``hits``."""
        transform, top = taking[:2]
        shares = np.where(self.terms.share[0] > 0, self.terms.share[0], 1.0)
        tops, tags = self.retention + np.minimum(self.cap, top / shares), len(shares) * tagged

        def value(layer: int, law: Host, amounts: Host, exact: Host) -> Host:
            paid = self._paid(layer, amounts)
            found = [transform(law, paid)] * (1 + tags)
            if tagged:
                found[1 + layer] = transform(law * paid[None], paid)
            return np.hstack(found)

        cells = taking.cells((np.minimum(self.terms.limit[0], tops) * shares).max())
        found = self._over_counts(hits, True, cells, tops, value)
        return found.reshape(len(hits), self.draws, 1 + tags, -1).swapaxes(1, 2)
