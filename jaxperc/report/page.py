"""`write_report`: one HTML page with its figures inside it, and no script.

`survey` prices the book and keeps what the page shows. `tables` turns that into text, and
`book_sections` and `fit_sections` into pictures. `pictures` fills the template ``page.html``.
"""

import dataclasses
from typing import Unpack

from jaxperc.asking import asking
from jaxperc.book.handover import assumptions, without_verdicts, write_prices
from jaxperc.book.outcome import Setting
from jaxperc.book.prices import in_force_day
from jaxperc.book.reinsurance import Terms, read_treaties
from jaxperc.book.source import open_source
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import check_apart, check_destination
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.inference.data.as_of import Day
from jaxperc.inference.saved.future import FutureTrend
from jaxperc.inference.saved.posteriors import Posterior
from jaxperc.messages import Progress, heard, silent
from jaxperc.pricing.principles import LEVEL
from jaxperc.pricing.request import request
from jaxperc.report.pictures import PAGES, write_html
from jaxperc.report.survey import survey
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.devices import Devices, float64


@asking("report")
def write_report(
    book: TableSource,
    output: FilePath,
    *,
    workbook: FilePath | None = None,
    posterior: Posterior | None = None,
    principle: str = "std",
    loading: float = 0.1,
    tail: float = LEVEL,
    events: TableSource | None = None,
    causes: TableSource | None = None,
    quota_share: Terms = None,
    stop_loss: Terms = None,
    in_force: Day | None = None,
    title: str = "Cyber risk report",
    by: str | None = None,
    future_trend: FutureTrend = None,
    draws: int | None = None,
    device: Devices = None,
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> None:
    """Price a book as `jaxperc.price` does, and write a page that opens offline and prints well.

    The ``output`` ends in ``.html``, and ``tail`` is the level of the book's VaR and TVaR. Written
    premiums are judged by the classes of ``by``, or else by the segments and the fit's classes.
    A ``workbook`` gets the same prices as an .xlsx file, so that the book is priced only once.

    >>> import pathlib, tempfile
    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [50]}
    >>> firm = {"offspring": "2:1", "radius": 1, "cost_family": "gamma"}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     write_report(book, path, set=firm, tail=0.99)
    ...     page = path.read_text(encoding="utf-8")
    >>> "<dt>Expected loss</dt><dd><b>400" in page
    True
    """
    treaties = read_treaties(quota_share, stop_loss)
    wanted = request(principle, loading, tail, False, policy_tails=False, treaties=treaties)
    outputs = [(output, PAGES), *([] if workbook is None else [(workbook, (".xlsx",))])]
    check_apart(output, workbook)
    for path, suffixes in outputs:
        check_destination(path, suffixes, filter(is_path, (book, posterior, events, causes)))
    runner = Runner(device)
    # Whatever a command would warn of belongs on the page too.
    with heard() as notes, float64(runner.devices[0]):
        source = open_source(book, posterior, draws, reading, events, causes, by, future_trend)
        source, job = dataclasses.replace(source, described=True).job(wanted)
        for path, suffixes in outputs:  # the networks' files and the rows are now known too
            check_destination(path, suffixes, source.table.files, len(job.policies))
        day = in_force_day(job, in_force, reading.get("date_order"))
        surveyed = survey(source, job, Setting(runner, source.every_draw, progress), day)

        # Matplotlib is slow to load, so it waits until the input is known to be good.
        from jaxperc.report import tables
        from jaxperc.report.book_sections import detailed_sections, main_sections
        from jaxperc.report.fit_sections import fit_sections

        progress("Drawing", 0, 1)
        prices, fit, currency = surveyed.prices, source.fit, source.table.exchange.home
        write_html(
            "page.html",
            output,
            title=title,
            currency=currency,
            policies=prices.total.policies,
            profit=tables.profit_headline(prices.total, currency),
            headline=tables.headline(prices, wanted.level, currency),
            listings=tables.listings(prices),
            sections=main_sections(surveyed, wanted),
            families=" and ".join(surveyed.families),
            assumptions=assumptions(source, wanted, prices),
            of_the_book=detailed_sections(surveyed, wanted),
            ranges=tables.value_ranges(surveyed),
            of_the_fit=fit and fit_sections(fit, surveyed),
            relativities=fit and tables.relativities(fit),
            verdicts=fit.verdicts if fit else [],
            notes=without_verdicts(notes),
        )
        if workbook is not None:
            write_prices(workbook, source, wanted, surveyed.as_priced, notes)
