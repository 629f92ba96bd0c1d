"""What is true only of a book as a whole: its tail, its events, and a cover on it."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.book.source import key_names
from jaxperc.book.totals import Total
from jaxperc.files.cells.numbers import read_number
from jaxperc.files.tables.periods import groups
from jaxperc.files.tables.policies import Policies
from jaxperc.loss.refine import shortfall
from jaxperc.messages import InputError, listing, warn
from jaxperc.model.events import Exposure
from jaxperc.numerics.types import Column
from jaxperc.portfolio.covariance import Happening
from jaxperc.portfolio.exposed import BeyondReachError
from jaxperc.portfolio.search import TOLERANCE
from jaxperc.portfolio.stop_loss import stop_loss
from jaxperc.portfolio.tail import Aggregate, BookTail
from jaxperc.pricing.stacks import UntabulatedError

Cover = str | Sequence[float]
"""A retention and a limit, or ``"RETENTION:LIMIT"``."""
_APPORTIONED = 1e-2  # of the TVaR: shares that miss it by more get a warning


def check_cover(cover: Cover | None) -> tuple[float, float] | None:
    if cover is None:
        return None
    parts = cover.split(":") if isinstance(cover, str) else np.ravel(cover).tolist()
    numbers = [read_number(x if isinstance(x, str) else f"{x:.17e}") for x in parts]
    found = [
        None
        if x.percent or (x.ambiguous and "," in str(cover))
        else x.point
        if x.ambiguous
        else x.value(None)
        for x in numbers
    ]
    if (
        len(found) == 2
        and found[0] is not None
        and found[1] is not None
        and 0 <= found[0] < np.inf
        and found[1] > 0
    ):
        return found[0], found[1]
    raise InputError(
        f"--stop-loss is {cover!r}: give a retention of 0 or more and a limit above 0, such as "
        "5M:20M, or 5M:inf for no limit."
    )


@contextlib.contextmanager
def refusals(policies: Policies) -> Iterator[None]:
    """Say in a user's words what cannot be computed with events."""
    try:
        yield
    except UntabulatedError as error:
        names = listing(key_names(policies, error.position), count=len(error.position))
        raise InputError(
            f"Events cannot be priced to the tolerance for policies {names}. The usual causes are "
            "an infinite variance before the terms, a nearly fixed cost, or a network with both "
            "fixed and varying costs. Give those a finite radius and a cost_sd of a tenth of the "
            "cost_mean or more, or price them without events."
        ) from None
    except BeyondReachError:
        raise InputError(
            "This book is beyond the method's reach with these events: its figures cannot be found "
            f"to {TOLERANCE:g}. The usual cause is that events often hit a firm twice and its "
            "aggregate terms then bind. Use fewer kinds of event or hit chances, --ignore the "
            "dates so that all cover starts together, or --ignore the aggregate terms."
        ) from None


class Tailed(NamedTuple):
    total: Total
    curve: BookTail | None = None
    shares: Column | None = None
    events: pl.DataFrame | None = None


def _limits(policies: Policies) -> Column:
    """The most that each row pays on one claim."""
    share, limit = policies.column("share"), policies.column("limit")
    kept = np.minimum(
        limit - policies.column("aggregate_deductible"), policies.column("aggregate_limit")
    )
    return share * np.where(share > 0, kept.clip(0), 0.0)


def event_table(
    policies: Policies, exposure: Exposure, happenings: Sequence[Happening]
) -> pl.DataFrame:
    firm, limits = groups(policies.keys["policy_id"]), _limits(policies)
    return pl.DataFrame(
        {
            "event": [x.name for x in exposure.events],
            "rate": [x.rate for x in exposure.events],
            "hit_chance": [float(x.hit_chance.mean()) for x in exposure.events],
            "firms": [len(np.unique(firm[x])) for x in exposure.exposed.T],
            "limits": [limits[x].sum() for x in exposure.exposed.T],
            "loss_mean": pl.Series(np.array([x.mean for x in happenings]), nan_to_null=True),
        }
    )


def with_tail(
    law: Aggregate,
    known: Tailed,
    happenings: Sequence[Happening],
    cover: tuple[float, float] | None,
    shared: bool,
) -> Tailed:
    """``shared`` asks for the policies' shares."""
    found, total, events, shares = law.tail(), known.total, known.events, None
    if not found.error <= TOLERANCE:
        warn(shortfall(np.array([found.error]), "the book's own VaR and TVaR", TOLERANCE))
    total = dataclasses.replace(total, value_at_risk=found[0], tail_value_at_risk=found[1])
    if shared or events is not None:
        parts, missed = law.attribution()
        if missed > _APPORTIONED:
            warn(
                f"The shares of the TVaR were scaled by {missed:.1%} to add up, so they and the "
                "events' slopes may be off by about that much. The TVaR itself is not."
            )
        shares = parts.rows
        if events is not None:
            quantiles = [law.happening(kind, x) for kind, x in enumerate(happenings)]
            columns = {
                "loss_quantile": quantiles,
                "tail_share": parts.kinds,
                "d_rate": parts.by_rate,
                "d_hit_chance": parts.by_chance,
            }
            events = events.hstack(pl.DataFrame(columns))
    if cover is not None:
        figures, error = stop_loss(law, found, *cover)
        if not error <= TOLERANCE:
            warn(shortfall(np.array([error]), "the stop-loss cover", TOLERANCE))
        total = dataclasses.replace(total, stop_loss=figures)
    return Tailed(total, found if len(found.amounts) else None, shares, events)
