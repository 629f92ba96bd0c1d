"""Find repeated policy keys in a table of any length, in bounded memory.

A row's key is its ``policy_id``, with its ``period`` and ``layer`` if the table has them. Each key
is hashed to 64 bits, and sorting the hashes finds those that repeat. A long table takes several
passes, each of which keeps only the hashes with one remainder. The keys themselves are then
compared for those rows alone, so a collision of hashes cannot reject a row.
"""

import numpy as np
import polars as pl

from jaxperc.files.cells.columns import as_key, joinable
from jaxperc.files.tables.table import Table

_HASHES_AT_ONCE = 2**25


def _canonical(frame: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame(
        [c if c.dtype.is_integer() else joinable(as_key(c)).alias(c.name) for c in frame]
    )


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
    """For each row whose key is not its own, the number of another row with that key."""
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
    first, last = pl.col("row").min().over(names), pl.col("row").max().over(names)
    other = pl.when(pl.col("row") == first).then(last).otherwise(first)
    return dict(
        candidates.select("row", other=other).filter(pl.col("row") != pl.col("other")).iter_rows()
    )
