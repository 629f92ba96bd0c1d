"""Whole fits: their posteriors, their verdicts and their files.

A posterior is compared with a grid, with a conjugate closed form, or with the values that generated
the data. The diagnostics are compared with ArviZ's. A saved fit must open whole, and a damaged one
must be refused.
"""

import io
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, stats

from jaxperc import InputError
from jaxperc.inference import fit, load_fit, observe
from jaxperc.inference.checks.convergence import diagnose
from jaxperc.inference.checks.predictive import predictive_checks
from jaxperc.inference.checks.replicas import DRAWS, Fitted
from jaxperc.inference.checks.verdicts import rival_modes
from jaxperc.inference.likelihood.evaluate import EFFORTS
from jaxperc.inference.likelihood.preparation import prepare
from jaxperc.inference.sampling.modes import RIVAL, find_modes
from jaxperc.inference.sampling.priors import read_priors


def verdicts(result):
    return {verdict.topic: verdict for verdict in result.verdicts}


def test_the_posterior_of_p_and_q_equals_a_grid():
    """Three devices in a row, hit from the middle: each end is reached on its own."""
    sizes = np.repeat([1, 2, 3], [9, 14, 7])
    depth = np.r_[np.ones(30), np.full(12, 2)]
    claims = {
        "policy_id": ["a"] * 42,
        "loss": 100.0 * np.r_[sizes, np.repeat([1, 2, 3], [8, 3, 1])],
        "source_depth": depth,
    }
    given = {"offspring": "1:1", "radius": 2, "rate": 42, "cost_mean": 100, "cost_sd": 0}
    result = fit(
        {"policy_id": ["a"]},
        claims,
        set=given,
        priors={"p": "Beta(2, 2)"},
        draws=1500,
        pointwise=True,
    )
    p, q = np.meshgrid(*[np.linspace(0.001, 0.999, 500)] * 2)
    weight = (
        ((1 - p) * (1 - q)) ** 9
        * (p + q - 2 * p * q) ** 14
        * (p * q) ** 7
        * (1 - q) ** 8
        * (q - q * q) ** 3
        * q
        * q
        * p
        * (1 - p)
    )
    for name, grid in (("p", p), ("q", q)):
        mean = np.average(grid, weights=weight)
        wanted = [mean, np.sqrt(np.average((grid - mean) ** 2, weights=weight))]
        assert_allclose([result.draws[name].mean(), result.draws[name].std()], wanted, atol=0.008)
    assert result.converged and result.held["cost_mean"] == 100 and "rate" not in result.draws
    assert not verdicts(result)[
        "depths"
    ].passed  # the default distribution expects a third at the root


@pytest.mark.parametrize(("p", "passes"), [(0.9, True), (0.5, False)])
def test_the_check_of_sizes_counts_claims_beyond_its_table(p, passes):
    """An attack on a star of 5,000 hits 1 + Binomial(5000, p) devices: about 4,500 or 2,500."""
    devices = np.array([4480, 4500, 4520])
    data = observe(
        {"policy_id": ["a"]},
        {"policy_id": ["a"] * 3, "loss": 100.0 * devices, "devices": devices},
        set={"offspring": "5000:1", "radius": 1, "source_depth": 0, "cost_mean": 100, "cost_sd": 0},
    )
    draws = [{"rate": 3.0, "p": p, "q": 0.5}] * DRAWS
    fitted = Fitted(data, prepare(data, EFFORTS[0]), draws, np.full((DRAWS, 1), 3.0))
    checks = predictive_checks(fitted, 0)
    large, mean = [check for check in checks[0] if check.topic == "sizes"][1:]
    replicated = "3 to 3" if passes else "0 to 0"
    assert str(large) == f"claims of 4095 devices or more 3, against {replicated}"
    assert "capped at 4095" in str(mean) and large.passed == mean.passed == passes


def test_known_parameters_are_recovered_and_can_be_compared(run):
    policies, claims = synthetic.history(np.random.default_rng(1), 700, family="gamma")
    policies.write_csv("policies.csv")
    claims.write_parquet("claims.parquet")
    ended = run(
        "fit", "policies.csv", "claims.parquet", "-o", "fit.nc", "--pointwise", "--warmup", 150
    )
    assert ended.code == 0 and "r_hat" in ended.err and "FAILED" not in ended.err, ended.err
    result = load_fit("fit.nc")
    for name, truth in synthetic.TRUTH.items():
        assert abs(result.draws[name].mean() - truth) < 3.5 * result.draws[name].std() < 0.3 * truth
    import arviz as az

    assert 3 < az.loo(result.to_arviz())["p_loo" if az.__version__ < "1" else "p"] < 8
    assert "rate" in az.from_netcdf("fit.nc").posterior


@pytest.mark.slow
def test_quick_methods_the_seed_and_the_currency():
    policies, claims = synthetic.history(np.random.default_rng(2), 600, family="gamma")
    claims = claims.filter(pl.col("devices") < 32)
    first, again, cents = (
        fit(policies, claims.with_columns(pl.col("loss") * unit), method="map")
        for unit in (1, 1, 100)
    )
    assert first.tree.identical(again.tree)
    assert_allclose(
        cents.summary()["estimate"][:5],
        first.summary()["estimate"][:5].to_numpy() * [1, 1, 1, 100, 100],
        1e-3,
    )
    variational = fit(policies, claims, method="svi")
    assert verdicts(variational)["approximation"].passed
    assert_allclose(variational.summary()["sd"], first.summary()["sd"], 0.25)


def test_no_claims_and_sources_at_the_root(run):
    Path("policies.csv").write_text(
        "policy_id,start_date,end_date,total_loss\na,2020-01-01,2029-12-31,0\nb,2020-01-01,2021-01-01,\n"
    )
    Path("priors.toml").write_text('rate = "Gamma(2, 1)"\n')
    flags = [
        "--set",
        "offspring=2:1",
        "--set",
        "radius=2",
        "--set",
        "source_depth=0",
        "--priors",
        "priors.toml",
        "--accept=values",
    ]
    assert run("fit", "policies.csv", "-o", "fit.nc", *flags).code == 0
    result = load_fit("fit.nc")
    assert stats.kstest(result.draws["rate"][::4], stats.gamma(2, scale=1 / 11).cdf).pvalue > 0.001
    assert (
        "every source is at the root" in verdicts(result)["q"].text
        and verdicts(result)["rate"].passed
    )
    assert (
        "Warning: The fit failed its check of q"
        in run("price", "policies.csv", "--posterior", "fit.nc", *flags[:6]).err
    )
    assert run("fit", "policies.csv", "-o", "short.nc", *flags, "--draws", 10).code == 3
    assert np.array_equal(load_fit("short.nc").draws["p"][:10], result.draws["p"][:10])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.9, 0.0), (0.5, 0.4)])
def test_diagnostics_are_those_of_arviz(memory, apart):
    import arviz as az

    noise = np.random.default_rng(0).standard_t(3, (4, 1001))
    draws = signal.lfilter([1], [1, -memory], noise) + apart * np.arange(4)[:, None]
    diagnostics = diagnose(draws)
    data = xr.Dataset({"x": (("chain", "draw"), draws)})
    assert_allclose(diagnostics["r_hat"], az.rhat(data)["x"], 1e-6)
    wanted = [az.ess(data)["x"], az.ess(data, method="tail", prob=(0.05, 0.95))["x"]]
    assert_allclose([diagnostics["ess_bulk"], diagnostics["ess_tail"]], wanted, 0.05)


def test_rival_modes_are_found_and_said():
    def objective(x):
        return float(5 * (x[0] ** 2 - 1) ** 2 + 0.2 * x[0]), np.array(
            [20 * x[0] * (x[0] ** 2 - 1) + 0.2]
        )

    modes = find_modes(
        objective, np.array([[-1.5], [-0.5], [0.6], [1.4]]), RIVAL, lambda *shown: None
    )
    assert_allclose([mode.position[0] for mode in modes], [-1, 1], atol=0.02)
    verdict = rival_modes({"p": np.array([0.1, 0.9])}, np.array([mode.log_mass for mode in modes]))
    assert not verdict.passed and "p 0.1 (about 60%)" in verdict.text


@pytest.mark.parametrize(
    "text",
    [
        'p = "Normal(0, 1)"',
        'p = "Gamma(1, 1)"',
        'lambda = "Gamma(1, 1)"',
        'q = "Beta(0, 1)"',
        "p = Beta(1, 1)",
        "",
    ],
)
def test_bad_priors(tmp_path, text):
    (tmp_path / "priors.toml").write_text(text)
    with pytest.raises(InputError, match=r"priors\.toml"):
        read_priors(tmp_path / "priors.toml")


def test_format_version_1_opens_whole(saved_fit, tmp_path):
    result = load_fit(saved_fit)
    assert set(result.tree.children) == {
        "posterior",
        "sample_stats",
        "predictive_checks",
        "experience",
    }
    assert result.segments == ["retail", "health"] and result.held == {"cost_family": "lognormal"}
    assert result.priors["p"] == "Beta(1.0, 1.0)" and result.verdicts[0].topic == "convergence"
    assert_allclose(
        result.draws["frailty"].mean(), result.summary().filter(parameter="frailty")["estimate"][0]
    )
    assert "convergence" in repr(result) and "<table>" in result._repr_html_()
    result.save(tmp_path / "copy.nc")
    assert load_fit(tmp_path / "copy.nc").tree.identical(result.tree)


def test_damaged_and_foreign_files_exit_2(saved_fit, run):
    data = saved_fit.read_bytes()
    result = load_fit(saved_fit)
    offset = data.index(result.draws["frailty"][:4].tobytes())
    result.tree["posterior"].attrs["jaxperc_format_version"] = 99
    files = {
        "not a NetCDF": b"hello",
        "damaged (": data[: len(data) // 2],
        "checksum": data[:offset] + bytes(8) + data[offset + 8 :],
        "not a jaxperc fit": bytes(xr.Dataset({"x": ("n", [1.0])}).to_netcdf(engine="h5netcdf")),
        "Upgrade": bytes(result.tree.to_netcdf(engine="h5netcdf")),
    }
    Path("book.csv").write_text("offspring,radius\n2:1,2\n")
    for words, content in files.items():
        Path("fit.nc").write_bytes(content)
        ended = run("price", "book.csv", "--posterior", "fit.nc")
        assert ended.code == 2 and words in ended.err


@pytest.mark.slow
def test_a_real_insurers_files(shared, run):
    """Its largest claims have densities near 1e-13, which the plain inversion cannot resolve."""
    folder = shared / "lgpif"
    flags = shlex.split(
        "--column policy_id=PolicyNum --column period=Year "
        "--set offspring_mean=5 --set offspring_var=5 --set radius=4"
    )
    more = shlex.split(
        "--column loss=Claim --ignore Deduct --claim-rows separate --skip-invalid --frailty "
        "--factor rate=log(BCcov) --factor cost_mean=log(BCcov) -o fit.nc"
    )
    ended = run("fit", folder / "policies.csv", folder / "claims.csv", *flags, *more)
    by_topic = verdicts(load_fit("fit.nc"))
    assert ended.code == 0 and "160856" in ended.err and by_topic["numerics"].passed, ended.err
    assert not by_topic["counts"].passed and by_topic["claim size by count"].passed
    priced = run("price", folder / "policies.csv", *flags, "--posterior=fit.nc", "--ignore-rest")
    assert "own count of claims: 5,639." in priced.err
    actual = pl.read_csv(folder / "claims.csv", infer_schema_length=None)["Claim"].sum()
    assert 0.67 < pl.read_csv(io.StringIO(priced.out))["loss_mean"].sum() / actual < 1.5
