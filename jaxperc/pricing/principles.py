"""Premium principles. Each is one entry of `PRINCIPLES`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxperc.messages import InputError
from jaxperc.model.arrays import as_field, is_traced
from jaxperc.model.moments import times

LEVEL = 0.995


class Principle(NamedTuple):
    """A premium from one of three views of the loss; the other two are None."""

    formula: str
    of_moments: Callable[[Any, Any], Any] | None = None
    """(`LossMoments`, loading) -> premium."""
    of_tail: Callable[[Any, Any, Any], Any] | None = None
    """(mean, `Tail`, loading) -> premium."""
    distortion: Callable[[Any, Any], Any] | None = None
    """(chance of exceeding, loading) -> the chance that is priced instead."""


PRINCIPLES = {
    "fair": Principle("the expected loss", lambda loss, k: loss.mean),
    "expectation": Principle("(1 + loading) × mean", lambda loss, k: (1 + k) * loss.mean),
    "std": Principle("mean + loading × sd", lambda loss, k: loss.mean + times(k, loss.sd)),
    "variance": Principle(
        "mean + loading × variance", lambda loss, k: loss.mean + times(k, loss.variance)
    ),
    "tvar": Principle("TVaR at the level", of_tail=lambda mean, tail, k: tail.tail_value_at_risk),
    "cost_of_capital": Principle(
        "mean + loading × (VaR at the level - mean, if positive)",
        of_tail=lambda mean, tail, k: mean + k * jnp.maximum(tail.value_at_risk - mean, 0.0),
    ),
    "wang": Principle(
        "the mean after moving each chance by the loading on the normal scale",
        distortion=lambda chance, k: ndtr(ndtri(chance) + k),
    ),
    "proportional_hazard": Principle(
        "the mean after raising each chance to the power 1 / (1 + loading)",
        distortion=lambda chance, k: chance ** (1 / (1 + k)),
    ),
}


def check_principle(name: str) -> str:
    key = str(name).lower().replace("-", "_")
    if key not in PRINCIPLES:
        raise InputError(f"There is no principle {name!r}: use one of {', '.join(PRINCIPLES)}.")
    return key


def check_loading(loading: Any) -> Any:
    loading = as_field(loading, "loading")
    if not is_traced(loading) and not np.all(np.isfinite(loading) & (np.asarray(loading) >= 0)):
        raise InputError(f"The loading is {loading}: give a finite number of 0 or more.")
    return loading
