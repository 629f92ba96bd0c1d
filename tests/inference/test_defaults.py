"""With no flag, a fit counts only the cover and the amounts that its loss run shows whole."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxperc import InputError
from jaxperc.inference import fit, observe

CASES = Path(__file__).parent.parent / "data" / "cases" / "histories"
LONE = {"set": {"p": 0, "q": 0, "offspring": "2:1", "radius": 1}}


def files(*names):
    return [CASES / f"{name}.csv" for name in names]


def test_the_day_is_the_loss_runs_own():
    tables = files("asof_policies", "asof_claims")
    assert (
        observe(*tables, **LONE).digest() == observe(*tables, as_of="2026-12-31", **LONE).digest()
    )
    with pytest.raises(InputError, match="give --as-of complete"):
        observe(*tables, ignore=["Valuation Date"], **LONE)


@pytest.mark.parametrize(
    ("claims", "words"),
    [("net_lossamount", "--basis loss=ground-up"), ("open_half", "--development none")],
)
def test_what_would_bias_a_fit_is_asked_about(claims, words):
    with pytest.raises(InputError, match=words):
        observe(*files("net_policies", claims), **LONE)


def test_an_aggregate_limit_censors_a_claim_and_ends_the_exposure():
    policies = {"policy_id": [*"AB"], "deductible": [10, 10], "aggregate_limit": [900, 900]}
    policies |= {"start_date": ["2025-01-01"] * 2, "end_date": ["2025-12-31"] * 2}
    claims = {"policy_id": [*"AAB"], "paid": [300, 600, 899]}
    claims["loss_date"] = ["2025-04-10", "2025-02-01", "2025-12-31"]
    data = observe(policies, claims, **LONE)
    assert data.claims.censored.tolist() == [True, False, False]
    assert_allclose(data.exposure, [100 / 365, 1])
    whole = observe(policies, claims, basis={"aggregate_limit": "unapplied"}, **LONE)
    assert not whole.claims.censored.any() and (whole.exposure == 1).all()


@pytest.mark.slow
def test_the_fits_are_those_of_the_uncut_histories():
    def yearly(*names, **options):
        """The rate, and the expected loss in the layer that the claims show."""
        draws = fit(*files(*names), method="map", **LONE, **options).draws
        rate, mean, sd = (np.median(draws[x]) for x in ("rate", "cost_mean", "cost_sd"))
        spread = 1 + (sd / mean) ** 2
        cost = stats.lognorm(np.log(spread) ** 0.5, scale=mean / spread**0.5)
        return rate, rate * integrate.quad(cost.sf, 2500, 102_500)[0]

    assert_allclose(yearly("asof_policies", "asof_claims")[0], 0.2, 0.1)
    uncut = yearly("agg_policies", "agg_claims_uncut", basis={"aggregate_limit": "unapplied"})
    assert_allclose(yearly("agg_policies", "agg_claims"), uncut, 0.03)
