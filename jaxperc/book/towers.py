"""The policies of a chunk that have several layers, each as a `Tower`."""

import dataclasses
import functools

import numpy as np

from jaxperc.book.groups import split
from jaxperc.book.source import key_names
from jaxperc.files.tables.payments import payment
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.carry import Carried
from jaxperc.loss.slices import Attacks
from jaxperc.loss.table import Shelf
from jaxperc.loss.tower import Tower
from jaxperc.model.domain import AGGREGATE_TERMS, TERMS
from jaxperc.model.events import Exposure
from jaxperc.numerics.types import Flags
from jaxperc.portfolio.firms import TowerFirm
from jaxperc.pricing.claims import slices
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.placement import Placement


def layered(policies: Policies) -> Flags:
    """Whether each row shares its attacks with another."""
    if policies.tower is None:
        return np.zeros(len(policies), bool)
    return np.bincount(policies.tower)[policies.tower] > 1


def _attacks(rows: Rows, factor: float, place: Placement, shelf: Shelf) -> Attacks:
    own = dataclasses.replace(rows, hits={})
    return Attacks(own.full(np.zeros(1, int)), factor, place, functools.partial(slices, own, shelf))


def towers(
    policies: Policies,
    carried: Carried | None,
    exposure: Exposure | None,
    place: Placement,
    shelf: Shelf,
) -> list[TowerFirm]:
    """Each tower, with the places of its layers in the chunk."""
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
        rows = dataclasses.replace(rows, hits=exposure.rates(position[:1]) if exposure else {})
        streams = [(rows, 1.0), *((rows.struck(x), x.cost_factor) for x in rows.hits)]
        (name,), attacks = (
            key_names(lead, np.zeros(1, int)),
            [_attacks(*x, place, shelf) for x in streams],
        )
        tower = Tower(name, attacks, payment(layers), *map(layers.column, AGGREGATE_TERMS))
        found.append(TowerFirm(tower, position[None], tuple(rows.hits)))
    return found
