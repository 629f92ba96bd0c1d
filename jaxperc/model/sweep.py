"""The distribution of an attack on a graph with cycles, as a list of products to add up.

A set of devices is the cluster if no crossed link leaves it and the source reaches all of it. The
attack's distribution is a sum over such sets, which dynamic programming finds without listing them.
A *table* holds that sum over a part of the graph, for each *state* of the devices that it shares
with the rest. Each of those is outside the cluster, reached, or waiting to be reached, and the
waiting ones carry who reaches whom. Tables are joined, and a device is taken out once all its links
are in one.

Every term is positive, and the list depends on the graph alone. So it is planned here once, on the
host, as a `Sweep`: steps that read and write *registers*, each of which holds one distribution.
`jaxperc.model.generating` runs the steps.
"""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt8

from jaxperc.model.elimination import WIDEST, TooDenseError, elimination_order
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Flags, Index, Vector

CHUNK = 16  # products in one step of the kernel
_MOST_PRODUCTS = 2_000_000  # in the steps of a width above 3: a minute for a tail, on two cores
_MOST_STATES = 40_000  # of a table: each holds a whole transform
_ALWAYS = 4  # devices in a step that is never refused
ONE, FIRST = 0, 1
"""Registers: the distribution of no cost, and the first of two for each device."""
LINK_STATES = 6

_BITS = WIDEST + 1
_INSIDE, _REACHED, _SOURCED, _ROWS = 0, 1, 2, 3
States = UInt8[np.ndarray, "states fields"]
"""Masks of the devices in the cluster and of those reached, whether the source is in this part,
and for each waiting device the mask of the waiting ones that it reaches."""
_DEVICE = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [1, 1, 1, 0]], np.uint8)
# Outside; leaving the cluster one way and the other; inside and crossed no way, each way, or both.
_LINK = np.array(
    [[0, 0, 0, 0, 0], [1, 0, 0, 0, 0], [2, 0, 0, 0, 0]]
    + [[3, 0, 0, forth, back] for back in (0, 1) for forth in (0, 2)],
    np.uint8,
)


class Sweep(NamedTuple):
    """Each step adds products of two registers, each times two constants, to a run of registers.
    Constant 0 is 1, and those of each link's states follow."""

    steps: Int[np.ndarray, "6 steps chunk"]
    """For each product: its two registers, its two constants, and its place in the run, or -1.
    And for each register of the run, 0 if it is cleared first."""
    runs: Index
    """Where each step's run starts."""
    registers: int
    results: Index
    """The register of each part of the graph."""


class _Table(NamedTuple):
    devices: tuple[int, ...]
    states: bytes
    number: int
    """Its index among all the tables."""


class _Join(NamedTuple):
    """For each product, the states of its two factors and of its sum."""

    left: Index
    right: Index
    into: Index
    states: bytes


def _placed(states: bytes, places: tuple[int, ...], count: int) -> States:
    """The states of some devices, as those at these places among ``count``."""
    unplaced = np.frombuffer(states, np.uint8).reshape(-1, _ROWS + len(places))
    bits = np.arange(2 ** len(places))[:, None] >> np.arange(len(places))[None] & 1
    moved = (bits @ (1 << np.array(places, int))).astype(np.uint8)
    placed = np.zeros((len(unplaced), _ROWS + count), np.uint8)
    placed[:, :_SOURCED], placed[:, _SOURCED] = moved[unplaced[:, :_SOURCED]], unplaced[:, _SOURCED]
    placed[:, _ROWS + np.array(places, int)] = moved[unplaced[:, _ROWS:]]
    return placed


def _closed(states: States) -> States:
    """Follow every path, and forget the links of what is reached."""
    reached, rows = states[:, _REACHED], states[:, _ROWS:]
    for device in range(rows.shape[1]):
        through = rows[:, device].copy()
        rows |= (rows >> device & 1) * through[:, None]
        reached |= (reached >> device & 1) * through
    own_bit = (1 << np.arange(rows.shape[1])).astype(np.uint8)[None]
    rows &= ~(reached[:, None] | own_bit)
    rows *= (reached[:, None] & own_bit) == 0
    return states


def _without_last(states: States) -> tuple[Flags, States]:
    """Which states let the last device go, and what they are without it."""
    last = np.uint8(1 << (states.shape[1] - _ROWS - 1))
    inside, reached, sourced = states[:, :_ROWS].T
    reachable = reached | np.bitwise_or.reduce(states[:, _ROWS:], 1)
    stranded = (sourced > 0) & (reached & ~last == 0) & (inside & ~last > 0)
    left = states[:, :-1] & ~last
    left[:, _SOURCED] = sourced
    return (inside & ~reachable & last == 0) & ~stranded, left


@functools.lru_cache(256)
def _join(
    sides: tuple[tuple[bytes, tuple[int, ...]], ...], count: int, final: bool
) -> _Join | None:
    """Join two tables, or return None if it takes too many products.

    A ``final`` join also takes out the last device.
    """
    left, right = (_placed(*side, count) for side in sides)
    shared = {*sides[0][1]} & {*sides[1][1]}
    mask = np.uint8(sum(1 << place for place in shared))
    groups = [
        (
            np.flatnonzero(of_left & (left[:, _SOURCED] == sourced)),
            np.flatnonzero(of_right & (right[:, _SOURCED] + sourced <= 1)),
        )
        for label in np.unique(left[:, _INSIDE] & mask)
        for of_left, of_right in [
            (left[:, _INSIDE] & mask == label, right[:, _INSIDE] & mask == label)
        ]
        for sourced in (0, 1)
    ]
    if sum(len(of_left) * len(of_right) for of_left, of_right in groups) > _MOST_PRODUCTS:
        return None
    first = np.concatenate([np.repeat(of_left, len(of_right)) for of_left, of_right in groups])
    second = np.concatenate([np.tile(of_right, len(of_left)) for of_left, of_right in groups])
    states = _closed(left[first] | right[second])
    if final:
        kept, states = _without_last(states)
        first, second, states = first[kept], second[kept], states[kept]
    widths = np.array([_BITS, _BITS, 1, *[_BITS] * (states.shape[1] - _ROWS)], np.uint64)
    codes = states.astype(np.uint64) @ (np.uint64(1) << (np.cumsum(widths) - widths))
    _, distinct, into = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(into, kind="stable")
    return _Join(first[order], second[order], into[order], states[distinct].tobytes())


def _size(table: _Table) -> int:
    return len(table.states) // (_ROWS + len(table.devices))


def _cheapest(tables: list[_Table]) -> tuple[_Table, _Table]:
    """Two tables of the same devices, or else the two that together have the fewest."""
    seen: dict[frozenset[int], _Table] = {}
    for table in tables:
        if (twin := seen.setdefault(frozenset(table.devices), table)) is not table:
            return twin, table
    pairs = itertools.combinations(tables, 2)
    return min(
        pairs, key=lambda x: (len({*x[0].devices, *x[1].devices}), _size(x[0]) * _size(x[1]))
    )


def _joins(
    count: int, links: Sequence[tuple[int, int]]
) -> tuple[list[tuple[int, int, _Join]], list[_Table]]:
    """Each join, after the numbers of its two tables; and the tables with no device left."""
    order = elimination_order(links)
    rank, buckets = np.argsort(order).tolist(), collections.defaultdict[int, list[_Table]](list)
    leaves = [((index,), _DEVICE) for index in range(count)] + [(link, _LINK) for link in links]
    for number, (ends, states) in enumerate(leaves):
        buckets[min(ends, key=rank.__getitem__)].append(_Table(ends, states.tobytes(), number))
    joins, results, wide = list[tuple[int, int, _Join]](), list[_Table](), 0
    for device in order:
        tables = buckets.pop(device)
        while len(tables) > 1:
            pair = _cheapest(tables)
            tables = [x for x in tables if x.number not in (pair[0].number, pair[1].number)]
            devices = sorted({*pair[0].devices, *pair[1].devices}, key=lambda index: -rank[index])
            sides = tuple((x.states, tuple(map(devices.index, x.devices))) for x in pair)
            if (join := _join(sides, len(devices), not tables)) is None:
                raise TooDenseError(devices)
            made = _Table(
                tuple(devices if tables else devices[:-1]), join.states, len(leaves) + len(joins)
            )
            joins.append((pair[0].number, pair[1].number, join))
            if len(devices) > _ALWAYS:
                wide += len(join.into)
            if wide > _MOST_PRODUCTS or _size(made) > _MOST_STATES:
                raise TooDenseError(devices)
            if tables:
                tables.append(made)
            elif made.devices:
                buckets[made.devices[-1]].append(made)
            else:
                results.append(made)
    return joins, results


class _Room:
    """Runs of registers, each used again once its table is done with."""

    def __init__(self, top: int) -> None:
        self.top, self._free = top, collections.defaultdict[int, list[int]](list)

    def take(self, count: int) -> int:
        size = 1 << (count - 1).bit_length()
        if free := self._free[size]:
            return free.pop()
        self.top += size
        return self.top - size

    def release(self, start: int, count: int) -> None:
        self._free[1 << (count - 1).bit_length()].append(start)


def plan_sweep(count: int, links: Sequence[tuple[int, int]]) -> Sweep:
    """Plan the steps for a graph of ``count`` devices, each with two links or more."""
    joins, results = _joins(count, links)
    leaves = count + len(links)
    # Only the states with a source matter at the end, and only what leads to those before.
    needed = {x.number: np.flatnonzero(_placed(x.states, (), 0)[:, _SOURCED]) for x in results}
    for index in reversed(range(len(joins))):
        left, right, join = joins[index]
        kept = np.isin(join.into, needed[leaves + index], kind="table")
        join = _Join(join.left[kept], join.right[kept], join.into[kept], b"")
        joins[index] = left, right, join
        needed[left], needed[right] = np.unique(join.left), np.unique(join.right)
    room, held, steps, runs = _Room(FIRST + 2 * count), dict[int, int](), [], []

    def operand(number: int, states: Index) -> tuple[Index, Index]:
        """Return the register and the constant of each state, and free a joined table's run."""
        if number < count:
            return np.where(states > 0, FIRST + 2 * number + states - 1, ONE), 0 * states
        if number < leaves:
            return ONE + 0 * states, np.where(
                states > 0, LINK_STATES * (number - count) + states, 0
            )
        start = held.pop(number)
        room.release(start, len(needed[number]))
        return start + np.searchsorted(needed[number], states), 0 * states

    for number, (left, right, join) in enumerate(joins, leaves):
        held[number] = room.take(len(needed[number]))
        into = held[number] + np.searchsorted(needed[number], join.into)
        (first, first_constant), (second, second_constant) = (
            operand(left, join.left),
            operand(right, join.right),
        )
        block = np.zeros((6, -(-len(into) // CHUNK) * CHUNK), np.int32)
        starts, step = into[::CHUNK], np.arange(len(into)) // CHUNK
        block[4], block[5], place = -1, 1, into - starts[step]
        block[:5, : len(into)] = first, second, first_constant, second_constant, place
        block[5, (step * CHUNK + place)[np.diff(into, prepend=-1) > 0]] = 0
        steps.append(block)
        runs.append(starts)
    ends = np.array([held[x.number] for x in results])
    return Sweep(
        np.hstack(steps).reshape(6, -1, CHUNK),
        np.concatenate(runs).astype(np.int32),
        room.top + CHUNK,
        ends,
    )


def link_constants(forth: Vector, back: Vector) -> Vector:
    """The probability of each link's states, from those of crossing it each way."""
    xp = namespace(forth, back)
    inside = [x * y for y in (1 - back, back) for x in (1 - forth, forth)]
    return xp.append(xp.ones(1, forth.dtype), xp.stack([1 - forth, 1 - back, *inside], 1).ravel())
