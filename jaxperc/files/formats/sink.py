"""Take a table a chunk at a time, and show none of it unless all of it arrives.

The results of a long book need not fit in memory. `table_sink` is a context manager that gives a
function to call with each chunk. Parquet is written as the chunks arrive, under a temporary name.
For any other destination the chunks are held, on disk if they are many, and written when the block
ends.
"""

import contextlib
import os
import queue
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import polars as pl
from polars.io.plugins import register_io_source

from jaxperc.files.formats.output import PARQUET, explained, whole_file, write_parquet, write_table
from jaxperc.files.formats.places import Destination, FilePath, is_path

Add = Callable[[pl.DataFrame], None]
_POLL = 0.1  # seconds, between looks at whether the writer has failed
_IN_MEMORY = 2**21  # rows


@contextlib.contextmanager
def _streamed(path: FilePath) -> Iterator[Add]:
    """A thread writes Parquet while the next chunk is computed."""
    frames: queue.Queue[pl.DataFrame | None] = queue.Queue(1)
    writing: list[Future[None]] = []

    def send(frame: pl.DataFrame | None) -> None:
        while not writing[0].done():
            with contextlib.suppress(queue.Full):
                return frames.put(frame, timeout=_POLL)

    def received() -> Iterator[pl.DataFrame]:
        while (frame := frames.get()) is not None:
            yield frame

    def add(frame: pl.DataFrame) -> None:
        if not writing:
            source = register_io_source(lambda *_: received(), schema=frame.schema)
            writing.append(pool.submit(write_parquet, source, partial))
        send(frame)
        if writing[0].done():
            writing[0].result()

    with whole_file(path) as partial, ThreadPoolExecutor(1) as pool:
        try:
            yield add
        finally:
            if writing:
                send(None)
        writing[0].result()


@contextlib.contextmanager
def _spooled(output: Destination) -> Iterator[Add]:
    """Hold the chunks, in memory while few and then on disk, and write them at the end."""
    parts: list[pl.LazyFrame] = []
    beside = Path(os.path.realpath(output)).parent if is_path(output) else None
    folder, height = None, 0

    def add(frame: pl.DataFrame) -> None:
        nonlocal folder, height
        height += frame.height
        if height <= _IN_MEMORY:
            return parts.append(frame.lazy())
        with explained(output if beside else tempfile.gettempdir()):
            folder = folder or stack.enter_context(
                tempfile.TemporaryDirectory(".partial", ".jaxperc-", beside, True)
            )
            path = Path(folder, f"{len(parts)}.arrow")
            frame.write_ipc(path, compression="uncompressed")
        parts.append(pl.scan_ipc(path, glob=False))

    with contextlib.ExitStack() as stack:
        yield add
        write_table(pl.concat(parts, parallel=False), output)


def table_sink(output: Destination) -> contextlib.AbstractContextManager[Add]:
    """For a path or a binary stream. The block must add at least one frame."""
    if is_path(output) and Path(output).suffix.lower() in PARQUET:
        return _streamed(output)
    return _spooled(output)
