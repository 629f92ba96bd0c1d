"""Take a table a chunk at a time, and show none of it unless all of it arrives.

The results of a long book need not fit in memory. `table_sink` is a context manager that gives a
function to call with each chunk. Parquet is written as the chunks arrive, under a temporary name.
For any other destination the chunks are held, on disk if they are many, and written when the block
ends.
"""

import contextlib
import functools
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
"""Takes a table's next chunk."""
_POLL = 0.1  # seconds, between looks at whether the writer has failed
_IN_MEMORY = 2**21  # rows that wait in memory; later ones wait on disk


@contextlib.contextmanager
def _streamed(path: FilePath) -> Iterator[Add]:
    """Write Parquet in a thread, while the next chunk is computed.

    The chunks pass through a queue with room for one, and None ends it. The writer starts with the
    first chunk, which gives it the columns' types.
    """
    frames: queue.Queue[pl.DataFrame | None] = queue.Queue(1)
    writer: list[Future[None]] = []  # empty until the first chunk

    def send(frame: pl.DataFrame | None) -> None:
        # A writer that has failed never empties the queue, so no wait may be endless.
        while not writer[0].done():
            with contextlib.suppress(queue.Full):
                frames.put(frame, timeout=_POLL)
                return

    def received() -> Iterator[pl.DataFrame]:
        while (frame := frames.get()) is not None:
            yield frame

    def add(frame: pl.DataFrame) -> None:
        if not writer:
            source = register_io_source(lambda *_: received(), schema=frame.schema)
            writer.append(pool.submit(write_parquet, source, partial))
        send(frame)
        if writer[0].done():
            writer[0].result()  # it can only have failed, and this raises its error

    with whole_file(path) as partial, ThreadPoolExecutor(1) as pool:
        try:
            yield add
        finally:
            if writer:
                send(None)
        writer[0].result()


@contextlib.contextmanager
def _spooled(output: Destination) -> Iterator[Add]:
    """Hold the chunks, in memory while few and then on disk, and write them at the end."""
    parts: list[pl.LazyFrame] = []
    heights: list[int] = []
    beside = Path(os.path.realpath(output)).parent if is_path(output) else None

    @functools.cache
    def spool_folder() -> str:
        """A temporary folder, which is made at first use and removed when the block ends."""
        folder = tempfile.TemporaryDirectory(
            suffix=".partial", prefix=".jaxperc-", dir=beside, ignore_cleanup_errors=True
        )
        return stack.enter_context(folder)

    def add(frame: pl.DataFrame) -> None:
        heights.append(frame.height)
        if sum(heights) <= _IN_MEMORY:
            parts.append(frame.lazy())
            return
        with explained(output if beside else tempfile.gettempdir()):
            path = Path(spool_folder(), f"{len(parts)}.arrow")
            frame.write_ipc(path, compression="uncompressed")
        parts.append(pl.scan_ipc(path, glob=False))

    with contextlib.ExitStack() as stack:
        yield add
        write_table(pl.concat(parts, parallel=False), output)


def table_sink(output: Destination) -> contextlib.AbstractContextManager[Add]:
    """A context that takes chunks for a path or a binary stream. It must be given at least one."""
    if is_path(output) and Path(output).suffix.lower() in PARQUET:
        return _streamed(output)
    return _spooled(output)
