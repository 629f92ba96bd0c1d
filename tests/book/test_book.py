"""Pricing a table: rows of every kind, the book's total, and a posterior carried through."""

import logging
import sys

import jax
import numpy as np
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from oracles import EXAMPLE, example, gamma_mixture
from scipy import optimize, stats

import jaxperc
from jaxperc import InputError, JaxpercWarning, loss_moments, premium, price
from jaxperc.inference import load_fit
from jaxperc.inference.saved.result import assemble_fit
from jaxperc.model.domain import FITTED
from jaxperc.pricing.ground_up import moment_kernel

TREE = {
    name: EXAMPLE[name] for name in ("offspring_mean", "offspring_var", "radius", "source_depth")
}


@pytest.fixture(scope="module")
def posterior():
    random = np.random.default_rng(0)
    draws = {
        name: (("chain", "draw"), EXAMPLE[name] * random.lognormal(0, 0.15, (1, 16)))
        for name in ("rate", "p", "q", "cost_mean")
    }
    return assemble_fit(
        {"posterior": xr.Dataset(draws)},
        {"held": {"cost_sd": 500.0, "cost_family": "gamma"}, "verdicts": []},
    )


def test_rows_of_every_kind_keep_their_order(tmp_path):
    (tmp_path / "net.csv").write_text("device,parent,p\na,,\nb,a,0.9\n")
    kinds = [
        {},
        {"radius": 300},
        {"source_depth": None},
        {"source_depth": "0:0.1 3:0.9"},
        {"radius": np.inf, "p": 0.1},
        {"share": 0.5, "exposure": 2},
    ]
    rows = [EXAMPLE | kind for kind in kinds * 2]
    rows += [
        EXAMPLE | dict.fromkeys(TREE) | {"network": "net.csv"},
        EXAMPLE | {"offspring_mean": None, "offspring_var": None, "offspring": "1:0.5 4:0.5"},
    ]
    pl.DataFrame(
        [{k: v if v is None else str(v) for k, v in row.items()} for row in rows]
    ).write_csv(tmp_path / "book.csv")
    rows[-2]["network"] = jaxperc.read_network(tmp_path / "net.csv")
    found = price(tmp_path / "book.csv", gradients=True)
    assert found.table["policy_id"].to_list() == [str(n) for n in range(1, 15)]
    assert_allclose(found.table["premium"], [premium(jaxperc.Risk(**row)) for row in rows], 1e-12)
    assert_allclose(found.table["d_p"][0], jaxperc.premium_gradient(example()).p, 1e-12)
    assert found.table["d_offspring_mean"].is_null().arg_true().to_list() == [12]
    assert_allclose(found.total.loss_sd**2, (found.table["loss_sd"] ** 2).sum())


def test_a_long_book_streams_without_recompiling(tmp_path, monkeypatch):
    traces = []
    monkeypatch.setattr(
        "jaxperc.pricing.ground_up.moment_kernel", lambda *x: traces.append(1) or moment_kernel(*x)
    )
    monkeypatch.setattr("jaxperc.files.tables.table.CHUNK", 700)
    monkeypatch.setattr("jaxperc.files.tables.keys._HASHES_AT_ONCE", 700)
    book = pl.DataFrame(
        {"policy_id": np.arange(2500), **EXAMPLE, "rate": np.linspace(0.1, 2, 2500)}
    )
    book.write_parquet(tmp_path / "book.parquet")
    price(tmp_path / "book.parquet", output=tmp_path / "out.parquet")
    assert_allclose(
        pl.read_parquet(tmp_path / "out.parquet")["premium"],
        premium(example(rate=book["rate"].to_numpy())),
        1e-13,
    )
    price(book.head(33))
    assert len(traces) == 1
    with pytest.raises(InputError, match="repeated in row 2501"):
        price(pl.concat([book, book.head(1)]), output=tmp_path / "other.parquet")
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.filterwarnings("ignore:The fit failed")
@pytest.mark.parametrize("draws", [6, pytest.param(None, marks=pytest.mark.slow)])
def test_a_long_book_with_terms_streams_and_is_the_same_book(draws, saved_fit, monkeypatch):
    book = {
        "deductible": np.geomspace(100, 5e3, 90),
        "segment": np.repeat(["retail", "health"], 45),
    }
    options = {"set": {"network_size": 30, "limit": 5e4}, "posterior": saved_fit, "draws": draws}
    options["accept"] = "unconverged"
    whole = price(book, **options)
    for module in ("price", "streamed"):
        monkeypatch.setattr(sys.modules[f"jaxperc.book.{module}"], "CHUNK_WITH_TERMS", 45)
    monkeypatch.setattr("jaxperc.book.source.Source.job", None)  # which reads a book whole
    chunked = price(book, **options)
    assert chunked.table.columns == whole.table.columns
    tolerance = 1e-4 if draws else 3e-3
    numbers = [x.table.drop("policy_id").to_numpy() for x in (chunked, whole)]
    assert_allclose(*numbers, tolerance)
    for name in ("premium", "loss_mean", "loss_sd", "parameter_sd", "premium_low", "premium_high"):
        assert getattr(chunked.total, name) == pytest.approx(getattr(whole.total, name), tolerance)


def test_infinite_rows_are_named_and_float32_is_close():
    with pytest.warns(JaxpercWarning, match=r"'b' \(row 2\)"):
        found = price({"policy_id": ["a", "b"], "p": [0.1, 0.3]}, set=EXAMPLE | {"radius": "inf"})
    assert found.table["premium"][1] == found.total.premium == np.inf
    assert_allclose(
        price({"p": [0.2]}, set=EXAMPLE, precision="float32").total.premium,
        premium(example()),
        1e-6,
    )


def test_a_book_with_terms_is_priced_in_float64_and_the_user_is_told(run):
    pl.DataFrame([EXAMPLE | {"deductible": 600.0}]).write_csv("book.csv")
    default = run("price", "book.csv", "-o", "default.csv")
    single = run("price", "book.csv", "-o", "single.csv", "--precision", "float32")
    assert default.code == single.code == 0
    assert "float32" not in default.err
    message = " ".join(single.err.split())
    assert "--precision float32 is not used, because the book has policy terms" in message
    assert "priced in float64" in message
    assert pl.read_csv("single.csv").equals(pl.read_csv("default.csv"))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"causes": {"cause": ["Fraud"]}}, "causes of loss"),
        ({"tail": 0.99}, "a tail or a treaty"),
        ({"stop_loss": "1k:5k"}, "a tail or a treaty"),
        ({"principle": "wang"}, "the principle wang"),
        ({"events": {"event": ["worm"], "rate": [0.1], "hit_chance": [0.5]}}, "events, layers"),
    ],
)
def test_each_other_reason_for_float64_is_named(options, reason, caplog, monkeypatch):
    def stop(*arguments, **keywords):
        raise InterruptedError  # the notice comes before the engine, which need not run

    monkeypatch.setattr(sys.modules[price.__module__], "compute", stop)
    with caplog.at_level(logging.INFO, "jaxperc"), pytest.raises(InterruptedError):
        price({"p": [0.2]}, set=EXAMPLE, precision="float32", **options)
    (message,) = [message for message in caplog.messages if "float32" in message]
    assert reason in message


def test_float32_brings_no_notice_where_it_is_used(caplog):
    with caplog.at_level(logging.INFO, "jaxperc"):
        price({"p": [0.2]}, set=EXAMPLE, precision="float32")
    assert "float32" not in caplog.text


@pytest.mark.parametrize(
    ("firms", "deductible"),
    [
        (2, 0),
        (400, 700),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(2000, 0), (2, 700)]),
    ],
)
def test_the_books_tail_and_euler_shares(firms, deductible):
    """Exponential costs, for which a deductible only thins the attacks. Half the firms have one."""
    book = {"deductible": np.resize([0.0, deductible], firms)}
    found = price(
        book, set=EXAMPLE | {"p": 0, "q": 0, "cost_sd": 1e3, "cost_family": "gamma"}, tail=0.995
    )
    attacks = 0.5 * np.exp(-book["deductible"] / 1e3).sum()
    survival, stop_loss = gamma_mixture(stats.poisson.pmf(np.arange(1500), attacks), 1e3, 1e3)
    var, total = optimize.brentq(lambda x: survival(x) - 0.005, 1, 2e6), found.total
    assert_allclose(
        [total.value_at_risk, total.tail_value_at_risk], [var, var + stop_loss(var) / 0.005], 3e-4
    )
    assert_allclose(found.table["sd_share"].sum(), total.loss_sd)
    if not deductible:
        assert_allclose(
            [total.loss_mean, total.loss_sd],
            [firms * found.table["loss_mean"][0], firms**0.5 * found.table["loss_sd"][0]],
        )


@pytest.mark.parametrize("terms", [{}, {"deductible": 600.0}])
def test_a_posterior_gives_the_predictive_loss(posterior, terms):
    def figures(shift):
        draws = posterior.draws | {"p": posterior.draws["p"] + shift}
        each = loss_moments(
            example(**draws, **terms, cost_family="gamma", exposure=np.array([[1.0], [3.0]]))
        )
        return each, each.mean.mean(1) + 0.1 * np.sqrt(each.variance.mean(1) + each.mean.var(1))

    found = price({"exposure": [1, 3]}, set=TREE | terms, posterior=posterior, gradients=True)
    each, wanted = figures(0)
    by_draw = np.asarray(each.mean + 0.1 * each.sd)
    close = 1e-7 if terms else 1e-9  # a table against the direct inversion, or closed forms
    assert_allclose(found.table["premium"], wanted, close)
    assert_allclose(
        found.table.select("premium_low", "premium_high").to_numpy().T,
        np.quantile(by_draw, [0.05, 0.95], 1),
        close,
    )
    assert_allclose(found.table["d_p"], (figures(1e-4)[1] - figures(-1e-4)[1]) / 2e-4, 1e-5)
    assert_allclose(
        found.total.loss_sd**2, each.variance.sum(0).mean() + each.mean.sum(0).var(), close
    )
    assert_allclose(found.total.premium_high, np.quantile(by_draw.sum(0), 0.95), close)


@pytest.mark.slow
def test_a_predictive_tail_is_that_of_the_mixture(posterior):
    found = price({"exposure": [2.0, 0.0]}, set=TREE, posterior=posterior, tail=0.99)
    each = jaxperc.distribution(example(**posterior.draws, cost_family="gamma", exposure=2))
    assert_allclose(each.exceedance(found.table["value_at_risk"][0]).mean(), 0.01, 1e-6)
    assert_allclose(found.total.tail_value_at_risk, found.table["tail_value_at_risk"][0], 1e-4)
    assert_allclose(found.table["sd_share"][0], found.total.loss_sd)


def test_a_value_in_the_book_is_known(posterior):
    found = price(
        {"p": [0.2, None], "q": [0.3, None], "rate": [0.5, None], "cost_mean": [1e3, None]},
        set=TREE,
        posterior=posterior,
    ).table
    assert_allclose(
        found.select("premium", "premium_low", "premium_high").row(0), premium(example())
    )
    assert found["premium_low"][1] < found["premium_high"][1]


@pytest.mark.filterwarnings("ignore:The fit failed")
def test_renewals_new_firms_and_unseen_classes(saved_fit):
    fit = load_fit(saved_fit)
    record = fit.tree["experience"]
    worst, best = (
        str(record["policy_id"].values[f(record["claims"].values[:60])])
        for f in (np.argmax, np.argmin)
    )
    book = {"policy_id": [worst, "new", best, "other"], "segment": ["retail"] * 3 + ["mining"]}
    with pytest.raises(InputError, match="--accept unconverged"):
        price(book, set=TREE, posterior=fit)
    found = price(book, set=TREE, posterior=fit, accept="unconverged").table
    assert not found["fit_converged"].any()
    assert found["loss_mean"][0] > 2 * found["loss_mean"][1] > 3 * found["loss_mean"][2]
    width = found["premium_high"] / found["premium_low"]
    assert width[3] > 1.5 * width[1]
    draws = {name: fit.draws[name][:, 0] for name in ("rate", "p", "q", "cost_mean", "cost_sd")}
    each = loss_moments(example(**draws, frailty=fit.draws["frailty"]))
    assert_allclose(found["loss_sd"][1] ** 2, each.variance.mean() + each.mean.var(), 1e-10)
    # Gamma and Poisson: the worst firm's factor is (k + claims) / (k + expected), over three years.
    shape = 1 / fit.draws["frailty"]
    factor = (shape + record["claims"].values[:60].max()) / (shape + 3 * draws["rate"])
    assert_allclose(found["loss_mean"][0], (factor * each.mean).mean(), 1e-10)


def test_a_firms_frailty_ties_its_periods():
    values = EXAMPLE | {"frailty": 2.0}
    found = price({"policy_id": ["a", "a"], "period": [1, 2]}, set=values)
    assert_allclose(found.total.loss_sd, loss_moments(example(frailty=2.0, exposure=2)).sd)


@pytest.mark.slow
def test_blank_terms_still_have_their_slopes():
    values = EXAMPLE | {"cost_family": "gamma", "frailty": 0.5}
    blank = {"deductible": [None], "aggregate_deductible": [0], "limit": [None], "share": [None]}
    found, risk = price(blank, set=values, gradients=True).table, jaxperc.Risk(**values)
    for name in ("deductible", "aggregate_deductible"):
        step = premium(risk.replace(**{name: 2.0})) - premium(risk.replace(**{name: 1.0}))
        assert_allclose(found[f"d_{name}"], step, 1e-4)
    assert_allclose(found.select("d_limit", "d_share").row(0), [0, premium(risk)])
    # A standard deviation rises steeply from a rate of 0, with terms as without.
    idle = price({"deductible": [0, 1]}, set=values | {"rate": 0}, gradients=True)
    assert idle.table["d_rate"].to_list() == [np.inf] * 2


def test_many_draws_are_summed_in_blocks_with_no_trace_of_the_padding():
    random = np.random.default_rng(1)
    draws = {name: EXAMPLE[name] * random.lognormal(0, 0.1, (1, 2000)) for name in FITTED}
    group = xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.items()})
    fit = assemble_fit({"posterior": group}, {"held": {"cost_family": "gamma"}, "verdicts": []})
    means = random.uniform(2, 6, 101)
    found = price({"offspring_mean": means}, set=TREE, posterior=fit)
    each = jax.tree.map(np.asarray, loss_moments(example(**draws, offspring_mean=means[:, None])))
    assert_allclose(found.table["parameter_sd"], each.mean.std(1), 1e-10)
    assert_allclose(found.table["loss_sd"] ** 2, each.variance.mean(1) + each.mean.var(1), 1e-10)
    assert_allclose(
        found.total.loss_sd**2, each.variance.sum(0).mean() + each.mean.sum(0).var(), 1e-10
    )


@pytest.mark.slow
def test_a_book_of_one_policy_has_that_policys_tail_unless_it_is_said_to_be_left_out():
    fixed = {"rate": 3, "q": 0, "cost_mean": 100, "cost_sd": 0, "cost_family": "gamma"}
    found = price({"p": [0]}, set=EXAMPLE | fixed, tail=0.99)
    assert_allclose(found.total.value_at_risk, 100 * stats.poisson.ppf(0.99, 3), 1e-12)
    with pytest.warns(JaxpercWarning) as said:
        found = price({"radius": [np.inf]}, set=EXAMPLE | {"cost_family": "gamma"}, tail=0.99)
    assert any("left out" in str(warning.message) for warning in said)
    assert {warning.category for warning in said} == {JaxpercWarning}
    assert found.total.value_at_risk is None and found.table["sd_share"][0] is None
