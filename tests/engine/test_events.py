"""Events against exact sums of gamma distributions, and at their edge cases.

Every firm here is one device, or is wholly reached, so an attack's loss is a known gamma.
"""

import itertools

import numpy as np
import polars as pl
import pytest
from event_books import FIRMS, LEVEL, STRONG, price
from scipy import optimize, stats

import jaxperc
from jaxperc import InputError


class Gammas:
    """A gamma distribution of scale 100, whose shape is a whole number with these probabilities."""

    def __init__(self, probabilities):
        self.probabilities, self.shapes = probabilities[1:], np.arange(1, len(probabilities))

    def survival(self, x):
        return self.probabilities @ stats.gamma.sf(x, self.shapes, scale=100)

    def above(self, x):
        whole = (
            self.probabilities * self.shapes * 100 @ stats.gamma.sf(x, self.shapes + 1, scale=100)
        )
        return whole - x * self.survival(x)

    def quantile(self, level=LEVEL):
        return optimize.brentq(lambda x: self.survival(x) - (1 - level), 1e-9, 1e6, xtol=1e-9)

    def tvar(self):
        return self.quantile() + self.above(self.quantile()) / (1 - LEVEL)


Z = np.exp(-2j * np.pi * np.arange(4096) / 4096)


def shapes(own, kinds):
    """``kinds`` has a rate, a distribution of hit probabilities, and its attacks' shapes."""
    logs = sum(rate * (Z**shape - 1) for rate, shape in own)
    for rate, pmf, hit in kinds:
        logs = logs + rate * (happening(pmf, hit) - 1)
    return Gammas(np.fft.ifft(np.exp(logs)).real.clip(0))


def happening(pmf, hit):
    return sum(w * np.prod([1 - h + h * Z**k for k in hit], 0) for h, w in pmf.items())


def gamma_book(count):
    shape = 1 + np.arange(count) % 3
    vendor = np.where(np.arange(count) % 2, "Nimbus", "Other")
    book = {"rate": [0.05] * count, "cost_mean": 100.0 * shape, "cost_sd": 100 * np.sqrt(shape)}
    return book | {"Cloud Vendor": vendor}, shape, vendor == "Nimbus"


EVENTS = {
    "event": ["outage", "worm"],
    "rate": [0.1, 0.03],
    "hit_chance": ["0.05:0.8 0.6:0.2", "30%"],
    "column": ["cloud_vendor", None],
    "value": ["nimbus", None],
}


@pytest.mark.parametrize("count", [4, pytest.param(120, marks=pytest.mark.slow)])
def test_a_book_of_gamma_costs_has_its_exact_tail_shares_slopes_and_cover(count):
    book, shape, exposed = gamma_book(count)

    def exact(rate=0.1, shift=0.0):
        pmf = {0.05 + shift: 0.8, 0.6 + shift: 0.2}
        kinds = [(rate, pmf, shape[exposed]), (0.03, {0.3: 1}, shape)]
        return shapes([(0.05, k) for k in shape], kinds)

    pmf = exact()
    var = pmf.quantile()
    cover = (0.8 * var, 0.5 * var)
    found = price(book, EVENTS, stop_loss=cover)
    total, outage = found.total, found.events.row(0, named=True)
    mean = 100 * pmf.probabilities @ pmf.shapes
    second = 100**2 * pmf.probabilities @ (pmf.shapes * (pmf.shapes + 1))
    assert (total.loss_mean, total.loss_sd**2) == pytest.approx((mean, second - mean**2), 1e-8)
    assert (total.value_at_risk, total.tail_value_at_risk) == pytest.approx((var, pmf.tvar()), 1e-3)
    assert found.table["tail_share"].sum() == pytest.approx(total.tail_value_at_risk, 1e-4)
    assert found.table["sd_share"].sum() == pytest.approx(total.loss_sd, 1e-8)

    # E(X; total > VaR) of a gamma X is its mean, times the tail with one more unit of shape.
    def share(weighted):
        whole = np.fft.fft(np.append(1 - pmf.probabilities.sum(), pmf.probabilities))
        return Gammas(np.fft.ifft(whole * weighted * Z).real).survival(var) * 100 / (1 - LEVEL)

    def hit(rate, probabilities, among, k):
        each = (
            w * h * happening({h: 1}, among) / (1 - h + h * Z**k) for h, w in probabilities.items()
        )
        return rate * sum(each) * k * Z**k

    by_outage = [hit(0.1, {0.05: 0.8, 0.6: 0.2}, shape[exposed], k) for k in (1, 2, 3)]
    second_firm = 0.05 * 2 * Z**2 + by_outage[1] + hit(0.03, {0.3: 1}, shape, 2)
    assert found.table["tail_share"][1] == pytest.approx(share(second_firm), 2e-3)
    alone = Gammas(np.fft.ifft(happening({0.05: 0.8, 0.6: 0.2}, shape[exposed])).real)
    wanted = {
        "firms": count // 2,
        "loss_mean": 0.16 * 100 * shape[exposed].sum(),
        "loss_quantile": alone.quantile(),
        "tail_share": share(sum(by_outage[k - 1] for k in shape[exposed])),
        "d_rate": (exact(0.1001).tvar() - exact(0.0999).tvar()) / 2e-4,
        "d_hit_chance": (exact(shift=1e-4).tvar() - exact(shift=-1e-4).tvar()) / 2e-4,
    }
    assert {name: outage[name] for name in wanted} == pytest.approx(wanted, 2e-3)
    low, high, got = cover[0], sum(cover), total.stop_loss
    assert (got.expected_recovery, got.attachment_chance, got.exhaustion_chance) == pytest.approx(
        (pmf.above(low) - pmf.above(high), pmf.survival(low), pmf.survival(high)), 1e-3
    )
    net = low, low + pmf.above(high) / (1 - LEVEL)
    assert (got.net_value_at_risk, got.net_tail_value_at_risk) == pytest.approx(net, 1e-3)


@pytest.mark.slow
def test_the_slopes_under_aggregate_limits_are_those_of_the_tvar():
    found = price(FIRMS, STRONG).events
    for name in ("rate", "hit_chance"):
        ends = (STRONG | {name: [STRONG[name][0] + x, STRONG[name][1]]} for x in (-0.02, 0.02))
        low, high = (price(FIRMS, events).total.tail_value_at_risk for events in ends)
        assert found[f"d_{name}"][0] == pytest.approx((high - low) / 0.04, 5e-3)


@pytest.mark.parametrize("principle", ["std", "tvar", "wang"])
@pytest.mark.slow
def test_one_firm_has_its_rate_raised(principle):
    """An event with the firm's own p goes the long way, and must come to the same."""
    firm = {name: column[:1] for name, column in FIRMS.items()}
    tree = {"p": 0.4, "q": 0.3, "offspring_mean": 3, "offspring_var": 2, "radius": 2}
    options = {"principle": principle, "gradients": principle != "wang", "set": tree}
    wanted = price(firm | {"rate": [0.3 + 0.5 * 0.2]}, None, **options).table[:, 1:]
    for own in ({}, {"p": [0.4]}):
        events = {"event": ["e"], "rate": [0.5], "hit_chance": [0.2], **own}
        found = price(firm, events, **options).table[:, 1:].row(0, named=True)
        expected = wanted.row(0, named=True)
        if own and "d_p" in expected:
            expected["d_p"] *= 0.3 / 0.4
        assert found == pytest.approx(expected, rel=1e-3, abs=1e-4)


@pytest.mark.slow
def test_a_hit_chance_of_0_changes_nothing():
    found, plain = price(FIRMS, STRONG | {"hit_chance": [0, 0]}), price(FIRMS, None)
    columns = (x.table.drop("policy_id", "^.*_share$").to_numpy() for x in (found, plain))
    np.testing.assert_allclose(*columns, 1e-7)  # two kernels, which round differently
    assert found.total.tail_value_at_risk == pytest.approx(plain.total.tail_value_at_risk, 1e-4)
    assert found.table["tail_share"].to_numpy() == pytest.approx(
        plain.table["tail_share"], 1e-3, 1e-6
    )
    assert (found.events["d_hit_chance"] > 0).all()


@pytest.mark.parametrize("terms", [{}, {"limit": [300.0, 500, 250, 100]}, {"cost_sd": [0.0] * 4}])
def test_with_no_events_a_share_is_the_slope_of_the_tvar_in_the_line(terms):
    book = (
        {name: FIRMS[name] for name in ("cost_mean", "cost_sd")}
        | {"rate": [0.3, 1, 2, 1.0]}
        | terms
    )
    shares = price(book | {"share": [0.5] * 4}, None).table["tail_share"]
    low, high = (
        price(book | {"share": [0.5, 0.5 * x, 0.5, 0.5]}, None).total for x in (0.98, 1.02)
    )
    assert shares[1] == pytest.approx(
        (high.tail_value_at_risk - low.tail_value_at_risk) / 0.04, 1e-2
    )


def test_periods_meet_their_own_events():
    events = {"event": ["e"], "rate": [0.5], "hit_chance": [0.5]}
    book = {
        "policy_id": list("abab"),
        "rate": [0.1] * 4,
        "cost_mean": [100] * 4,
        "cost_sd": [50] * 4,
    }
    one = price({k: x[:2] for k, x in book.items()}, events, tail=None).total.loss_sd
    for periods in (["2026", "2027"], ["first", "second"]):
        both = price(book | {"period": np.repeat(periods, 2)}, events, tail=None)
        assert both.total.loss_sd == pytest.approx(np.sqrt(2) * one, 1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": ["c", None]}, r"row 1, column 'value': no policy has 'c' .* 'a', 'b'"),
        ({"column": ["cloud", None]}, r"row 1, column 'column': .* no column 'cloud'.* 'vendor'"),
        ({"value": [None, None]}, "row 1: give both a column and its value"),
        ({"hit_chance": ["1.5", "0.2:0.5"]}, r"(?s)row 1.*from 0 to 1.*row 2.*add up to 1"),
        ({"rate": [-1, None]}, r"(?s)row 1, column 'rate'.*row 2, column 'rate': it is blank"),
        ({"event": ["a", "a"]}, "row 2, column 'event': 'a' is repeated"),
        ({"cost_factor": [0, 1]}, "row 1, column 'cost_factor': give a multiplier above 0"),
    ],
)
def test_a_bad_event_is_named_and_never_skipped(change, message):
    with pytest.raises(InputError, match=message):
        price(FIRMS, STRONG | change, skip_invalid=True)


@pytest.mark.parametrize("cover", ["5M", "1:0", "-1:5", "a:b", (1, 2, 3)])
def test_a_bad_cover_is_refused(cover):
    with pytest.raises(InputError, match="--stop-loss"):
        price(FIRMS, None, stop_loss=cover)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {},
        pytest.param(  # the atoms then fall between a lattice's nodes, and the check says so
            {"aggregate_limit": [1234, 1500]},
            marks=pytest.mark.filterwarnings("ignore:The finest grid missed .* stop-loss cover"),
        ),
    ],
)
def test_a_cover_on_atoms_counts_each_on_its_own_side(terms):
    """Fixed costs of 100: the total is 100 times a count."""
    book = {"rate": [0.5, 0.7], "cost_mean": [100, 100], "cost_sd": [0, 0]} | terms
    events = {"event": ["e"], "rate": [0.2], "hit_chance": [1]}
    probabilities = np.zeros(60)
    for own, both in itertools.product(range(20), range(15)):
        probabilities[own + 2 * both] += stats.poisson.pmf(own, 1.2) * stats.poisson.pmf(both, 0.2)
    prices = price(book, events, stop_loss="200:300")
    found = prices.total.stop_loss
    recovery = probabilities @ np.clip(100 * np.arange(60) - 200, 0, 300)
    assert found.expected_recovery == pytest.approx(recovery, 1e-3)
    wanted = probabilities[3:].sum(), probabilities[5:].sum()
    assert (found.attachment_chance, found.exhaustion_chance) == pytest.approx(wanted, 1e-2)
    assert prices.events["loss_quantile"][0] == pytest.approx(200)


@pytest.mark.filterwarnings("ignore:The finest grid", "ignore:The cover of")
@pytest.mark.slow
def test_a_cover_too_remote_for_the_tables_does_not_stop_the_book():
    near = {name: FIRMS[name] for name in ("rate", "cost_mean", "cost_sd", "vendor")}
    book = near | {"deductible": [20.0, 0, 3000, 6000], "limit": [300.0, 500, 1e4, 1e4]}
    found, rest = price(book, STRONG), price({k: x[:2] for k, x in book.items()}, STRONG)
    assert found.total.tail_value_at_risk == pytest.approx(rest.total.tail_value_at_risk, 1e-4)


@pytest.mark.slow
def test_many_kinds_are_read_a_few_at_a_time_as_each_is_alone():
    vendors = [f"V{at}" for at in range(10)]
    book = {"Vendor": vendors * 2, "cost_mean": np.linspace(800, 2700, 20).tolist()}
    book["start_date"] = [f"2025-{1 + at % 12:02}-01" for at in range(20)]
    book["exposure"] = [1] * 20
    firm = {"rate": 0.1, "p": 0.3, "q": 0.2, "offspring": "2:1", "radius": 2, "cost_sd": 900}
    events = pl.DataFrame({"event": vendors, "value": vendors})
    events = events.with_columns(rate=0.02, hit_chance=0.3, column=pl.lit("Vendor"))

    def quantiles(kinds):
        found = jaxperc.price(book, set=firm, tail=0.99, events=kinds)
        return found.events["loss_quantile"].to_numpy()

    np.testing.assert_allclose(quantiles(events)[[0, 9]], quantiles(events[[0, 9]]), 2e-3)
