"""Policies whose attacks share a law form a class. Classes of one shape are traced together."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from jaxperc.inference.observations import Observations
from jaxperc.model.law import Law, stack_laws
from jaxperc.model.network import altered, topology
from jaxperc.model.plan import Plan, full_plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.model.series import series_kind

_ATTACK = ("p", "q", "cost_mean", "cost_sd")
_TREE = ("offspring_mean", "offspring_var", "radius")


def distinct(*columns: Any) -> tuple[np.ndarray, np.ndarray]:
    """One row of each distinct combination, in sorted order, and each row's combination."""
    frame = pl.DataFrame(
        [np.nan_to_num(np.asarray(c, float), nan=-1.0) for c in columns], orient="col"
    )
    inverse = frame.select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy().astype(int) - 1
    return np.unique(inverse, return_index=True)[1], inverse


def by_segment(value: Any, segment: Any) -> Any:
    """A parameter for some rows, whether or not it varies by class."""
    return value if np.ndim(value) == 0 else value[segment]


@dataclasses.dataclass(frozen=True)
class Shape:
    """The classes that share a network, or a form of offspring law, and a cost family."""

    members: np.ndarray
    host: Risk
    """A value for each member, with NaN for what is fitted."""
    segment: np.ndarray
    plan: Plan
    kind: Any

    def risk(self, parameters: Mapping[str, Any], classes: np.ndarray) -> tuple[Risk, Risk]:
        """The risk of some classes and its ``in_axes``. What they all share is not batched."""
        at = np.searchsorted(self.members, classes)
        values: dict[str, Any] = {}
        axes: dict[str, Any] = {}
        for name in (*_ATTACK, *_TREE, "source_depth"):
            if (column := getattr(self.host, name)) is None:
                continue
            part = jax.tree.map(lambda x: x[at], column)
            same = all(
                np.array_equal(x, np.broadcast_to(x[:1], x.shape), equal_nan=True)
                for x in jax.tree.leaves(part)
            )
            values[name] = jax.tree.map(lambda x: x[0], part) if same else part
            if name in _ATTACK:
                fitted = by_segment(parameters.get(name, 1.0), self.segment[at])
                values[name] = jnp.where(np.isnan(values[name]), fitted, values[name])
                same = values[name].ndim == 0
            axes[name] = None if same else 0
        return assemble(self.host, **values), assemble(
            self.host, **axes, network=None, offspring=None
        )


class Classes:
    """``of_policy`` and ``of_claim`` give each one's class. A recorded depth makes a new class."""

    def __init__(self, data: Observations) -> None:
        policies, claims = data._policies, data._claims
        self._data = data
        self._numbers = {name: policies.column(name) for name in (*_ATTACK, *_TREE, "source_depth")}
        codes = [
            policies.codes(name) for name in ("offspring", "source_depth", "network", "cost_family")
        ]
        first, self.of_policy = distinct(*self._numbers.values(), *codes, data._segments[0])
        known = np.flatnonzero(~np.isnan(claims.depth))
        example, variant = distinct(self.of_policy[claims.policy[known]], claims.depth[known])
        self.of_claim = self.of_policy[claims.policy]
        self.of_claim[known] = len(first) + variant
        self.policy = np.concatenate([first, claims.policy[known[example]]])
        self.depth = np.concatenate([np.full(len(first), np.nan), claims.depth[known[example]]])
        self.base = self.of_policy[self.policy]
        self.depth_chance = np.ones(len(self.policy))
        forms: dict[Any, list[int]] = {}
        for at, row in enumerate(self.policy):
            forms.setdefault(self._form(row, self.depth[at]), []).append(at)
        self.shapes = [self._shape(np.array(members), form) for form, members in forms.items()]

    def _item(self, name: str, row: int) -> Any:
        policies = self._data._policies
        code = policies.codes(name)[row]
        return None if code < 0 else policies.coded[name].items[code]

    def _form(self, row: int, depth: float) -> tuple[Any, ...]:
        family, network = str(self._data._families[row]), self._item("network", row)
        if network is not None:
            return family, None, id(network), str(depth)
        mean, variance, radius = (self._numbers[name][row] for name in _TREE)
        return (
            family,
            series_kind(self._item("offspring", row), mean, variance),
            radius > 16,
            np.isinf(radius),
        )

    def _depth_law(self, at: int) -> Law:
        row = self.policy[at]
        law, stated = self._item("source_depth", row), self._numbers["source_depth"][row]
        if law is None and not np.isnan(stated):
            law = Law(np.array([stated]), np.ones(1))
        elif law is None:
            depths = np.arange(self._numbers["radius"][row] + 1)
            weights = self._numbers["offspring_mean"][row] ** (depths - depths[-1])
            law = Law(depths, weights / weights.sum())
        if np.isnan(self.depth[at]):
            return law
        self.depth_chance[at] = law.weights[law.values == self.depth[at]].sum()
        return Law(self.depth[at : at + 1], np.ones(1))

    def _shape(self, members: np.ndarray, form: tuple[Any, ...]) -> Shape:
        rows = self.policy[members]
        fields: dict[str, Any] = {name: self._numbers[name][rows] for name in _ATTACK}
        if (network := self._item("network", rows[0])) is None:
            fields |= {name: self._numbers[name][rows] for name in _TREE}
            fields |= {"offspring": self._item("offspring", rows[0])}
            fields["source_depth"] = stack_laws([self._depth_law(at) for at in members])
        elif np.isnan(depth := self.depth[members[0]]):
            fields["network"] = network
        else:
            weights = network.source_weight * (topology(network).depth == depth)
            self.depth_chance[members] = weights.sum() / network.source_weight.sum()
            fields["network"] = altered(network, source_weight=weights)
        host = assemble(cost_family=form[0], exposure=None, **fields)
        plan = full_plan(host)._replace(fixed=False, narrow=True, checked=True)
        return Shape(members, host, self._data._segments[0][rows], plan, form[1])
