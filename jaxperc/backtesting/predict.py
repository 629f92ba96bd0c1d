"""What a fit predicts of held-out cover: its losses, its count of claims, and their likelihood.

Everything is predicted as the loss run would show it. Claims are after each policy's terms, or
ground-up if the loss run is, and after the aggregate limit if the loss run is. Where the fit
has a delay in reporting, only the claims that would have been reported by then are predicted.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxperc.book.job import make_job
from jaxperc.book.outcome import Setting, compute
from jaxperc.book.warnings import warn_of
from jaxperc.files.tables import payments
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import DELAY, HAZARD, POWER
from jaxperc.inference.data.observations import Observations, labels, segment_names
from jaxperc.inference.likelihood.evaluate import REFINEMENTS, evaluate
from jaxperc.inference.likelihood.lookup import RECORD
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.result import Fit
from jaxperc.messages import InputError, listing, warn
from jaxperc.model.causes import BY_CAUSE, coverage_columns
from jaxperc.model.domain import TERMS
from jaxperc.numerics.types import Column, Host, PerDraw
from jaxperc.pricing.rating import on_record
from jaxperc.pricing.request import Request

# Each draw needs exact tables, so only this many are scored. They are chosen to match the
# posterior's means and covariances.
SCORED_DRAWS = 100
_KNOWN = 1e12  # claims, all as expected: so long a record leaves a given rate as it is
_LEVEL = 0.99  # the predicted distribution is drawn to a little beyond this quantile


class Losses(NamedTuple):
    """The predicted losses of the held-out cover."""

    expected: Column
    """The mean by policy period, with a tower's layers added up."""
    percentile: float
    """Where the actual total lies: P(L < actual) + P(L = actual) / 2."""
    curve: tuple[Host, Host] | None
    """Amounts, and the probability that the total is above each."""


def predict_losses(
    fit: Fit, policies: Policies, names: set[str], net: bool, actual: float, setting: Setting
) -> Losses:
    """Price the held-out ``policies`` under the fit, and find the ``actual`` total's percentile.

    ``names`` are the table's columns that the loss run reflects, and ``net`` says that the claims
    are after the terms.
    """
    # Terms that the loss run's amounts do not reflect are taken off the policies.
    ignored = {*policies.aggregate_terms} - names
    ignored |= set() if net else {*TERMS, "share", *coverage_columns(policies.causes)}
    if not net:  # every layer would have the whole loss
        policies = dataclasses.replace(policies.take(payments.leads(policies)[0]), tower=None)
    numbers = {name: x for name, x in policies.numbers.items() if name not in ignored}
    policies = dataclasses.replace(policies, numbers=numbers)

    wanted = Request("fair", 0.0, interval=False, level=_LEVEL, book_tail=True)
    job = make_job(policies, names - ignored, Carried(fit, None), None, wanted)
    outcome = compute(dataclasses.replace(job, actual=actual), setting)
    warn_of(outcome)
    expected = np.bincount(payments.leads(policies)[1], outcome.columns["loss_mean"])
    if outcome.tail is None:
        return Losses(expected, np.nan, None)
    percentile = 1 - outcome.tail.thresholds["actual"][:2].clip(0, 1).mean()
    curve = outcome.tail.curve(True) if outcome.tail.value_at_risk > 0 else None
    return Losses(expected, float(percentile), curve)


class Scores(NamedTuple):
    """The predicted counts of the held-out cover, and the likelihood of its claims."""

    claims: Column
    """The expected count, by policy period."""
    log_density: Column
    """The log of the density of each policyholder's claims, which is averaged over the draws."""


def held_out_parameters(
    carried: Carried, data: Observations
) -> tuple[Observations, dict[str, PerDraw]]:
    """Return other ``data`` under the fit's factors, and the draws as their likelihood takes them.

    The factors keep the fit's centres. A segment or a level that the fit has not seen is a fresh
    draw about the centre, as it is in a price.
    """
    missing = [name for name in data.fitted if name not in carried.names]
    if missing:
        raise InputError(
            f"Held-out policies leave out {listing(missing)}, which the earlier ones all give. "
            "Give it for all of them, or fit it with --ignore HEADER."
        )
    segments = labels(segment_names(data.policies))[1]
    unchanged = (*BY_CAUSE, *DELAY, HAZARD, "frailty", POWER)
    draws = {name: x for name, x in carried.draws.items() if name in unchanged}
    if data.years:
        effects = carried.year_effects(data.years)
        draws |= {name: np.moveaxis(np.asarray(x), -1, 0) for name, x in effects.items()}
    if carried.frailty:
        firms = data.policies.take(np.unique(data.holder, return_index=True)[1])
        record = np.stack(np.broadcast_arrays(*carried.earlier_record(carried.holders(firms))[:2]))
        draws[RECORD] = np.where(carried.takes_frailty(firms), np.moveaxis(record, -1, 0), _KNOWN)
    for name in data.fitted:
        by_segment = carried.values(name, segments)
        draws[name] = by_segment[0] if len(by_segment) == 1 else by_segment.T
    factors = []
    for factor in carried.effects.factors:
        draws[factor.name] = carried.draws[factor.name]
        if factor.form == "class":
            levels = factor.codes(data.policies)[1]
            draws[factor.name] = carried.effects.levels(factor, levels).T
            factor = factor._replace(levels=tuple(levels))
        factors.append(factor)

    # The delays themselves are not scored. They only decide how much of the cover is reported.
    undated = data.claims._replace(delay=np.full(len(data.claims.delay), np.nan))
    data = dataclasses.replace(
        data, claims=undated, factors=tuple(factors), reported_late=DELAY[0] in draws, cache={}
    )
    return data, draws


def score(fit: Fit, data: Observations) -> Scores:
    """Score the held-out ``data`` under the fit's posterior predictive distribution."""
    carried = Carried(fit, SCORED_DRAWS)
    data, draws = held_out_parameters(carried, data)
    for effort in REFINEMENTS[::2]:  # each reaches rarer claims than the one before
        evaluated = evaluate(data, effort, draws)
        if not evaluated.lost.any():
            break
    else:
        warn("Some held-out claims lie too far out for an exact log score.")
    logs = evaluated.logs
    claims = evaluated.claim_rate[:, evaluated.cell] * data.exposure[None]
    if carried.frailty:
        before, expected = draws[RECORD].swapaxes(0, 1)
        own = on_record(draws["frailty"][:, None], None, before, expected, before)
        claims = claims * own["exposure"][:, data.holder]
    return Scores(data.by_period(claims.mean(0)), special.logsumexp(logs, axis=0, b=1 / len(logs)))
