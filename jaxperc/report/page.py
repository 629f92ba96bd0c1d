"""`write_report`: one HTML page with its figures inside it, and no script.

`survey` prices the book and keeps what the page shows. `sections` and `pricing_sections` turn that
into tables and pictures, `svg` draws each picture, and `html` fills the template ``page.html``.
"""

from typing import Unpack

from jaxperc.book.source import open_source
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
    """Price a book as `jaxperc.price` does, and write a page that opens offline and prints well.

    Args:
        book: A table of policies.
        output: The page's path, ending in ``.html`` or ``.htm``. It is written whole or not at all.
        posterior: A `Fit` or its path. It supplies what the book leaves out, and the page then also
            shows the fit and its checks.
        principle: The premium principle.
        loading: The principle's parameter.
        tail: The level of the book's VaR and TVaR, and of a principle that has one.
        events: A table of kinds of event that hit many firms at once.
        causes: A table of causes of loss.
        stop_loss: The retention and the limit of a cover on the book's total.
        title: The page's heading.
        by: The column by whose classes written premiums are judged. By default those are the book's
            segments and the fit's class factors.
        draws: How many of the fit's draws to keep, if not all.
        device: Where to compute.
        progress: Called with a stage's name, the work done and the work in all.
        **reading: How to read the tables.

    Raises:
        InputError: If an argument, a table, the fit or the destination cannot be used.
    """
    wanted = request(principle, loading, tail, gradients=False, policy_tails=False)
    check_destination(output, PAGES, filter(is_path, (book, posterior, events, causes)))
    place, cover = Placement(device), check_cover(stop_loss)
    # Whatever a command would warn of belongs on the page too.
    with heard() as notes, float64(place.for_float64.devices[0]):
        source = open_source(book, posterior, draws, reading, events, causes, by)
        source, job = source.job(wanted, cover, output, PAGES)
        surveyed = survey(source, job, OnDevices(place, progress))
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
        sections = book_sections(surveyed, wanted)
        if source.fit is not None:
            sections += fit_sections(source.fit, surveyed)
    write_html(
        "page.html",
        output,
        title=title,
        currency=source.table.exchange.home,
        policies=surveyed.prices.total.policies,
        verdicts=[] if source.fit is None else source.fit.verdicts,
        notes=[note for note in notes if not note.startswith("The fit failed")],
        adequacy=adequacy_headline(surveyed.prices.total),
        shortfalls=shortfalls(surveyed),
        headline=headline(surveyed, wanted),
        principle=(
            f"{wanted.principle}: {PRINCIPLES[wanted.principle].formula}, with a loading of "
            f"{wanted.loading:g}"
        ),
        families=" and ".join(surveyed.families),
        draws=source.carried.count if source.carried else 0,
        ranges=value_ranges(surveyed),
        sections=sections,
        events=event_rows(surveyed),
        level=f"{100 * wanted.level:g}%",
        relativities=relativity_rows(source.fit) if source.fit else [],
        unreported=source.fit and source.fit.unreported,
    )
