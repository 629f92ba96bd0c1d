"""A book's total firm by firm: the second resolution of its tail.

Three cumulants cannot describe a book of a few firms, a very heavy tail, or events that often hit
one firm twice. Given a *case*, which is a draw and a list of events, the book's transform is
exactly the product of its firms'. There are too many cases to list under a fit or a long calendar.
So the first resolution stays, and what it misses is summed over at most a thousand or so cases:

    φ = φ by cumulants + Σ_cases weight × (the case's exact φ - its φ by cumulants).

The candidates are the points of a Kronecker sequence, for each number of events. If they are too
many, they are thinned evenly, and more so where they cannot reach the tail. Nothing is random.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxperc.engine.block import spacing
from jaxperc.engine.covariance import Calendar
from jaxperc.engine.firms import Bands, Firms, bands, frailties, gaps
from jaxperc.engine.laws import Engine
from jaxperc.engine.scenes import Mixture, slab_edges
from jaxperc.engine.transforms import OPEN, TOWER, Gaps, Situations
from jaxperc.numerics.arrays import distinct_rows, is_traced, members, namespace, padded, part
from jaxperc.numerics.types import Column, Floats, Host, Index

_CANDIDATES = 4096  # for each number of events
_LEAST = 1e-8  # the probability of the most events that are counted
_MOST_HITS = 3  # that bring a claim to one tower
_NODES = 16  # of the quadrature over a frailty that several periods share
_HELD = 2**23  # firms times cases times terms, at once
_TOWER_CELLS = 4  # times fewer than those of one layer, since a tower sums many more lattices


class Cases(NamedTuple):
    draw: Index
    shock: Index
    """Shaped (cases, events), with -1 for no event."""
    interval: Index
    """When each event comes, as a place among the calendar's times."""
    weight: Column
    half: Column
    """1 or -1 for the two halves of the cases that were thinned, and otherwise 0."""

    def cumulants(self, mixture: Mixture, calendar: Calendar | None) -> Floats:
        """Those of the firms' own losses and then of each event, shaped (cases, 1 + events, 3)."""
        own = np.zeros((len(self.draw), 3)) if mixture.own is None else mixture.own.T[self.draw]
        if calendar is None:
            return own[:, None]
        found = mixture.scenes[self.shock, self.slab(calendar), :, self.draw[:, None]]
        found = found * (self.shock >= 0)[..., None]
        return namespace(own, found).concatenate([own[:, None], found], 1)

    def slab(self, calendar: Calendar) -> Index:
        middles = (calendar.times[1:] + calendar.times[:-1]) / 2
        return np.searchsorted(slab_edges(calendar), middles[self.interval]) - 1


def _candidates(rates: Floats, order: Index, lone: bool) -> Cases:
    """From the expected events by shock and interval, and the draws in the order of their means."""
    total = rates.sum()
    counts = np.arange(int(total + 12 * np.sqrt(total) + 8))
    chances = np.exp(special.xlogy(counts, total) - total - special.gammaln(counts + 1))
    chances = 1.0 * (counts == 1) if lone else chances
    counts = counts[chances > _LEAST]
    most = max(counts[-1], 1)
    primes = [n for n in range(2, 8 * most + 8) if all(n % k for k in range(2, n))]
    size = -(-_CANDIDATES // len(order)) * len(order)  # so that every draw comes as often
    points = np.outer(np.arange(size) + 0.5, np.append(1 / size, np.sqrt(primes[:most]))) % 1
    if len(order) == 1:  # the even steps go to whatever there is to vary
        points = np.roll(points, 1, 1)
    scene = np.searchsorted(np.cumsum(rates), points[:, 1:] * total)
    draw = order[(points[:, :1] * len(order)).astype(int)]
    lists = (np.sort(np.where(np.arange(most) < n, scene, -1), 1)[:, ::-1] for n in counts)
    table = np.vstack([np.hstack([draw, events]) for events in lists])
    weight = np.repeat(chances[counts] / chances[counts].sum() / size, size)
    first, same = distinct_rows(table)
    draw, scene = table[first, 0], table[first, 1:]
    shock, interval = np.divmod(scene, rates.shape[1])
    return Cases(draw, shock, interval, np.bincount(same, weight), np.zeros(len(first)))


def plan_cases(
    mixture: Mixture, calendar: Calendar | None, rates: Floats, amount: float, count: int
) -> Cases:
    """At most ``count`` cases, which suit the tail beyond an amount."""
    means = (mixture.rates[..., None] * mixture.scenes[:, :, 0]).sum((0, 1))
    means = means if mixture.own is None else means + mixture.own[0]
    cases = _candidates(rates, np.argsort(means), mixture.own is None)
    if len(cases.draw) > count:
        mean, variance, _ = cases.cumulants(mixture, calendar).sum(1).T
        short = (amount - mean).clip(0) / np.sqrt(variance.clip(1e-30))
        worth = cases.weight * (np.exp(-0.7 * (short - short.min())) + 3e-3)
        # Each is kept with a probability in proportion to its worth, or else for certain.
        falling = np.sort(worth)[::-1]
        scales = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
        kept = (worth * scales[np.argmax(scales * falling[:count] < 1)]).clip(max=1)
        order = np.lexsort((mean, (cases.shock >= 0).sum(1), kept == 1))
        chosen = order[np.diff(np.floor(np.cumsum(kept[order]) + 0.5), prepend=0) > 0]
        cases = part(cases, chosen)
        half = (kept[chosen] < 1) * (-1.0) ** np.arange(len(chosen))
        cases = cases._replace(weight=cases.weight / kept[chosen], half=half)
    # Padding has no weight.
    size = len(cases.draw)
    events = padded(int((cases.shock >= 0).sum(1).max()))
    cases = part(cases, np.resize(np.arange(size), padded(size)))
    fill = (0, 0), (0, max(events - cases.shock.shape[1], 0))
    shock, interval = (np.pad(x, fill, constant_values=-1)[:, :events] for x in cases[1:3])
    return Cases(
        cases.draw, shock, interval, cases.weight * (np.arange(len(shock)) < size), cases.half
    )


def work(firms: Firms, has_events: bool) -> float:
    """How many single layers the book's firms are as much work as."""
    nodes = np.where(firms.tied, _NODES, 1)
    return sum(
        nodes[of.layers].sum() * max(of.pairs(_MOST_HITS * has_events) / _TOWER_CELLS**2, 1)
        for of in firms.classes
    )


def _frailty_nodes(frailty: Floats) -> tuple[Floats, Floats]:
    """Gauss's rule for a gamma of mean 1, along a new last axis, by the method of Golub and
    Welsch."""
    xp = namespace(frailty)
    variance = xp.maximum(frailty, 1e-8)[..., None, None]
    n = np.arange(_NODES)
    beside = xp.sqrt(variance * (n + 1) * (1 + variance * n)) * np.eye(_NODES, k=-1)
    nodes, vectors = xp.linalg.eigh(
        (1 + 2 * variance * n) * np.eye(_NODES) + beside + beside.swapaxes(-1, -2)
    )
    return nodes, vectors[..., 0, :] ** 2


Transform = Callable[[Floats, Floats, bool], Gaps]
"""From each row's share, each shock's hit probability, and whether to halve the cells, to the
transforms of some firms, shaped (firms, cases, terms)."""


def _halved(found: Bands) -> Bands:
    cells = found.period.claims.cells
    xp = namespace(cells)
    steps = np.diff(spacing(cells.shape[3], crowded=found.of.form == OPEN))[:, None]
    areas = cells * steps
    means = (areas[..., ::2, :] + areas[..., 1::2, :]) / (steps[::2] + steps[1::2])
    claims = found.period.claims._replace(cells=xp.repeat(means, 2, 3))
    return found._replace(period=found.period._replace(claims=claims))


def firm_transforms(
    engine: Engine,
    firms: Firms,
    calendar: Calendar | None,
    cases: Cases,
    limits: dict[str, Floats],
    points: Gaps,
    cells: int,
    own: float,
) -> Iterator[tuple[Index, Transform]]:
    """A few firms at a time: their rows, and their `Transform`. ``own`` multiplies their
    attacks."""
    draws, draw = np.unique(cases.draw, return_inverse=True)
    draws = np.resize(draws, padded(len(draws)))
    stream = (
        0 * cases.shock if calendar is None else calendar.stream[calendar.shocks[0]][cases.shock]
    )
    situations = Situations(draw, np.full(len(draw), own), stream)
    most_hits = min(_MOST_HITS, int((cases.shock >= 0).sum(1).max()))

    def is_met(rows: Index) -> Host:
        """Whether each event of each case comes while each row is exposed to it."""
        if calendar is None:
            return np.zeros((len(rows), *cases.shock.shape))
        start, stop = calendar.cover[rows].T[..., None, None]
        exposed = calendar.exposed[rows][:, calendar.shocks[0][cases.shock]] & (cases.shock >= 0)
        return exposed & (start <= cases.interval) & (cases.interval < stop)

    def of_firms(rows: Index) -> Transform:
        names, first = np.unique(firms.firm[rows], return_index=True)
        nodes: Floats = np.ones((len(names), len(draws), 1))
        weights = nodes
        if is_tied := firms.tied[rows[0]]:
            nodes, weights = _frailty_nodes(frailties(engine, rows[first], draws))
        count = nodes.shape[-1]
        classes = []
        for of in firms.classes:
            of = of.take(np.isin(of.layers[:, 0], rows))
            if len(of.layers):
                # One case has sharp peaks, which a mixture smooths, and it is cheap.
                fewer = _TOWER_CELLS if of.form == TOWER and len(draw) > 1 else 1
                found = bands(engine, of, limits, draws, cells // fewer, own)
                found = found._replace(of=of._replace(most=of.most * int(own)))
                firm = np.searchsorted(names, firms.firm[of.layers[:, 0]])
                if is_tied:  # a copy for each node, whose attacks are Poisson
                    copies = np.repeat(np.arange(len(firm)), count)
                    claims = part(found.period.claims, copies)
                    factor = nodes[firm].swapaxes(1, 2).reshape(len(copies), 1, -1)
                    claims = claims._replace(own=claims.own * factor, frailty=0 * claims.frailty)
                    period = found.period._replace(claims=claims)
                    period = period._replace(
                        **part(
                            {x: getattr(period, x) for x in ("top", "limit", "deductible")}, copies
                        )
                    )
                    found = Bands(found.of.take(copies), period, found.weights[copies])
                classes.append((found, firm))
        firm = np.concatenate([firm for _, firm in classes])
        periods = members(firm)
        table = np.full((len(names), max(map(len, periods))), len(firm))
        for row, some in zip(table, periods, strict=True):
            row[: len(some)] = some

        def transform(share: Floats, chance: Floats, halved: bool) -> Gaps:
            parts = []
            for found, _ in classes:
                layers = found.of.layers
                hit = is_met(layers[:, 0]) * chance[cases.shock]
                at = share[layers][..., None] * points
                parts.append(
                    1
                    - gaps(
                        engine, _halved(found) if halved else found, at, hit, situations, most_hits
                    )
                )
            xp = namespace(parts, weights)
            by_period = xp.concatenate(parts)
            if not is_tied:
                return by_period[table[:, 0]]
            by_period = by_period.reshape(-1, count, *by_period.shape[1:])
            by_period = xp.concatenate([by_period, 1 + 0 * by_period[:1]])
            return xp.einsum("fnct,fcn->fct", by_period[table].prod(1), weights[:, draw])

        return transform

    size = np.where(firms.tied, 2 * _NODES, 1) * len(draw) * max(len(points), cells)
    for some in members(firms.tied):
        number = np.unique(firms.firm[some], return_inverse=True)[1]
        pieces = 1 if is_traced(engine.model) else size[some].sum() // _HELD + 1
        for piece in members(number * pieces // (number.max() + 1)):
            yield some[piece], of_firms(some[piece])
