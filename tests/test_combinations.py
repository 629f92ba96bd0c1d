"""Every two choices work together, and agree with a plain lattice, or are refused with a remedy."""

import io
import re
from pathlib import Path

import choices
import lattice
import numpy as np
import polars as pl
import pytest
import xarray as xr
from lattice import AMOUNTS, STEP
from numpy.testing import assert_allclose
from scipy import stats

from jaxperc.inference import load_fit
from jaxperc.inference.saved.storage import assemble_fit
from jaxperc.model.domain import TERMS

TRUTH = {"rate": 0.8, "p": 0.2, "q": 0.35, "cost_mean": 1000.0}
DRAWS = {"rate": [0.6, 0.8, 1.1], "p": [0.25, 0.2, 0.1], "q": [0.3, 0.35, 0.5]}
SEGMENTS = {"north": 0.5, "south": 1.25}
QUICK = 3
NET = ("paid", "ledger", "valuations")
MONEY = ("cost_mean", "cost_sd", "total_loss", "fixed_expense", *TERMS)
EVENT = {"event": "worm", "rate": 0.2, "hit_chance": 0.5}
EURO = 1.25
AS_OF = np.datetime64("2023-08-31")
# These keep every draw within the lattice.
PRIORS = {
    "p": "Uniform(0.1, 0.3)",
    "p_spread": "HalfNormal(0.1)",
    "p:control_spread": "HalfNormal(0.1)",
}
PRIORS |= {"cost_mean": "LogNormal(6.9, 0.1)", "cost_cv": "LogNormal(-0.3, 0.05)"}
PRIORS |= {"cost_mean_spread": "HalfNormal(0.1)", "cost_mean_trend": "Normal(0, 0.03)"}
PRIORS |= {"cost_mean:log(staff)": "Normal(0, 0.1)"}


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
    return "|".join(words for words, applies in applying.items() if applies) or None


def cases(table):
    return [
        pytest.param(
            choices.cells(table, case),
            id=",".join(k if v == "yes" else v for k, v in case.items() if v != "no"),
            marks=[pytest.mark.slow, *[pytest.mark.exhaustive] * (at >= QUICK)],
        )
        for at, case in enumerate(choices.cover(table, refusal))
    ]


def sources(row):
    """Their chances: by depth on a random tree, by device on the network."""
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


def payments(row):
    deductible, attachment, limit = (
        row.get("deductible", 0),
        row.get("attachment", 0),
        row.get("limit", np.inf),
    )
    if "deductible_type" in row:  # half of the node at the deductible lies above it: see `above`
        return lattice.layer(AMOUNTS, attachment, limit) * (deductible < AMOUNTS)
    return lattice.layer(AMOUNTS, deductible + attachment, limit)


def above(row, law):
    """The law with the upper half of the node at a franchise moved just above it."""
    if "deductible_type" not in row or row["cost_sd"] == 0:
        return law
    at, law = int(row["deductible"] / STEP), law.copy()
    law[at], law[at + 1] = law[at] / 2, law[at + 1] + law[at] / 2
    return law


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


def period(row, copies=1):
    """The transform of what so many equal firms pay. Given the events, they are independent."""

    def claim(row):
        return lattice.moved(above(row, lattice.chances(attack(row))), payments(row))

    def paid(more):
        total = lattice.compound(own, row["rate"] * row["exposure"], row.get("frailty", 0), more)
        terms = row.get("aggregate_deductible", 0), row.get("aggregate_limit", np.inf)
        return np.fft.rfft(lattice.moved(total, lattice.layer(AMOUNTS, *terms))) ** copies

    own = claim(row)
    if (event := row.get("_event")) is None:
        return paid(1.0)
    costs = row.keys() & {"cost_mean", "cost_sd", "_first_cost"}
    struck = row | event | {name: row[name] * event.get("cost_factor", 1) for name in costs}
    hit = 1 + EVENT["hit_chance"] * (np.fft.rfft(claim(struck)) - 1)
    counts = stats.poisson.pmf(np.arange(11), EVENT["rate"] * row["exposure"])
    return sum(chance * paid(hit**count) for count, chance in enumerate(counts))


def write(rows, name="book.csv"):
    table = []
    for row in rows:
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
            law = " ".join(f"{depth}:{chance}" for depth, chance in row["_source"].items())
            table[-1]["source_depth"] = law.removesuffix(":1")
    Path(name).write_text(restated(pl.DataFrame(table), rows[0]["_written"]))
    return ["--exchange", f"EUR={EURO}", *["--status", "bound"] * ("quote" in rows[0]["_written"])]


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


def posterior(row):
    """Save a fit of three draws, and return the values of each for this row."""
    variables = {name: (("chain", "draw"), [values]) for name, values in DRAWS.items()}
    factor, coords = SEGMENTS.get(row.get("segment"), 1), {}
    if "segment" in row:
        rates = np.multiply.outer([DRAWS["rate"]], [*SEGMENTS.values()])
        variables["rate"], coords = (("chain", "draw", "segment"), rates), {"segment": [*SEGMENTS]}
    records = {"held": {"cost_mean": 1000.0, "cost_family": "gamma"}, "verdicts": [], "priors": {}}
    assemble_fit({"posterior": xr.Dataset(variables, coords)}, records).save("fit.nc")
    return [
        TRUTH | {"rate": factor * rate, "p": p, "q": q}
        for rate, p, q in zip(*DRAWS.values(), strict=True)
    ]


def refused(row, result):
    if (words := refusal(row)) is None:
        assert result.code in (0, 3) and "finest grid" not in result.err, result.err
    else:
        assert result.code == 2 and re.search(words, result.err), result.err
    return words is not None


@pytest.mark.parametrize("row", cases(choices.PRICING))
def test_pricing(row, run):
    command, level = row["_command"], row.get("_tail", 0.995)
    loading = 1e-4 if row["_principle"] == "variance" else 0.2
    flags = ["--principle", row["_principle"], "--loading", loading]
    flags += ["--tail", level] * ("_tail" in row) + ["--posterior", "fit.nc"] * (
        "_posterior" in row
    )
    flags += ["--gradients"] * ("_gradients" in row)
    if "_event" in row:
        pl.DataFrame([EVENT | row["_event"]]).write_csv("events.csv")
        flags += ["--events", "events.csv"]
    flags += ["--stop-loss", "{}:{}".format(*row["_cover"])] if "_cover" in row else []
    flags += {
        "price": ["--precision", row.get("_precision")],
        "report": ["-o", "page.html"],
        "harden": ["--budget", 1000],
    }[command]
    draws = posterior(row) if "_posterior" in row else [TRUTH]
    own = row if "_posterior" in row else row | TRUTH
    # A second, independent policy gives the book a tail of its own.
    flags += write([own] if command == "harden" else [*layers(own), own | {"policy_id": "B"}])
    result = run(command, "book.csv", *flags)
    stepped = row["cost_sd"] == 0 and row["_principle"] == "cost_of_capital"
    if (stepped and "harden it without its terms" in result.err) or refused(row, result):
        return
    if command == "harden":
        draws = [{name: np.mean([draw[name] for draw in draws]) for name in TRUTH}]

    def wanted(change=lambda values: values, copies=1):
        law = lattice.chances(np.mean([period(change(row | draw), copies) for draw in draws], 0))
        recovery = law @ lattice.layer(row.get("share", 1) * AMOUNTS, *row.get("_cover", ()))
        found = lattice.figures(law, row.get("share", 1), level, row["_principle"], loading)
        return found | {"recovery": recovery}

    def near(found, name, figures, tolerance=1e-4):
        stepped = "value_at_risk" in name or row["_principle"] == "cost_of_capital"
        assert_allclose(found, figures[name], tolerance, STEP * stepped, err_msg=name)

    def shown(pattern, text):
        return float(re.search(pattern + r"([\d,.]*\d)", text)[1].replace(",", ""))

    one, book = wanted(), wanted(copies=2)
    if command == "harden":
        before = shown("Premium before: ", result.err)
        near(before, "premium", one, 6e-4)
        assert shown("1,000: ", result.err) <= shown("evenly: ", result.err) < before * 1.0001
        return
    if command == "report":
        page = Path("page.html").read_text()
        near(shown("Expected loss</dt><dd><b>", page), "loss_mean", book, 6e-4)
        if "_cover" in row:
            near(shown("recovery</dt><dd><b>", page), "recovery", book, 2e-3)
        if len(layers(row)) == 1:
            near(shown("Premium</dt><dd><b>", page) / 2, "premium", one, 6e-4)
        near(shown("TVaR at [^<]*</dt><dd><b>", page), "tail_value_at_risk", book, 1e-3)
        return
    table = pl.read_csv(io.StringIO(result.out))
    assert np.isfinite(
        table.drop("policy_id", "layer", strict=False).cast(pl.Float64).fill_null(0).to_numpy()
    ).all()
    for name in one.keys() & table.columns:
        near(table[name][-1], name, one)
    near(table["loss_mean"][:-1].sum(), "loss_mean", one)
    near(shown(", sd ", result.err), "loss_sd", book, 6e-4)
    if "_cover" in row:
        near(shown("recovers ", result.err), "recovery", book, 2e-3)
    if "fixed_expense" in row:
        assert_allclose(table["gross_premium"], (table["premium"] + 100) / 0.8)
    if "_tail" in row:
        assert_allclose(table["tail_share"][-1], book["tail_value_at_risk"] / 2, 5e-3)
        near(shown("its TVaR ", result.err), "tail_value_at_risk", book, 1e-3)
        assert_allclose(table["sd_share"].sum(), book["loss_sd"], 1e-4)
    if "_gradients" in row and row["_principle"] != "cost_of_capital":  # a lattice's VaR is stepped
        for name in ("p", "rate"):
            high, low = (
                wanted(lambda at, name=name, step=step: at | {name: at[name] + step})["premium"]
                for step in (1e-3, -1e-3)
            )
            assert_allclose(table[f"d_{name}"][-1], (high - low) / 2e-3, 0, 2e-3 * one["premium"])


def history(row):
    """Twenty firms and their claims, with a function for the log-likelihood of each firm's."""
    random, kind, fixed = np.random.default_rng(0), row["_claims"], row["cost_sd"] == 0
    law = lattice.chances(attack(row | TRUTH))
    counts = random.poisson(1.2 * (kind != "none"), 20)
    firm = np.repeat(np.arange(20), counts)
    loss = np.maximum(random.choice(AMOUNTS, len(firm), p=law / law.sum()), 200)
    share, paid = row.get("share", 1), payments(row)[(loss / STEP).astype(int)]
    claims = {"policy_id": firm, "loss": loss}
    devices = np.clip(np.round(loss / 1000), 1, np.inf if fixed else 2).astype(int)
    foot, bound = 0, np.zeros(len(firm), bool)
    if kind == "devices":
        claims["devices"] = devices
    if kind == "open":
        claims["open"] = bound = np.arange(len(firm)) % 4 == 0
    if kind in NET:
        firm, paid, loss = firm[paid > 0], paid[paid > 0], loss[paid > 0]
        foot = AMOUNTS[payments(row) == 0].max()
        bound = paid == row.get("limit")
        loss = np.where(bound, AMOUNTS[payments(row).argmax()], loss)
        claims = {"policy_id": firm, "paid": share * paid}
    if kind in NET[1:]:
        date, parts = (
            ("transaction_date", [-0.25, 1.25])
            if kind == "ledger"
            else ("valuation_date", [1, 0.3])
        )
        claims = {
            "policy_id": np.tile(firm, 2),
            "claim_id": np.tile(np.arange(len(firm)), 2),
            date: np.repeat(["2024-06-30", "2023-06-30"], len(firm)),
            "incurred": np.outer(parts, share * paid).ravel(),
        }
    for name in claims.keys() & {"loss", "paid", "incurred"}:
        claims[name] = claims[name] / (EURO if "currency" in row else 1)
    totals = np.bincount(firm, loss, 20)

    def log_likelihood(at, chosen):
        at, own = row | at, firm == chosen
        law, cell = lattice.chances(attack(at)), (loss[own] / STEP).astype(int)
        expected, width = at["rate"] * at["exposure"], 1 if fixed else STEP
        if kind == "totals":
            found = lattice.compound(law, expected)[int(totals[chosen] / STEP)]
            return np.log(found / STEP) if totals[chosen] else -expected
        survival = 1 - np.cumsum(law) + law / 2
        each = np.where(bound[own], survival[cell], law[cell] / width)
        if kind in NET:
            each = np.where(bound[own], each, each / share)
        if kind == "devices":
            sizes = np.fft.irfft(attack(at, np.fft.rfft(np.eye(256)[1])))
            z = lattice.cost(at["cost_mean"], at["cost_sd"], at["cost_family"])
            pairs = zip(devices[own], cell, strict=True)
            each = np.array([sizes[n] * np.fft.irfft(z**n)[x] / width for n, x in pairs])
        seen = survival[int(foot / STEP)] if foot else 1.0
        count = stats.poisson(expected * seen)
        if "frailty" in row:
            count = stats.nbinom(1 / at["frailty"], 1 / (1 + at["frailty"] * expected * seen))
        return count.logpmf(own.sum()) + np.log(each / seen).sum()

    return claims, totals, log_likelihood


def traits(row, at):
    """What tells a firm from the others."""
    cells = {"policy_id": at, "staff": 5 + at, "control": ("no", "yes")[at // 2 % 2]}
    cells |= {"segment": [*SEGMENTS][at % 2]} if "segment" in row else {}
    cells["_year"] = year = 2019 if at < 10 else 2023
    days = {"exposure": 365, "dated": 549, "cancelled": 548}[row["_dates"]]
    start = np.datetime64(f"{year}-{'01-01' if days == 365 else '02-10'}").astype(float)
    earned = min(days, AS_OF.astype(float) + 1 - start) if "_as_of" in row else days
    return cells | {"_earned": earned / days, "_middle": (start + earned / 2) / 365.2425}


def drawn(fit, row, at):
    """A firm's values under the first draw, as the manual describes the factors."""
    draws, own = {name: values[0] for name, values in fit.draws.items()}, traits(row, at)
    values = {"cost_mean": 1e3, "exposure": row["exposure"] * own["_earned"]}
    for name in draws.keys() & {*TRUTH, "cost_sd", "frailty"}:
        values[name] = draws[name][at % 2] if draws[name].ndim else draws[name]
    for name in draws:
        parameter, _, column = name.replace("_trend", ":trend").partition(":")
        if column == "control":
            odds = np.exp(draws[name][at // 2 % 2]) * values[parameter] / (1 - values[parameter])
            values[parameter] = odds / (1 + odds)
        elif column in ("trend", "log(staff)"):
            firms = [traits(row, other) for other in range(20)]
            x = np.array(
                [one["_middle"] if column == "trend" else np.log(one["staff"]) for one in firms]
            )
            for moved in (parameter, *["cost_sd"] * (parameter == "cost_mean")):
                values[moved] = values[moved] * np.exp(draws[name] * (x[at] - x.mean()))
    return values


@pytest.mark.parametrize("row", cases(choices.FITTING))
def test_fitting(row, run):
    claims, totals, log_likelihood = history(row)
    held = {name: value for name, value in row.items() if name != "frailty"} | {"cost_mean": 1e3}
    if "cost_mean" in row["_factor"]:
        held = {k: x for k, x in held.items() if k != "cost_mean" and (k != "cost_sd" or not x)}
    policies = [held | traits(row, at) for at in range(20)]
    for at, policy in enumerate(policies):
        policy |= {"total_loss": totals[at]} if row["_claims"] == "totals" else {}
    exchange = write([layer for policy in policies for layer in layers(policy)])
    if row["_dates"] == "exposure":
        claims["period"] = np.array([traits(row, at)["_year"] for at in claims["policy_id"]], int)
    stated = []
    for name in claims.keys() & {"loss", "paid", "incurred"}:
        if row["_amounts"] == "at 100%" and name != "loss":
            claims[name] = claims[name] / row.get("share", 1)
            stated = ["--basis", f"{name}=100%"]
        if row["_amounts"] == "in two columns" and row["_claims"] != "totals":
            claims["Indemnity"] = claims["Fees"] = claims.pop(name) / 2
            stated = ["--column", f"{name}=Indemnity+Fees"]
    pl.DataFrame(claims).write_csv("claims.csv")
    Path("priors.toml").write_text("\n".join(f'"{name}" = "{x}"' for name, x in PRIORS.items()))
    flags = ["claims.csv"] * (row["_claims"] != "totals") + ["--frailty"] * ("frailty" in row)
    flags += [
        "--method",
        row["_method"],
        "--priors",
        "priors.toml",
        "--pointwise",
        *exchange,
        *stated,
    ]
    flags += ["--factor", row["_factor"]] * bool(row["_factor"]) + ["--trend"] * ("_trend" in row)
    flags += ["--as-of", AS_OF] * ("_as_of" in row)
    result = run("fit", "book.csv", *flags, "--draws", 20, "--warmup", 40, "-o", "fit.nc")
    if refused(row, result):
        return
    assert "could not be run" not in result.err, result.err
    fit = load_fit("fit.nc")
    assert all(np.isfinite(values).all() for values in fit.draws.values())
    for at in range(0, 20, 3):
        found = fit.tree["log_likelihood"]["claims"].values[0, 0, at]
        assert_allclose(found, log_likelihood(drawn(fit, row, at), at), 0, 2e-3)
    priced = run("price", "book.csv", "--posterior", "fit.nc", "--draws", 4, *exchange)
    assert priced.code == 0 and "finest grid" not in priced.err, priced.err
    assert pl.read_csv(io.StringIO(priced.out))["premium"].is_finite().all()


def test_every_two_options_meet():
    for table in (choices.PRICING, choices.FITTING):
        met = set().union(*map(choices.pairs, choices.cover(table, refusal)))
        options = [(name, option) for name in table for option in table[name]]
        apart = {
            (one, other)
            for at, one in enumerate(options)
            for other in options[at:]
            if one[0] != other[0] and (one, other) not in met
        }
        assert all(
            one[0] == "command" and not choices.counts({"command": one[1]}, other[0])
            for one, other in apart
        )
