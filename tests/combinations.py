"""What the tests of combinations share: a case's files, its lattices, and its refusals."""

import re
from pathlib import Path

import choices
import lattice
import numpy as np
import polars as pl
import pytest
from lattice import AMOUNTS, STEP

from jaxperc.model.domain import TERMS

TRUTH = {"rate": 0.8, "p": 0.2, "q": 0.35, "cost_mean": 1000.0}
DRAWS = {"rate": [0.6, 0.8, 1.1], "p": [0.25, 0.2, 0.1], "q": [0.3, 0.35, 0.5]}
SEGMENTS = {"north": 0.5, "south": 1.25}
NET = ("paid", "ledger", "valuations")
CAUSES = {
    "cause": ["Fraud", "Worm"],
    "weight": [0.25, 0.75],
    "p": [0, None],
    "q": [0, None],
    "cost_factor": [2, 1],
}
SUBLIMIT = 2400.0  # of Fraud
MONEY = ("limit_Fraud", "cost_mean", "cost_sd", "total_loss", "fixed_expense", *TERMS)
MONEY += ("written_premium",)
EVENT = {"event": "worm", "rate": 0.2, "hit_chance": 0.5}
EURO = 1.25
AS_OF = np.datetime64("2023-08-31")


def refusal(row):
    """The words of the documented refusals that a row may get, if it should get one."""
    claims, fixed, costed = row.get("_claims"), row["cost_sd"] == 0, "_first_cost" in row
    applying = {
        "no typical depth: give one": row.get("radius") == np.inf and "_source" not in row,
        "--frailty needs a claims table": claims == "totals" and "frailty" in row,
        "let (cost_sd|it) be fitted": fixed
        and claims in (*NET, "open", "totals", *["loss"] * costed),
        "leave it blank|let (cost_sd|it) be fitted": costed and claims == "devices",
        "moves cost_sd with cost_mean": "cost_mean" in row.get("_factor", "") and (fixed or costed),
    }
    if "_causes" in row:
        applying |= {
            "a franchise cannot be combined": "deductible_type" in row and row["_causes"] == "net",
            "--causes needs a policy table": claims == "totals" or "_severity_only" in row,
            "--causes cannot be fitted with a cost_sd|cost_sd be fitted": fixed and claims,
        }
    if "_development" in row:
        applying |= {
            "--development needs --as-of": "_as_of" not in row,
            "--development needs a (claims table|column of incurred)": claims not in NET,
        }
    if "_severity_only" in row:
        applying |= {
            "--severity-only does not fit": "frailty" in row,
            "--severity-only fits no rate": row["_factor"].startswith("rate"),
            "--severity-only cannot join": "_layers" in row,
            "no policies|no usable claim|no column of amounts": claims in ("totals", "none"),
            "--trend needs the rate or cost_mean": "_trend" in row
            and "cost_mean" not in row["_factor"],
        }
    return "|".join(words for words, applies in applying.items() if applies) or None


def cases(table):
    return [
        pytest.param(
            choices.cells(table, case),
            id=",".join(k if v == "yes" else v for k, v in case.items() if v != "no"),
            marks=pytest.mark.slow,
        )
        for case in choices.cover(table, refusal)
    ]


def sources(row):
    """Their probabilities: by depth on a random tree, by device on the network."""
    if "network" in row:
        return row.get("_source", dict.fromkeys(range(5), 0.2))
    return row.get("_source", {0: 1 / 7, 1: 2 / 7, 2: 4 / 7})


def attack(row, z=None):
    """The transform of an attack's loss, or its size's generating function at z."""
    first = z
    if z is None:
        z = lattice.cost(row["cost_mean"], row["cost_sd"], row["cost_family"])
        own = row.get("_first_cost", row["cost_mean"])
        first = lattice.cost(own, row["cost_sd"], row["cost_family"])
    if "network" in row:
        return (lattice.on_ring if "root" in row else lattice.on_network)(
            [first, z, z, z, z], row["p"], row["q"], sources(row)
        )
    return lattice.on_tree(z, row["p"], row["q"], row["_pgf"], row["radius"], sources(row))


def by_cause(row):
    """Each cause's weight, and the row as that cause's attacks meet it."""
    if "_causes" not in row:
        return [(1.0, row)]
    costs = {name: 2 * row[name] for name in row.keys() & {"cost_mean", "cost_sd", "_first_cost"}}
    cap = SUBLIMIT + row.get("deductible", 0) * (row["_causes"] == "net")
    return [(0.25, row | costs | {"p": 0, "q": 0, "_cap": cap}), (0.75, row)]


def payments(row):
    covered = np.minimum(AMOUNTS, row.get("_cap", np.inf))
    deductible, attachment, limit = (
        row.get("deductible", 0),
        row.get("attachment", 0),
        row.get("limit", np.inf),
    )
    if "deductible_type" in row:  # half of the node at the deductible lies above it: see `above`
        return lattice.layer(covered, attachment, limit) * (deductible < covered)
    return lattice.layer(covered, deductible + attachment, limit)


def above(row, pmf):
    """The distribution with the upper half of the node at a franchise moved just above it."""
    if "deductible_type" not in row or row["cost_sd"] == 0:
        return pmf
    at, pmf = int(row["deductible"] / STEP), pmf.copy()
    pmf[at], pmf[at + 1] = pmf[at] / 2, pmf[at + 1] + pmf[at] / 2
    return pmf


def layers(row):
    """The same cover cut into two layers, where that is the same cover, or else as one."""
    if "_layers" not in row:
        return [row]
    if row.keys() & {"aggregate_deductible", "aggregate_limit"}:
        return [row | {"layer": 1}]
    upper = {
        "attachment": row.get("attachment", 0) + 1600,
        "limit": row.get("limit", np.inf) - 1600,
    }
    return [row | {"layer": 1, "limit": 1600}, row | {"layer": 2} | upper]


def write(rows, name="book.csv", claims=None):
    """With ``claims``, each is joined to its firm's row."""
    table = []
    for row in rows:
        if "_causes" in row:
            row = row | {"limit_Fraud": SUBLIMIT, "sublimit_basis": row["_causes"]}
            pl.DataFrame(CAUSES).write_csv("causes.csv")
        rate = EURO if "currency" in row else 1
        table.append({k: str(v / rate if k in MONEY else v) for k, v in row.items() if k[0] != "_"})
        year = row.get("_year", 2023)
        if row["_dates"] != "exposure":  # a year and 183 of 366 days
            end = "end_date" if row["_dates"] == "dated" else "cancellation_date"
            table[-1] |= {"exposure": None, "start_date": f"{year}-02-10", "end_date": "2025-07-01"}
            table[-1] |= {end: f"{year + 1}-08-11"}
        elif "_year" in row:
            table[-1]["period"] = str(year)
        if "root" in row:
            links = [{"source": a, "target": b} for a, b in lattice.RING]
            links += [
                {"source": at, "source_weight": float(sources(row).get(at, 0))} for at in range(5)
            ]
            links[-5]["cost_mean"] = row["_first_cost"]
            pl.DataFrame(links).write_csv("network.csv")
        elif "network" in row:
            pl.DataFrame(
                {
                    "device": range(5),
                    "parent": lattice.PARENT,
                    "source_weight": [float(sources(row).get(at, 0)) for at in range(5)],
                    "cost_mean": [row.get("_first_cost"), *[None] * 4],
                }
            ).write_csv("network.csv")
        elif "_source" in row:
            pmf = " ".join(
                f"{depth}:{probability}" for depth, probability in row["_source"].items()
            )
            table[-1]["source_depth"] = pmf.removesuffix(":1")
    table, way = pl.DataFrame(table), rows[0]["_written"]
    if claims is not None:
        firms = table.drop("period" if "period" in claims else [], "rate", "exposure", strict=False)
        table = claims.cast({"policy_id": str}).join(firms, "policy_id", maintain_order="left")
        way = way if way == "at our share" else "plainly"
    Path(name).write_text(restated(table, way))
    flags = ["--status", "bound"] * ("quote" in way)
    if {"currency", "_first_cost"} <= row.keys():  # the network's cost is in the results' currency
        flags += ["--accept", "values"]
    return ["--exchange", f"EUR={EURO}", *flags, *["--causes", "causes.csv"] * ("_causes" in row)]


def restated(table, way):
    """The same policies as CSV, in another of the ways that schedules are written."""
    if way == "in thousands":
        amounts = (pl.col(x).cast(pl.Float64) / 1000 for x in MONEY if x in table.columns)
        return "Amounts in thousands\n" + table.with_columns(amounts).write_csv()
    if way == "at our share" and "share" in table.columns:
        terms = [name for name in TERMS if name in table.columns]
        table = table.with_columns(
            pl.col(terms).cast(pl.Float64) * pl.col("share").cast(pl.Float64)
        )
        table = table.rename({name: f"{name} (our share)" for name in terms})
    if way == "beside a quote":
        quote = table.head(1).with_columns(Status=pl.lit("Quoted"))
        table = pl.concat([quote, table.with_columns(Status=pl.lit("Bound"))])
    return table.write_csv()


def refused(row, result):
    if (words := refusal(row)) is None:
        assert result.code in (0, 3) and "finest grid" not in result.err, result.err
    else:
        assert result.code == 2 and re.search(words, result.err), result.err
    return words is not None
