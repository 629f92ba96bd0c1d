"""Price a book for its report, keeping only what the page shows."""

import dataclasses
import functools

import numpy as np
import polars as pl

from jaxperc.book.groups import split
from jaxperc.book.policy import typical_risk
from jaxperc.book.price import Prices
from jaxperc.book.pricer import Priced, Pricer
from jaxperc.book.source import Book
from jaxperc.book.worth import factor_steps
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.carry import Carried
from jaxperc.loss.distribution import Query
from jaxperc.loss.refine import refine
from jaxperc.loss.table import Shelf
from jaxperc.loss.tower import Tower
from jaxperc.messages import Progress
from jaxperc.model.domain import DIFFERENTIATED, NEUTRAL
from jaxperc.model.risk import Risk, assemble, map_fields, take
from jaxperc.numerics.types import Column, Host, Index
from jaxperc.pricing.batch import price_rows
from jaxperc.pricing.claims import none_above
from jaxperc.pricing.request import Request
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.placement import Placement

LARGEST = 64
NETWORKS = 3
_CURVE_DRAWS = 8


@dataclasses.dataclass(frozen=True)
class Survey:
    prices: Prices
    changes: dict[str, float]
    """What a 1% rise in each input adds to the book's premium."""
    ranges: dict[str, tuple[float, float]]
    families: list[str]
    largest_claim: tuple[Host, Host] | None
    with_and_without: dict[str, tuple[Host, Host]]
    """With events, the book's exceedance curve with them and without."""
    largest: tuple[str, Risk]
    networks: list[tuple[str, Risk]]
    steps: dict[str, float]
    """The largest policy's premium, as each factor is added."""


def _typical(rows: Rows, name: str) -> Column | None:
    """Each row's value of a field: its own, or the mean of its draws."""
    if (own := getattr(rows.risk, name)) is not None:
        return np.broadcast_to(np.ravel(own), len(rows))
    if rows.fitted is None or name not in rows.fitted(np.zeros(1, int)):
        return None
    assert rows.classes is not None
    _, first, inverse = np.unique(rows.classes, return_index=True, return_inverse=True)
    means = [
        np.broadcast_to(rows.fitted(part)[name].mean(1), len(part))
        for part in np.array_split(first, len(first) // 256 + 1)
    ]
    return np.concatenate(means)[inverse]


def _as_rows(draws: Index, field: Host, trailing: int) -> Host:
    return field[:, draws].reshape(-1, 1, *field.shape[2:])


def _largest_claim(
    groups: list[Rows], towers: list[Tower], amounts: Host, place: Placement, shelf: Shelf
) -> Host:
    """The chance that any claim of these policies exceeds each amount, over a few of the draws."""
    none = np.ones((_CURVE_DRAWS, len(amounts)))
    for tower in towers:
        found = tower.claim_chances(amounts)
        none *= found[np.linspace(0, len(found) - 1, _CURVE_DRAWS).astype(int)]
    for rows in groups:
        draws = np.linspace(0, rows.draws - 1, _CURVE_DRAWS if rows.draws > 1 else 1).astype(int)
        if (known := none_above(rows, amounts, shelf)) is not None:
            none *= known[draws]
            continue
        risk = assemble(
            rows.full(np.arange(len(rows))), aggregate_deductible=None, aggregate_limit=None
        )
        flat = map_fields(functools.partial(_as_rows, draws), risk)
        each = np.repeat(np.arange(len(flat.rate)), len(amounts))
        found, _ = refine(
            Query("largest", "claim"), take(flat, each), np.resize(amounts, len(each)), place=place
        )
        none *= (1 - found.reshape(len(rows), len(draws), -1)).prod(0)
    return 1 - none.mean(0)


def _without_events(pricer: Pricer, level: float) -> tuple[Host, Host] | None:
    plain = Request("fair", interval=False)
    other = Pricer(pricer.book, plain, pricer.place, pricer.progress, events=False)
    other.shelf = pricer.shelf
    found = other.whole(list(other.chunks()), other.finish(), level)
    return other.law.exceedance() if other.law and found.curve else None


def survey(
    book: Book,
    request: Request,
    cover: tuple[float, float] | None,
    place: Placement,
    progress: Progress,
) -> Survey:
    pricer = Pricer(
        book, dataclasses.replace(request, tail=None, gradients=DIFFERENTIATED), place, progress
    )
    priced = []
    families: set[str] = set()
    changes: dict[str, float] = {}
    ranges: dict[str, tuple[float, float]] = {}
    for policies, groups, frame in pricer.chunks():
        for rows in groups:
            for name in (*DIFFERENTIATED, "radius", *NEUTRAL):
                if (values := _typical(rows, name)) is None:
                    if name not in NEUTRAL.keys() & book.table.names:
                        continue
                    values = np.full(len(rows), NEUTRAL[name])
                low, high = ranges.get(name, (np.inf, -np.inf))
                ranges[name] = min(low, values.min()), max(high, values.max())
                if f"d_{name}" in frame.columns:
                    slopes = frame[f"d_{name}"].to_numpy()[rows.position]
                    used = (values > 0) & (values < np.inf)
                    changes[name] = (
                        changes.get(name, 0.0) + float(values[used] @ slopes[used]) / 100
                    )
        priced.append(Priced(policies, groups, frame.drop("^d_.*$")))
        families |= {rows.risk.cost_family for rows in groups}
    table, chunks = pl.concat(x.frame for x in priced), [x.policies for x in priced]
    total, tail, shares, events = pricer.whole(priced, pricer.finish(), request.level, cover, True)
    table = table if shares is None else table.with_columns(tail_share=shares)
    prices, curves = Prices(table, total, tail, events), {}
    order = np.argsort(-np.nan_to_num(table["premium"].to_numpy(), posinf=-1.0), kind="stable")
    starts = np.cumsum([0, *map(len, chunks)])

    def parts(index: Index) -> list[Policies]:
        return [
            part.take(index[(index >= at) & (index < at + len(part))] - at)
            for part, at in zip(chunks, starts, strict=False)
        ]

    def named(row: int) -> tuple[str, Risk]:
        one = next(part for part in parts(np.array([row])) if len(part))
        return " ".join(key[0] or "" for key in one.keys.values()), typical_risk(
            one, 0, book.carried
        )

    curve = None
    if tail is not None and events is not None and pricer.law is not None:
        both = pricer.law.exceedance(), _without_events(pricer, request.level)
        curves = {k: x for k, x in zip(("With events", "Without"), both, strict=True) if x}
    elif tail is not None:
        amounts = tail.amounts[-1] * np.linspace(0, 1, 24) ** 2
        stacks = [x for x in pricer.towers if np.isin(x.position, order[:LARGEST]).any()]
        alone = np.setdiff1d(order[:LARGEST], [row for x in stacks for row in x.position[0]])
        top = [rows for part in parts(alone) for rows in split(part, book.carried)]
        curve = (
            amounts,
            _largest_claim(top, [x.tower for x in stacks], amounts, place, pricer.shelf),
        )
    own = np.concatenate([part.codes("network") >= 0 for part in chunks])
    networks = [named(row) for row in order[own[order]][:NETWORKS]]

    def premium(row: Policies, carried: Carried) -> float:
        (rows,), plain = (
            split(row, carried),
            dataclasses.replace(request, tail=None, interval=False),
        )
        found = price_rows(rows, plain, place, pricer.shelf, lambda each: None, lambda count: None)
        return float(found["premium"][0])

    first = next(part for part in parts(order[:1]) if len(part))
    steps = factor_steps(first, book.carried, premium) if book.carried else {}
    return Survey(
        prices, changes, ranges, sorted(families), curve, curves, named(order[0]), networks, steps
    )
