"""Policies and claims, read, checked and joined: everything that a fit conditions on."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Shaped

from jaxperc.files.cells.columns import joinable
from jaxperc.files.formats.places import FilePath
from jaxperc.files.tables.claims import Claims
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_values import SHAPE
from jaxperc.inference.data.as_of import SINCE
from jaxperc.inference.data.design import Design, Rows
from jaxperc.inference.data.factors import DELAY, Factor
from jaxperc.model.domain import FITTED
from jaxperc.model.network import left_out
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Flags, Index

Held = dict[str, float | str]
_UNUSED = 0.5  # in every parameter's range


def labels(values: pl.Series) -> tuple[Index, list[str]]:
    """Each value's place among the distinct ones, in order of appearance, and those."""
    distinct = values.unique(maintain_order=True)
    return values.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(int), distinct.to_list()


def segment_names(policies: Policies) -> pl.Series:
    coded = policies.coded["segment"]
    return joinable(pl.Series([*coded.items, ""], dtype=pl.String)).gather(
        policies.codes("segment")
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The data of a fit, from `observe`. Pass it to `model` or `log_likelihood`."""

    policies: Policies
    claims: Claims
    totals: Column | None
    files: list[FilePath]
    currency: str | None
    factors: tuple[Factor, ...] = ()
    as_of: str | None = None
    severity_only: bool = False
    cache: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    """What later steps derive from the data alone."""

    @property
    def policy_ids(self) -> list[str]:
        """The policyholders, in the order of a pointwise log-likelihood."""
        return self._holders[1]

    @property
    def segments(self) -> list[str]:
        """The rating classes, in the order of a parameter that varies by class. Empty if one."""
        return self._segments[1] if len(self._segments[1]) > 1 else []

    @property
    def holder(self) -> Index:
        return self._holders[0]

    @property
    def segment(self) -> Index:
        return self._segments[0]

    @functools.cached_property
    def design(self) -> Design:
        return Design(self.factors, self.policies, self.segment)

    @property
    def delayed(self) -> bool:
        """Whether the delay in reporting is fitted."""
        return bool(np.isfinite(self.claims.delay).any())

    @property
    def oldest_cover(self) -> float:
        """The days from the first cover to ``as_of``: the longest delay that could be seen."""
        return float(self.policies.column(SINCE[1]).max()) if self.delayed else 0.0

    @property
    def unknowns(self) -> tuple[str, ...]:
        """What a log-likelihood needs values for: `fitted`, the factors' effects and the delay."""
        return (*self.fitted, *(x.name for x in self.factors), *DELAY * self.delayed)

    @functools.cached_property
    def fitted(self) -> tuple[str, ...]:
        """Which of rate, p, q, cost_mean and cost_sd some policy leaves out."""
        blank = {name: np.isnan(self.policies.column(name)) & self._uses(name) for name in FITTED}
        blank["rate"] &= not self.severity_only
        return tuple(name for name in FITTED if blank[name].any())

    @functools.cached_property
    def held(self) -> Held:
        """The values given for every policy; "by policy" where they differ."""
        held: Held = {}
        for name in FITTED:
            values = np.unique(self.policies.column(name)[self._uses(name)])
            if len(values) and not np.isnan(values).any():
                held[name] = float(values[0]) if len(values) == 1 else "by policy"
        families = set(self.families)
        return held | {"cost_family": str(families.pop()) if len(families) == 1 else "by policy"}

    @functools.cached_property
    def numbers(self) -> dict[str, Column]:
        """By policy: the values that decide the law of its attacks, with NaN for a blank."""
        return {name: self.policies.column(name) for name in (*FITTED, *SHAPE, "source_depth")}

    @functools.cached_property
    def given(self) -> dict[str, Column]:
        """By policy: NaN for what is fitted, and any number for what its network does not use."""
        numbers = self.numbers
        return {name: np.where(self._uses(name), numbers[name], _UNUSED) for name in FITTED}

    def rows(self, policy: Index) -> Rows:
        """What decides the parameters of these policies."""
        factors: dict[str, dict[str, Column | Index]] = {}
        for x in self.factors:
            factors.setdefault(x.parameter, {})[x.name] = self.design.values[x.name][policy]
        given = part(self.given, policy)
        with np.errstate(divide="ignore"):  # a given rate may be 0
            logs = {name: np.log(given[name]) for name in ("rate", "cost_mean")}
        return Rows(given, logs, self.segment[policy], factors)

    @functools.cached_property
    def counts(self) -> Index:
        """Of claims, by policy."""
        return np.bincount(self.claims.policy, minlength=len(self.policies))

    @functools.cached_property
    def deductible(self) -> Column:
        """By policy: the loss below which an attack is missing from the claims."""
        return self.policies.column("deductible") * self.claims.net

    @functools.cached_property
    def exposure(self) -> Column:
        """By policy: the years in which a claim would have been listed. No share, no claims."""
        pays = self.policies.column("share") > 0 if self.claims.net else True
        return self.policies.column("exposure") * pays * (not self.severity_only)

    def _uses(self, name: str) -> Flags:
        uses = self.policies.coded["network"].map(
            lambda net: name == "rate" or name in left_out(net), True
        )
        return np.broadcast_to(uses, len(self.policies))

    @functools.cached_property
    def families(self) -> Shaped[np.ndarray, " rows"]:
        return np.broadcast_to(
            self.policies.coded["cost_family"].map(str, "lognormal"), len(self.policies)
        )

    @functools.cached_property
    def _holders(self) -> tuple[Index, list[str]]:
        return labels(joinable(self.policies.keys["policy_id"]))

    @functools.cached_property
    def _segments(self) -> tuple[Index, list[str]]:
        return labels(segment_names(self.policies))

    @functools.cached_property
    def amounts(self) -> Column:
        amounts = self.claims.loss if self.totals is None else self.totals
        return amounts[amounts > 0]

    def digest(self) -> str:
        policies, digest = self.policies, hashlib.sha256()
        parts = [policies.column(name) for name in sorted(policies.numbers)] + [*self.claims[:-3]]
        parts += [*self.design.values.values(), *[self.claims.delay] * self.delayed]
        for name in ("offspring", "source_depth", "network"):
            parts += [policies.codes(name), *jax.tree.leaves(policies.coded[name].items)]
        for array in [*parts, self.holder, self.segment]:
            digest.update(np.nan_to_num(np.asarray(array, "<f8"), nan=-1.0).tobytes())
        trees = [
            net.parent + net.topology.links
            for net in policies.coded["network"].items
            if net is not None
        ]
        names = sorted(policies.numbers), self.policy_ids, self.segments
        digest.update(repr((*names, self.held, self.claims.net, trees)).encode())
        return digest.hexdigest()

    @property
    def described(self) -> str:
        if self.severity_only:
            return f"the severities of {len(self.claims.loss):,} claims"
        claims = "totals only" if self.totals is not None else f"{len(self.claims.loss):,} claims"
        return f"{len(self.policies):,} policy periods, {claims}"

    def __repr__(self) -> str:
        return f"Observations({self.described})"
