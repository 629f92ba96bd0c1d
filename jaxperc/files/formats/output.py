"""Write a file whole or not at all, and never over an input.

`check_destination` runs before the work, so that a bad path fails at once. `whole_file` writes
under a temporary name in the same folder, and renames the file only when it is complete. A run that
fails or is interrupted therefore leaves any earlier file as it was.

The results of a long book need not fit in memory. `table_sink` is a context manager that gives a
function to call with each chunk. Parquet is written as the chunks arrive, under a temporary name.
For any other destination the chunks are held, on disk if they are many, and written when the block
ends.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import queue
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO

import polars as pl
from polars.io.plugins import register_io_source

from jaxperc.files.formats.places import Destination, FilePath, is_path
from jaxperc.messages import InputError, notice

PARQUET = (".parquet", ".pq")
TABLES = (".csv", ".tsv", ".xlsx", *PARQUET)
SHEET_ROWS = 2**20  # the most that an xlsx sheet holds, with its header
# Text that a spreadsheet would run as a formula, such as =A1, @SUM or -cmd, but not -1.5.
_FORMULA = r"^[=@\t\r]|^[+-].*[^0-9.,]"


def _partial(path: Path) -> Path:
    """A hidden, random name beside ``path``. In the same folder, renaming it is atomic."""
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")


def fits_in(path: Destination | None, rows: int) -> bool:
    """Whether a table is short enough for its destination. A sheet needs a row for the header."""
    return rows < SHEET_ROWS or not str(path).lower().endswith(".xlsx")


def _is_same(target: Path, source: FilePath) -> bool:
    """Whether two names are of one file. The source ``-`` is whatever feeds standard input."""
    try:
        status = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.samestat(target.stat(), status)
    except (OSError, ValueError):
        return False


def check_apart(*outputs: Destination | None) -> None:
    """Refuse two outputs that name one file."""
    paths = [Path(os.path.realpath(x)) for x in outputs if is_path(x)]
    for one, other in itertools.combinations(paths, 2):
        if str(one).casefold() == str(other).casefold() or _is_same(one, other):
            raise InputError(f"Two outputs are both {one}. Give each its own file.")


def check_destination(
    path: FilePath, suffixes: tuple[str, ...], inputs: Iterable[FilePath] = (), rows: int = 0
) -> None:
    """Raise an `InputError` if ``path`` cannot be written, so that no work is done in vain.

    It must end in one of the ``suffixes``, have room for so many ``rows``, and be neither one of
    the ``inputs`` nor inside one. A file is then created beside it and removed, as a trial.
    """
    target = Path(os.path.realpath(path))
    if Path(path).suffix.lower() not in suffixes:
        endings = " or ".join(suffixes)
        raise InputError(f"Cannot tell a format from the name {path}: end it in {endings}.")
    if not fits_in(path, rows):
        raise InputError(
            f"{path}: a sheet holds {SHEET_ROWS - 1:,} rows, not {rows:,}. Write .csv or .parquet."
        )
    for source in inputs:
        if os.path.isdir(source) and target.is_relative_to(os.path.realpath(source)):
            raise InputError(f"{path} would become a part of the input {source}. Write elsewhere.")
        if _is_same(target, source):
            raise InputError(
                f"{path} is an input, and would be overwritten. Choose another output name."
            )
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise InputError(
            f"Cannot write {path}: it is a folder or is read-only. Choose another name."
        )
    try:
        probe = _partial(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is writable."
        ) from None


@contextlib.contextmanager
def explained(path: Destination) -> Iterator[None]:
    """Turn a failure to write ``path`` into an `InputError`, unless it is a closed pipe."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, pl.exceptions.ComputeError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(
            f"Cannot write {path}: {reason}. Nothing was changed. Free some space, or choose "
            "another place."
        ) from None


@contextlib.contextmanager
def whole_file(path: FilePath) -> Iterator[Path]:
    """A temporary name that becomes ``path`` only if the block ends well."""
    target = Path(os.path.realpath(path))
    partial = _partial(target)
    try:
        with explained(path):
            yield partial
            with open(partial, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_csv(frame: pl.LazyFrame, target: Path | IO[bytes], separator: str = ",") -> None:
    """Write delimited text to a path or a binary stream.

    Text that a spreadsheet would run gets a leading apostrophe, which our reader takes off.
    """
    frame = frame.rename(lambda name: "'" + name if re.search(_FORMULA, name) else name)
    text = pl.col(pl.String)
    is_formula = text.str.contains(_FORMULA)
    has_formula = frame.select(is_formula.any()).collect(engine="streaming")
    if has_formula.width and any(has_formula.row(0)):
        notice(
            "Keys that start like a formula are written with a leading ', so that they stay text."
        )
        guarded = pl.when(is_formula).then("'" + text).otherwise(text)
        frame = frame.with_columns(guarded.name.keep())
    if isinstance(target, Path):
        frame.sink_csv(target, separator=separator)
        return
    for number, batch in enumerate(frame.collect_batches()):
        lines = batch.write_csv(separator=separator, include_header=number == 0)
        target.write(lines.encode())


def write_parquet(frame: pl.LazyFrame, target: Path) -> None:
    # Computed doubles hardly compress, and trying hard takes longer than pricing them.
    frame.sink_parquet(target, compression="lz4")


def write_folder(
    frames: Mapping[str, pl.DataFrame], folder: FilePath, inputs: Iterable[FilePath]
) -> None:
    """Write each frame as a CSV file of that name in ``folder``, which is made if it is absent.

    No file appears before all are written. A hidden list of digests tells which files are ours and
    unchanged, and no other is replaced.
    """
    inputs = list(inputs)
    is_new = not os.path.exists(folder)
    record = Path(folder, ".jaxperc")

    def entry(name: str, path: Path) -> str:
        return f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {name}"

    try:
        with explained(folder):
            Path(folder).mkdir(exist_ok=True)
            ours = set(record.read_text().splitlines()) if record.exists() else set()
        with contextlib.ExitStack() as stack:
            for name, frame in frames.items():
                path = Path(folder, name)
                check_destination(path, TABLES, inputs)
                if path.exists() and entry(name, path) not in ours:
                    raise InputError(
                        f"{path} was not written by check, or has changed since, and would be "
                        "overwritten. Choose another folder, or move it."
                    )
                partial = stack.enter_context(whole_file(path))
                write_csv(frame.lazy(), partial)
                ours.add(entry(name, partial))
            stack.enter_context(whole_file(record)).write_text("\n".join(sorted(ours)))
    except BaseException:
        with contextlib.suppress(OSError):
            if is_new:
                os.rmdir(folder)
        raise


def write_table(frame: pl.LazyFrame, path: Destination) -> None:
    """Write a table to a path, in the format of its extension, or as CSV to a binary stream."""
    if not isinstance(path, str | os.PathLike):
        with explained("the output"):
            write_csv(frame, path)
            path.flush()
        return
    suffix = Path(path).suffix.lower()
    with whole_file(path) as partial:
        if suffix == ".xlsx":
            from jaxperc.files.formats.xlsx_writer import write_workbook

            write_workbook({"jaxperc": [frame.collect()]}, partial)
        elif suffix in (".csv", ".tsv"):
            write_csv(frame, partial, "," if suffix == ".csv" else "\t")
        else:
            write_parquet(frame, partial)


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
