"""Premiums, moments and gradients of a `Risk`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxperc.messages import InputError, listing, warn
from jaxperc.model.arrays import as_field, is_traced, last
from jaxperc.model.cluster import SizeMoments, by_radius, climb_bound
from jaxperc.model.distribution import check_level, spoil
from jaxperc.model.domain import DIFFERENTIATED, NEUTRAL, TERMS
from jaxperc.model.law import Law
from jaxperc.model.moments import LossMoments, cluster_moments
from jaxperc.model.placement import compiled
from jaxperc.model.plan import UNROLLED, Plan, tree_plan
from jaxperc.model.refine import evaluate
from jaxperc.model.risk import Risk, align, assemble, has, map_fields, validity
from jaxperc.pricing.principles import LEVEL, check_loading, check_principle
from jaxperc.pricing.quote import (
    Quote,
    by_moments,
    from_moments,
    limit_slopes,
    plain_moments,
    slopes,
)

INFINITE = (
    "An infinite tree has no finite moments once offspring_mean × p reaches 1, and a long finite "
    "one can overflow. Lower p or the radius, set a limit, or use float64."
)


def _sizes(risk: Risk, plan: Plan, loading: Any) -> SizeMoments:
    moments = cluster_moments(risk, plan)
    return moments if plan.checked else SizeMoments(*(x * validity(risk) for x in moments))


def _moments(risk: Risk, plan: Plan, loading: Any) -> LossMoments:
    return plain_moments(risk, plan)


def _premium(principle: str, risk: Risk, plan: Plan, loading: Any) -> Any:
    return from_moments(principle, plain_moments(risk, plan), loading * spoil(loading >= 0))


def _gradient(principle: str, names: tuple[str, ...], risk: Risk, plan: Plan, loading: Any) -> Any:
    def price(risk: Risk) -> Any:
        return _premium(principle, risk, plan, loading)

    value = price(risk)
    steep = (risk.rate == 0) & (loading > 0) if principle == "std" else None
    return value, limit_slopes(slopes(price, risk, names), value, steep)


def fused(
    function: Callable[..., Any], static: tuple[Any, ...], plan: Plan, risk: Risk, loading: Any
) -> Any:
    """The kernel of every closed-form result: one fused loop over the rows."""
    rank = max(len(risk.shape), np.ndim(loading))
    loading = loading if np.ndim(loading) == 0 else loading[(None,) * (rank - loading.ndim)]
    return by_radius(
        lambda risk, plan: function(*static, risk, plan, loading), align(risk, rank), plan
    )


def _run(
    function: Callable[..., Any], static: tuple[Any, ...], risk: Risk, loading: Any = 0.0
) -> Any:
    plan = tree_plan(risk)
    if is_traced((risk, loading)):
        return compiled(fused, (function, static, plan))(risk, loading)
    wide = jax.default_backend() == "cpu"
    with jax.core.eval_context():
        long = np.zeros(0, int)
        if (
            (plan.infinite or (plan.levels or 0) > UNROLLED)
            and len(risk.shape) == 1
            and np.ndim(loading) == 0
        ):
            long = np.flatnonzero(np.broadcast_to(np.asarray(risk.radius) > UNROLLED, risk.shape))
        if not 0 < len(long) < np.prod(risk.shape) / 2:
            result = compiled(fused, (function, static, plan), wide)(risk, loading)
        else:
            # The few long trees get a loop of their own, so that they do not slow the rest.
            short = plan._replace(levels=UNROLLED, infinite=False)
            long = np.resize(long, 1 << (len(long) - 1).bit_length())
            rows = map_fields(
                lambda x, trailing: (
                    x[long] if np.shape(x)[: np.ndim(x) - trailing] == risk.shape else x
                ),
                risk,
            )
            few = compiled(fused, (function, static, plan), wide)(rows, loading)
            result = _patched(
                compiled(fused, (function, static, short), wide)(risk, loading), long, few
            )
        _report_infinite(result[0] if function is _gradient else result)
    return result


@jax.jit(donate_argnums=0)
def _patched(result: Any, index: Any, values: Any) -> Any:
    return jax.tree.map(lambda whole, part: whole.at[index].set(part), result, values)


def _report_infinite(result: Any) -> None:
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
    if all(array.max(initial=0) < np.inf for array in arrays):
        return
    rows = np.flatnonzero(np.any([~np.isfinite(array) for array in arrays], 0))
    where = f"rows {listing(rows[:10], count=len(rows))}" if arrays[0].ndim else "this risk"
    warn(f"The result is infinite, or overflows, for {where}. {INFINITE}")


def _quoted(quote: Quote, risk: Risk, loading: Any, level: Any) -> dict[str, jax.Array]:
    values = evaluate(quote, risk, (loading, level), quote.adjust)
    found = {name: values[..., at] for at, name in enumerate(quote.layout)}
    if not is_traced(values):
        _report_infinite(found["premium"])
    return found


def size_moments(risk: Risk) -> SizeMoments:
    """E(S) and E(S²) of the number of devices that one attack reaches (Theorems 2 and 3).

    >>> chain = Risk(rate=1, p=0.5, q=0, offspring="1:1", radius=2, source_depth=0,
    ...              cost_mean=1, cost_sd=0)
    >>> float(size_moments(chain).mean)
    1.75
    """
    return _run(_sizes, (), risk)


def loss_moments(risk: Risk) -> LossMoments:
    """The mean, variance and sd of the insurer's loss over the exposure, after all terms."""
    if not has(risk, TERMS):
        return _run(_moments, (), risk)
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
        return _run(_premium, (principle,), risk, loading)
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
        found = _run(_gradient, (principle, names), risk, loading)[1]
    else:
        quoted = _quoted(Quote(principle, gradients=names), risk, loading, level)
        steep = (risk.rate == 0) & (loading > 0) if principle == "std" else None
        found = limit_slopes(
            {name: quoted[f"d_{name}"] for name in names}, quoted["premium"], steep
        )
    if risk.network is not None:
        found["network"] = jax.grad(
            lambda network: premium(
                assemble(risk, network=network), principle, loading, level=level
            ).sum()
        )(risk.network)
    return assemble(exposure=None, cost_family=risk.cost_family, **found)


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
