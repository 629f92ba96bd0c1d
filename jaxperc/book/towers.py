"""The policies of a chunk that have several layers, each as a `Tower`."""

import dataclasses
import functools

import numpy as np

from jaxperc.book.groups import split
from jaxperc.book.source import key_names
from jaxperc.files.tables.payments import payment
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.carry import Carried
from jaxperc.loss.table import Shelf
from jaxperc.loss.tower import Tower
from jaxperc.model.domain import AGGREGATE_TERMS, TERMS
from jaxperc.numerics.types import Flags, Index
from jaxperc.pricing.claims import slices
from jaxperc.runtime.placement import Placement


def layered(policies: Policies) -> Flags:
    """Whether each row shares its attacks with another."""
    if policies.tower is None:
        return np.zeros(len(policies), bool)
    return np.bincount(policies.tower)[policies.tower] > 1


def towers(
    policies: Policies, carried: Carried | None, place: Placement, shelf: Shelf
) -> list[tuple[Index, Tower]]:
    """Each tower, after the places of its layers in the chunk."""
    if policies.tower is None:
        return []
    order = np.flatnonzero(layered(policies))
    order = order[np.argsort(policies.tower[order], kind="stable")]
    found = []
    for position in filter(
        len, np.split(order, np.flatnonzero(np.diff(policies.tower[order])) + 1)
    ):
        layers = policies.take(position)
        lead = layers.take(np.zeros(1, int))
        numbers = {name: x for name, x in lead.numbers.items() if name not in (*TERMS, "share")}
        (rows,) = split(dataclasses.replace(lead, numbers=numbers), carried)
        (name,), attacks = key_names(lead, np.zeros(1, int)), rows.full(np.zeros(1, int))
        retention, cap = map(layers.column, AGGREGATE_TERMS)
        tower = Tower(name, attacks, payment(layers), retention, cap, place)
        tower.look_up = functools.partial(slices, rows, shelf)
        found.append((position, tower))
    return found
