"""The states of a graph's frontier, and how the states of two parts of the graph combine.

`jaxperc.model.sweep` sums over a graph one part at a time. The *frontier* of a part is the set of
devices that it shares with the rest of the graph. A *state* is all that the rest needs to know of
the part. In a state, each device of the frontier is one of three things:

    outside    It is not in the cluster.
    reached    It is in the cluster, and a path of crossed links leads to it from the source.
    waiting    It is in the cluster, but no such path is known yet.

The state also says which waiting devices reach which, and whether the part holds the source.

A state is one row of bytes, in which a set of devices is a bit mask. The device at *position* i of
the frontier is bit i. The columns are:

    0          the devices in the cluster, whether reached or waiting
    1          the devices that are reached
    2          1 if the source is in this part, and otherwise 0
    3 + i      the waiting devices that device i reaches, if it is waiting itself

States are passed around as ``bytes``, so that `join` can be cached. Most graphs repeat a few joins
many times.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from jaxperc.model.elimination import WIDEST
from jaxperc.numerics.types import Flags, Index

MOST_PRODUCTS = 2_000_000  # so many take a minute for a tail, on two cores

_MASK_BITS = WIDEST + 1  # a step holds one device and its neighbours
_INSIDE, _REACHED, _HAS_SOURCE, _REACHES = 0, 1, 2, 3  # the columns, as listed above
States = UInt8[np.ndarray, "states columns"]

DEVICE_STATES = np.array(
    [
        [0, 0, 0, 0],  # outside
        [1, 0, 0, 0],  # waiting
        [1, 1, 1, 0],  # the source, which is reached
    ],
    np.uint8,
).tobytes()
"""The states of a part that is one device."""

LINK_STATES = np.array(
    [
        [0b00, 0, 0, 0b00, 0b00],  # both ends are outside
        [0b01, 0, 0, 0b00, 0b00],  # only the near end is inside, so it is not crossed forth
        [0b10, 0, 0, 0b00, 0b00],  # only the far end is inside, so it is not crossed back
        [0b11, 0, 0, 0b00, 0b00],  # both are inside, and it is crossed neither way
        [0b11, 0, 0, 0b10, 0b00],  # both are inside, and it is crossed forth only
        [0b11, 0, 0, 0b00, 0b01],  # both are inside, and it is crossed back only
        [0b11, 0, 0, 0b10, 0b01],  # both are inside, and it is crossed both ways
    ],
    np.uint8,
).tobytes()
"""The states of a part that is one link, with its near end at position 0 and its far end at 1."""


class Side(NamedTuple):
    """One of the two parts of a join: its states, and its devices' positions in the union."""

    states: bytes
    positions: tuple[int, ...]


class Join(NamedTuple):
    """The products that join two parts, sorted by the state that they add to.

    Product i multiplies the sum for state ``left[i]`` of one part by the sum for state ``right[i]``
    of the other. It is added to the sum for state ``into[i]`` of the joined part, whose distinct
    states are ``states``.
    """

    left: Index
    right: Index
    into: Index
    states: bytes


def _unpack(states: bytes, devices: int) -> States:
    return np.frombuffer(states, np.uint8).reshape(-1, _REACHES + devices)


def count_states(states: bytes, devices: int) -> int:
    """The number of states, for a frontier of this many devices."""
    return len(states) // (_REACHES + devices)


def states_with_source(states: bytes) -> Index:
    """The numbers of the states that hold the source, for a part whose frontier is empty."""
    return np.flatnonzero(_unpack(states, 0)[:, _HAS_SOURCE])


def _widened(side: Side, devices: int) -> States:
    """Rewrite a side's states for a frontier of ``devices``, with each at its new position."""
    count = len(side.positions)
    positions = np.array(side.positions, int)
    # new_mask[m] is the mask m with bit i moved to bit positions[i].
    bits = (np.arange(2**count)[:, None] >> np.arange(count)[None]) & 1
    new_mask = (bits @ (1 << positions)).astype(np.uint8)

    narrow = _unpack(side.states, count)
    wide = np.zeros((len(narrow), _REACHES + devices), np.uint8)
    wide[:, _INSIDE] = new_mask[narrow[:, _INSIDE]]
    wide[:, _REACHED] = new_mask[narrow[:, _REACHED]]
    wide[:, _HAS_SOURCE] = narrow[:, _HAS_SOURCE]
    wide[:, _REACHES + positions] = new_mask[narrow[:, _REACHES:]]
    return wide


def _compatible_pairs(left: States, right: States, shared: np.uint8) -> tuple[Index, Index] | None:
    """Every pair of a left and a right state that can hold together, or None if there are too many.

    The two must agree on which of the ``shared`` devices are in the cluster, and at most one of
    them may hold the source.
    """
    left_inside = left[:, _INSIDE] & shared
    right_inside = right[:, _INSIDE] & shared
    groups = []  # within a group, every left state goes with every right state
    for inside in np.unique(left_inside):
        for left_source in (0, 1):
            lefts = (left_inside == inside) & (left[:, _HAS_SOURCE] == left_source)
            rights = (right_inside == inside) & (right[:, _HAS_SOURCE] + left_source <= 1)
            groups.append((np.flatnonzero(lefts), np.flatnonzero(rights)))
    if sum(len(lefts) * len(rights) for lefts, rights in groups) > MOST_PRODUCTS:
        return None
    of_left = np.concatenate([np.repeat(lefts, len(rights)) for lefts, rights in groups])
    of_right = np.concatenate([np.tile(rights, len(lefts)) for lefts, rights in groups])
    return of_left, of_right


def _merged(left: States, right: States) -> States:
    """The state of each pair of parts together, with every path followed to its end."""
    states = left | right
    reached = states[:, _REACHED]  # these two are views, so the updates below change `states`
    reaches = states[:, _REACHES:]
    devices = reaches.shape[1]
    # Warshall's transitive closure: whatever reaches a device also reaches all that it does.
    for device in range(devices):
        onward = reaches[:, device].copy()
        reaches |= ((reaches >> device) & 1) * onward[:, None]
        reached |= ((reached >> device) & 1) * onward
    # Paths to or from a reached device no longer matter, and neither does a device's path to
    # itself. Forgetting them makes equivalent states equal.
    device_bits = (1 << np.arange(devices)).astype(np.uint8)[None]
    reaches &= ~(reached[:, None] | device_bits)
    reaches *= (reached[:, None] & device_bits) == 0
    return states


def _without_last(states: States) -> tuple[Flags, States]:
    """Take out the frontier's last device, all of whose links are in this part.

    Returns whether each state can still lead to a cluster, and each state without that device.
    """
    last_bit = np.uint8(1 << (states.shape[1] - _REACHES - 1))
    inside, reached, has_source = states[:, :_REACHES].T
    # If the device is waiting and no other reaches it, no later link can.
    reachable = reached | np.bitwise_or.reduce(states[:, _REACHES:], 1)
    unreachable = (inside & ~reachable & last_bit) > 0
    # If the attack reaches no device that stays in the frontier, it cannot get to those that wait.
    stranded = (has_source > 0) & ((reached & ~last_bit) == 0) & ((inside & ~last_bit) > 0)

    remaining = states[:, :-1] & ~last_bit
    remaining[:, _HAS_SOURCE] = has_source  # this column is not a mask
    return ~unreachable & ~stranded, remaining


def _codes(states: States) -> np.ndarray:
    """Pack each state into one 64-bit number, so that equal states are quick to find."""
    devices = states.shape[1] - _REACHES
    widths = np.array([_MASK_BITS, _MASK_BITS, 1, *[_MASK_BITS] * devices], np.uint64)
    shifts = np.cumsum(widths) - widths
    return states.astype(np.uint64) @ (np.uint64(1) << shifts)


@functools.lru_cache(256)
def join(left: Side, right: Side, devices: int, drop_last: bool) -> Join | None:
    """Join two parts, or return None if that takes more than `MOST_PRODUCTS` products.

    ``devices`` is the size of the union of their frontiers. With ``drop_last``, the last device of
    that union is then taken out.
    """
    left_states = _widened(left, devices)
    right_states = _widened(right, devices)
    shared_positions = set(left.positions) & set(right.positions)
    shared = np.uint8(sum(1 << position for position in shared_positions))
    pairs = _compatible_pairs(left_states, right_states, shared)
    if pairs is None:
        return None
    of_left, of_right = pairs
    states = _merged(left_states[of_left], right_states[of_right])
    if drop_last:
        viable, states = _without_last(states)
        of_left, of_right, states = of_left[viable], of_right[viable], states[viable]
    _, distinct, into = np.unique(_codes(states), return_index=True, return_inverse=True)
    order = np.argsort(into, kind="stable")
    return Join(of_left[order], of_right[order], into[order], states[distinct].tobytes())
