"""What an aggregate limit does to a loss run: it cuts one claim short, and hides all later ones.

The claim that uses the limit up is censored, and the policy's exposure ends on its day. That day is
a stopping time, so the likelihood up to it is unchanged. With no dates, the claims go by the file's
order, and the last of n is taken to come n / (n + 1) of the way through the cover.

A single layer that has paid more than its aggregate limit evidently has amounts from before it, and
is left alone. That cannot be told of a tower, or of an annual aggregate over several years. Those
stop at the first claim that could have been cut, which loses later claims but biases nothing.
"""

import dataclasses

import numpy as np
import polars as pl

from jaxperc.asking import ask
from jaxperc.files.cells.options import UNAPPLIED
from jaxperc.files.cells.vocabulary import ROUNDED
from jaxperc.files.tables import payments
from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.files.tables.development import EXHAUSTS
from jaxperc.files.tables.features import cover_days
from jaxperc.files.tables.loss_run import DATES, LossRun
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.inference.data.as_of import SINCE
from jaxperc.inference.data.years import UNTIL, exposed_days
from jaxperc.messages import notice
from jaxperc.numerics.types import Column


def is_applied(name: str, book: PolicyTable) -> bool:
    """Whether the loss run's amounts are taken to be after an aggregate term."""
    return name in book.names and UNAPPLIED not in book.reading.get("basis", {}).get(name, "")


def trigger_days(run: LossRun, policies: Policies) -> Column:
    """For each claim, the day that decides which cover pays it."""
    lost, reported = (run.chunk.values[name] for name in DATES.values())
    return np.where(is_claims_made(policies)[run.chunk.values["part"].astype(int)], reported, lost)


def _layers(policies: Policies, book: PolicyTable) -> pl.DataFrame:
    """What each layer pays at most on a claim and in all, and what those below it pay first."""
    foot, _, limit = policies.layer_terms()
    share = policies.column("share")
    is_annual = "aggregate_limit" in book.annual
    with np.errstate(invalid="ignore"):
        layers = pl.DataFrame(
            {
                "tower": payments.leads(policies)[1],
                "foot": foot,
                "most": np.where(share > 0, share * limit, 0.0),
                "cap": np.where(share > 0, share * policies.column("aggregate_limit"), np.inf),
                "renews": is_annual & (policies.column("exposure") > 1.01),
            }
        )
    return (
        layers.with_row_index("layer")
        .sort("foot")
        .with_columns(
            below=pl.col("most").shift(fill_value=0).cum_sum().over("tower"),
            plain=(pl.len().over("tower") == 1) & ~pl.col("renews"),
        )
    )


def censored(run: LossRun, policies: Policies, book: PolicyTable, keeps_all: bool) -> LossRun:
    """The loss run up to each claim that used up an aggregate limit, with that one a lower bound.

    ``keeps_all`` is for claims whose total is wanted, and censors only where none is left out.
    """
    source = run.chunk.problems.source
    if is_applied("aggregate_deductible", book) and policies.column("aggregate_deductible").any():
        ask(
            f"{source}: an aggregate deductible hides a policy's first claims, which a fit cannot "
            "allow for. If the amounts come before it, give --basis "
            f"aggregate_deductible={UNAPPLIED}. Otherwise fit ground-up losses."
        )
    if not is_applied("aggregate_limit", book):
        return run
    claims = pl.DataFrame(
        {
            "tower": run.chunk.values["policy"].astype(int),
            "day": trigger_days(run, policies),
            "amount": run.amount,
        }
    ).with_row_index("claim")
    claims = claims.filter(~run.chunk.bad & (run.amount > 0)).sort("day", "claim")
    claims = claims.with_row_index("order")
    paid = (pl.col("amount") - pl.col("below")).clip(0, "most")
    slack = ROUNDED * pl.len().over("layer") + 1e-9 * pl.col("cap")
    reaches = paid.cum_sum().over("layer") >= pl.col("cap") - slack
    passes = pl.col("plain") & (paid.sum().over("layer") > pl.col("cap") + slack)
    pairs = claims.join(_layers(policies, book), "tower").sort("order")
    pairs = pairs.filter(pl.col("cap") < np.inf).filter(
        reaches & ~passes & (pl.col("plain") | (not keeps_all))
    )
    ends = claims.join(pairs.group_by("tower").agg(last=pl.min("order")), "tower")
    if not ends.height:
        return run
    place = np.arange(len(run.amount))
    exhausts = np.isin(place, ends.filter(pl.col("order") == pl.col("last"))["claim"])
    kept = np.setdiff1d(place, ends.filter(pl.col("order") > pl.col("last"))["claim"])
    notice(
        f"{source}: claims that use up an aggregate limit: {exhausts.sum():,}. Each is a lower "
        "bound, and ends its policy's exposure. Later claims that are left out: "
        f"{len(place) - len(kept):,}."
    )
    chunk = run.chunk.with_values({EXHAUSTS: 1.0 * exhausts}).take(kept)
    lower_bound = (run.lower_bound | exhausts)[kept]
    return run._replace(chunk=chunk, amount=run.amount[kept], lower_bound=lower_bound)


def shortened(policies: Policies, run: LossRun) -> Policies:
    """The policies, with the exposure that each had before its aggregate limit was used up."""
    last = np.flatnonzero(run.chunk.column(EXHAUSTS) == 1)
    if not len(last):
        return policies
    first, tower = payments.leads(policies)
    of_claim = run.chunk.values["policy"].astype(int)
    counts = np.bincount(of_claim[(of_claim >= 0) & (run.amount > 0)], minlength=len(first))
    start, stop = cover_days(policies)
    since = [policies.column(name) for name in SINCE]
    span = np.where(np.isnan(since[0]), stop - start, since[1] - since[0])
    ended = of_claim[last]
    by_date = (trigger_days(run, policies)[last] + 1 - start[first[ended]]) / span[first[ended]]
    by_count = counts[ended] / (counts[ended] + 1)
    part = np.ones(len(first))
    part[ended] = np.where((by_date > 0) & (by_date <= 1), by_date, by_count)
    part = part[tower]
    start, stop = exposed_days(policies)
    numbers = {"exposure": policies.column("exposure") * part, UNTIL: start + (stop - start) * part}
    if SINCE[0] in policies.numbers:
        lost = span * (1 - part)
        by_report = is_claims_made(policies)
        numbers |= {SINCE[0]: since[0] + lost * ~by_report, SINCE[1]: since[1] - lost * by_report}
    return dataclasses.replace(policies, numbers=policies.numbers | numbers)
