"""Policies and claims, read, checked and joined: everything that a fit conditions on.

A *row* is one period of one policy or, with causes of loss, one cause within that period. Arrays
"by row" or "by policy" have one entry for each. A *holder* is a policyholder: all the rows with one
``policy_id``. A *segment* is a rating class with its own, partly pooled, parameters.

A claim whose cause is blank has one *candidate* row for each cause that it might have.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Shaped

from jaxperc.files.cells.columns import joinable
from jaxperc.files.formats.places import FilePath
from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.files.tables.claims import Candidates, Claims
from jaxperc.files.tables.loss_run import PastEvent
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_values import SHAPE
from jaxperc.inference.data.as_of import SINCE
from jaxperc.inference.data.design import Design, DesignRows, RowCauses
from jaxperc.inference.data.factors import DELAY, Factor
from jaxperc.inference.data.years import OF_CAUSES, SHARED, FittedYears, fitted_years
from jaxperc.loss.payment import Payment
from jaxperc.model.causes import CV_EFFECT, EFFECTS, Cause, Causes, given_values
from jaxperc.model.domain import FITTED
from jaxperc.model.network import left_out
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Flags, Host, Index

Held = dict[str, float | str]
_UNUSED = 0.5  # in every parameter's range


def labels(values: pl.Series) -> tuple[Index, list[str]]:
    """Number the distinct values in order of appearance. Return each one's number, and the list."""
    distinct = values.unique(maintain_order=True)
    return values.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(int), distinct.to_list()


def segment_names(policies: Policies) -> pl.Series:
    """Each row's segment as a text, which is empty if it has none."""
    names = joinable(pl.Series([*policies.coded["segment"].items, ""], dtype=pl.String))
    return names.gather(policies.codes("segment"))


def _uses(policies: Policies, name: str) -> Flags:
    """By row: whether this value matters, which it does not if its network has its own."""
    uses = policies.coded["network"].map(lambda net: name == "rate" or name in left_out(net), True)
    return np.broadcast_to(uses, len(policies))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The checked data of a fit. Make it with `observe`, not with this constructor.

    Pass it to `fit`, `model` or `log_likelihood`. `unknowns` names the parameters that these data
    leave to be fitted, and `held` has the values that they give.

    Attributes:
        policies: The policy periods, with their trees, terms and given values.
        claims: The claims as ground-up losses, each with the row of its policy.
        totals: Each period's total loss if there is no claims table, and otherwise None.
        files: The input files, which an output must not overwrite.
        currency: The currency of the amounts, if the data name one.
        factors: The rating factors and trends.
        as_of: The valuation date of the loss run, in ISO form.
        severity_only: Whether only the claims' amounts are fitted, and no frequency.
        schedule: With causes, the policies as they were read. ``policies`` then has a row for each
            cause of each of them.
        candidates: With causes, which rows of ``claims`` are the candidates of one claim.
        reported_late: Whether claims are reported after a delay, even if none of these has dates.
        only_counts: Whether the claims come from a column of counts, which may all be 0.
        year_sd: The sd of the year effects, if it is given. With 0 there are none.
        events: The shared events, whose claims are left out.
        incurred: The sum of the other claims as they stand, and after any development.
        payment: What each row pays of a loss, unless the claims are ground-up.
        own: The parameters that a caller of `log_likelihood` gives for each row.
        cache: What later steps derive from the data alone.

    >>> from jaxperc.inference import observe
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0, "q": 0, "cost_mean": 1, "cost_sd": 1}
    >>> data = observe({"policy_id": ["a", "b"], "total_loss": [0, 0]}, set=known)
    >>> data.policy_ids, data.unknowns
    (['a', 'b'], ('rate',))
    """

    policies: Policies
    claims: Claims
    totals: Column | None
    files: list[FilePath]
    currency: str | None
    factors: tuple[Factor, ...] = ()
    as_of: str | None = None
    severity_only: bool = False
    schedule: Policies | None = None
    candidates: Candidates | None = None
    reported_late: bool = False
    only_counts: bool = False
    year_sd: float | None = None
    events: Sequence[PastEvent] = ()
    incurred: tuple[float, float] = (0.0, 0.0)
    payment: Payment | None = None
    own: tuple[str, ...] = ()
    cache: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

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
        """Each row's index in `policy_ids`."""
        return self._holders[0]

    @property
    def segment(self) -> Index:
        """Each row's index in `segments`. It is 0 if there is one, and the row's own with `own`."""
        return np.arange(len(self.policies)) if self.own else self._segments[0]

    def with_own(self, names: tuple[str, ...]) -> "Observations":
        """The same data, with every row as a segment of its own for these parameters."""
        if names not in self.cache:
            self.cache[names] = dataclasses.replace(self, own=names, cache={})
        return self.cache[names]

    @functools.cached_property
    def design(self) -> Design:
        """The rating factors' values on these rows."""
        differs = self.moved("p") | self.moved("q") | (CV_EFFECT in self.by_cause)
        spreading = np.where(differs, self.cause, -1)
        segment = self._segments[0] if self.own == ("rate",) else self.segment  # which share tables
        return Design(self.factors, self.policies, segment, spreading)

    @property
    def causes(self) -> Causes:
        return self.policies.causes

    @property
    def cause(self) -> Index:
        """Each row's place among the causes. It is 0 if there are none."""
        return np.arange(len(self.policies)) % self.rows_each

    @property
    def rows_each(self) -> int:
        """How many rows a policy period has."""
        return max(len(self.causes), 1)

    def by_period(self, values: Host) -> Host:
        """Sums over each policy period's rows, along the last axis."""
        return values.reshape(*values.shape[:-1], -1, self.rows_each).sum(-1)

    @functools.cached_property
    def by_cause(self) -> tuple[str, ...]:
        """The variables that are fitted for each cause. A lone cause has the firm's own values."""
        blanks = {x: np.isnan(given_values(self.causes, x)).sum() for x in Cause._fields[1:-1]}
        names = []
        if blanks["weight"] > 1:  # a single blank weight is what the others leave
            names.append("weight")
        if blanks["cost_factor"] > 0 and len(self.causes) > 1 and "cost_mean" not in self.untold:
            names.append("cost_factor")
        names += [EFFECTS[name] for name in EFFECTS if name in self.fitted and blanks[name] > 1]
        if len(self.causes) > 1 and np.isnan(self.given["cost_sd"]).all():
            names.append(CV_EFFECT)
        return tuple(names)

    def moved(self, name: str) -> Flags:
        """By row: whether its p, or its q, has a fitted effect of its cause."""
        if EFFECTS[name] not in self.by_cause:
            return np.zeros(len(self.policies), bool)
        return np.isnan(given_values(self.causes, name))[self.cause]

    @property
    def claim_number(self) -> Index:
        """For each row of ``claims``: equal for the candidates of one claim."""
        own = np.arange(len(self.claims.loss))
        return own if self.candidates is None else self.candidates.claim

    @property
    def _claim_share(self) -> Column:
        """The part of a claim that each row of ``claims`` counts as."""
        return 1 / np.bincount(self.claim_number)[self.claim_number]

    @property
    def recorded(self) -> Flags:
        """Whether each row of ``claims`` is a claim for certain, and not one of its candidates."""
        certain = np.ones(len(self.claims.loss), bool)
        return certain if self.candidates is None else self.candidates.recorded

    @property
    def claims_by_cause(self) -> Index:
        """How many claims are recorded as having each cause."""
        return np.bincount(self.cause[self.claims.policy[self.recorded]], minlength=self.rows_each)

    @property
    def delayed(self) -> bool:
        """Whether the delay in reporting is fitted."""
        return self.reported_late or bool(np.isfinite(self.claims.delay).any())

    @property
    def oldest_cover(self) -> float:
        """The days from the first cover to ``as_of``: the longest delay that could be seen."""
        return float(self.policies.column(SINCE[1]).max()) if self.delayed else 0.0

    @property
    def unknowns(self) -> tuple[str, ...]:
        """What a log-likelihood needs values for: `fitted`, causes, factors and the delay."""
        factors = [factor.name for factor in self.factors]
        delay = DELAY if self.delayed else ()
        by_cause = [name for name in self.by_cause if name != CV_EFFECT]
        return (*self.fitted, *by_cause, *factors, *delay)

    @property
    def optional(self) -> dict[str, tuple[int, ...]]:
        """The effects that a log-likelihood takes as 0 unless they are given, with their shapes."""
        shapes: dict[str, tuple[int, ...]] = {}
        if self.years and self.year_sd != 0:
            shapes[SHARED] = (len(self.years),)
            shapes |= {OF_CAUSES: (len(self.years), self.rows_each)} if self.rows_each > 1 else {}
        if CV_EFFECT in self.by_cause:
            shapes[CV_EFFECT] = (self.rows_each,)
        return shapes

    @property
    def record_moves_costs(self) -> bool:
        """Whether a frailty can move the costs too: no row and no network gives any of its own."""
        own_costs = self.policies.coded["network"].map(lambda network: network.has_costs, False)
        blank = np.isnan([self.given["cost_mean"], self.given["cost_sd"]])
        return bool(blank.all() and not np.any(own_costs) and len(self.amounts))

    @functools.cached_property
    def calendar(self) -> FittedYears:
        return fitted_years(self.policies, np.isnan(self.given["rate"]) & (self.exposure > 0))

    @property
    def years(self) -> list[int]:
        """The calendar years in which the rate is fitted, in the order of the year effects."""
        return self.calendar.years

    @functools.cached_property
    def claim_year(self) -> Index:
        """Each claim's place in `years`, or one past the end if it is not known."""
        return self.calendar.places(self.policies, self.claims)

    @functools.cached_property
    def claims_by_year(self) -> Host:
        """Shaped (years, causes). A claim with no date, or no cause, is shared out."""
        policy, year, counted = self.claims.policy, self.claim_year, self._claim_share
        if self.totals is not None:
            policy = np.flatnonzero(self.totals > 0)
            year, counted = np.full(len(policy), len(self.years)), np.ones(len(policy))
        return self.calendar.tally(policy, year, counted, self.rows_each)

    @functools.cached_property
    def untold(self) -> tuple[str, ...]:
        """What claims with no amounts say nothing of: the costs, and with no sizes p and q."""
        if len(self.amounts) or not (len(self.claims.loss) or self.only_counts) or self.claims.net:
            return ()
        return ("cost_mean", "cost_sd", *"pq" * bool(np.isnan(self.claims.devices).all()))

    @functools.cached_property
    def fitted(self) -> tuple[str, ...]:
        """Which of rate, p, q, cost_mean and cost_sd some policy leaves out, unless `untold`."""
        blank = {x: np.isnan(self.policies.column(x)) & _uses(self.policies, x) for x in FITTED}
        blank["rate"] &= not self.severity_only
        return tuple(name for name in FITTED if blank[name].any() and name not in self.untold)

    @functools.cached_property
    def held(self) -> Held:
        """The values given for every policy; "by policy" where they differ."""
        given: Held = {}
        policies = self.policies if self.schedule is None else self.schedule
        for name in FITTED:
            values = np.unique(policies.column(name)[_uses(policies, name)])
            if len(values) and not np.isnan(values).any():
                given[name] = float(values[0]) if len(values) == 1 else "by policy"
        given |= {} if self.year_sd is None else {YEAR_SD: self.year_sd}
        families = set(self.families)
        return given | {"cost_family": str(families.pop()) if len(families) == 1 else "by policy"}

    @functools.cached_property
    def numbers(self) -> dict[str, Column]:
        """By policy: the values that decide its attacks' distribution, with NaN for a blank."""
        numbers = {name: self.policies.column(name) for name in (*FITTED, *SHAPE, "source_depth")}
        # An attack that cannot spread has the same loss on any tree, so one tree serves those rows.
        mean, variance = numbers["offspring_mean"], numbers["offspring_var"]
        alike = (numbers["p"] == 0) & (numbers["q"] == 0) & (variance == mean - 1)
        alike &= (self.policies.codes("offspring") < 0) & np.isnan(self.claims.depth).all()
        tree = {"offspring_mean": 2.0, "offspring_var": 1.0}
        return numbers | {name: np.where(alike, x, numbers[name]) for name, x in tree.items()}

    @functools.cached_property
    def given(self) -> dict[str, Column]:
        """By policy: NaN for what is fitted, and any number for what is not used."""
        used = {x: _uses(self.policies, x) & (x not in self.untold) for x in FITTED}
        return {name: np.where(used[name], self.numbers[name], _UNUSED) for name in FITTED}

    def rows(self, policy: Index) -> DesignRows:
        """What decides the parameters of these policies."""
        factors: dict[str, dict[str, Column | Index]] = {}
        for factor in self.factors:
            values = self.design.values[factor.name][policy]
            factors.setdefault(factor.parameter, {})[factor.name] = values
        given = part(self.given, policy)
        with np.errstate(divide="ignore"):  # a given rate may be 0
            logs = {name: np.log(given[name]) for name in ("rate", "cost_mean")}
        causes = None
        if self.causes:
            place = self.cause[policy]
            of_causes = (given_values(self.causes, name) for name in RowCauses._fields[1:])
            with np.errstate(divide="ignore"):  # and so may a given weight
                causes = RowCauses(place, *(np.log(x)[place] for x in of_causes))
        return DesignRows(given, logs, self.segment[policy], factors, causes)

    @functools.cached_property
    def counts(self) -> Column:
        """Each row's number of claims. One of unknown cause is shared among its candidates."""
        return np.bincount(self.claims.policy, self._claim_share, len(self.policies))

    @functools.cached_property
    def deductible(self) -> Column:
        """By policy: the loss below which an attack is missing from the claims."""
        return self.policies.column("deductible") * self.claims.net

    @functools.cached_property
    def exposure(self) -> Column:
        """By policy: the years in which a claim would have been listed."""
        # A policy with a share of 0 pays nothing, so a list of payments has none of its claims.
        pays = self.policies.column("share") > 0 if self.claims.net else True
        return self.policies.column("exposure") * pays * (not self.severity_only)

    @functools.cached_property
    def families(self) -> Shaped[np.ndarray, " rows"]:
        """By policy: the name of its cost family."""
        families = self.policies.coded["cost_family"].map(str, "lognormal")
        return np.broadcast_to(families, len(self.policies))

    @functools.cached_property
    def _holders(self) -> tuple[Index, list[str]]:
        return labels(joinable(self.policies.keys["policy_id"]))

    @functools.cached_property
    def _segments(self) -> tuple[Index, list[str]]:
        return labels(segment_names(self.policies))

    @functools.cached_property
    def amounts(self) -> Column:
        """The positive ground-up losses of the claims, or else the positive period totals."""
        amounts = self.claims.loss if self.totals is None else self.totals
        return amounts[amounts > 0]

    def digest(self) -> str:
        """Hash the data, so that a saved fit records what it was fitted to."""
        policies = self.policies
        digest = hashlib.sha256()
        parts = [policies.column(name) for name in sorted(policies.numbers)] + [*self.claims[:-4]]
        parts += [self.claim_year, *self.design.values.values()]
        if self.delayed:
            parts.append(self.claims.delay)
        for name in ("offspring", "source_depth", "network"):
            parts += [policies.codes(name), *jax.tree.leaves(policies.coded[name].items)]
        for array in [*parts, self.holder, self.segment]:
            digest.update(np.nan_to_num(np.asarray(array, "<f8"), nan=-1.0).tobytes())
        networks = policies.coded["network"].items
        trees = [net.parent + net.topology.links for net in networks if net is not None]
        names = sorted(policies.numbers), self.policy_ids, self.segments
        digest.update(repr((*names, self.held, self.claims.net, trees)).encode())
        if self.causes:
            digest.update(repr(self.causes).encode())
        return digest.hexdigest()

    @property
    def described(self) -> str:
        """The size of the data in a few words, for messages."""
        if self.severity_only:
            return f"the severities of {len(self.claims.loss):,} claims"
        claims = "totals only" if self.totals is not None else f"{self.counts.sum():,.0f} claims"
        return f"{len(self.policies) // self.rows_each:,} policy periods, {claims}"

    def __repr__(self) -> str:
        return f"Observations({self.described})"
