"""Collect every problem in a table's rows, to report them together or to skip those rows.

A user should be able to mend a file in one pass, so a check on a row does not raise. It takes the
`Problems` found so far, and returns them with its own added. When all rows are read, `settle`
raises one `InputError`, or under ``--skip-invalid`` warns of the rows that were left out. Every
problem is counted, but only the messages of the first rows are kept.
"""

import dataclasses
from collections.abc import Callable, Mapping

from jaxperc.files.cells.numbers import NATIVE
from jaxperc.messages import SHOWN, InputError, warn
from jaxperc.numerics.types import Index

_LISTED = 1000  # messages about skipped rows: the warning is the user's only record of them


def quoted(value: object) -> str:
    """A cell as a message shows it: short, and with no character that a terminal would act on."""
    if isinstance(value, float):
        return f"{value:.10g}"
    text = str(value).replace(NATIVE, "")
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclasses.dataclass(frozen=True)
class Problems:
    """The problems found so far in one table's rows."""

    source: str
    """What a message calls the table."""
    headers: Mapping[str, str]
    """For each of our names, the header that the user sees."""
    skip: bool
    """Whether invalid rows are left out, and do not end the run."""
    count: int = 0
    skipped: int = 0
    """The count of invalid rows. One row may have several problems."""
    messages: tuple[tuple[int, str], ...] = ()
    """The row number and the text of the first problems, in the order of their rows."""

    @property
    def _most_messages(self) -> int:
        return _LISTED if self.skip else SHOWN

    @property
    def fatal(self) -> bool:
        return self.count > 0 and not self.skip

    def with_rows(
        self, rows: Index, name: str | None, describe: Callable[[int], str], newly_invalid: int
    ) -> "Problems":
        """These problems, and one more at each of the ``rows``, in the column ``name``.

        ``describe`` takes a place among the ``rows``. ``newly_invalid`` is how many of them had no
        problem before.
        """
        column = "" if name is None else f", column {self.headers.get(name, name)!r}"
        messages = tuple(
            (int(row), f"{self.source}, row {row}{column}: {describe(place)}.")
            for place, row in enumerate(rows[: self._most_messages])
        )
        added = dataclasses.replace(self, count=len(rows), skipped=newly_invalid, messages=messages)
        return self.merged(added)

    def merged(self, later: "Problems") -> "Problems":
        messages = sorted(self.messages + later.messages, key=lambda message: message[0])
        kept = tuple(messages[: self._most_messages])
        count, skipped = self.count + later.count, self.skipped + later.skipped
        return dataclasses.replace(self, count=count, skipped=skipped, messages=kept)

    def lines(self) -> list[str]:
        return [line for _, line in self.messages]


def settle(*tables: Problems) -> None:
    """Raise one error for all the tables' problems, or list the rows that were skipped."""
    if any(table.fatal for table in tables):
        lines = [line for table in tables for line in table.lines()]
        raise InputError(lines, sum(table.count for table in tables))
    for table in tables:
        if not table.count:
            continue
        noun = "row" if table.skipped == 1 else "rows"
        lines = [f"Skipped {table.skipped:,} invalid {noun} of {table.source}:", *table.lines()]
        if unlisted := table.count - len(table.messages):
            lines.append(f"... and {unlisted:,} more problems.")
        warn("\n".join(lines))
