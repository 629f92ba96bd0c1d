"""`Backtest`: what was predicted, what happened, and a verdict in words.

The verdict on the total loss fails if the actual total lies outside the central 95% of its
predicted distribution. The verdict on the factors fails if their log score is more than two
standard errors below that of a flat rate.
"""

import dataclasses

import numpy as np
import polars as pl

from jaxperc.inference.saved.result import Fit, Verdict
from jaxperc.messages import money

_USUAL = (0.025, 0.975)  # a right model falls between these percentiles 19 times in 20
_CLEAR = 2.0  # standard errors, from which a difference of log scores is more than luck
_FEW_CLAIMS = 30  # with fewer, a total that is a third too low would often pass


@dataclasses.dataclass(frozen=True)
class Summary:
    """The held-out cover as a whole."""

    claims_expected: float
    claims_actual: int | None
    """None if only each period's total loss is known."""
    loss_expected: float
    """The mean of the predicted total loss."""
    loss_actual: float
    loss_percentile: float
    """Where ``loss_actual`` lies in the predicted distribution, from 0 to 1."""
    gini: float
    """How well the prediction ranks the policies, from 0 for not at all towards 1."""
    log_score: float
    """The log of the predicted density of the counts and amounts, averaged over policy periods."""
    flat_log_score: float
    """The same for the model with no factor and no trend. The higher score is the better."""
    log_score_se: float
    """The standard error of the difference between those two."""


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """The result of `backtest`. Printing it shows the summary and the verdicts.

    ``table``, ``lift`` and the tables of ``by`` all have ``exposure`` in years,
    ``claims_expected``, ``claims_actual``, ``loss_expected`` and ``loss_actual``.

    Attributes:
        summary: The held-out cover as a whole: the expected and actual claims and loss, and the
            ``loss_percentile``, ``gini``, ``log_score``, ``flat_log_score`` and ``log_score_se``.
        table: A row for each held-out policy period, with a tower's layers added up.
        lift: Up to ten bands of equal exposure, from the lowest expected loss a year to the
            highest.
        by: A table for ``period``, for ``segment`` if there are several, and for each factor's
            column. Each has a row for each level or band.
        fit: The fit to what was known before the split.
        curve: The predicted total loss: each ``amount``, and the ``probability`` of no more than
            that. It is None if the total's variance is infinite, or its 99% VaR is 0.

    >>> from jaxperc import backtest
    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 100}
    >>> years = {"policy_id": ["A", "A"], "period": [2024, 2025]}
    >>> losses = {"policy_id": ["A"] * 3, "period": [2024, 2024, 2025], "loss": [80, 120, 95]}
    >>> result = backtest(years, losses, split=2025, set=firm, method="map")
    >>> result.table.select("period", "claims_actual", "loss_actual").rows()
    [('2025', 1, 95.0)]
    >>> [(verdict.topic, verdict.passed) for verdict in result.verdicts]
    [('total loss', True)]
    """

    summary: Summary
    table: pl.DataFrame
    lift: pl.DataFrame
    by: dict[str, pl.DataFrame]
    fit: Fit
    curve: pl.DataFrame | None

    @property
    def verdicts(self) -> list[Verdict]:
        """The verdict on the total loss and, if the model has factors, that on their worth."""
        on_factors = [_on_factors(self.summary)] if self.fit.factors else []
        return [_on_the_total(self.summary), *on_factors]

    def __repr__(self) -> str:
        figures = {name: x for name, x in vars(self.summary).items() if x is not None}
        lines = [f"{name:<16} {money(value):>14}" for name, value in figures.items()]
        return "\n".join([*(verdict.text for verdict in self.verdicts), "", *lines])


def _on_the_total(summary: Summary) -> Verdict:
    """Whether the actual total is a usual one under its predicted distribution."""
    percentile = summary.loss_percentile
    text = (
        f"The held-out cover lost {money(summary.loss_actual)}, against "
        f"{money(summary.loss_expected)} expected."
    )
    if np.isnan(percentile):
        return Verdict("total loss", False, f"{text} Its variance is infinite: set limits.")
    text += f" The model gave a lower loss a probability of {percentile:.1%}, so "
    if percentile > _USUAL[1]:
        return Verdict("total loss", False, f"{text}it predicted too little.")
    if percentile < _USUAL[0]:
        return Verdict("total loss", False, f"{text}it predicted too much.")
    text += "the result is consistent with it."
    if (claims := summary.claims_expected) < _FEW_CLAIMS:
        text += f" With {claims:.3g} claims expected, only a large error would show."
    return Verdict("total loss", True, text)


def _on_factors(summary: Summary) -> Verdict:
    """Whether the factors predict at least as well as a flat rate, allowing for luck."""
    gain = summary.log_score - summary.flat_log_score
    error = summary.log_score_se
    evidence = f"they change the log score by {gain:+.2g}, with a standard error of {error:.2g}."
    if gain > _CLEAR * error:
        return Verdict("factors", True, f"The factors predict better than a flat rate: {evidence}")
    if gain < -_CLEAR * error:
        return Verdict("factors", False, f"The factors predict worse than a flat rate: {evidence}")
    text = f"These claims cannot tell whether the factors help: {evidence}"
    return Verdict("factors", True, text)
