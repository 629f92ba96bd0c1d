"""Collect every problem in a table's rows, to report them together or to skip those rows.

A user should be able to mend a file in one pass, so a check on a row records its message in
`Problems` and does not raise. When all rows are read, `settle` raises one `InputError`, or under
``--skip-invalid`` warns of the rows that were left out. Every problem is counted, but only the
messages of the first rows are kept.
"""

from collections.abc import Callable, Mapping

from jaxperc.files.cells.numbers import NATIVE
from jaxperc.messages import SHOWN, InputError, warn
from jaxperc.numerics.types import Index

_LISTED = 1000


def quoted(value: object) -> str:
    """A cell as a message shows it: short, and with no character that a terminal would act on."""
    if isinstance(value, float):
        return f"{value:.10g}"
    text = str(value).replace(NATIVE, "")
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Problems:
    """The problems found so far in one table's rows.

    ``headers`` maps each of our names to the header that the user sees. With ``skip``, invalid rows
    are left out, and do not end the run.
    """

    def __init__(self, source: str, headers: Mapping[str, str], skip: bool) -> None:
        self.source, self.headers, self.skip = source, headers, skip
        self.count = 0
        self.skipped = 0
        self._found: list[tuple[int, str]] = []

    def add(self, rows: Index, name: str | None, describe: Callable[[int], str]) -> None:
        """Record a problem at each of these ``rows``. ``describe`` takes a place among them."""
        self.count += len(rows)
        column = "" if name is None else f", column {self.headers.get(name, name)!r}"
        most = _LISTED if self.skip else SHOWN
        for place, row in enumerate(rows[:most]):
            self._found.append((int(row), f"{self.source}, row {row}{column}: {describe(place)}."))
        self._found.sort(key=lambda problem: problem[0])
        del self._found[most:]

    @property
    def fatal(self) -> bool:
        return self.count > 0 and not self.skip

    def lines(self) -> list[str]:
        return [line for _, line in self._found]


def settle(*tables: Problems) -> None:
    """Raise one error for all the tables' problems, or list the rows that were skipped."""
    if any(table.fatal for table in tables):
        raise InputError([line for t in tables for line in t.lines()], sum(t.count for t in tables))
    for table in tables:
        if table.count:
            more = table.count - len(table.lines())
            rest = [f"... and {more:,} more problems."] if more else []
            count = f"{table.skipped:,} invalid row{'s' * (table.skipped != 1)}"
            head = f"Skipped {count} of {table.source}:"
            warn("\n".join([head, *table.lines(), *rest]))
