"""Every two choices of a fit work together, and agree with a plain lattice, or are refused.

A ``row`` is one combination of the choices in `choices.FITTING`. For each, twenty firms' claims are
written to files and fitted by the command. Each firm's log-likelihood at the first draw is then
computed again on a lattice of amounts, which shares no code with the fit.
"""

import io
from collections import defaultdict
from pathlib import Path

import choices
import lattice
import numpy as np
import polars as pl
import pytest
from combinations import (
    AS_OF,
    EURO,
    NET,
    SEGMENTS,
    TRUTH,
    attack,
    by_cause,
    cases,
    layers,
    payments,
    refused,
    write,
)
from lattice import AMOUNTS, STEP
from numpy.testing import assert_allclose
from scipy import stats

from jaxperc.inference import load_fit
from jaxperc.inference.likelihood.delay import EDGES

# These keep every draw within the lattice.
PRIORS = {
    "p": "Uniform(0.1, 0.3)",
    "p_spread": "HalfNormal(0.1)",
    "p:control_spread": "HalfNormal(0.1)",
}
PRIORS |= {"cost_mean": "LogNormal(6.9, 0.1)", "cost_cv": "LogNormal(-0.3, 0.05)"}
PRIORS |= {"cost_mean_spread": "HalfNormal(0.1)", "cost_mean_trend": "Normal(0, 0.03)"}
PRIORS |= {"cost_mean:log(staff)": "Normal(0, 0.1)", "frailty_power": "Beta(60, 40)"}
PRIORS |= {"cost_cv_effect_spread": "HalfNormal(0.05)"}


def history(row):
    """Twenty firms and their claims, with a function for the log-likelihood of each firm's."""
    random = np.random.default_rng(0)
    kind = row["_claims"]
    fixed = row["cost_sd"] == 0
    true_pmf = lattice.probabilities(attack(row | TRUTH))
    counts = random.poisson(1.2 * (kind != "none"), 20)
    firm = np.repeat(np.arange(20), counts)
    loss = np.maximum(random.choice(AMOUNTS, len(firm), p=true_pmf / true_pmf.sum()), 200)
    share = row.get("share", 1)
    paid = payments(row)[(loss / STEP).astype(int)]
    claims = {"policy_id": firm, "loss": loss}
    devices = np.clip(np.round(loss / 1000), 1, np.inf if fixed else 2).astype(int)
    foot = 0
    bound = np.zeros(len(firm), bool)
    if kind == "devices":
        claims["devices"] = devices
    if kind == "open":
        claims["open"] = bound = np.arange(len(firm)) % 4 == 0
    if kind in NET:
        pays = paid > 0
        firm = firm[pays]
        paid = paid[pays]
        loss = loss[pays]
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
    owner = claims["policy_id"]
    lost = np.where(owner < 10, np.datetime64("2019-03-01"), np.datetime64("2023-03-01"))
    delay = 7 * owner * ("_delays" in row)
    if row.keys() & {"_development", "_delays"}:
        claims |= {"loss_date": lost} | ({"report_date": lost + delay} if "_delays" in row else {})
    if "_causes" in row:
        claims["cause"] = np.full(len(owner), "Worm")
    if "_development" in row and kind in NET:  # claims of 2019 are 54 months old, and the rest 6
        claims["open"] = owner % 3 == 0
        factor = np.where(claims["open"], np.where(owner < 10, 1.1, 1.25), 1)
        claims["incurred"] = claims.pop("paid" if kind == "paid" else "incurred") / factor
    for name in claims.keys() & {"loss", "paid", "incurred"}:
        claims[name] = claims[name] / (EURO if "currency" in row else 1)
    totals = np.bincount(firm, loss, 20)

    def of_causes(values, cost=1.0):
        """Each cause's weight and its attack's probabilities. A worm is the last."""
        found = []
        for (weight, cause), cv in zip(by_cause(values), values["_cvs"], strict=True):
            cause = cause | {"cost_mean": cause["cost_mean"] * cost}
            cause["cost_sd"] *= cost * cv
            found.append((weight, lattice.probabilities(attack(cause))))
        return found

    def above(pmf):
        return 1 - np.cumsum(pmf) + pmf / 2

    def passing(pmf):
        return above(pmf)[int(foot / STEP)] if foot else 1.0

    def by_dates(values, chosen):
        """Each cause's factor on the expected claims, and that on a claim's probability."""
        cover = traits(row, chosen)
        day = np.arange(cover["_days"])
        known, of_claim = np.ones(len(day)), 1.0
        if "delay_hazard" in values:  # by the day, where the fit integrates
            daily = np.repeat(values["delay_hazard"], np.diff(EDGES, append=4000).astype(int))
            reported = np.append(0, -np.expm1(-np.cumsum(daily)))
            known = known if "trigger" in row else reported[cover["_age"] - day]
            of_claim = np.diff(reported)[7 * chosen]
        years = (cover["_start"] + day).astype("M8[Y]").astype(int) + 1970
        factors = np.array([values["_years"][year] for year in years])
        by_cover = known @ factors / len(day)
        is_dated = ("report_date" if "trigger" in row else "loss_date") in claims
        return by_cover, of_claim * (factors[0, -1] if is_dated else by_cover[-1])

    def log_likelihood(values, chosen):
        """The log-likelihood of the ``chosen`` firm's claims, under its ``values``."""
        values = row | values
        is_firms = firm == chosen
        count = is_firms.sum()
        causes = of_causes(values)
        by_cover, of_claim = by_dates(values, chosen)
        attacks = values["rate"] * values["exposure"]
        weight, attack_pmf = causes[-1]
        if kind == "totals":
            attacks *= by_cover[0]
            probability = lattice.compound(attack_pmf, attacks)[int(totals[chosen] / STEP)]
            return np.log(probability / STEP) if totals[chosen] else -attacks
        expected = attacks * by_cover @ [w * passing(pmf) for w, pmf in causes]
        arrival = attacks * weight * passing(attack_pmf) * of_claim / expected
        cost = 1.0
        if "frailty_power" in values and count:
            shape, power = 1 / values["frailty"], values["frailty_power"]
            typical = shape + (power + 1) / 2
            cost = ((typical + count - 1) / typical * shape / (shape + expected)) ** power
            attack_pmf = of_causes(values, cost)[-1][1]

        cell = (loss[is_firms] / STEP).astype(int)
        width = 1 if fixed else STEP
        by_claim = np.where(bound[is_firms], above(attack_pmf)[cell], attack_pmf[cell] / width)
        if kind in NET:
            by_claim = np.where(bound[is_firms], by_claim, by_claim / share)
        if kind == "devices":
            sizes = np.fft.irfft(attack(values, np.fft.rfft(np.eye(256)[1])))
            mean, sd = cost * values["cost_mean"], cost * values["cost_sd"] * values["_cvs"][-1]
            z = lattice.cost(mean, sd, values["cost_family"])
            pairs = zip(devices[is_firms], cell, strict=True)
            by_claim = np.array([sizes[n] * np.fft.irfft(z**n)[x] / width for n, x in pairs])
        by_claim = by_claim / passing(attack_pmf)
        if "_severity_only" in row:
            return np.log(by_claim).sum()
        counts = stats.poisson(expected)
        if "frailty" in row:
            counts = stats.nbinom(1 / values["frailty"], 1 / (1 + values["frailty"] * expected))
        return counts.logpmf(count) + np.log(by_claim * arrival).sum()

    return claims, totals, log_likelihood


def traits(row, firm):
    """What tells a firm from the others."""
    cells = {"policy_id": firm, "staff": 5 + firm, "control": ("no", "yes")[firm // 2 % 2]}
    cells |= {"segment": [*SEGMENTS][firm % 2]} if "segment" in row else {}
    cells["_year"] = year = 2019 if firm < 10 else 2023
    days = {"exposure": 365, "dated": 549, "cancelled": 548}[row["_dates"]]
    start = np.datetime64(f"{year}-{'01-01' if days == 365 else '02-10'}").astype(float)
    age = int(AS_OF.astype(float) + 1 - start)
    earned = min(days, age) if "_as_of" in row and "_severity_only" not in row else days
    cells |= {"_age": age, "_days": earned, "_start": start.astype("M8[D]")}
    return cells | {"_earned": earned / days, "_middle": (start + earned / 2) / 365.2425}


def drawn(fit, row, firm, fitted_firms):
    """A firm's values under the first draw, as the manual describes the factors."""
    draws = {name: values[0] for name, values in fit.draws.items()}
    firm_traits = traits(row, firm)
    values = {"cost_mean": 1e3, "exposure": row["exposure"] * firm_traits["_earned"]}
    for name in draws.keys() & {*TRUTH, "cost_sd", "frailty"}:
        values[name] = draws[name][firm % 2] if draws[name].ndim else draws[name]
    values |= {"rate": 1.0} if "_severity_only" in row else {}
    values |= {name: draws[name] for name in draws.keys() & {"delay_hazard", "frailty_power"}}
    causes = 1 + ("_causes" in row)
    values["_cvs"] = np.exp(draws.get("cost_cv_effect", np.zeros(causes)))
    values["_years"] = defaultdict(lambda: np.ones(causes))
    if "year_effect" in draws:
        effects = draws["year_effect"][:, None] + draws.get("cause_year_effect", 0)
        years = fit.years["year"].unique(maintain_order=True)
        values["_years"] |= zip(years, np.exp(effects), strict=True)
    for name in draws:
        parameter, _, column = name.replace("_trend", ":trend").partition(":")
        if column == "control":
            odds = np.exp(draws[name][firm // 2 % 2]) * values[parameter] / (1 - values[parameter])
            values[parameter] = odds / (1 + odds)
        elif column in ("trend", "log(staff)"):
            firms = [traits(row, number) for number in range(20)]
            x = np.array(
                [
                    cells["_middle"] if column == "trend" else np.log(cells["staff"])
                    for cells in firms
                ]
            )
            multiplier = np.exp(draws[name] * (x[firm] - x[fitted_firms].mean()))
            values[parameter] = values[parameter] * multiplier
            if parameter == "cost_mean":
                values["cost_sd"] = values["cost_sd"] * multiplier
    return values


def backtest(row, run, flags, claims):
    """The firms of 2019 predict those of 2023."""
    flags = *flags, "--split", "2023-01-01", "--draws", 20, "--warmup", 40, "-o", "held.csv"
    flags += ("--accept=hindsight",)
    result = run("backtest", *flags)
    refusals = {
        "No such option": "_severity_only" in row,
        "no claim has a date before --split": row["_claims"] in NET[1:],
        "every policy has the same dates": "_trend" in row,
    }
    words = [text for text, applies in refusals.items() if applies]
    if words:
        assert result.code == 2 and words[0] in result.err, result.err
        return
    assert result.code in (0, 3) and "finest grid" not in result.err, result.err
    table = pl.read_csv("held.csv")
    assert table["policy_id"].to_list() == [*range(10, 20)]
    assert (table["loss_expected"] > 0).all() and (table["claims_expected"] > 0).all()
    if row["_claims"] != "totals":
        assert table["claims_actual"].sum() == (claims["policy_id"] >= 10).sum()


@pytest.mark.parametrize("row", cases(choices.FITTING))
def test_fitting(row, run):
    claims, totals, log_likelihood = history(row)
    given = {name: value for name, value in row.items() if name != "frailty"} | {"cost_mean": 1e3}
    if "cost_mean" in row["_factor"]:
        given = {k: x for k, x in given.items() if k != "cost_mean" and (k != "cost_sd" or not x)}
    policies = [given | traits(row, firm) for firm in range(20)]
    for firm, policy in enumerate(policies):
        policy |= {"total_loss": totals[firm]} if row["_claims"] == "totals" else {}
    rows = [layer for policy in policies for layer in layers(policy)]
    exchange = reading = write(rows)
    if row["_dates"] == "exposure":
        claims["period"] = np.array(
            [traits(row, firm)["_year"] for firm in claims["policy_id"]], int
        )
    stated = []
    is_titled = row["_written"] == "in thousands" and "staff" in row["_factor"]
    unscaled = ["--scale", "staff=1"] * is_titled
    for name in claims.keys() & {"loss", "paid", "incurred"}:
        if row["_amounts"] == "at 100%" and name != "loss":
            claims[name] = claims[name] / row.get("share", 1)
            stated = ["--basis", f"{name}=100%"]
        if row["_amounts"] == "in two columns" and row["_claims"] != "totals":
            claims["Indemnity"] = claims["Fees"] = claims.pop(name) / 2
            stated = ["--column", f"{name}=Indemnity+Fees"]
    pl.DataFrame(claims).write_csv("claims.csv")
    Path("priors.toml").write_text("\n".join(f'"{name}" = "{x}"' for name, x in PRIORS.items()))
    flags = ["book.csv"] if row["_claims"] == "totals" else ["book.csv", "claims.csv"]
    owners = np.arange(20)
    severity_only = "_severity_only" in row
    if severity_only:
        claim_table = pl.DataFrame(claims).select(
            "policy_id" if row["_claims"] == "totals" else pl.all()
        )
        flags = ["claims.csv", "--severity-only"]
        reading = write(rows, "claims.csv", claim_table)
        owners = claims["policy_id"][: len(claim_table) // (2 if "claim_id" in claims else 1)]
    else:
        flags += unscaled
    if "frailty" in row:
        flags.append("--frailty")
    if "_development" in row:
        flags += ["--development", "0:1.25 12:1.25 24:1.1"]
    flags += [
        "--method",
        row["_method"],
        "--priors",
        "priors.toml",
        "--pointwise",
        *reading,
        *stated,
    ]
    if row["_factor"]:
        flags += ["--factor", row["_factor"]]
    if "_trend" in row:
        flags.append("--trend")
    flags += ["--as-of", AS_OF if "_as_of" in row else "complete"]
    # The claims are drawn before any aggregate term.
    for name in row.keys() & {"aggregate_deductible", "aggregate_limit"}:
        flags += ["--basis", f"{name}=unapplied"]
    if row["_claims"] in NET and not row.keys() & {"deductible", "attachment", "limit", "share"}:
        flags += ["--set", "deductible=0"]
    result = run("fit", *flags, "--draws", 20, "--warmup", 40, "-o", "fit.nc")
    if refused(row, result):
        return
    assert "could not be run" not in result.err, result.err
    fit = load_fit("fit.nc")
    assert all(np.isfinite(values).all() for values in fit.draws.values())
    for firm in range(0, 20, 3):
        actual = fit.tree["log_likelihood"]["claims"].values[0, 0][owners == firm].sum()
        assert_allclose(actual, log_likelihood(drawn(fit, row, firm, owners), firm), 0, 2e-3)
    if "_backtest" in row:
        backtest(row, run, flags, claims)
    rate = ["--set", "rate=0.8"] if severity_only else []
    accepted = "--accept=unconverged", "--accept=extrapolation", *unscaled
    priced = run(
        "price", "book.csv", "--posterior=fit.nc", "--draws=4", *exchange, *rate, *accepted
    )
    assert priced.code == 0 and "finest grid" not in priced.err, priced.err
    assert pl.read_csv(io.StringIO(priced.out))["premium"].is_finite().all()
