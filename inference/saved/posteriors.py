"""Any posterior, as pricing takes it: a `Fit`, its file, a mapping of draws, or ArviZ's object.

A model of the user's own has variables that mean nothing here, so those are passed over. But a name
that would have changed the price is refused: a near miss of ours, or a part of a rating that only a
`Fit` can apply.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxperc.files.formats.places import FilePath, is_path
from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.inference.saved.future import UNDATED, new_year
from jaxperc.inference.saved.result import Fit, assemble_fit, failure, fit_in, load_fit
from jaxperc.messages import InputError, listing, warn
from jaxperc.model.causes import BY_CAUSE
from jaxperc.model.domain import FITTED, RANGES
from jaxperc.model.risk import Field, Risk, assemble, check_domains, left_to_supply
from jaxperc.numerics.arrays import as_field, is_traced, namespace
from jaxperc.numerics.types import Floats

if TYPE_CHECKING:
    import xarray as xr


class ArviZ(Protocol):
    """An ``InferenceData`` or a ``DataTree``."""

    def __getitem__(self, group: str, /) -> xr.Dataset | xr.DataTree: ...


Posterior = Fit | FilePath | Mapping[str, ArrayLike] | ArviZ

_DRAWN = (*FITTED, "frailty")
_ALIKE = 0.85  # difflib's ratio for one slip in seven letters


def _opened(source: Posterior) -> Fit | Mapping[str, ArrayLike]:
    """A `Fit`, or else draws by name with the chains joined."""
    if isinstance(source, Fit):
        return source
    if is_path(source):
        return load_fit(source)
    if hasattr(source, "posterior") and (fit := fit_in(source)) is not None:
        return fit
    draws: PyTree = getattr(source, "posterior", source)
    if hasattr(draws, "data_vars") and {"chain", "draw"} <= set(draws.dims):
        ordered = {name: x.transpose("chain", "draw", ...) for name, x in draws.data_vars.items()}
        return {name: x.values.reshape(-1, *x.shape[2:]) for name, x in ordered.items()}
    if not isinstance(draws, Mapping):
        raise InputError(
            "A posterior is a Fit, its file, ArviZ's object, or a dict of draws such as "
            "mcmc.get_samples()."
        )
    return draws


def _checked(given: Mapping[str, ArrayLike]) -> dict[str, Floats]:
    """Our variables among a user's own, each with the draws along its first axis."""
    for name in map(str, given):
        parameter = name.removesuffix("_trend").partition(":")[0]
        if name in BY_CAUSE[1:] or (parameter in FITTED and parameter != name):
            raise InputError(
                f"The draws have {name}, which only a Fit can apply. Give the Fit itself, or work "
                "it into the draws of the value that it moves."
            )
        if name in RANGES and name not in _DRAWN:
            raise InputError(
                f"A posterior can supply {listing(_DRAWN)}, but not {name}. Leave it out of the "
                "draws, and give the policies its value."
            )
        near = difflib.get_close_matches(name, [x for x in _DRAWN if x not in given], 1, _ALIKE)
        if near:
            raise InputError(f"The draws have {name}. Call it {near[0]}, or leave it out.")
    draws = {x: as_field(given[x], x) for x in (*_DRAWN, "cost_cv", YEAR_SD) if x in given}
    if not draws.keys() - {YEAR_SD}:
        raise InputError(f"The posterior has none of {listing(_DRAWN)}. Use those names.")
    counts = {np.shape(x)[:1] for x in draws.values()}
    if len(counts) > 1 or counts & {(), (0,)}:
        shapes = listing(f"{name} {np.shape(x)}" for name, x in draws.items())
        raise InputError(f"Each variable needs the same draws along its first axis: {shapes}.")
    cv = draws.pop("cost_cv", None)
    if cv is not None and "cost_sd" not in draws and "cost_mean" in draws:
        draws["cost_sd"] = jnp.einsum("d...,d...->d...", cv, draws["cost_mean"])
    check_domains(draws, {**RANGES, YEAR_SD: RANGES["frailty"]})
    return draws


def as_fit(source: Posterior) -> Fit:
    """A posterior for a book. A user's own draws make a `Fit` with no rating and no verdicts."""
    import xarray as xr

    opened = _opened(source)
    if isinstance(opened, Fit):
        return opened
    draws = _checked(opened)
    if is_traced(draws):
        raise InputError("Read the book at concrete draws, and trace book.replace(draws=...).")
    for name, values in draws.items():
        if values.ndim > 1 or len(values) < 2:
            raise InputError(
                f"The draws of {name} have the shape {values.shape}, and a book takes two or more "
                "along one axis. Join any chains. Values by policy can be priced with a Risk."
            )
    variables = {x: (("chain", "draw"), np.asarray(draws[x], float)[None]) for x in draws}
    records = {"held": {"cost_family": "lognormal"}, "verdicts": [], "priors": {}, "summary": []}
    return assemble_fit({"posterior": xr.Dataset(variables)}, records)


def _of_a_new_firm(fit: Fit, risk: Risk) -> tuple[Risk, dict[str, Floats]]:
    """What a `Fit` gives a firm of no known segment or record, as it would a row of a book."""
    from jaxperc.inference.saved.carry import Carried

    wanted = left_to_supply(risk)
    rated = {x.parameter for x in fit.factors} & {x.replace("_sd", "_mean") for x in wanted}
    if rated or fit.causes:
        raise InputError(
            f"This fit has {'causes' if fit.causes else 'rating factors'}, which a Risk has no "
            "columns for. Price it with jaxperc.price or jaxperc.read_book."
        )
    if fit.verdicts and not fit.converged:
        raise InputError(
            f"The fit did not converge, so its prices may be far off. {fit.verdicts[0].text} To "
            "price it all the same, give posterior=fit.draws."
        )
    for verdict in fit.verdicts:
        if not verdict.passed:
            warn(failure(verdict))
    carried = Carried(fit, None)
    names = [*carried.names, *(x for x in ("frailty", YEAR_SD) if x in carried.draws)]
    # A Risk cannot leave its family out, so the default gives way to that of fitted costs.
    family: Field = carried.held.get("cost_family", risk.cost_family)
    if "cost_sd" in wanted and risk.cost_family == "lognormal":
        risk = assemble(risk, cost_family=family)
    return risk, {name: carried.values(name, [""])[0] for name in names}


def supplied(risk: Risk, source: Posterior) -> tuple[Risk, dict[str, Floats]]:
    """The risk, and the draws of what it leaves out, along a last axis."""
    opened = _opened(source)
    risk, draws = _of_a_new_firm(opened, risk) if isinstance(opened, Fit) else (risk, opened)
    draws = _checked(draws)
    year_sd = draws.pop(YEAR_SD, None)
    if year_sd is not None and "rate" in draws:  # a Risk has no dates, so it is in a new year
        xp = namespace(draws, year_sd)
        factor = xp.exp(new_year(str(UNDATED), year_sd))
        draws["rate"] = xp.einsum("d...,d->d...", draws["rate"], factor)
    wanted = left_to_supply(risk)
    if risk.rate is None and risk.frailty is None:  # a given rate is known, so it has no frailty
        wanted.append("frailty")
    if not draws.keys() & wanted:
        raise InputError(
            f"The risk gives its own {listing(draws)}, so the posterior would not be used. Leave "
            f"them out, as in risk.replace({next(iter(draws))}=None)."
        )
    draws = {name: draws[name] for name in wanted if name in draws}
    for name, values in draws.items():
        by_policy = values.shape[1:]
        pairs = zip(reversed(by_policy), reversed(risk.shape), strict=False)
        if len(by_policy) > len(risk.shape) or any(x not in (1, y) for x, y in pairs):
            raise InputError(
                f"The draws of {name} have the shape {values.shape}. After the axis of draws, that "
                f"must broadcast to the risk's shape, {risk.shape}. Join any chains."
            )
    return risk, {name: namespace(x).moveaxis(x, 0, -1) for name, x in draws.items()}
