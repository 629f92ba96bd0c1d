"""A back-test against closed forms, and its promise that nothing later reaches the fit."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from histories import LONE, STEADY, history
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxperc
from jaxperc.backtesting import measures, predict
from jaxperc.backtesting.split import find_split, held_out, training
from jaxperc.inference.data.reading import read_history

pytestmark = pytest.mark.filterwarnings("ignore:The fit failed")
SPLIT = "2025-07-01"
YEAR = {"policy_id": ["A", "B"], "start_date": "2025-01-01", "end_date": "2025-12-31"}
VALUATIONS = """policy_id,claim_id,loss_date,report_date,valuation_date,incurred
A,grew,2025-02-01,2025-02-10,2025-03-31,100
A,grew,2025-02-01,2025-02-10,2025-06-30,150
A,grew,2025-02-01,2025-02-10,2025-12-31,900
A,late,2025-06-20,2025-07-01,2025-12-31,200
B,unvalued,2025-06-01,2025-06-30,2025-12-31,300
B,after,2025-07-01,2025-07-02,2025-12-31,400
"""
LEDGER = """policy_id,claim_id,loss_date,report_date,transaction_date,paid,reserve
A,grew,2025-02-01,2025-02-10,2025-03-31,100,50
A,grew,,,2025-07-01,800,-50
A,late,2025-06-20,2025-07-01,2025-08-31,200,0
B,unvalued,2025-06-01,2025-06-30,2025-07-31,300,0
B,after,2025-07-01,2025-07-02,2025-12-31,400,0
"""


def sides(policies, claims, split=SPLIT, as_of="2025-12-31", **reading):
    flags = ("claims_sheet", "claim_rows", "open_claims", "factors", "development", "causes")
    reading |= {"set": LONE | reading.get("set", {})}
    read = read_history(
        policies, claims, **dict.fromkeys(flags), trend=False, as_of=as_of, reading=reading
    )
    where = find_split(read, split)
    return [read.observations(*side(read, where))[-1] for side in (training, held_out)]


CLOSED_SINCE = LEDGER.replace("\n", ",closed\n").replace("closed", "status", 1)


@pytest.mark.parametrize(
    "text", [VALUATIONS, LEDGER, CLOSED_SINCE], ids=["valued", "ledger", "closed"]
)
def test_the_fit_has_each_claim_as_it_stood_before_the_split(text, tmp_path):
    (path := tmp_path / "claims.csv").write_text(text)
    known, unseen = sides(pl.DataFrame(YEAR), path)
    assert known.claims.loss.tolist() == [150, 0] and known.claims.censored.tolist() == [0, 1]
    assert unseen.claims.loss.tolist() == [400]
    assert_allclose([known.exposure, unseen.exposure], [[181 / 365] * 2, [184 / 365] * 2])

    path.write_text(re.sub(r"\b([2-489])00\b", r"\g<1>77", text))
    assert sides(pl.DataFrame(YEAR), path)[0].digest() == known.digest()
    path.write_text(text.replace("150", "160").replace(",100,", ",110,"))
    assert sides(pl.DataFrame(YEAR), path)[0].digest() != known.digest()


def test_under_claims_made_cover_the_report_decides_the_side(tmp_path):
    (path := tmp_path / "claims.csv").write_text(VALUATIONS)
    unseen = sides(pl.DataFrame(YEAR), path, set={"trigger": "claims_made"})[1]
    assert unseen.claims.loss.tolist() == [200, 400]


@pytest.mark.parametrize("periods", [[2023, 2024, 2025], [8, 9, 10], ["a", "b", "c"]])
def test_a_split_at_a_period(periods):
    rows = {"policy_id": ["A"] * 3, "period": periods}
    known, unseen = sides(rows, rows | {"loss": [1, 2, 3]}, periods[1], None)
    assert known.claims.loss.tolist() == [1] and unseen.claims.loss.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--split 2025-01-01", "no cover before it"),
        ("--split 2026-01-01", "no cover from it"),
        ("--split 2025-12-01 --as-of 2025-11-30", "no cover from it"),
        ("--split soon", "give a date such as"),
        ("--split 2025-03-01", "no claim has a date before --split"),
        ("--split 2025-07-01 --ignore loss_date", "row 2.*spans --split"),
        ("--split 2025-07-01 --severity-only", "No such option"),
        ("--split 2025-07-01 -o page.pdf", "end it in"),
        ("", "--split"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(run, flags, message):
    pl.DataFrame(YEAR | LONE).write_csv("policies.csv")
    Path("claims.csv").write_text(VALUATIONS.replace("A,grew,", "A,first,", 1))
    result = run("backtest", "policies.csv", "claims.csv", "-o", "page.html", *flags.split())
    assert result.code == 2 and re.search(message, result.err), result.err
    assert not list(Path().glob("page*"))


@pytest.mark.parametrize("seed", range(5))
def test_the_gini_is_a_mean_over_pairs(seed):
    random = np.random.default_rng(seed)
    yearly, years = random.integers(1, 6, 30), random.uniform(0.1, 1, 30)
    actual = random.exponential(1, 30) * (random.random(30) < 0.4)
    signs = np.sign(yearly[:, None] - yearly[None])
    wanted = actual @ signs @ years / actual.sum() / years.sum()
    assert_allclose(measures.gini(yearly * years, actual, years), wanted)


def compound_cdf(amount, means):
    """Of a Poisson sum of exponential costs, mixed over some mean counts."""
    counts = np.arange(1, 600)
    probabilities = stats.poisson.pmf(counts[None], means[:, None]).mean(0)
    return np.exp(-means).mean() + probabilities @ stats.gamma.cdf(amount, counts, scale=1000)


@pytest.mark.slow
def test_the_predictions_are_those_of_closed_forms_and_ignore_the_held_out_claims(tmp_path):
    policies, claims = history(np.random.default_rng(0))
    options = {"split": SPLIT, "as_of": "2025-12-31", "set": STEADY, "method": "map"}
    result = jaxperc.backtest(policies, claims, **options, output=tmp_path / "page.html")
    draws, summary = result.fit.draws, result.summary

    # A loss on a day of the last 184 is in the loss run if its delay is short enough.
    hazard = np.repeat(
        draws["delay_hazard"][:, :9], np.diff([0, 1, 3, 7, 15, 30, 60, 120, 180, 184]), 1
    )
    days_reported = -np.expm1(-hazard.cumsum(1)).sum(1)
    means = policies.height * draws["rate"] * days_reported / 731 * 2 * np.exp(-0.5)
    later = claims.filter(pl.col("loss_date") >= pl.lit(SPLIT).str.to_date())
    assert summary.claims_actual == later.height
    assert_allclose(summary.loss_actual, later["paid"].sum())
    assert_allclose(summary.claims_expected, means.mean(), 5e-3)
    assert_allclose(summary.loss_expected, 1000 * means.mean(), 2e-3)
    assert_allclose(summary.loss_percentile, compound_cdf(summary.loss_actual, means), 0, 2e-3)
    counts = result.table["claims_actual"].to_numpy()
    of_counts = stats.poisson.logpmf(counts[:, None], means[None] / policies.height)
    score = special.logsumexp(of_counts, 1, 1 / len(means)).sum()
    score += stats.expon.logpdf(later["paid"], scale=1000).sum()
    assert_allclose(summary.log_score, score / policies.height, 1e-3)
    assert summary.flat_log_score == summary.log_score and abs(summary.gini) < 1e-9
    assert result.verdicts[0].text in (tmp_path / "page.html").read_text()

    is_later = pl.col("report_date") >= pl.lit(SPLIT).str.to_date()
    worse = claims.with_columns(paid=pl.col("paid") * (1 + 2 * is_later))
    changed = jaxperc.backtest(policies, pl.concat([worse, worse.filter(is_later)]), **options)
    assert changed.fit.draws["rate"].tolist() == draws["rate"].tolist()
    for name in ("claims_expected", "loss_expected"):
        assert_allclose(changed.table[name], result.table[name], 1e-4)
    assert "predicted too little" in changed.verdicts[0].text and not changed.verdicts[0].passed


@pytest.mark.slow
def test_a_firms_own_record_a_factor_and_a_new_level_enter_the_score():
    random, firms = np.random.default_rng(1), np.arange(80)
    rates = random.gamma(2, 0.5, 80) * np.where(firms % 2, 3.0, 0.5)
    rows = pl.DataFrame({"policy_id": np.repeat(firms, 2), "period": np.tile([2024, 2025], 80)})
    rows = rows.with_columns(kind=pl.Series(["low", "high"]).gather(rows["policy_id"] % 2))
    rows[-1, "kind"] = "new"
    counts = random.poisson(np.repeat(rates, 2))
    claims = rows.drop("kind")[np.repeat(np.arange(160), counts)]
    claims = claims.with_columns(loss=random.exponential(1000, claims.height))
    options = {"set": STEADY, "frailty": True, "factors": "rate=kind", "method": "map"}
    result = jaxperc.backtest(rows, claims, split=2025, **options)

    carried = predict.Carried(result.fit, predict.SCORED_DRAWS)
    effects = carried.effects.levels(result.fit.factors[0], ["high", "low", "new"])
    rate = carried.draws["rate"][None] * np.exp(effects)
    before, after = rate[1 - firms % 2], rate[np.append(1 - firms[:-1] % 2, 2)]
    shape = 1 / carried.draws["frailty"][None]
    odds = (shape + before) / after
    logs = stats.nbinom.logpmf(counts[1::2, None], shape + counts[::2, None], odds / (1 + odds))
    amounts = stats.expon.logpdf(claims.filter(period=2025)["loss"], scale=1000).sum()
    wanted = special.logsumexp(logs, 1, 1 / logs.shape[1]).sum() + amounts
    assert_allclose(result.summary.log_score, wanted / 80, 1e-4)
    expected = ((shape + counts[::2, None]) / odds).mean(1)
    assert_allclose(result.table["claims_expected"], expected, 2e-3)
    assert result.summary.log_score > result.summary.flat_log_score and result.summary.gini > 0.3
    assert result.by["kind"]["policies"].to_list() == [39, 40, 1]
    assert result.lift["claims_actual"].sum() == counts[1::2].sum()


@pytest.mark.slow
@pytest.mark.parametrize("growth", [1.0, 1.6])
def test_over_many_histories_the_percentile_is_uniform_unless_the_rate_has_jumped(growth):
    from histories import percentiles

    uniform = stats.kstest(percentiles(30, growth), "uniform").pvalue > 0.01
    assert uniform == (growth == 1)
