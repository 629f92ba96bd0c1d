"""Check the values that a caller gives `log_likelihood` against what its data leave unknown."""

import difflib
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.inference.data.design import Parameters
from jaxperc.inference.data.factors import DELAY, HAZARD, POWER
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.years import SHARED
from jaxperc.inference.likelihood.delay import BANDS
from jaxperc.messages import InputError, listing
from jaxperc.model.domain import INF, RANGES, Range
from jaxperc.model.risk import check_domains
from jaxperc.numerics.arrays import as_field, is_traced, namespace
from jaxperc.numerics.types import Floats, Index, Mask

_POSITIVE = Range(0, INF, "give a finite number above 0", open_low=True)
_EFFECT = Range(-INF, INF, "give a finite number", open_low=True)
_RANGES = {name: RANGES[name] for name in ("rate", "p", "q", "frailty")} | {"weight": RANGES["p"]}
_RANGES |= dict.fromkeys(("cost_mean", "cost_sd", "cost_factor", *DELAY, HAZARD), _POSITIVE)
_RANGES[POWER] = Range(-1, 1, "give a power from -1 to 1")
_INSIDE = 0.5  # of every range


def check_frailty(data: Observations, flag: str) -> None:
    """Refuse a frailty for data that have no counts of claims. ``flag`` names it in the error."""
    if data.totals is not None:
        raise InputError(
            f"{flag} needs a claims table: totals do not say how many attacks a firm had."
        )
    if data.severity_only:
        raise InputError(f"{flag} acts on the rate, which --severity-only does not fit. Drop one.")


def _places(data: Observations) -> dict[int, Index]:
    """For each length that a value by class or by policy may have: each row's place in it."""
    period = np.arange(len(data.policies)) // data.rows_each
    places = {period[-1] + 1: period, len(data.policy_ids): data.holder}
    return places | ({len(data.segments): data.segment} if data.segments else {})


def _shapes(data: Observations) -> dict[str, tuple[set[tuple[int, ...]], str]]:
    """The shapes that each name may have, and those in words."""

    def vector(length: int, of: str) -> tuple[set[tuple[int, ...]], str]:
        return {(length,)}, f"one value for each of the {length:,} {of}"

    periods = len(data.policies) // data.rows_each
    groups = f"{len(data.segments):,} segments, " * bool(data.segments)
    groups += f"{len(data.policy_ids):,} policy_ids or {periods:,} periods"
    by_policy = {(), *((length,) for length in _places(data))}
    shapes: dict[str, tuple[set[tuple[int, ...]], str]]
    shapes = dict.fromkeys((*data.unknowns, "frailty"), ({()}, "one number"))
    in_words = f"one number, or one for each of the {groups}"
    shapes |= dict.fromkeys(data.fitted, (by_policy, in_words))
    shapes |= dict.fromkeys(data.by_cause, vector(len(data.causes), "causes"))
    shapes |= {x.name: vector(len(x.levels), "levels") for x in data.factors if x.levels}
    shapes |= {name: ({shape}, f"the shape {shape}") for name, shape in data.optional.items()}
    shapes |= {POWER: ({()}, "one number")} if data.record_moves_costs else {}
    return shapes | ({HAZARD: vector(len(BANDS), "bands")} if data.delayed else {})


def _problems(data: Observations, parameters: Parameters) -> Iterator[str]:
    shapes = _shapes(data)
    if missing := [name for name in data.unknowns if name not in parameters]:
        yield f"The log-likelihood needs values for {listing(missing)}."
    for name, value in parameters.items():
        # A fit's draws also have the variables that its priors are on, which act through these.
        moved = name.removesuffix("_spread").removesuffix("_centre")
        moved = {"cost_cv": "cost_sd", YEAR_SD: SHARED}.get(moved, moved)
        if name in shapes:
            if np.shape(value) not in shapes[name][0]:
                yield f"{name} has the shape {np.shape(value)}: give {shapes[name][1]}."
        elif name in data.held:
            yield f"The policies give {name}, so it is held. Leave it out, or observe with ignore."
        elif moved not in (*data.unknowns, *data.optional):
            near = difflib.get_close_matches(name, shapes, 1)
            yield f"These data have no unknown {name!r}: use {listing(near or shapes, 40)}."


def checked(data: Observations, given: Parameters) -> tuple[Observations, Parameters, Mask]:
    """The data and the values as the likelihood takes them, and whether those are in range.

    A traced value that is not gets a harmless stand-in, so that gradients stay finite.
    """
    if problems := [*_problems(data, given)]:
        raise InputError(problems)
    if "frailty" in given:
        check_frailty(data, "Frailty")
    elif POWER in given:
        raise InputError(f"{POWER} needs a frailty. Give one, or leave it out.")
    values = {name: as_field(given[name], name) for name in _shapes(data) if name in given}
    ranges = {name: _RANGES.get(name, _EFFECT) for name in values}
    check_domains(values, ranges)
    holds = {name: ranges[name].holds(x, jnp) for name, x in values.items() if is_traced(x)}
    values |= {name: jnp.where(inside, values[name], _INSIDE) for name, inside in holds.items()}
    valid = jnp.array([inside.all() for inside in holds.values()]).all() if holds else np.True_

    vectors: dict[str, Floats] = {x: values[x] for x in data.fitted if np.ndim(values[x])}
    own = tuple(name for name, x in vectors.items() if len(x) != len(data.segments))
    if own:
        places = _places(data)
        values |= {x: namespace(y).asarray(y)[places[len(y)]] for x, y in vectors.items()}
        data = data.with_own(own)
    return data, values, valid
