"""The HTML report, and each of its figures as a function that draws on given axes.

Every ``plot_`` function draws on ``ax``, or on new axes, and returns them. A module is imported
only when one of its names is first used, since Matplotlib is slow to load.

    page           `write_report`, which runs the steps below.
    survey         Prices the book, and gathers every number that the page shows.
    tables         The headline figures and the tables, as text.
    book_sections  The pictures of the book, with their captions.
    fit_sections   The pictures of the fit, with their captions.
    pictures       The parts of a page, as SVG in a template. The back-test's page uses them too.

The figures themselves are in ``risk_plots``, ``network_plot``, ``book_plots``, ``tail_plots``,
``fit_plots`` and ``factor_plots``. ``style`` has what they share.
"""

from typing import TYPE_CHECKING

from jaxperc.lazy import exports

if TYPE_CHECKING:
    from jaxperc.report.book_plots import plot_largest_risks, plot_limit_factors
    from jaxperc.report.factor_plots import plot_actual_expected, plot_relativities, plot_years
    from jaxperc.report.fit_plots import plot_check, plot_joint, plot_loading, plot_posterior
    from jaxperc.report.network_plot import plot_network
    from jaxperc.report.page import write_report
    from jaxperc.report.risk_plots import plot_exceedance, plot_premium_map, plot_sensitivities
    from jaxperc.report.tail_plots import plot_tail_shares

__all__ = [
    "plot_actual_expected",
    "plot_check",
    "plot_exceedance",
    "plot_joint",
    "plot_largest_risks",
    "plot_limit_factors",
    "plot_loading",
    "plot_network",
    "plot_posterior",
    "plot_premium_map",
    "plot_relativities",
    "plot_sensitivities",
    "plot_tail_shares",
    "plot_years",
    "write_report",
]

__getattr__, __dir__ = exports(
    __name__,
    {
        "book_plots": ["plot_largest_risks", "plot_limit_factors"],
        "factor_plots": ["plot_actual_expected", "plot_relativities", "plot_years"],
        "fit_plots": ["plot_check", "plot_joint", "plot_loading", "plot_posterior"],
        "network_plot": ["plot_network"],
        "page": ["write_report"],
        "risk_plots": ["plot_exceedance", "plot_premium_map", "plot_sensitivities"],
        "tail_plots": ["plot_tail_shares"],
    },
)
