"""Events on staggered cover, against a plain FFT. With no aggregate terms the total is a compound
Poisson sum, and an event's hits are independent between any two dates."""

import hard_books
import numpy as np
import pytest

import jaxperc

STEP = 2500.0
AMOUNTS = STEP * np.arange(2**13)
ALPHA = 0.005


def claim(risk):
    limited = jaxperc.distribution(risk, "claim").layer_mean(0.0, AMOUNTS[1:802])
    cells = np.diff(limited, prepend=0) / STEP
    return np.fft.rfft(-np.diff(cells, prepend=1), len(AMOUNTS))


@pytest.mark.slow
def test_the_tail_and_its_slopes_are_those_of_an_fft():
    book = hard_books.BOOKS["no aggregate"][0]()
    risks = [jaxperc.read_risk(row) for row in book.iter_slices(1)]
    own = sum(float(risk.rate) * (claim(risk) - 1) for risk in risks)
    costly = (x.replace(cost_mean=1.5 * x.cost_mean, cost_sd=1.5 * x.cost_sd) for x in risks)
    by_outage = np.array([claim(risk) - 1 for risk in costly])[book["Cloud"] == "a"]
    by_worm = np.array([claim(risk.replace(p=0.6)) - 1 for risk in risks])
    start = book["start_date"].str.to_date().to_numpy().astype(float) / 365.25
    times = np.unique([start, start + 1])
    on_cover = abs((times[1:] + times[:-1])[:, None] / 2 - start - 0.5) < 0.5

    def of_event(chance, gaps, covered):
        return np.diff(times) @ ((1 + chance * covered[..., None] * gaps).prod(1) - 1)

    exposed = on_cover[:, book["Cloud"] == "a"]
    outage = 0.8 * of_event(0.05, by_outage, exposed) + 0.2 * of_event(0.4, by_outage, exposed)
    worm = of_event(0.15, by_worm, on_cover)
    whole = np.exp(own + 0.06 * outage + 0.03 * worm)
    var = AMOUNTS[np.argmax(np.fft.irfft(whole).cumsum() >= 1 - ALPHA)]

    def excess(transform):
        return np.fft.irfft(transform) @ (AMOUNTS - var).clip(0) / ALPHA

    found = jaxperc.price(book, **hard_books.WITH_EVENTS)
    figures = found.total.value_at_risk, found.total.tail_value_at_risk
    assert figures == pytest.approx((var, var + excess(whole)), 1e-3)
    slopes = [excess(whole * outage), excess(whole * worm)]
    assert found.events["d_rate"].to_list() == pytest.approx(slopes, 1e-2)
