"""Weak default priors, and how a user replaces them.

A prior is written as a text such as ``Beta(2, 8)``, in a TOML or JSON file or in a mapping. It is
kept as a family's name and its arguments, so that it can be checked before NumPyro is imported and
can be stored in a fit's file.
"""

from __future__ import annotations

import functools
import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxperc.files.cells.problems import quoted
from jaxperc.files.formats.places import FilePath, is_path, read_bytes
from jaxperc.files.formats.text import to_utf8
from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.inference.data.factors import DELAY, POOLED, POWER, TRENDED, Factor
from jaxperc.messages import InputError, listing
from jaxperc.model.causes import BY_CAUSE, CV_EFFECT
from jaxperc.numerics.types import Column

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from scipy.stats.distributions import rv_frozen

NAMES: tuple[str, ...] = (*POOLED, "cost_sd", "cost_cv", "frailty", POWER, YEAR_SD)
NAMES += tuple(f"{name}_spread" for name in POOLED)
NAMES += (*DELAY, *(f"{name}_trend" for name in TRENDED))
NAMES += tuple(f"{name}_spread" for name in BY_CAUSE[1:])
_UNKNOWN_COST = 1e4  # the prior's median cost where there is no claim
_FAMILIES = {
    "Beta": ("a", "b"),
    "Uniform": ("low", "high"),
    "LogNormal": ("log_median", "sigma"),
    "Normal": ("mean", "sd"),
    "Gamma": ("shape", "rate"),
    "HalfNormal": ("scale",),
    "Exponential": ("rate",),
}


# NumPyro's names for a family's arguments, where they differ from ours.
_NUMPYRO_ARGUMENTS = {
    "Beta": ("concentration1", "concentration0"),
    "LogNormal": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "Gamma": ("concentration", "rate"),
}


class Prior(NamedTuple):
    """A prior that can be written to a file and drawn without NumPyro."""

    family: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.family}({', '.join(map(repr, self.arguments))})"

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.scipy().support()
        return float(low), float(high)

    def quantile(self, level: Column | float) -> Column:
        return self.scipy().ppf(level)

    @functools.cache  # noqa: B019 (there are few, and SciPy takes a millisecond to make each)
    def scipy(self) -> rv_frozen:
        """The same distribution in SciPy, for its quantiles and its distribution function."""
        from scipy import stats

        first, last = self.arguments[0], self.arguments[-1]
        return {
            "Beta": lambda: stats.beta(first, last),
            "Uniform": lambda: stats.uniform(first, last - first),
            "LogNormal": lambda: stats.lognorm(last, scale=np.exp(first)),
            "Normal": lambda: stats.norm(first, last),
            "Gamma": lambda: stats.gamma(first, scale=1 / last),
            "HalfNormal": lambda: stats.halfnorm(scale=first),
            "Exponential": lambda: stats.expon(scale=1 / first),
        }[self.family]()


PriorsLike = FilePath | Mapping[str, "str | Prior | Distribution"] | None


def _from_numpyro(given: str | Prior | Distribution) -> Prior | None:
    """Convert a NumPyro distribution of a known family. None for anything else."""
    family = type(given).__name__
    if family not in _FAMILIES or not hasattr(given, "log_prob"):
        return None
    fields = _NUMPYRO_ARGUMENTS.get(family, _FAMILIES[family])
    return Prior(family, tuple(float(getattr(given, field)) for field in fields))


def _from_text(text: str) -> Prior | None:
    """Read a family, in any case, with the right number of finite arguments. None if it is not."""
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    if match is None:
        return None
    family = {name.lower(): name for name in _FAMILIES}.get(match[1].lower())
    try:
        arguments = tuple(float(part) for part in match[2].split(","))
    except ValueError:
        return None
    if not family or len(arguments) != len(_FAMILIES[family]) or not np.isfinite(arguments).all():
        return None
    return Prior(family, arguments)


def parse_prior(name: str, given: str | Prior | Distribution) -> Prior:
    """Read ``Beta(2, 8)``, or take a NumPyro distribution of one of the same families.

    Raise `InputError` unless the prior suits the parameter that has this ``name``.

    >>> parse_prior("p", "beta(2, 8)")
    Prior(family='Beta', arguments=(2.0, 8.0))
    """
    of_factor = name.partition(":")[0] in POOLED and ":" in name
    if name not in NAMES and not of_factor:
        raise InputError(
            f"there is no prior for {quoted(name)}: use {listing(NAMES, 30)}, or a factor's name"
        )
    given = _from_numpyro(given) or given
    prior = _from_text(str(given))
    if prior is None:
        usage = listing(f"{family}({', '.join(names)})" for family, names in _FAMILIES.items())
        raise InputError(f"the prior of {name} is {quoted(given)}: write one of {usage}")
    family, arguments = prior
    may_be_negative = name.endswith("_trend") or (of_factor and not name.endswith("_spread"))
    if family == "Normal" and not may_be_negative:
        raise InputError(f"{name} cannot be negative, so it takes no Normal prior")
    # The first argument of these families is a location, which need not be positive.
    positive = arguments[1:] if family in ("LogNormal", "Uniform", "Normal") else arguments
    if min(positive) <= 0 or (family == "Uniform" and not 0 <= arguments[0] < arguments[1]):
        raise InputError(
            f"the prior of {name} is {given}: give positive arguments, and bounds in order"
        )
    within_0_and_1 = family == "Beta" or (family == "Uniform" and arguments[1] <= 1)
    if name == POWER and not within_0_and_1:
        raise InputError(f"the prior of {name} is for (1 + the power) / 2: give it a Beta prior")
    if name in ("p", "q") and not within_0_and_1:
        raise InputError(
            f"{name} is a probability: give it a Beta prior, or a Uniform one inside 0 to 1"
        )
    return prior


def read_priors(source: PriorsLike) -> dict[str, Prior]:
    """The user's priors, from a mapping, or from a TOML or JSON file."""
    where = "priors"
    table = source or {}
    if is_path(source):
        where = str(source)
        text = re.sub(r"\r+\n?", "\n", to_utf8(where, read_bytes(source), None).decode())
        try:
            table = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f'{where}: {error}. Write a line for each prior, such as p = "Beta(2, 8)".'
            ) from None
        if not table:
            raise InputError(
                f'{where} holds no prior. Write a line for each, such as p = "Beta(2, 8)".'
            )
    if not isinstance(table, Mapping):
        raise InputError(f"{where}: give a file, or a mapping from names to priors.")
    priors = {}
    problems = []
    for name, given in table.items():
        try:
            priors[name] = parse_prior(name, given)
        except InputError as error:
            problems.append(f"{where}: {error}.")
    if {"cost_sd", "cost_cv"} <= table.keys():
        problems.append(f"{where}: cost_sd and cost_cv say the same thing. Keep one.")
    if problems:
        raise InputError(problems)
    return priors


def default_priors(amounts: Column, factors: Sequence[Factor] = ()) -> dict[str, Prior]:
    """The default priors. They use money only through the median amount, so any currency serves."""
    typical = np.median(amounts) if len(amounts) else _UNKNOWN_COST
    return {
        "rate": Prior("LogNormal", (-1.5, 2.5)),
        "p": Prior("Beta", (1.0, 1.0)),
        "q": Prior("Beta", (1.0, 1.0)),
        "cost_mean": Prior("LogNormal", (float(np.log(typical)), 2.0)),
        "cost_cv": Prior("LogNormal", (0.7, 1.3)),  # published cyber losses want about 17
        "frailty": Prior("LogNormal", (-0.7, 1.5)),
        POWER: Prior("Beta", (3.0, 3.0)),
        YEAR_SD: Prior("Gamma", (2.0, 10.0)),
        **{f"{name}_spread": Prior("Gamma", (2.0, 4.0)) for name in (*POOLED, CV_EFFECT)},
        # Causes differ more than segments do: published means are up to eight times apart.
        **{f"{name}_spread": Prior("Gamma", (2.0, 2.0)) for name in BY_CAUSE[1:-1]},
        "delay_median": Prior("LogNormal", (3.5, 1.5)),  # about a month
        "delay_sigma": Prior("LogNormal", (0.0, 0.7)),
        # A few years cannot tell a trend from waves. These won the study in docs/evidence.md.
        "rate_trend": Prior("Normal", (0.0, 0.1)),
        "cost_mean_trend": Prior("Normal", (0.0, 0.05)),
        **{f"{x.name}_spread": Prior("Gamma", (2.0, 4.0)) for x in factors if x.form == "class"},
        **{x.name: Prior("Normal", (0.0, 1.0)) for x in factors if x.form in ("slope", "log")},
    }
