"""Read the policies' keys, and find repeated ones in a table of any length, in bounded memory.

A row's key is its ``policy_id``, with its ``period`` and ``layer`` if the table has them. Each key
is hashed to 64 bits, and sorting the hashes finds those that repeat. A long table takes several
passes, each of which keeps only the hashes with one remainder. The keys themselves are then
compared for those rows alone, so a collision of hashes cannot reject a row.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from jaxperc.files.cells.columns import as_key, joinable
from jaxperc.files.cells.problems import quoted
from jaxperc.files.tables import periods
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.endorsements import SLICE
from jaxperc.files.tables.table import Table
from jaxperc.numerics.types import Days

_HASHES_AT_ONCE = 2**25


def _canonical(frame: pl.DataFrame) -> pl.DataFrame:
    """The keys in a form in which equal ones hash alike, however they were typed."""
    keys = [c if c.dtype.is_integer() else joinable(as_key(c)).alias(c.name) for c in frame]
    return pl.DataFrame(keys)


def all_policy_ids(table: Table) -> pl.Series:
    """The ``policy_id`` of every row, valid or not, in the form in which keys are joined."""
    frames = (frame for frame, _ in table.raw(["policy_id"]))
    return pl.concat(joinable(as_key(frame["policy_id"])) for frame in frames)


def _always_rising(table: Table) -> bool:
    """Whole numbers in order, as a database writes its keys, cannot repeat."""
    last = None
    for frame, _ in table.raw(["policy_id"]):
        ids = frame.to_series()
        if not ids.dtype.is_integer() or ids.has_nulls() or ids.is_empty():
            return False
        if (last is not None and ids[0] <= last) or not (ids[1:] > ids[:-1]).all():
            return False
        last = ids[-1]
    return True


def repeated_keys(table: Table) -> dict[int, int]:
    """For the number of each row that shares its key, that of another row with the same key."""
    names: list[str] = [name for name in ("policy_id", "period", "layer") if name in table.places]
    if "policy_id" not in names or _always_rising(table):
        return {}
    passes = -(-table.height // _HASHES_AT_ONCE)
    suspects = [np.zeros(0, np.uint64)]
    for part in range(passes):
        by_chunk = []
        for frame, _ in table.raw(names):
            hashes = _canonical(frame).hash_rows().to_numpy()
            by_chunk.append(hashes if passes == 1 else hashes[hashes % np.uint64(passes) == part])
        hashes = np.concatenate(by_chunk)
        del by_chunk
        hashes.sort()
        suspects.append(np.unique(hashes[1:][hashes[1:] == hashes[:-1]]))
    if not any(map(len, suspects)):
        return {}
    twice = pl.Series(np.concatenate(suspects)).implode()
    # Equal hashes are only suspects: the keys themselves decide.
    candidates = pl.concat(
        keys.with_columns(row=rows).filter(keys.hash_rows().is_in(twice))
        for frame, rows in table.raw(names)
        for keys in [_canonical(frame)]
    ).drop_nulls("policy_id")
    first, last = pl.min("row").over(names), pl.max("row").over(names)
    twin = pl.when(pl.col("row") == first).then(last).otherwise(first)
    pairs = candidates.select("row", twin=twin).filter(pl.col("row") != pl.col("twin"))
    return dict(pairs.iter_rows())


def _filled_key(chunk: Chunk, name: str, given: Mapping[str, str]) -> dict[str, pl.Series]:
    """The key ``name`` with its blanks filled by ``set``, or nothing if neither gives it."""
    if name not in chunk.values and name not in given:
        return {}
    return {name: chunk.texts(name).fill_null(pl.lit(given.get(name), pl.String))}


def read_keys(
    chunk: Chunk,
    given: Mapping[str, str],
    repeats: dict[int, int],
    rows_before: int,
    dates: dict[str, Days],
) -> tuple[Chunk, dict[str, pl.Series]]:
    """Each row's keys, with blank and repeated ones rejected.

    ``given`` are the ``set`` values, and ``repeats`` is from `repeated_keys`. With no column of
    policy numbers, rows are numbered on from ``rows_before``. ``dates`` of cover are passed only
    where they may tell renewals apart, and a renewal's start date then serves as its period.
    """
    ids = chunk.values.get("policy_id")
    if ids is None:
        numbers = pl.int_range(rows_before + 1, rows_before + len(chunk) + 1, eager=True)
        ids = numbers.cast(pl.String)
    keys = {"policy_id": ids, **_filled_key(chunk, "period", given)}
    for name, key in keys.items():
        if key.null_count():
            remedy = f"it is blank: give every row its {name}"
            chunk = chunk.reject(key.is_null().to_numpy(), name, remedy)
    starts = None
    if dates:  # a policy's slices are of one period
        if "inception" in chunk.values:
            dates = dates | {"first": periods.days(chunk, "inception")}
        chunk, starts = periods.renewals(chunk, ids, dates)
    if starts is not None:
        keys["period"] = starts
    keys |= _filled_key(chunk, "layer", given)
    keys |= _filled_key(chunk, SLICE, {})
    if starts is not None or "inception" in chunk.values:  # new keys have new repeats
        first = periods.groups(*keys.values())
        repeated = np.flatnonzero(first != np.arange(len(first)))
        later = chunk.rows[repeated].tolist()
        earlier = chunk.rows[first[repeated]].tolist()
        repeats = dict(zip(later + earlier, earlier + later, strict=True))
    if repeats:
        lacking = " or ".join(name for name in ("period", "layer") if name not in keys)
        remedy = "give each row its own key" + (f", or add a {lacking} column" if lacking else "")
        chunk = chunk.reject(
            np.isin(chunk.rows, list(repeats)) & ids.is_not_null().to_numpy(),
            "policy_id",
            lambda i: f"{quoted(ids[i])} is repeated in row {repeats[chunk.rows[i]]}: {remedy}",
        )
    return chunk, keys
