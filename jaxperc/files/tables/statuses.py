"""Keep the policies that were bound. A quote or a rejected risk is no part of a book.

Each cell of the status column is matched to one of five words: bound, cancelled, quoted, submitted
or rejected. A blank counts as bound, and ``--status`` adds others to those that are kept. With no
such flag, and outside an OED file, a cancelled row with no date and an unknown word are asked
about, since they may have given cover. If that leaves no row, the table is taken to be one of
quotes, and all are kept.
"""

import re
from collections.abc import Sequence

from jaxperc.asking import ask, flag
from jaxperc.files.cells.columns import as_key
from jaxperc.files.cells.numbers import BLANKS
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.formats.grid import Cells
from jaxperc.messages import InputError, listing, notice

BOUND = "bound"
UNBOUND = {"quoted", "submitted", "rejected"}
CANCELLED = "cancelled"
EVERY = "all"
_OED_CODES = {"b": BOUND, "c": CANCELLED, "q": "quoted", "r": "rejected", "s": "submitted"}
_WORDS = {
    BOUND: "bound|active|inforce|live|current|issued|written|signed|booked"
    "|renew(ed|al)|new(business)?|expired|lapsed|nonrenewed|reinstated|endorsed",
    CANCELLED: "cancell?(ed|ation)?(midterm)?|terminated",
    "quoted": "quot(e|ed|ation).*|indicat(ion|ed)|ntu|nottaken(up)?|notbound|unbound|lost",
    "submitted": "submi(tted|ssion)|prospect|draft|application|proposal",
    "rejected": "rejected|declined|void(ed)?|withdrawn|flatcancell?(ed|ation)?"
    "|cancell?ed(flat|abinitio)",
}


def status_of(cell: str, is_oed: bool) -> str:
    """The status that a cell names: one of the five, or else the cell's own word, folded."""
    word = fold(cell)
    if is_oed and word in _OED_CODES:
        return _OED_CODES[word]
    known = (status for status, words in _WORDS.items() if re.fullmatch(words, word))
    return BOUND if cell.lower() in BLANKS else next(known, word)


def bound_rows(
    cells: Cells, place: str, cancellation: str | None, added: Sequence[str], is_oed: bool
) -> Cells:
    """The cells without the policies that were not bound.

    ``place`` is the column of statuses, and ``added`` the statuses that ``--status`` keeps too.
    """
    source = cells.source
    header = cells.headers[int(place)]
    column = as_key(cells.frame.select(place).collect().to_series())
    statuses = {x: status_of(x, is_oed) for x in column.drop_nulls().unique(maintain_order=True)}
    wanted = {BOUND, *(status_of(word, is_oed) for word in added)}
    if unknown := wanted - {EVERY, *_WORDS, *statuses.values()}:
        raise InputError(
            f"--status {min(unknown)}: use all, {listing(_WORDS)}, or a status that {source} has: "
            f"{listing(map(quoted, statuses))}."
        )
    unwanted = [cell for cell, status in statuses.items() if status not in wanted]
    if EVERY in wanted or not unwanted:
        return cells
    doubtful = []
    if not (added or is_oed):
        # A cancelled policy gave cover for a time, and a word of the insurer's own may mean so.
        doubtful = [x for x in unwanted if statuses[x] == CANCELLED or statuses[x] not in _WORDS]
    unsure = column.is_in(doubtful).fill_null(False)
    if cancellation is not None:
        unsure &= as_key(cells.frame.select(cancellation).collect().to_series()).is_null()
    if unsure.any():
        words = column.filter(unsure).unique(maintain_order=True)
        dated = [x for x in doubtful if x not in words]  # cancellations, which keep their cover
        ask(
            f"{source}, rows {listing(cells.numbers()[unsure.to_numpy()])}: {header!r} is "
            f"{listing(map(quoted, words))}. To leave them out, give "
            f"{flag('status', *dated or [BOUND])}. To count them for their whole term, give "
            f"{flag('status', *doubtful)}."
        )
    unbound = [cell for cell in unwanted if cell not in doubtful]
    dropped = column.is_in(unbound).fill_null(False)
    shown = listing(map(quoted, unbound))
    if dropped.all() and not added:
        notice(f"{source}: no policy is bound, so all are kept, with {header!r} {shown}.")
        return cells
    if dropped.any():
        notice(
            f"{source}: left out rows {listing(cells.numbers()[dropped.to_numpy()])}, whose "
            f"{header!r} is {shown}. --status STATUS adds one, and --status all every one."
        )
    return cells.without(dropped.arg_true().to_list())
