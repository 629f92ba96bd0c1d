"""`write_report`: one HTML page with its figures inside it, and no script."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any, Unpack

import jax

import jaxperc
from jaxperc.book.source import Book
from jaxperc.files.options import Reading
from jaxperc.files.output import check_destination, whole_file
from jaxperc.files.sources import is_path
from jaxperc.messages import JaxpercWarning, Progress, silent
from jaxperc.model.placement import Placement
from jaxperc.pricing.principles import LEVEL, PRINCIPLES
from jaxperc.pricing.request import request
from jaxperc.report.survey import survey

SUFFIXES = (".html", ".htm")


def write_report(
    book: Any,
    output: Any,
    *,
    posterior: Any = None,
    principle: str = "std",
    loading: float = 0.1,
    tail: float = LEVEL,
    title: str = "Cyber risk report",
    draws: int | None = None,
    device: Any = None,
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> None:
    """Price a book as `jaxperc.price` does, and write a page that opens offline and prints well."""
    wanted = dataclasses.replace(request(principle, loading, tail), tail=None)
    check_destination(output, SUFFIXES, filter(is_path, (book, posterior)))
    place = Placement(device)
    # Whatever a command would warn of belongs on the page too.
    with warnings.catch_warnings(record=True) as caught, jax.enable_x64(True):
        warnings.simplefilter("always", JaxpercWarning)
        source = Book(book, posterior, draws, True, reading)
        found = survey(source, wanted, place, progress)
        check_destination(output, SUFFIXES, source.table.files)
        from jaxperc.report.sections import book_sections, fit_sections, headline, value_ranges

        progress("Drawing", 0, 1)
        sections = book_sections(found, wanted)
        if source.fit is not None:
            sections += fit_sections(source.fit, found)
    notes = list(dict.fromkeys(str(w.message) for w in caught if w.category is JaxpercWarning))
    for note in notes:
        warnings.warn(note, JaxpercWarning, stacklevel=2)
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxperc.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template("page.html").render(
        title=title,
        version=jaxperc.__version__,
        policies=found.prices.total.policies,
        verdicts=[] if source.fit is None else source.fit.verdicts,
        notes=[note for note in notes if not note.startswith("The fit failed")],
        headline=headline(found, wanted),
        principle=(
            f"{wanted.principle}: {PRINCIPLES[wanted.principle].formula}, with a loading of "
            f"{wanted.loading:g}"
        ),
        families=" and ".join(found.families),
        draws=source.carried.count if source.carried else 0,
        ranges=value_ranges(found),
        sections=sections,
    )
    with whole_file(output) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
