"""Premium principles. Each is one entry of `PRINCIPLES`.

A principle takes the loss's mean and variance, or its VaR and TVaR, or a distortion g of its
survival function, for which the premium is ∫ g(P(L > x)) dx. Callers read which of the three it is,
and compute no more of the distribution than that needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxperc.loss.quantile import Tail
from jaxperc.messages import InputError
from jaxperc.model.loss_moments import LossMoments
from jaxperc.numerics.arrays import as_field, is_traced, namespace, safe_product, special_functions
from jaxperc.numerics.types import Floats, Real

LEVEL = 0.995  # Solvency II's
CAPITAL = "capital"
"""The one principle that needs the whole book. It adds a charge to the ``fair`` premium."""


class Principle(NamedTuple):
    """A premium from one of three views of the loss; the other two are None."""

    formula: str
    of_moments: Callable[[LossMoments, Real], Floats] | None = None
    """(`LossMoments`, loading) -> premium."""
    of_tail: Callable[[Floats, Tail, Real], Floats] | None = None
    """(mean, `Tail`, loading) -> premium."""
    distortion: Callable[[Floats, Real], Floats] | None = None
    """(exceedance probability, loading) -> the probability that is priced instead."""


def _wang(probability: Floats, loading: Real) -> Floats:
    """Wang's transform, Φ(Φ⁻¹(probability) + loading)."""
    normal = special_functions(namespace(probability, loading))
    return normal.ndtr(normal.ndtri(probability) + loading)


PRINCIPLES = {
    "fair": Principle("the expected loss", lambda loss, k: loss.mean),
    "expectation": Principle("(1 + loading) × mean", lambda loss, k: (1 + k) * loss.mean),
    "std": Principle("mean + loading × sd", lambda loss, k: loss.mean + safe_product(k, loss.sd)),
    "variance": Principle(
        "mean + loading × variance", lambda loss, k: loss.mean + safe_product(k, loss.variance)
    ),
    "tvar": Principle("TVaR at the level", of_tail=lambda mean, tail, k: tail.tail_value_at_risk),
    "cost_of_capital": Principle(
        "mean + loading × (VaR at the level - mean, if positive)",
        of_tail=lambda mean, tail, k: mean + k * (tail.value_at_risk - mean).clip(0),
    ),
    "wang": Principle(
        "the mean after moving each probability by the loading on the normal scale",
        distortion=_wang,
    ),
    "proportional_hazard": Principle(
        "the mean after raising each probability to the power 1 / (1 + loading)",
        distortion=lambda probability, k: probability ** (1 / (1 + k)),
    ),
}


def check_principle(name: str) -> str:
    """The principle's key in `PRINCIPLES`. Capitals and hyphens in its name are accepted."""
    key = str(name).lower().replace("-", "_")
    if key == CAPITAL:
        raise InputError(
            "The principle capital shares out a whole book's tail, so it serves only price, report "
            "and read_book, and has no gradients. For a policy alone, use cost_of_capital."
        )
    if key not in PRINCIPLES:
        raise InputError(
            f"There is no principle {name!r}: use one of {', '.join([*PRINCIPLES, CAPITAL])}."
        )
    return key


def check_loading(loading: ArrayLike) -> Floats:
    """The loading as a number or an array. A concrete one must be finite and 0 or more."""
    loading = as_field(loading, "loading")
    if not is_traced(loading) and not np.all(np.isfinite(loading) & (np.asarray(loading) >= 0)):
        raise InputError(f"The loading is {loading}: give a finite number of 0 or more.")
    return loading
