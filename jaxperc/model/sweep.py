"""Plan the distribution of an attack on a graph with cycles, as a list of products to add up.

A set of devices is the cluster if no crossed link leaves it and the source reaches all of it. The
attack's distribution is a sum over such sets, and variable elimination finds that sum without
listing them. A *table* holds the sum over one part of the graph, for each state of the devices that
the part shares with the rest (`jaxperc.model.frontier` defines the states). At first each device
and each link is a table. Tables are joined in pairs, and a device is taken out once all its links
are in one table.

Every term is positive, and the list of products depends on the graph alone. So it is planned here
once, on the host, as a `Sweep`, which `jaxperc.model.sweep_kernel` runs. A sweep works on two
arrays. Each *register* holds one distribution, and each *constant* is a probability:

    register 0             a loss of 0, for a device outside the cluster and for a link
    register 1 + 2d        the loss at device d, if the attack comes to it over a link
    register 2 + 2d        the loss at device d, if the attack starts there
    later registers        the states of the joined tables

    constant 0             the number 1
    constant 6k + s        the probability of state s of link k, for s from 1 to 6
"""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxperc.model import frontier
from jaxperc.model.elimination import TooDenseError, elimination_order
from jaxperc.numerics.types import Index

CHUNK = 16  # products in one step of the kernel
NO_LOSS_REGISTER = 0
FIRST_DEVICE_REGISTER = 1

_CONSTANTS_PER_LINK = 6
_MOST_STATES = 40_000  # of one table, since each state holds a whole transform
_NEVER_REFUSED = 4  # a join of so few devices is not counted, so treewidth 3 always works

ByStep = Int[np.ndarray, "steps chunk"]


class Steps(NamedTuple):
    """The steps of a sweep. Each adds `CHUNK` products to a *run* of as many adjacent registers.

    Attributes:
        left: The register of each product's first factor.
        right: The register of its second factor.
        left_constant: The constant that multiplies the first factor.
        right_constant: The constant that multiplies the second.
        offset: The place in the run to which the product is added, or -1 for padding.
        keep: For each register of the run, 0 if it is cleared before the step, and otherwise 1.
        run_start: The first register of each step's run.
    """

    left: ByStep
    right: ByStep
    left_constant: ByStep
    right_constant: ByStep
    offset: ByStep
    keep: ByStep
    run_start: Index


class Sweep(NamedTuple):
    """The steps, how many registers they need, and the register of each connected part's result."""

    steps: Steps
    registers: int
    results: Index


class _Table(NamedTuple):
    """A part of the graph: its frontier, that frontier's states, and the table's number.

    The devices' tables are numbered first, then the links', and then the joined ones.
    """

    devices: tuple[int, ...]
    states: bytes
    number: int

    @property
    def size(self) -> int:
        """The number of states."""
        return frontier.count_states(self.states, len(self.devices))


class _TableJoin(NamedTuple):
    """The products that make the table numbered ``result`` from ``left`` and ``right``."""

    left: int
    right: int
    result: int
    products: frontier.Join


class _Operand(NamedTuple):
    """The register and the constant of one factor, for each product of a join."""

    register: Index
    constant: Index


def _cheapest_pair(tables: list[_Table]) -> tuple[_Table, _Table]:
    """Two tables of the same devices, or else the two that together have the fewest devices."""
    by_devices: dict[frozenset[int], _Table] = {}
    for table in tables:
        twin = by_devices.setdefault(frozenset(table.devices), table)
        if twin is not table:
            return twin, table

    def cost(pair: tuple[_Table, _Table]) -> tuple[int, int]:
        left, right = pair
        return len({*left.devices, *right.devices}), left.size * right.size

    return min(itertools.combinations(tables, 2), key=cost)


def _side(table: _Table, devices: list[int]) -> frontier.Side:
    return frontier.Side(table.states, tuple(map(devices.index, table.devices)))


def _eliminate(
    count: int, links: Sequence[tuple[int, int]]
) -> tuple[list[_TableJoin], list[_Table]]:
    """Take the devices out in turn. Return the joins, and the last table of each connected part.

    Each table waits in the *bucket* of the first of its devices to be taken out. When a device's
    turn comes, its bucket therefore holds every table that involves it.
    """
    order = elimination_order(links)
    turn = np.argsort(order).tolist()
    initial = [_Table((device,), frontier.DEVICE_STATES, device) for device in range(count)]
    initial += [_Table(link, frontier.LINK_STATES, n) for n, link in enumerate(links, count)]
    buckets = collections.defaultdict[int, list[_Table]](list)
    for table in initial:
        buckets[min(table.devices, key=turn.__getitem__)].append(table)

    joins: list[_TableJoin] = []
    final_tables: list[_Table] = []
    wide_products = 0
    for device in order:
        tables = buckets.pop(device)
        while len(tables) > 1:
            left, right = _cheapest_pair(tables)
            tables = [table for table in tables if table.number not in (left.number, right.number)]
            drop_last = not tables
            # In this order the last device of a frontier is always the next to be taken out.
            union = sorted({*left.devices, *right.devices}, key=turn.__getitem__, reverse=True)
            products = frontier.join(_side(left, union), _side(right, union), len(union), drop_last)
            if products is None:
                raise TooDenseError(union)
            remaining = union[:-1] if drop_last else union
            joined = _Table(tuple(remaining), products.states, len(initial) + len(joins))
            joins.append(_TableJoin(left.number, right.number, joined.number, products))

            if len(union) > _NEVER_REFUSED:
                wide_products += len(products.into)
            if wide_products > frontier.MOST_PRODUCTS or joined.size > _MOST_STATES:
                raise TooDenseError(union)

            if not drop_last:
                tables.append(joined)
            elif joined.devices:
                buckets[joined.devices[-1]].append(joined)
            else:
                final_tables.append(joined)
    return joins, final_tables


def _prune(
    joins: list[_TableJoin], final_tables: list[_Table]
) -> tuple[list[_TableJoin], dict[int, Index]]:
    """Drop the products that lead to no result. Return the joins, and each table's needed states.

    Of a final table, only the state with the source is needed. Working backwards, a state is
    needed if it is a factor of a product that adds to a needed state.
    """
    needed = {table.number: frontier.states_with_source(table.states) for table in final_tables}
    pruned = []
    for join in reversed(joins):
        left, right, into, states = join.products
        useful = np.isin(into, needed[join.result], kind="table")
        products = frontier.Join(left[useful], right[useful], into[useful], states)
        pruned.append(join._replace(products=products))
        needed[join.left] = np.unique(products.left)
        needed[join.right] = np.unique(products.right)
    return pruned[::-1], needed


def _allocate(
    joins: list[_TableJoin], needed: dict[int, Index], first_free: int
) -> tuple[dict[int, int], int]:
    """Give each joined table a block of registers, with one for each of its needed states.

    Returns the first register of each table, and the end of the last block. A table is read by only
    one join, and its block is then free again. Blocks are powers of two, so that they often fit.
    """

    def block_size(table: int) -> int:
        return 1 << (len(needed[table]) - 1).bit_length()

    starts: dict[int, int] = {}
    free_blocks = collections.defaultdict[int, list[int]](list)  # their starts, by their size
    end = first_free
    for join in joins:
        size = block_size(join.result)
        if free_blocks[size]:
            starts[join.result] = free_blocks[size].pop()
        else:
            starts[join.result] = end
            end += size
        for factor in (join.left, join.right):
            if factor in starts:  # a device or a link has no block
                free_blocks[block_size(factor)].append(starts[factor])
    return starts, end


def _as_steps(left: _Operand, right: _Operand, targets: Index) -> Steps:
    """Cut one join's products into steps. ``targets`` has the register that each is added to.

    The targets rise by 0 or 1 from one product to the next, so those of a step fit in one run.
    """
    count = len(targets)
    length = -(-count // CHUNK) * CHUNK  # rounded up to whole steps

    def by_step(values: Index, padding: int) -> ByStep:
        padded = np.full(length, padding, np.int32)
        padded[:count] = values
        return padded.reshape(-1, CHUNK)

    run_start = targets[::CHUNK].astype(np.int32)
    step = np.arange(count) // CHUNK
    offset = targets - run_start[step]
    # A register may hold an earlier table's state, so it is cleared before its first product.
    is_first = np.diff(targets, prepend=-1) > 0
    keep = np.ones((len(run_start), CHUNK), np.int32)
    keep[step[is_first], offset[is_first]] = 0
    factors = left.register, right.register, left.constant, right.constant
    return Steps._make([*(by_step(x, 0) for x in factors), by_step(offset, -1), keep, run_start])


def plan_sweep(count: int, links: Sequence[tuple[int, int]]) -> Sweep:
    """Plan the steps for a graph of ``count`` devices, each with two links or more.

    Raises `TooDenseError` if the sweep would take too much time or memory.
    """
    joins, final_tables = _eliminate(count, links)
    joins, needed = _prune(joins, final_tables)
    starts, end = _allocate(joins, needed, FIRST_DEVICE_REGISTER + 2 * count)

    def operand(table: int, states: Index) -> _Operand:
        """Where the sums for these states of a table are, as the module's opening lays them out."""
        zeros = np.zeros_like(states)
        if table < count:  # a device
            inside = FIRST_DEVICE_REGISTER + 2 * table + states - 1
            return _Operand(np.where(states > 0, inside, NO_LOSS_REGISTER), zeros)
        if table < count + len(links):  # a link
            constant = _CONSTANTS_PER_LINK * (table - count) + states
            return _Operand(zeros + NO_LOSS_REGISTER, np.where(states > 0, constant, 0))
        return _Operand(starts[table] + np.searchsorted(needed[table], states), zeros)

    by_join = []
    for join in joins:
        left = operand(join.left, join.products.left)
        right = operand(join.right, join.products.right)
        targets = operand(join.result, join.products.into).register
        by_join.append(_as_steps(left, right, targets))
    steps = Steps(*map(np.concatenate, zip(*by_join, strict=True)))
    results = np.array([starts[table.number] for table in final_tables])
    # The last step's run may reach past the last block.
    return Sweep(steps, end + CHUNK, results)
