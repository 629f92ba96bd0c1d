"""What an aggregate limit does to a loss run: it cuts one claim short, and hides all later ones.

The claim that uses the limit up is censored, and the policy's exposure ends on its day. That day is
a stopping time, so the likelihood up to it is unchanged. With no dates, the claims go by the file's
order, and the last of n is taken to come n / (n + 1) of the way through the cover.

A single layer that has paid more than its aggregate limit evidently has amounts from before it, and
is left alone. That cannot be told of a tower, or of an annual aggregate over several years. Those
stop at the first claim that could have been cut, which loses later claims but biases nothing.

An annual sublimit ends the exposure likewise, on the claim that uses it up. If earlier claims had
taken a part, that claim is censored at the loss whose coverage would just take the rest.
"""

import dataclasses

import numpy as np
import polars as pl

from jaxperc.asking import ask
from jaxperc.files.cells.options import UNAPPLIED
from jaxperc.files.cells.vocabulary import ROUNDED
from jaxperc.files.tables import payments
from jaxperc.files.tables.claims import for_each_cause
from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.files.tables.development import EXHAUSTS
from jaxperc.files.tables.features import cover_days
from jaxperc.files.tables.loss_run import DATES, LossRun
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.inference.data.as_of import SINCE
from jaxperc.inference.data.years import UNTIL, exposed_days
from jaxperc.messages import notice
from jaxperc.model.causes import coverage_names
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Index

_ENDS = "ends the exposure"  # among a chunk's values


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
    with np.errstate(invalid="ignore"):
        most = np.where(share > 0, share * limit, 0.0)
        cap = np.where(share > 0, share * policies.column("aggregate_limit"), np.inf)
    renews = ("aggregate_limit" in book.annual) & (policies.column("exposure") > 1.01)
    tower = payments.leads(policies)[1]
    layers = {"tower": tower, "foot": foot, "most": most, "cap": cap, "renews": renews}
    in_order = pl.DataFrame(layers).with_row_index("layer").sort("foot")
    return in_order.with_columns(
        below=pl.col("most").shift(fill_value=0).cum_sum().over("tower"),
        plain=(pl.len().over("tower") == 1) & ~pl.col("renews"),
    )


def _at_sublimits(
    run: LossRun, policies: Policies, book: PolicyTable, order: Index
) -> pl.DataFrame:
    """The claims that reach an annual sublimit, by their place in ``order``, with any bounds."""
    found = [pl.DataFrame(schema={"order": pl.Int64, "bound": pl.Float64})]
    coverages = coverage_names(policies.causes)
    capped = [name for name in coverages if is_applied(f"aggregate_limit_{name}", book)]
    if not capped:
        return found[0]
    places = np.flatnonzero(~np.isnan(run.chunk.values["cause"][order]))
    tower, cause = (run.chunk.values[x][order[places]].astype(int) for x in ("policy", "cause"))
    rows = for_each_cause(policies)
    row = tower * len(policies.causes) + cause
    lead = payments.leads(policies)[0][tower]
    whole = part(payments.payment(rows), row)
    loss = whole.reach(run.amount[order[places], None] * (1 - 1e-9))
    for name in capped:
        others = {f"share_{other}": 0.0 for other in coverages if other != name}
        own = part(payments.payment(dataclasses.replace(rows, numbers=rows.numbers | others)), row)
        cap = policies.column(f"aggregate_limit_{name}") * policies.column(f"share_{name}")
        paid = pl.DataFrame({"tower": tower, "paid": own.pays(loss)[:, 0]})
        so_far = paid.select(pl.col("paid").cum_sum().over("tower")).to_series().to_numpy()
        before = so_far - paid["paid"].to_numpy()
        cap = (cap * policies.column("share"))[lead]
        reaches = (so_far >= cap * (1 - 1e-5)) & (so_far > before)
        left = np.where(reaches, cap - before, 0.0).clip(0)[:, None]
        bound = np.where(before > 0, whole.pays(own.reach(left * (1 - 1e-9)))[:, 0], np.inf)
        found.append(pl.DataFrame({"order": places, "bound": bound}).filter(reaches))
    return pl.concat(found)


def censored(run: LossRun, policies: Policies, book: PolicyTable, keeps_all: bool) -> LossRun:
    """The loss run up to each claim that used up an aggregate limit, with that one a lower bound.

    ``keeps_all`` is for claims whose total is wanted, and censors only where none is left out.
    """
    source = run.chunk.problems.source
    if not any(is_applied(name, book) for name in policies.aggregate_terms):
        return run
    if is_applied("aggregate_deductible", book) and policies.column("aggregate_deductible").any():
        ask(
            f"{source}: an aggregate deductible hides a policy's first claims, which a fit cannot "
            "allow for. If the amounts come before it, give --basis "
            f"aggregate_deductible={UNAPPLIED}. Otherwise fit ground-up losses."
        )
    tower, day = run.chunk.values["policy"].astype(int), trigger_days(run, policies)
    claims = pl.DataFrame({"tower": tower, "day": day, "amount": run.amount})
    claims = claims.with_row_index("claim")
    claims = claims.filter(~run.chunk.bad & (run.amount > 0)).sort("day", "claim")
    claims = claims.with_columns(order=pl.int_range(pl.len()))
    paid = (pl.col("amount") - pl.col("below")).clip(0, "most")
    slack = ROUNDED * pl.len().over("layer") + 1e-9 * pl.col("cap")
    reaches = paid.cum_sum().over("layer") >= pl.col("cap") - slack
    passes = pl.col("plain") & (paid.sum().over("layer") > pl.col("cap") + slack)
    pairs = claims.join(_layers(policies, book), "tower").sort("order")
    pairs = pairs.filter((pl.col("cap") < np.inf) & is_applied("aggregate_limit", book))
    stops = pairs.filter(reaches & ~passes & (pl.col("plain") | (not keeps_all)))
    stops = stops.select("order", bound="amount")
    if not keeps_all:
        stops = pl.concat([stops, _at_sublimits(run, policies, book, claims["claim"].to_numpy())])
    if not stops.height:
        return run
    claims = claims.join(stops.group_by("order").agg(pl.min("bound")), "order", "left")
    first_stop = pl.col("order").filter(pl.col("bound").is_not_null()).min().over("tower")
    place = np.arange(len(run.amount))
    last = claims.filter(pl.col("order") == first_stop)
    exhausts = np.isin(place, last["claim"])
    bound = np.full(len(place), np.inf)
    bound[last["claim"].to_numpy()] = last["bound"].to_numpy()
    kept = np.setdiff1d(place, claims.filter(pl.col("order") > first_stop)["claim"])
    notice(
        f"{source}: claims that use up an aggregate limit: {exhausts.sum():,}. Each ends its "
        "policy's exposure, and is a lower bound if it may have been cut. Later claims that are "
        f"left out: {len(place) - len(kept):,}."
    )
    chunk = run.chunk.with_values({_ENDS: 1.0 * exhausts, EXHAUSTS: 1.0 * (bound < np.inf)})
    amount = np.minimum(run.amount, bound)[kept]
    lower_bound = (run.lower_bound | (bound < np.inf))[kept]
    return run._replace(chunk=chunk.take(kept), amount=amount, lower_bound=lower_bound)


def shortened(policies: Policies, run: LossRun) -> Policies:
    """The policies, with the exposure that each had before its aggregate limit was used up."""
    last = np.flatnonzero(run.chunk.column(_ENDS) == 1)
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
    used = np.ones(len(first))
    used[ended] = np.where((by_date > 0) & (by_date <= 1), by_date, by_count)
    used = used[tower]
    start, stop = exposed_days(policies)
    numbers = {"exposure": policies.column("exposure") * used, UNTIL: start + (stop - start) * used}
    if SINCE[0] in policies.numbers:
        lost = span * (1 - used)
        by_report = is_claims_made(policies)
        numbers |= {SINCE[0]: since[0] + lost * ~by_report, SINCE[1]: since[1] - lost * by_report}
    return dataclasses.replace(policies, numbers=policies.numbers | numbers)
