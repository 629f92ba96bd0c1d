"""A small book and its events, which the exact and the simulated tests of events share.

Every firm is one device, or is wholly reached, so an attack's loss is a known gamma.
"""

import jaxperc

ONE = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_family": "gamma"}
LEVEL = 0.99


def price(book, events, **options):
    options = {"tail": LEVEL, "set": ONE, **options}
    return jaxperc.price(book, events=events, **options)


FIRMS = {
    "rate": [0.3, 0.1, 0.2, 0.0],
    "cost_mean": [100.0, 150, 80, 120],
    "cost_sd": [100.0, 120, 90, 70],
    "vendor": ["a", "a", "b", "a"],
    "deductible": [20.0, 0, 10, 30],
    "limit": [300.0, 500, 250, None],
    "aggregate_limit": [400.0, 500, None, 700],
}
STRONG = {
    "event": ["outage", "worm"],
    "rate": [0.4, 0.15],
    "hit_chance": [0.6, 0.4],
    "column": ["vendor", None],
    "value": ["a", None],
    "p": [None, 1.0],
    "q": [None, 1.0],
    "cost_factor": [1.5, None],
}
