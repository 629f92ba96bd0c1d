"""The HTML report, and each of its figures as a function that draws on given axes."""

from typing import TYPE_CHECKING

from jaxperc.lazy import exports

if TYPE_CHECKING:
    from jaxperc.report.book_plots import (
        plot_exceedance,
        plot_largest_risks,
        plot_network,
        plot_premium_map,
        plot_sensitivities,
    )
    from jaxperc.report.factor_plots import plot_actual_expected, plot_relativities
    from jaxperc.report.fit_plots import plot_check, plot_joint, plot_loading, plot_posterior
    from jaxperc.report.page import write_report
    from jaxperc.report.pricing_sections import plot_limit_factors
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
    "write_report",
]

__getattr__, __dir__ = exports(
    __name__,
    {
        "book_plots": [
            "plot_exceedance",
            "plot_largest_risks",
            "plot_network",
            "plot_premium_map",
            "plot_sensitivities",
        ],
        "factor_plots": ["plot_actual_expected", "plot_relativities"],
        "fit_plots": ["plot_check", "plot_joint", "plot_loading", "plot_posterior"],
        "page": ["write_report"],
        "pricing_sections": ["plot_limit_factors"],
        "tail_plots": ["plot_tail_shares"],
    },
)
