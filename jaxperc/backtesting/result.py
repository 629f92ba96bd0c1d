"""`Backtest`: what was predicted, what happened, and a verdict in words."""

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
    loss_actual: float
    loss_percentile: float
    """Where ``loss_actual`` lies in the predicted distribution, from 0 to 1."""
    gini: float
    """How well the prediction ranks the policies, from 0 for not at all towards 1."""
    log_score: float
    """The log of the predicted density of the counts and amounts, for each policy period."""
    flat_log_score: float
    """The same for the model with no factor and no trend. The higher score is the better."""
    log_score_se: float
    """The standard error of the difference between those two."""


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """The result of `backtest`. Printing it shows the summary and the verdicts.

    Its tables all have ``exposure`` in years, ``claims_expected``, ``claims_actual``,
    ``loss_expected`` and ``loss_actual``. `backtest` has an example.
    """

    summary: Summary
    table: pl.DataFrame
    """A row for each held-out policy period, with a tower's layers added up."""
    lift: pl.DataFrame
    """Up to ten bands of equal exposure, from the lowest expected loss a year to the highest."""
    by: dict[str, pl.DataFrame]
    """For ``period`` and for each factor's column, a row for each level or band."""
    fit: Fit
    """To what was known before the split."""
    curve: pl.DataFrame | None
    """The predicted total: each ``amount``, and the ``probability`` of no more than that."""

    @property
    def verdicts(self) -> list[Verdict]:
        """On the total loss and, if the model has factors, on what they are worth."""
        return [_on_the_total(self.summary)] + [_on_factors(self.summary)] * bool(self.fit.factors)

    def __repr__(self) -> str:
        figures = {name: x for name, x in vars(self.summary).items() if x is not None}
        lines = [f"{name:<16} {money(value):>14}" for name, value in figures.items()]
        return "\n".join([*(verdict.text for verdict in self.verdicts), "", *lines])


def _on_the_total(summary: Summary) -> Verdict:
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
    if summary.claims_expected < _FEW_CLAIMS:
        text += (
            f" With {summary.claims_expected:.3g} claims expected, only a large error would show."
        )
    return Verdict("total loss", True, text)


def _on_factors(summary: Summary) -> Verdict:
    gain, error = summary.log_score - summary.flat_log_score, summary.log_score_se
    evidence = f"they change the log score by {gain:+.2g}, with a standard error of {error:.2g}."
    if gain > _CLEAR * error:
        return Verdict("factors", True, f"The factors predict better than a flat rate: {evidence}")
    if gain < -_CLEAR * error:
        return Verdict("factors", False, f"The factors predict worse than a flat rate: {evidence}")
    return Verdict(
        "factors", True, f"These claims cannot tell whether the factors help: {evidence}"
    )
