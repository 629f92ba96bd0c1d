"""Group a policy's layers into a tower, and check that they can meet the same attacks.

A *tower* is the rows that share a ``policy_id``, or a ``tower_key``, in one period. They divide the
same losses between them, so they must agree on everything that describes the firm and its attacks.
`with_towers` sets `Policies.tower` to each row's *lead*: the position of its tower's first row. A
layer's *foot* is the loss at which it starts to pay.
"""

import dataclasses

import numpy as np
import polars as pl

from jaxperc.asking import confirm
from jaxperc.files.cells.columns import as_key
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims_made import RETROACTIVE, is_claims_made
from jaxperc.files.tables.endorsements import SLICE
from jaxperc.files.tables.periods import groups, overlaps
from jaxperc.files.tables.policies import Policies
from jaxperc.messages import InputError, listing
from jaxperc.model.causes import coverage_columns
from jaxperc.model.domain import DIFFERENTIATED
from jaxperc.numerics.types import Days, Flags, Index

_OF_THE_ATTACKS = ("radius", "source_depth", "exposure", "frailty", "total_loss", "claim_count")
_OF_THE_FIRM = ("offspring", "source_depth", "network", "cost_family", "segment")
MAX_LAYERS = 100  # their covariances take memory by the pair
SAME_AMOUNT = 1e-9  # converted amounts that were equal differ by rounding


def _reject_unlike(chunk: Chunk, rows: Flags, name: str, lead: Index, why: str) -> Chunk:
    return chunk.reject(rows, name, lambda i: f"it differs from row {chunk.rows[lead[i]]}, {why}")


def _check_alike(chunk: Chunk, policies: Policies, lead: Index) -> Chunk:
    """Reject a layer that differs from its lead in its firm, its attacks or its trigger."""
    numeric_factors = [name for name in policies.numbers if name.startswith("number ")]
    class_factors = [name for name in policies.coded if name.startswith("class ")]
    values = [
        (x, policies.column(x)) for x in (*DIFFERENTIATED, *_OF_THE_ATTACKS, *numeric_factors)
    ]
    for name in (*_OF_THE_FIRM, *class_factors):
        # Items that were typed differently may be equal, so each takes the code of its first equal.
        identity = id if name == "network" else repr
        items = [identity(item) for item in policies.coded[name].items]
        first_equal = np.array([*map(items.index, items), -1.0])
        values.append((name, first_equal[policies.codes(name)]))
    values.append(("trigger", 1.0 * is_claims_made(policies)))
    values.append(("retroactive_date", policies.column(RETROACTIVE)))
    remedy = "give them one value, or give this row a policy_id of its own"
    reason = f"but the layers of a policy meet the same attacks: {remedy}"
    for name, column in values:
        differs = ~np.isclose(column, column[lead], SAME_AMOUNT, 0, equal_nan=True)
        chunk = _reject_unlike(chunk, differs, name, lead, reason)
    return chunk


def _check_coverages(chunk: Chunk, policies: Policies, lead: Index) -> Chunk:
    """The coverages' terms come first, so the layers divide one covered loss between them."""
    values = {name: policies.column(name) for name in coverage_columns(policies.causes)}
    values["sublimit_basis"] = 1.0 * policies.is_gross() * policies.has_sublimits()
    values["deductible"] = policies.column("deductible") * policies.has_net_sublimits()
    remedy = "give every layer the same"
    reason = f"but a tower's layers share its sublimits and the deductible below them: {remedy}"
    for name, column in values.items():
        differs = ~np.isclose(column, column[lead], SAME_AMOUNT, 0) & ~chunk.bad
        chunk = _reject_unlike(chunk, differs, name, lead, reason)
    return chunk


def _check_overlaps(chunk: Chunk, policies: Policies, lead: Index) -> Chunk:
    """Reject overlapping layers under aggregate terms, and ask where shares add to over 100%."""
    foot, jump, limit = policies.layer_terms()
    has_aggregate = policies.column("aggregate_deductible") > 0
    has_aggregate |= np.isfinite(policies.column("aggregate_limit"))
    terms = {"foot": foot, "end": foot + limit - jump, "share": policies.column("share")}
    layers = pl.DataFrame({"lead": lead, **terms}).with_row_index()
    # For each layer, the others that are still paying where it starts to.
    pairs = layers.join(layers, "lead").filter(
        pl.col("index") != pl.col("index_right"),
        pl.col("foot_right") <= pl.col("foot"),
        pl.col("foot") < pl.col("end_right") * (1 - SAME_AMOUNT),
    )
    under = np.full(len(lead), -1)
    under[pairs["index"].to_numpy()] = pairs["index_right"].to_numpy()
    chunk = chunk.reject(
        (under >= 0) & np.isin(lead, lead[has_aggregate]),
        "attachment",
        lambda row: (
            f"this layer overlaps that of row {chunk.rows[under[row]]}, which cannot be priced "
            "with aggregate terms: attach it where that one ends, or merge them and add their "
            "shares"
        ),
    )
    paid = policies.column("share") + np.bincount(pairs["index"], pairs["share_right"], len(lead))
    twice = (paid > 1 + SAME_AMOUNT) & ~chunk.bad
    if twice.any():
        confirm(
            "overlaps",
            f"{chunk.source}: the layers of rows {listing(chunk.rows[twice])} overlap "
            "others, so a part of a loss is paid twice.",
            "A layer starts at its deductible plus its attachment: give every layer both.",
        )
    return chunk


def with_towers(chunk: Chunk, policies: Policies) -> tuple[Chunk, Policies]:
    """The policies with each row's lead, if any tower has several layers.

    A tower is valid or invalid as a whole, since a part of one would be another risk.
    """
    keys: list[pl.Series | Days] = [policies.keys["policy_id"]]
    if "tower_key" in chunk.values:
        keys = [chunk.values["tower_key"].fill_null("policy " + as_key(policies.keys["policy_id"]))]
    if "tower_key" in chunk.values and policies.dates:  # an account's policies that start together
        if (clash := overlaps(groups(keys[0]), policies.dates) >= 0).any():
            confirm(
                "overlaps",
                f"{chunk.source}: rows {listing(chunk.rows[clash])} overlap another "
                "policy of their account that starts on another day. They would be taken as "
                "independent.",
            )
        keys.append(policies.dates["first"])
    lead = groups(*keys, *(key for name, key in policies.keys.items() if name in ("period", SLICE)))
    if (lead == np.arange(len(lead))).all():
        return chunk, policies
    layers = np.bincount(lead)
    if layers.max() > MAX_LAYERS:
        raise InputError(
            f"{chunk.source}, row {chunk.rows[layers.argmax()]}: this tower has "
            f"{layers.max():,} layers, and the most is {MAX_LAYERS}. Merge layers, or give each "
            "firm a policy_id of its own."
        )
    if not chunk.problems.fatal:  # an invalid value would also be reported as a difference
        chunk = _check_alike(chunk, policies, lead)
        chunk = _check_coverages(chunk, policies, lead)
        with np.errstate(invalid="ignore"):
            chunk = _check_overlaps(chunk, policies, lead)
    if chunk.problems.skip:
        spoiled = np.isin(lead, lead[chunk.bad]) & ~chunk.bad
        remedy = "another layer of this policy is invalid: mend that one"
        chunk = chunk.reject(spoiled, "layer", remedy)
    return chunk, dataclasses.replace(policies, tower=lead)
