"""Policies and claims, read, checked and joined: everything that a fit conditions on."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from typing import Any, Unpack

import jax
import numpy as np
import polars as pl
from jaxtyping import Shaped

from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.options import Reading, checked
from jaxperc.files.cells.problems import settle
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.files.tables.choices import check_columns
from jaxperc.files.tables.claim_rows import check_choices
from jaxperc.files.tables.claims import NO_CLAIMS, Claims, ground_up_claims
from jaxperc.files.tables.control_totals import as_lines, control_totals
from jaxperc.files.tables.loss_run import claims_table, read_loss_run
from jaxperc.files.tables.payments import as_one_layer
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.files.tables.policy_values import SHAPE
from jaxperc.inference.data.as_of import SINCE, Day, cut_at, read_day
from jaxperc.inference.data.design import Design, Rows
from jaxperc.inference.data.factors import DELAY, MAX_LEVELS, Factor, Factors, learn, parse_factors
from jaxperc.messages import InputError, listing, notice, warn
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS, FITTED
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
        claims = "totals only" if self.totals is not None else f"{len(self.claims.loss):,} claims"
        return f"{len(self.policies):,} policy periods, {claims}"

    def __repr__(self) -> str:
        return f"Observations({self.described})"


def observe(
    policies: TableSource,
    claims: TableSource | None = None,
    *,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    factors: Factors = None,
    trend: bool = False,
    as_of: Day | None = None,
    **reading: Unpack[Reading],
) -> Observations:
    """Read and check a policy table and its claims. With no claims, ``total_loss`` is used.

    ``claim_rows`` says what the rows of one ``claim_id`` are: ``sum``, ``latest`` or ``separate``.
    With ``open_claims="bound"``, an open claim's payments are a lower bound and its reserve is
    unused. ``factors``, ``trend`` and ``as_of`` are those of `fit`.
    """
    check_choices(claim_rows, open_claims)
    options = checked(reading)
    book = PolicyTable(policies, options, FITTED, parse_factors(factors, trend))
    day = None if as_of is None else read_day(as_of, options.get("date_order"))
    tables = [book.table]
    if claims is not None:
        tables.append(claims_table(claims, {**options, "sheet": claims_sheet}))
    elif "total_loss" not in book.names:
        raise InputError(
            f"{book.table.source} has no total_loss column, and no claims table is given. Give "
            "one of them. If there were no claims at all, say so with --set total_loss=0."
        )
    check_columns(options, *tables)
    if "frailty" in book.names:
        raise InputError(
            "A fit cannot hold frailty at a given value: leave it out, and fit it with --frailty."
        )
    (as_read,) = book.chunks(whole=True)
    rows = as_read
    if day is not None and len(rows):
        rows = cut_at(rows, day, book.table.source)
    run, found, totals = None, NO_CLAIMS, None
    if claims is not None:
        run = read_loss_run(tables[1], rows, book.table, claim_rows, open_claims, day)
        found = ground_up_claims(run, rows)
    if len(rows) and (found.net or rows.tower is not None):
        rows = as_one_layer(rows)
    if claims is None:
        idle = ((rows.column("exposure") == 0) | (rows.column("rate") == 0)) & (
            rows.column("total_loss") > 0
        )
        remedy = "a policy with an exposure or a rate of 0 cannot have a loss: mend one of them"
        book.table.problems.add(rows.rows[idle], "total_loss", lambda _: remedy)
        book.table.problems.skipped += int(idle.sum())
        known = ~np.isnan(rows.column("total_loss"))
        if not known.all():
            notice(f"{(~known).sum():,} policies are left out: a blank total_loss is unknown.")
        rows = rows.take(np.flatnonzero(known & ~idle))
        totals = rows.column("total_loss")
    settle(*(table.problems for table in tables))
    if not len(rows):
        raise InputError(
            f"{book.table.source} has no usable policy left. Mend the rows listed, or give "
            "their losses."
        )
    notice(as_lines(control_totals(as_read, "period" in book.names, run), book.exchange.home))
    files = [*book.files, *([claims] if is_path(claims) else [])]
    data = Observations(rows, found, totals, files, book.exchange.home)
    if len(data.segments) > MAX_LEVELS:
        raise InputError(
            f"{book.table.source} has {len(data.segments):,} segments, and the most is "
            f"{MAX_LEVELS:,}. Group them, or fit each firm's own level with --frailty."
        )
    drawn = None if day is None else str(np.datetime64(int(day), "D"))
    data = dataclasses.replace(data, factors=_factors(data, book), as_of=drawn)
    _check_costs(data)
    if day is not None and not data.delayed:
        notice("With no loss_date and report_date, every claim up to --as-of is taken as known.")
    if claims is not None and "total_loss" in book.names:
        notice("total_loss is not used, since there is a claims table.")
    if (
        found.net
        and len(found.loss)
        and (aggregate := [name for name in AGGREGATE_TERMS if name in book.names])
    ):
        warn(
            f"The fit takes paid amounts to be before {listing(aggregate)}. Mark as open any "
            "claim that they cut."
        )
    if found.net and len(found.loss) and not book.names & {*CLAIM_TERMS, "share"}:
        warn(
            "The claims are paid amounts, but the policies have no deductible, limit or "
            "share: they are fitted as ground-up."
        )
    return data


def _factors(data: Observations, book: PolicyTable) -> tuple[Factor, ...]:
    policies = data.policies
    found: dict[str, Factor] = {}
    features = [x for x in book.features if x.form != "trend" or x.parameter in data.fitted]
    if any(x.form == "trend" for x in book.features) and not any(
        x.form == "trend" for x in features
    ):
        raise InputError(
            "--trend needs the rate or cost_mean to be fitted, but the policies give both."
        )
    for x in features:
        flag = "--trend" if x.form == "trend" else f"--factor {x}"
        if x.parameter not in data.fitted:
            raise InputError(
                f"{flag}: the policies give {x.parameter}. Leave it to be fitted, or drop the "
                "factor."
            )
        used = np.isnan(policies.column(x.parameter))
        costed = policies.coded["network"].map(lambda net: net.has_costs, False)
        if x.parameter == "cost_mean" and np.any(
            used & (costed | ~np.isnan(policies.column("cost_sd")))
        ):
            raise InputError(
                f"{flag} moves cost_sd with cost_mean, so it cannot be used with a given cost_sd "
                "or a network's own costs. Leave both to be fitted, or give both."
            )
        factor = learn(x, policies, used, book.table.schema.get(x.place) == "money")
        if found.setdefault(factor.name, factor) is not factor:
            raise InputError(f"{flag} is given twice. Keep one.")
    return tuple(found.values())


def _check_costs(data: Observations) -> None:
    """A fixed cost gives amounts no density, so they can only stand for counts of devices."""
    policies = data.policies
    own = policies.coded["network"].map(
        lambda net: bool(((net.cost_sd == 0) & (net.cost_mean != 0)).any()), False
    )
    fixed = (policies.column("cost_sd") == 0) & (data.totals is not None)
    if len(data.amounts) and np.any(own | fixed):
        raise InputError(
            "These amounts cannot be fitted with a cost_sd of 0. Give a cost_sd above 0, or "
            "let it be fitted."
        )
    free = policies.coded["network"].map(
        lambda net: bool(((net.cost_mean == 0) & (net.source_weight > 0)).any()), False
    )
    if np.any(free):
        raise InputError(
            "A fit needs every attack to cost something: give each possible source a "
            "cost_mean above 0."
        )
