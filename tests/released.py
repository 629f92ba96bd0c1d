"""What a release promised: its interface, and a spread of its results.

With that release installed, ``python tests/released.py tests/data/released_N.json`` records both.
Never rewrite the record of a release.
"""

import dataclasses
import importlib
import inspect
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import polars as pl
import typer
from oracles import EXAMPLE, example

import jaxperc
from jaxperc.cli.main import app
from jaxperc.inference import log_likelihood, observe

DATA = Path(__file__).parent / "data"
DEMO = Path(__file__).parent.parent / "docs" / "demo"
TREE = {"offspring_mean": 3, "offspring_var": 2, "radius": 3}


def _parameters(function):
    def default(value):
        return (
            "callable" if callable(value) and value is not inspect.Parameter.empty else repr(value)
        )

    return [
        [one.name, one.kind.name, default(one.default)]
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_")
    ]


def interface():
    """The arguments of each public call and each command, and each class's attributes."""
    calls, attributes = {}, {}
    for package in map(importlib.import_module, ("jaxperc", "jaxperc.inference", "jaxperc.report")):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            if name not in ("JaxpercWarning", "Observations"):  # users build neither
                calls[path] = _parameters(value)
            if inspect.isclass(value):
                fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
                names = {*vars(value), *(field.name for field in fields)}
                attributes[path] = sorted(one for one in names if not one.startswith("_"))
                for method in attributes[path]:
                    if inspect.isfunction(found := getattr(value, method, None)):
                        calls[f"{path}.{method}"] = _parameters(found)
    for name, command in typer.main.get_command(app).commands.items():
        calls[f"jaxperc {name}"] = [
            [flag, "KEYWORD_ONLY" if flag[0] == "-" else "POSITIONAL_ONLY", repr(one.default)]
            for one in command.params
            for flag in one.opts
        ]
    return {"calls": calls, "attributes": attributes}


def _priced(*arguments, **options):
    found = jaxperc.price(*arguments, **options)
    total = {name: [x] for name, x in vars(found.total).items() if isinstance(x, float)}
    table = found.table.drop("policy_id", "period", "layer", strict=False)
    figures = table.to_dict(as_series=False)
    figures |= {f"total {name}": value for name, value in total.items()}
    if getattr(found, "events", None) is not None:
        events = found.events.select(pl.selectors.numeric()).to_dict(as_series=False)
        figures |= {f"events {name}": value for name, value in events.items()}
    if getattr(found.total, "stop_loss", None) is not None:
        figures |= {f"cover {name}": [x] for name, x in vars(found.total.stop_loss).items()}
    return figures


def moments():
    book = {
        "Policy Number": [*"abcd"],
        "radius": [4, 30, 2, np.inf],
        "source_depth": ["2", "0:0.1 3:0.9", None, "1"],
        "p": [0.2, 0.19, 1.0, 0.1],
        "share": [1, 0.5, None, None],
        "frailty": [None, 0.4, None, None],
        "start_date": ["2025-01-01", "2025-03-01", None, None],
        "end_date": ["2025-12-31", "2025-09-01", None, None],
    }
    given = {name: value for name, value in EXAMPLE.items() if name != "source_depth"}
    return _priced(book, set=given, gradients=True)


def terms():
    book = {
        "deductible": [500, 2e3],
        "limit": [2e4, 5e3],
        "aggregate_deductible": [0, 300],
        "aggregate_limit": [3e4, 8e3],
    }
    return _priced(book, set=EXAMPLE | {"cost_sd": 2e3}, tail=0.995)


def posterior():
    book = {"policy_id": ["F003", "new"], "segment": ["retail", "health"], "limit": [None, 2e4]}
    return _priced(book, set=TREE, posterior=DATA / "fit_v1.nc", draws=16, accept="unconverged")


def laws():
    risk = example(cost_family="gamma")
    return {
        "wang": [jaxperc.premium(risk, "wang", 0.3)],
        "sizes": jaxperc.distribution(risk, "size").pmf([1, 2, 30]),
        "bound": [jaxperc.diameter_bound(risk.replace(p=0.1), 3)],
    }


def network():
    own = jaxperc.Network("abcd", [None, "a", "a", "b"], cost_mean=[5e3, None, 200, None])
    risk = jaxperc.Risk(rate=0.8, p=0.3, q=0.35, cost_mean=4e3, cost_sd=4e3, network=own)
    hardened = jaxperc.harden(risk, 3000)
    return {
        **jaxperc.device_risks(risk)._asdict(),
        "saved": hardened.table["premium_saved"],
        "premium": [hardened.premium_before, hardened.premium_after, hardened.premium_even],
    }


def likelihood():
    claims = {
        "policy_id": [*"aabb"],
        "paid": [300, 9e3, 2e4, 50],
        "devices": [None, 3, None, None],
        "open": [False, False, False, True],
    }
    policies = {"policy_id": [*"abc"], "deductible": [1e3, 0, 500], "limit": [None, 2e4, None]}
    data = observe(policies, claims, set=TREE)
    values = {name: EXAMPLE[name] for name in data.fitted} | {"cost_sd": 2e3, "frailty": 0.7}
    return {"pointwise": log_likelihood(data, values, pointwise=True)}


def rated():
    book = pl.read_csv(DEMO / "synthetic_renewals.csv").head(60)
    accepted = "unconverged", "extrapolation"
    return _priced(book, posterior=DATA / "fit_v2.nc", accept=accepted, draws=12, tail=0.99)


def events():
    book = pl.read_csv(DEMO / "synthetic_renewals.csv").head(150)
    book = book.drop("Aggregate Limit", "Revenue")
    firm = {"rate": 0.2, "p": 0.3, "q": 0.3, "cost_mean": 9e3, "cost_sd": 18e3}
    kinds = DEMO / "synthetic_events.csv"
    return _priced(book, set=firm, events=kinds, tail=0.995, stop_loss="2M:1M")


def towers():
    book = {
        "policy_id": [*"AAAB"],
        "layer": [1, 2, 3, 1],
        "attachment": [0, 5e3, 2e4, 0],
        "limit": [5e3, 1.5e4, 3e4, 1e4],
        "aggregate_limit": [1e4, 1.5e4, 3e4, 2e4],
        "share": [1, 0.5, 0.25, 1],
    }
    return _priced(book, set=EXAMPLE | {"cost_sd": 2e3, "deductible": 500}, tail=0.99)


USUAL = {
    "rate": (0.01, 0.5),
    "p": (0.1, 0.6),
    "q": (0.1, 0.6),
    "offspring_mean": (2, 4),
    "cv": (1, 3),
    "cost_mean": (1e3, 2e4),
    "deductible": (1e3, 2e4),
    "limit": (1e5, 1e6),
    "aggregate_limit": (1e5, 1e6),
}
HARD = {
    "heavy tails": {"cv": (3, 30)},
    "p near 1": {"p": (0.97, 1.0)},
    "deep layers": {"deductible": (2e5, 3e6), "limit": (1e6, 1e7), "cv": (3, 6)},
    "high rates": {"rate": (10, 40), "aggregate_limit": (2e5, 3e6)},
    "aggregate deductibles": {"aggregate_deductible": (1e3, 5e4), "frailty": (0.1, 2)},
}


def hard_book(case, count=12):
    """Seeded policies, no two alike, with some values far from the usual ones."""
    random = np.random.default_rng(1)
    ranges = USUAL | HARD[case]
    book = {name: np.exp(random.uniform(*np.log(ends), count)) for name, ends in ranges.items()}
    book["cost_sd"] = book.pop("cv") * book["cost_mean"]
    return book | {"offspring_var": [2.0] * count, "radius": [3] * count}


FIRST = (moments, terms, posterior, laws, network, likelihood)
RESULTS = {job.__name__: job for job in (*FIRST, rated, events, towers)}
RESULTS |= {case: lambda case=case: _priced(hard_book(case), tail=0.995) for case in HARD}


def results(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit failed")
        return {key: np.array(value, float).tolist() for key, value in RESULTS[name]().items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record = {**interface(), "results": {name: results(name) for name in RESULTS}}
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
        + "}"
        for part, items in record.items()
    )
    Path(sys.argv[1]).write_text("{" + ",\n".join(lines) + "}\n")
