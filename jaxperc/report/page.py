"""`write_report`: one HTML page with its figures inside it, and no script."""

from typing import Unpack

from jaxperc.book.source import Source
from jaxperc.book.totals import StopLossTerms, check_cover
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import check_destination
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.inference.saved.storage import FitSource
from jaxperc.messages import Progress, heard, silent
from jaxperc.pricing.principles import LEVEL, PRINCIPLES
from jaxperc.pricing.request import request
from jaxperc.report.html import PAGES, write_html
from jaxperc.report.survey import survey
from jaxperc.runtime.batches import OnDevices
from jaxperc.runtime.devices import Devices, float64
from jaxperc.runtime.placement import Placement


def write_report(
    book: TableSource,
    output: FilePath,
    *,
    posterior: FitSource | None = None,
    principle: str = "std",
    loading: float = 0.1,
    tail: float = LEVEL,
    events: TableSource | None = None,
    causes: TableSource | None = None,
    stop_loss: StopLossTerms | None = None,
    title: str = "Cyber risk report",
    by: str | None = None,
    draws: int | None = None,
    device: Devices = None,
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> None:
    """Price a book as `jaxperc.price` does, and write a page that opens offline and prints well."""
    wanted = request(principle, loading, tail, gradients=False, policy_tails=False)
    check_destination(output, PAGES, filter(is_path, (book, posterior, events, causes)))
    place, cover = Placement(device), check_cover(stop_loss)
    # Whatever a command would warn of belongs on the page too.
    with heard() as notes, float64(place.wide.devices[0]):
        source = Source(book, posterior, draws, reading, events, causes, by)
        job = source.job(wanted, cover, output, PAGES)
        found = survey(source, job, OnDevices(place, progress))
        from jaxperc.report.pricing_sections import adequacy_headline, shortfalls
        from jaxperc.report.sections import (
            book_sections,
            event_rows,
            fit_sections,
            headline,
            relativity_rows,
            value_ranges,
        )

        progress("Drawing", 0, 1)
        sections = book_sections(found, wanted)
        if source.fit is not None:
            sections += fit_sections(source.fit, found)
    write_html(
        "page.html",
        output,
        title=title,
        currency=source.table.exchange.home,
        policies=found.prices.total.policies,
        verdicts=[] if source.fit is None else source.fit.verdicts,
        notes=[note for note in notes if not note.startswith("The fit failed")],
        adequacy=adequacy_headline(found.prices.total),
        shortfalls=shortfalls(found),
        headline=headline(found, wanted),
        principle=(
            f"{wanted.principle}: {PRINCIPLES[wanted.principle].formula}, with a loading of "
            f"{wanted.loading:g}"
        ),
        families=" and ".join(found.families),
        draws=source.carried.count if source.carried else 0,
        ranges=value_ranges(found),
        sections=sections,
        events=event_rows(found),
        level=f"{100 * wanted.level:g}%",
        relativities=relativity_rows(source.fit) if source.fit else [],
        unreported=source.fit and source.fit.unreported,
    )
