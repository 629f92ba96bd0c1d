"""Words that a schedule puts in place of a sublimit or a retroactive date.

Some mean the same as a blank: "Full limits" is no sublimit, and "Full prior acts" is no retroactive
date. Others say more: "Not covered" excludes the coverage, and "Inception" is the start of the
cover. `without_words` blanks both kinds, so that the column can be read as numbers or dates, and
returns a mask of the rows with the second kind.
"""

import polars as pl

from jaxperc.files.cells.columns import as_text
from jaxperc.model.domain import coverage_term
from jaxperc.numerics.types import Flags

AT_INCEPTION = "retroactive at inception"
EXCLUDED = "excluded by "
"""Before a coverage's column, it names the rows whose cell there says that there is no cover."""
_NO_COVER = "not(covered|included|purchased|bought|taken|insured)|no(cover|coverage)|excluded"
_NO_SUBLIMIT = "(full|policy|fullpolicy)limits?|full|included|covered|nosublimit"
_NO_DATE = "(full|unlimited)(prior(acts)?|retro(active)?)?(cover(age)?)?|fpa|prioracts"
_INCEPTION = "(at|policy)?inception(date)?"


def _says(column: pl.Series, words: str) -> pl.Series:
    """Whether each cell is one of these ``words``, whatever its case, spaces and punctuation."""
    folded = as_text(column).str.to_lowercase().str.replace_all(r"[\s._-]", "")
    return folded.str.contains(f"^({words})$").fill_null(False)


def without_words(frame: pl.DataFrame) -> tuple[pl.DataFrame, dict[str, Flags]]:
    """The cells with those words blanked, and the rows where they said more than a blank does."""
    blanked = []
    masks = {}
    for column in frame.select(pl.col(pl.String)):
        if column.name == "retroactive_date":
            name, meaningful, blank = AT_INCEPTION, _INCEPTION, _NO_DATE
        elif term := coverage_term(column.name):
            name = EXCLUDED + column.name
            # Nil excludes the coverage only as a limit. Elsewhere it is an amount.
            meaningful = _NO_COVER + "|nil" * ("limit" in term)
            blank = _NO_SUBLIMIT + "|nil" * (term == "deductible")
        else:
            continue
        masks[name] = _says(column, meaningful).to_numpy()
        blanked.append(column.set(_says(column, f"{meaningful}|{blank}"), None))
    return frame.with_columns(blanked), masks
