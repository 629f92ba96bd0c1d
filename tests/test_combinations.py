"""Every two choices work together, and agree with a plain lattice, or are refused with a remedy."""

import html
import io
import re
from pathlib import Path

import choices
import lattice
import numpy as np
import openpyxl
import polars as pl
import pytest
import xarray as xr
from combinations import (
    DRAWS,
    EVENT,
    SEGMENTS,
    TRUTH,
    above,
    attack,
    by_cause,
    cases,
    layers,
    payments,
    refusal,
    refused,
    write,
)
from lattice import AMOUNTS, STEP
from numpy.testing import assert_allclose
from scipy import stats

from jaxperc.inference.saved.result import assemble_fit
from jaxperc.messages import short_money


def period(row, copies=1):
    """The transform of what so many equal firms pay. Given the events, they are independent."""

    def one(row):
        return lattice.moved(above(row, lattice.probabilities(attack(row))), payments(row))

    def claim(row, event=()):
        return sum(weight * one(own | dict(event)) for weight, own in by_cause(row))

    def paid(more):
        total = lattice.compound(own, row["rate"] * row["exposure"], row.get("frailty", 0), more)
        terms = row.get("aggregate_deductible", 0), row.get("aggregate_limit", np.inf)
        return np.fft.rfft(lattice.moved(total, lattice.layer(AMOUNTS, *terms))) ** copies

    own = claim(row)
    if (event := row.get("_event")) is None:
        return paid(1.0)
    costs = row.keys() & {"cost_mean", "cost_sd", "_first_cost"}
    struck = row | {name: row[name] * event.get("cost_factor", 1) for name in costs}
    hit = 1 + EVENT["hit_chance"] * (np.fft.rfft(claim(struck, event)) - 1)
    counts = stats.poisson.pmf(np.arange(11), EVENT["rate"] * row["exposure"])
    return sum(probability * paid(hit**count) for count, probability in enumerate(counts))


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
        "report": ["-o", "page.html", "--workbook", "prices.xlsx"],
        "harden": ["--budget", 1000],
        "limits": ["--policy", "B", "--deductible", row.get("deductible", 0)],
    }[command]
    flags += ["--by", row["_by"]] if "_by" in row else []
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
        pmf = lattice.probabilities(
            np.mean([period(change(row | draw), copies) for draw in draws], 0)
        )
        recovery = pmf @ lattice.layer(row.get("share", 1) * AMOUNTS, *row.get("_cover", ()))
        found = lattice.figures(pmf, row.get("share", 1), level, row["_principle"], loading)
        return found | {"recovery": recovery}

    def near(found, name, figures, tolerance=1e-4):
        if "_posterior" in row or "value_at_risk" in name:
            tolerance = max(tolerance, 1e-3)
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
        page = html.unescape(Path("page.html").read_text())
        summary = openpyxl.load_workbook("prices.xlsx")["Summary"].values
        figures = {name: values for name, *values in summary if name}

        def on_both(heading, label=None):
            """The workbook's figure, which the page must show rounded."""
            value = figures[label or heading][0]
            assert re.search(f"{heading}</dt><dd><b>[A-Z ]*{short_money(value)}<", page)
            return value

        if "written_premium" in row:
            near(figures["Loss ratio"][0] * on_both("Written premium"), "loss_mean", book, 6e-4)
        near(on_both("Expected loss"), "loss_mean", book, 6e-4)
        if "_cover" in row:
            ceded = figures["expected loss"][1]
            near(ceded, "recovery", book, 3e-3)
            assert f"recovers {short_money(ceded)} on average" in page
        if len(layers(row)) == 1:
            near(on_both("model's premium", "Model's premium") / 2, "premium", one, 6e-4)
        near(on_both(f"TVaR at {100 * level:g}%"), "tail_value_at_risk", book, 3e-3)
        return
    table = pl.read_csv(io.StringIO(result.out))
    if command == "limits":
        near(table["loss_mean"][0], "loss_mean", one)
        near(table["premium"][0], "premium", one)
        return
    if "written_premium" in row:
        near(table["loss_ratio"][-1] * 3000, "loss_mean", one)
        asked = table["gross_premium" if "fixed_expense" in row else "premium"]
        assert_allclose(table["adequacy"] * asked, 3000)
    assert np.isfinite(
        table.drop("policy_id", "layer", strict=False).cast(pl.Float64).fill_null(0).to_numpy()
    ).all()
    for name in one.keys() & table.columns:
        near(table[name][-1], name, one)
    near(table["loss_mean"][:-1].sum(), "loss_mean", one)
    near(shown(", sd ", result.err), "loss_sd", book, 6e-4)
    if "_cover" in row:
        near(shown("recovers ", result.err), "recovery", book, 3e-3)
    if "fixed_expense" in row:
        assert_allclose(table["gross_premium"], (table["premium"] + 100) / 0.8)
    if "_tail" in row:
        assert_allclose(table["tail_share"][-1], book["tail_value_at_risk"] / 2, 5e-3)
        near(shown("its TVaR ", result.err), "tail_value_at_risk", book, 3e-3)
        assert_allclose(table["sd_share"].sum(), book["loss_sd"], 6e-4)
    if "_gradients" in row and row["_principle"] != "cost_of_capital":  # a lattice's VaR is stepped
        for name in ("p", "rate"):
            high, low = (
                wanted(lambda at, name=name, step=step: at | {name: at[name] + step})["premium"]
                for step in (1e-3, -1e-3)
            )
            assert_allclose(table[f"d_{name}"][-1], (high - low) / 2e-3, 0, 2e-3 * one["premium"])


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
