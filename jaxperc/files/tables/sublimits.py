"""The terms of a policy's coverages: their values, and what they cannot be combined with.

Each coverage that the causes name may have the columns ``deductible_NAME``, ``limit_NAME``,
``share_NAME`` and ``aggregate_limit_NAME``. On the *net* basis the policy's deductible comes off
before these terms apply, and on the *gross* basis after them.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxperc.asking import confirm
from jaxperc.files.cells.options import INSURED
from jaxperc.files.cells.problems import quoted
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.table import EXCLUDED, Table
from jaxperc.messages import InputError, listing
from jaxperc.model.causes import Causes, coverage_names
from jaxperc.model.domain import COVERAGE_RANGES, COVERAGE_TERMS
from jaxperc.numerics.types import Column, Flags


def _term(
    chunk: Chunk, table: Table, given: Mapping[str, float | str], term: str, name: str
) -> tuple[Chunk, Column]:
    """The column ``name`` of one coverage's ``term``, checked, with ``set`` in its blanks."""
    allowed = COVERAGE_RANGES[term]
    values = chunk.column(name)
    remedy = allowed.remedy
    if term == "share":
        remedy += f', or give --scale "{name}=0.01" for percentages'
    wrong = ~allowed.holds(values) & ~np.isnan(values)
    said = f"is out of range: {remedy}"
    chunk = chunk.reject(wrong, name, lambda row: f"{quoted(float(values[row]))} {said}")
    if name in table.columns and table.columns[name].basis == INSURED:
        values = 1 - values
    default = float(given.get(name, np.nan))
    if name in given and not allowed.holds(np.array(default)):
        raise InputError(f"--set {name}={default:g}: {allowed.remedy}.")
    return chunk, np.where(np.isnan(values), default, values)


def coverage_numbers(
    chunk: Chunk, table: Table, given: Mapping[str, float | str], causes: Causes
) -> tuple[Chunk, dict[str, Column]]:
    """The coverages' terms by name, leaving out any that is blank in every row.

    A share is the insurer's, and "Not covered" is a limit of 0.
    """
    numbers: dict[str, Column] = {}
    for coverage in coverage_names(causes):
        names = {term: f"{term}_{coverage}" for term in COVERAGE_TERMS}
        terms = {}
        for term, name in names.items():
            chunk, terms[name] = _term(chunk, table, given, term, name)
        excluded = chunk.number(f"excluded_{coverage}") == 1
        excluded = excluded | (chunk.number(f"covered_{coverage}") == 0)
        for name in names.values():
            excluded = excluded | chunk.values.get(EXCLUDED + name, False)
        terms[names["limit"]] = np.where(excluded, 0.0, terms[names["limit"]])
        numbers |= {name: values for name, values in terms.items() if not np.isnan(values).all()}
    return chunk, numbers


def with_sublimits_by_claim(policies: Policies, rows: Flags, source: str, beside: str) -> Policies:
    """Ask whether these rows' annual sublimits may be applied to each claim, and do so."""
    numbers = dict(policies.numbers)
    changed = np.zeros(len(policies), bool)
    for name in numbers.keys() & {f"aggregate_limit_{x}" for x in coverage_names(policies.causes)}:
        annual = np.where(rows, policies.column(name), np.inf)
        changed |= annual < np.inf
        limit = name.removeprefix("aggregate_")
        numbers[limit] = np.minimum(policies.column(limit), annual)
        numbers[name] = np.where(rows, np.nan, numbers[name])
    if not changed.any():
        return policies
    confirm(
        "annual-sublimits",
        f"{source}, rows {listing(policies.rows[changed])}: beside {beside}, an annual sublimit "
        "can only be applied to each claim. That overstates its cover in a year of several.",
    )
    return dataclasses.replace(policies, numbers=numbers)


def check_franchises(chunk: Chunk, policies: Policies) -> Chunk:
    """Reject a franchise beside a coverage's own terms on the net basis.

    There the coverages divide what the deductible leaves, but a franchise takes nothing off.
    """
    has_franchise = policies.is_franchise() & (policies.column("deductible") > 0)
    return chunk.reject(
        has_franchise & policies.has_net_sublimits(),
        "deductible_type",
        "a franchise cannot be combined with a coverage's own terms on the net basis: give "
        "sublimit_basis gross, which holds the franchise against what the coverages pay",
    )
