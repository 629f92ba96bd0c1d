"""Open an insurer's history: a policy table with its claims, or one table that holds both.

This only opens the tables and matches their headers. Their rows are read later, by `PolicyTable`
and `loss_run.read_loss_run`. The single table, with a row for each claim, shows no exposure without
claims, so it serves to fit the severity alone.
"""

import dataclasses
from collections.abc import Sequence

from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import CLAIMS, OF_A_CAUSE, POLICIES, spellings
from jaxperc.files.formats.places import TableSource
from jaxperc.files.tables.causes import read_causes
from jaxperc.files.tables.choices import check_columns
from jaxperc.files.tables.features import Feature
from jaxperc.files.tables.loss_run import is_amountless
from jaxperc.files.tables.policy_table import PolicyTable, open_policies
from jaxperc.files.tables.table import Table, open_table
from jaxperc.files.tables.unread import ask_of_claims
from jaxperc.messages import InputError, notice

_OF_A_PERIOD = {"rate", "exposure", "frailty", "total_loss", "claim_count", "tower_key", "trigger"}
_OF_A_PERIOD |= {"policy_status", "retroactive_date", "transaction_type", "effective_date"}
"""The columns that describe a period of cover, and so mean nothing in a table of claims alone."""
_FIRM = {name: kind for name, kind in POLICIES.items() if name not in _OF_A_PERIOD}
_CLAIM = {name: kind for name, kind in CLAIMS.items() if name not in ("source_depth", "event")}


def open_history(
    policies: TableSource,
    claims: TableSource | None,
    reading: Reading,
    claims_sheet: str | None,
    optional: tuple[str, ...],
    features: Sequence[Feature] = (),
    causes: TableSource | None = None,
    with_premium: bool = False,
) -> tuple[PolicyTable, Table | None]:
    """Both tables, with their headers matched. The policies may leave out what is ``optional``."""
    kinds = () if causes is None else read_causes(causes, reading)
    book = open_policies(
        policies, reading, optional, features, causes=kinds, with_premium=with_premium
    ).with_files(causes, claims)
    loss_run = None
    if claims is not None:
        schema = {**CLAIMS, **OF_A_CAUSE} if kinds else CLAIMS
        options: Reading = {**reading, "sheet": claims_sheet}
        loss_run = open_table(claims, "the claims table", schema, options)
        if not kinds and any(fold(x) in spellings(OF_A_CAUSE) for x in loss_run.cells.headers):
            notice(f"{loss_run.source}: the claims' causes are used only with --causes.")
    check_columns(reading, book.table, *filter(None, [loss_run]))
    if loss_run is None:
        is_counted = only_counted = "claim_count" in book.names and "total_loss" not in book.names
    else:
        is_counted = is_amountless(loss_run)
        only_counted = is_counted and not loss_run.present.keys() & {"devices", "source_depth"}
    book = dataclasses.replace(book, needs_tree=False if only_counted else None)
    is_net = loss_run is not None and "loss" not in loss_run.columns and not is_counted
    book.account_for_columns(fits_rate=not with_premium, with_terms=is_net or with_premium)
    if loss_run is not None:
        ask_of_claims(loss_run)
    return book, loss_run


def open_severities(
    source: TableSource, reading: Reading, optional: tuple[str, ...], features: Sequence[Feature]
) -> tuple[PolicyTable, Table]:
    """A table whose rows are claims with their firms' columns, as the firms and the claims.

    Each row is a firm of its own, so ``policy_id`` may repeat or be absent.
    """
    factors = [x.column for x in features if x.column]
    whole = open_table(source, "the claims table", {**_FIRM, **_CLAIM}, reading, factors)
    if "layer" in whole.columns:
        raise InputError(
            f"{whole.source}, column {whole.present['layer']!r}: --severity-only cannot join a "
            "claim's layers. Give each claim one row with the whole tower's terms, and "
            f"--ignore {whole.present['layer']}."
        )
    firms = whole.part({name: kind for name, kind in _FIRM.items() if name != "policy_id"})
    dated = whole.columns.keys() & {"start_date", "period"} or "period" in reading.get("set", {})
    if any(x.form == "trend" for x in features) and not dated and "loss_date" in whole.columns:
        for name in ("start_date", "end_date"):  # so that the trend goes by the day of the loss
            firms = firms.with_column(name, "date", whole.columns["loss_date"])
    book = open_policies(source, reading, optional, features, table=firms)
    loss_run = whole.part(_CLAIM)
    check_columns(reading, book.table, loss_run)
    ask_of_claims(whole)
    return book, loss_run
