"""Every documented choice, and a pairwise cover of them. A new choice is one more line here.

An option is the cells that it puts in a policy's row. Names that start with _ are for the tests.
"""

import itertools
import random

import numpy as np
import pytest

from jaxperc.pricing.principles import PRINCIPLES


def all_slow_but(quick, cases):
    """Each case compiles kernels of its own, so the default tests take one."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case != quick)) for case in cases]


def either(**cells):
    return {"no": {}, "yes": cells}


def each(name, *values):
    return {value: {name: value} for value in values}


def tree(mean, variance, radius, siblings):
    return {"offspring_mean": mean, "offspring_var": variance, "radius": radius, "_pgf": siblings}


POLICY = {
    "tree": {
        "moments": tree(2, 2, 2, lambda s: 1 / (2 - s)),
        "binomial": tree(2, 0.5, 2, lambda s: (1 + s) ** 2 / 4),
        "distribution": {
            "offspring": "1:0.5 3:0.5",
            "radius": 2,
            "_pgf": lambda s: (1 + s * s) / 2,
        },
        "infinite": tree(2, 1, np.inf, lambda s: np.exp(s - 1)),
        "network": {"network": "network.csv"},
        "costed network": {"network": "network.csv", "_first_cost": 2400.0},
        "ring": {"network": "network.csv", "root": "0", "_first_cost": 2400.0},
        "size": {"network_size": 7, "radius": 2, "_pgf": lambda s: np.exp(s - 1)},
    },
    "source": {
        "default": {},
        "depth": {"_source": {1: 1}},
        "distribution": {"_source": {0: 0.3, 2: 0.7}},
    },
    "cost": {
        "lognormal": {"cost_sd": 700.0, "cost_family": "lognormal"},
        "gamma": {"cost_sd": 900.0, "cost_family": "gamma"},
        "fixed": {"cost_sd": 0.0, "cost_family": "lognormal"},
    },
    "deductible": either(deductible=600.0)
    | {"franchise": {"deductible": 1200.0, "deductible_type": "franchise"}},
    "attachment": either(attachment=200.0),
    "layers": either(_layers=True),
    "currency": either(currency="EUR"),
    "dates": each("_dates", "exposure", "dated", "cancelled"),
    "limit": either(limit=3200.0),
    "aggregate_deductible": either(aggregate_deductible=400.0),
    "aggregate_limit": either(aggregate_limit=8400.0),
    "share": either(share=0.5),
    "frailty": either(frailty=0.4),
    "causes": either(_causes="net") | {"gross": {"_causes": "gross"}},
    "trigger": either(trigger="claims_made"),
    "segments": either(segment="south"),
    "written": each("_written", "plainly", "in thousands", "at our share", "beside a quote"),
}
PRICING = POLICY | {
    "command": each("_command", "price", "report", "harden", "limits"),
    "posterior": either(_posterior=True),
    "principle": each("_principle", *PRINCIPLES),
    "gradients": either(_gradients=True),
    "tail": either(_tail=0.99),
    "precision": each("_precision", "float64", "float32"),
    "events": either(_event={}) | {"unlike": {"_event": {"p": 0.1, "cost_factor": 2.0}}},
    "stop_loss": either(_cover=(5000, 8000)),
    "expenses": either(fixed_expense=100.0, variable_expense=0.2),
    "written_premium": either(written_premium=3000.0),
    "by": either(_by="policy_id"),
}
FITTING = POLICY | {
    "claims": each(
        "_claims", "loss", "devices", "paid", "open", "totals", "none", "ledger", "valuations"
    ),
    "method": each("_method", "nuts", "map", "svi"),
    "factors": each(
        "_factor", "", "rate=log(staff)", "cost_mean=log(staff)", "p=control", "q=control"
    ),
    "amounts": each("_amounts", "as they are", "at 100%", "in two columns"),
    "trend": either(_trend=True),
    "as_of": either(_as_of=True) | {"with delays": {"_as_of": True, "_delays": True}},
    "development": either(_development=True),
    "severity_only": either(_severity_only=True),
    "backtest": either(_backtest=True),
}


def counts(case, name):
    """Whether a choice has any effect in a case. Only some commands have these flags."""
    if name == "events":
        return case["command"] != "harden"
    if name in ("stop_loss", "by"):
        return case["command"] in ("price", "report")
    return name not in ("gradients", "precision") or case["command"] == "price"


def pairs(case):
    return set(itertools.combinations((item for item in case.items() if counts(case, item[0])), 2))


def cover(choices, refusal):
    """Seeded cases in which every two options meet, and meet in one that runs if they can."""
    draw = random.Random(0)
    pool = [{name: draw.choice([*of]) for name, of in choices.items()} for _ in range(4000)]
    cases, met = [], set()
    for refused in (False, True):
        left = [
            (case, pairs(case)) for case in pool if bool(refusal(cells(choices, case))) == refused
        ]
        while left := [(case, new) for case, found in left if (new := found - met)]:
            case, new = max(left, key=lambda candidate: len(candidate[1]))
            cases.append(case)
            met |= new
    return cases


def cells(choices, case):
    found = {"policy_id": "A", "exposure": 1.5}
    for name, option in case.items():
        found |= choices[name][option] if counts(case, name) else {}
    return found
