"""Premiums, moments and gradients of a `Risk`."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxperc.messages import InputError
from jaxperc.model.arrays import as_field, is_traced, last
from jaxperc.model.cluster import SizeMoments, climb_bound
from jaxperc.model.distribution import check_level, spoil
from jaxperc.model.domain import DIFFERENTIATED, NEUTRAL, TERMS
from jaxperc.model.law import Law
from jaxperc.model.moments import LossMoments, cluster_moments
from jaxperc.model.plan import Plan
from jaxperc.model.refine import evaluate
from jaxperc.model.risk import LEAVES, Risk, align, assemble, has, validity
from jaxperc.pricing.closed_form import closed_form, report_infinite
from jaxperc.pricing.principles import LEVEL, check_loading, check_principle
from jaxperc.pricing.quote import (
    Quote,
    by_moments,
    from_moments,
    infinite_with,
    kept_sizes,
    plain_moments,
    slopes,
    steep_at_no_attacks,
)


def _sizes(risk: Risk, plan: Plan, loading: Any) -> SizeMoments:
    moments = cluster_moments(risk, plan)
    return moments if plan.checked else SizeMoments(*(x * validity(risk) for x in moments))


def _moments(risk: Risk, plan: Plan, loading: Any) -> LossMoments:
    return plain_moments(risk, plan)


def _premium(
    principle: str, risk: Risk, plan: Plan, loading: Any, sizes: SizeMoments | None = None
) -> Any:
    return from_moments(principle, plain_moments(risk, plan, sizes), loading * spoil(loading >= 0))


def _gradient(principle: str, names: tuple[str, ...], risk: Risk, plan: Plan, loading: Any) -> Any:
    def price(risk: Risk, sizes: SizeMoments) -> Any:
        return _premium(principle, risk, plan, loading, sizes)

    # A short shared recursion is cheaper to repeat than to store.
    sizes = (kept_sizes if plan.radius is None else cluster_moments)(risk, plan)
    found = slopes(price, risk, plan, sizes, names)
    found = steep_at_no_attacks(found, principle, loading, risk.rate == 0)
    if plan.finite:
        return None, found
    value = price(risk, sizes)
    return value, infinite_with(value, found)


def _quoted(quote: Quote, risk: Risk, loading: Any, level: Any) -> dict[str, jax.Array]:
    values = evaluate(quote, risk, (loading, level), quote.adjust)
    found = {name: values[..., at] for at, name in enumerate(quote.layout)}
    if not is_traced(values):
        report_infinite(found["premium"])
    return found


def size_moments(risk: Risk) -> SizeMoments:
    """E(S) and E(S²) of the number of devices that one attack reaches (Theorems 2 and 3).

    >>> chain = Risk(rate=1, p=0.5, q=0, offspring="1:1", radius=2, source_depth=0,
    ...              cost_mean=1, cost_sd=0)
    >>> float(size_moments(chain).mean)
    1.75
    """
    return closed_form(_sizes, (), risk)


def loss_moments(risk: Risk) -> LossMoments:
    """The mean, variance and sd of the insurer's loss over the exposure, after all terms."""
    if not has(risk, TERMS):
        return closed_form(_moments, (), risk)
    found = _quoted(Quote("std"), risk, 1.0, LEVEL)
    return LossMoments(found["loss_mean"], found["loss_sd"] ** 2)


def premium(
    risk: Risk, principle: str = "std", loading: Any = 0.1, *, level: Any = LEVEL
) -> jax.Array:
    """The premium of each policy in ``risk``.

    ``principle`` is ``fair``, ``expectation``, ``std``, ``variance``, ``tvar``,
    ``cost_of_capital``, ``wang`` or ``proportional_hazard``. ``level`` is that of VaR and TVaR.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> float(premium(risk))  # 400 + 0.1 × 200
    420.0
    """
    principle, loading, level = (
        check_principle(principle),
        check_loading(loading),
        check_level(level),
    )
    if by_moments(risk, principle):
        return closed_form(_premium, (principle,), risk, loading)
    return _quoted(Quote(principle), risk, loading, level)["premium"]


def premium_gradient(
    risk: Risk, principle: str = "std", loading: Any = 0.1, *, level: Any = LEVEL
) -> Risk:
    """Each policy's derivative of `premium` by each field, as a pytree shaped like a `Risk`.

    It holds ``rate``, ``p``, ``q``, ``offspring_mean``, ``offspring_var``, ``cost_mean``,
    ``cost_sd`` and whichever terms the risk has; other fields are None. ``network`` holds the
    derivative of the summed premium by each link's and device's values.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> float(premium_gradient(risk, "fair").rate)
    100.0
    """
    principle, loading, level = (
        check_principle(principle),
        check_loading(loading),
        check_level(level),
    )
    optional = (name for name in NEUTRAL if name != "exposure")
    names = tuple(name for name in (*DIFFERENTIATED, *optional) if getattr(risk, name) is not None)
    if by_moments(risk, principle):
        found = closed_form(_gradient, (principle, names), risk, loading, judged=0)[1]
    else:
        quoted = _quoted(Quote(principle, gradients=names), risk, loading, level)
        found = {name: quoted[f"d_{name}"] for name in names}
    if risk.network is not None:
        found["network"] = jax.grad(
            lambda network: premium(
                assemble(risk, network=network), principle, loading, level=level
            ).sum()
        )(risk.network)
    return assemble(risk, **dict.fromkeys(LEAVES) | found)


def diameter_bound(risk: Risk, n: Any) -> jax.Array:
    """Theorem 4: a bound on the chance that the cluster's diameter is 2n links or more.

    It is Σ_{k ≤ r} q^k (μp)^(n-k), for μp < 1 and n above the source's depth r. It may exceed 1.

    >>> risk = Risk(rate=1, p=0.25, q=0.5, offspring="2:1", radius=9, source_depth=1,
    ...             cost_mean=1, cost_sd=0)
    >>> float(diameter_bound(risk, 3))
    0.25
    """
    if risk.network is not None or risk.source_depth is None:
        raise InputError("The diameter bound needs a random tree with a stated source_depth.")
    n = as_field(n, "n")
    risk = align(risk, rank := max(len(risk.shape), np.ndim(n)))
    n = n if np.ndim(n) == 0 else n[(None,) * (rank - n.ndim)]
    down, depth = risk.offspring_mean * risk.p, risk.source_depth
    deepest = depth.values.max(-1) if isinstance(depth, Law) else depth
    holds = (down < 1) & (n > deepest) & (n % 1 == 0)
    if not is_traced(holds) and not np.all(holds):
        raise InputError(
            "The diameter bound needs offspring_mean × p below 1 and a whole n above source_depth."
        )
    if isinstance(depth, Law):
        bound = (depth.weights * climb_bound(last(down), last(risk.q), depth.values, last(n))).sum(
            -1
        )
    else:
        bound = climb_bound(down, risk.q, depth, n)
    return bound * spoil(holds) * validity(risk)
