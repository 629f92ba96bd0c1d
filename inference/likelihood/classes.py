"""Policies whose attacks share a law form a class. Classes of one shape are traced together."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy import sparse

from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.nodes import compress, distinct
from jaxperc.model.discrete import Law, stack_laws
from jaxperc.model.network import altered
from jaxperc.model.plan import Plan, full_plan
from jaxperc.model.risk import Field, Risk, assemble
from jaxperc.model.size_law import Kind, series_kind
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Index, Real

_ATTACK = ("p", "q", "cost_mean", "cost_sd")
Parameters = Mapping[str, Real]
SHORT_TREE = 16  # levels: a deeper tree is traced apart, and its sizes come by FFT
_SMOOTH_FROM = 1.3  # children: nearer to a chain, the log chance of a large cluster bends sharply
_TREE = ("offspring_mean", "offspring_var", "radius")


def by_segment(value: Real, segment: Index) -> Real:
    """A parameter for some rows, whether or not it varies by class."""
    return value if np.ndim(value) == 0 else part(value, segment)


class _Form(NamedTuple):
    family: str
    kind: Kind
    tree: Hashable


@dataclasses.dataclass(frozen=True)
class Shape:
    """The classes that share a network, or a form of offspring law, and a cost family."""

    members: Index
    host: Risk
    """A value for each member, with NaN for what is fitted."""
    segment: Index
    plan: Plan
    kind: Kind

    def risk(self, parameters: Parameters, classes: Index) -> tuple[Risk, Risk]:
        """The risk of some classes and its ``in_axes``. What they all share is not batched."""
        at = np.searchsorted(self.members, classes)
        values: dict[str, PyTree] = {}
        axes: dict[str, int | None] = {}
        for name in (*_ATTACK, *_TREE, "source_depth"):
            if (column := getattr(self.host, name)) is None:
                continue
            own = part(column, at)
            same = all(
                np.array_equal(x, np.broadcast_to(x[:1], x.shape), equal_nan=True)
                for x in jax.tree.leaves(own)
            )
            values[name] = part(own, 0) if same else own
            if name in _ATTACK:
                fitted = by_segment(parameters.get(name, 1.0), self.segment[at])
                values[name] = jnp.where(np.isnan(values[name]), fitted, values[name])
                same = values[name].ndim == 0
            axes[name] = None if same else 0
        return assemble(self.host, **values), assemble(
            self.host, **axes, network=None, offspring=None
        )


class Classes:
    """``of_policy`` and ``of_claim`` give each one's class. A recorded depth makes a new class.

    Where many differ only in the size of their trees, ``nodes`` more are added to stand for them.
    """

    def __init__(self, data: Observations, nodes: int) -> None:
        policies, claims = data.policies, data.claims
        self._data = data
        self._numbers = {name: policies.column(name) for name in (*_ATTACK, *_TREE, "source_depth")}
        codes = [
            policies.codes(name) for name in ("offspring", "source_depth", "network", "cost_family")
        ]
        first, self.of_policy = distinct(*self._numbers.values(), *codes, data.design.stratum)
        known = np.flatnonzero(~np.isnan(claims.depth))
        example, variant = distinct(self.of_policy[claims.policy[known]], claims.depth[known])
        self.of_claim = self.of_policy[claims.policy]
        self.of_claim[known] = len(first) + variant
        self.policy = np.concatenate([first, claims.policy[known[example]]])
        self.depth = np.concatenate([np.full(len(first), np.nan), claims.depth[known[example]]])
        self._mean = self._numbers["offspring_mean"][self.policy]
        self._blend = self._add_nodes(codes, nodes)
        self.base = self.of_policy[self.policy]
        costs = [self._numbers["cost_mean"], self._numbers["cost_sd"], *codes[2:], data.segment]
        leading, alike = distinct(*(x[self.policy] for x in costs))
        self.same_costs = leading[alike]
        """For each class, the first whose devices cost the same."""
        self.depth_chance = np.ones(len(self.policy))
        forms: dict[_Form, list[int]] = {}
        for at, row in enumerate(self.policy):
            forms.setdefault(self._form(row, self.depth[at]), []).append(at)
        self.shapes = [self._shape(np.array(members), form) for form, members in forms.items()]

    def _add_nodes(self, codes: list[Index], most: int) -> sparse.csr_array | None:
        """Classes by classes. Log chances are smooth in log μ while the variance is μ - 1."""
        mean, count = self._mean, len(self._mean)
        sized = (mean >= _SMOOTH_FROM) & (self._numbers["offspring_var"][self.policy] == mean - 1)
        sized &= codes[0][self.policy] < 0
        if sized.sum() <= most:
            return None
        others = [x for name, x in self._numbers.items() if not name.startswith("offspring")]
        columns = [x[self.policy] for x in (*others, *codes, self._data.design.stratum)]
        at = np.flatnonzero(sized)
        found = compress([x[at] for x in (*columns, self.depth)], np.log(mean[at]), most)
        self.policy, self.depth = (
            np.append(x, x[at[found.example]]) for x in (self.policy, self.depth)
        )
        self._mean = np.append(mean, np.exp(found.y))
        own, weights = np.flatnonzero(~sized), found.weights.tocoo()
        places = np.append(own, at[weights.row]), np.append(own, count + weights.col)
        return sparse.csr_array((np.append(np.ones(len(own)), weights.data), places))

    def blend(self, classes: Index) -> tuple[Index, sparse.csr_array | None]:
        """The classes to compute in place of these, and the weights from them if they differ."""
        if self._blend is None or not len(classes):
            return classes, None
        weights = self._blend[classes]
        asked = np.unique(weights.indices)
        return asked, weights[:, asked]

    def spread(self, cls: Index) -> tuple[Index, Index, Column]:
        """For questions of these classes: each one's place, a class to ask, and its weight."""
        if self._blend is None:
            return np.arange(len(cls)), cls, np.ones(len(cls))
        weights = self._blend[cls].tocoo()
        return weights.row, weights.col, weights.data

    def _form(self, row: int, depth: float) -> _Form:
        family, network = str(self._data.families[row]), self._data.policies.item("network", row)
        if network is not None:
            return _Form(family, None, (id(network), str(depth)))
        mean, variance, radius = (self._numbers[name][row] for name in _TREE)
        kind = series_kind(self._data.policies.item("offspring", row), mean, variance)
        return _Form(family, kind, (radius > SHORT_TREE, np.isinf(radius)))

    def _depth_law(self, at: int) -> Law:
        row = self.policy[at]
        law = self._data.policies.item("source_depth", row)
        stated = self._numbers["source_depth"][row]
        if law is None and not np.isnan(stated):
            law = Law(np.array([stated]), np.ones(1))
        elif law is None:
            depths = np.arange(self._numbers["radius"][row] + 1)
            weights = self._mean[at] ** (depths - depths[-1])
            law = Law(depths, weights / weights.sum())
        if np.isnan(self.depth[at]):
            return law
        self.depth_chance[at] = law.weights[law.values == self.depth[at]].sum()
        return Law(self.depth[at : at + 1], np.ones(1))

    def _shape(self, members: Index, form: _Form) -> Shape:
        rows = self.policy[members]
        fields: dict[str, Field] = {name: self._numbers[name][rows] for name in _ATTACK}
        if (network := self._data.policies.item("network", rows[0])) is None:
            fields |= {name: self._numbers[name][rows] for name in _TREE}
            mean, own = self._mean[members], self._numbers["offspring_mean"][rows]
            variance = np.where(mean == own, self._numbers["offspring_var"][rows], mean - 1)
            fields |= {"offspring_mean": mean, "offspring_var": variance}
            fields |= {"offspring": self._data.policies.item("offspring", rows[0])}
            fields["source_depth"] = stack_laws([self._depth_law(at) for at in members])
        elif np.isnan(depth := self.depth[members[0]]):
            fields["network"] = network
        else:
            weights = network.source_weight * (network.topology.depth == depth)
            self.depth_chance[members] = weights.sum() / network.source_weight.sum()
            fields["network"] = altered(network, source_weight=weights)
        host = assemble(cost_family=form.family, exposure=None, **fields)
        plan = full_plan(host)._replace(fixed=False, narrow=True, checked=True)
        return Shape(members, host, self._data.design.stratum[rows], plan, form.kind)
