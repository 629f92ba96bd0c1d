"""Premiums, moments and gradients of a `Risk`."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxperc.loss.distribution import check_level
from jaxperc.loss.refine import evaluate
from jaxperc.model.cluster_size import SizeMoments
from jaxperc.model.domain import DIFFERENTIATED, NEUTRAL, TERMS
from jaxperc.model.loss_moments import LossMoments, cluster_moments
from jaxperc.model.plan import Plan
from jaxperc.model.risk import LEAVES, Risk, assemble, has, validity
from jaxperc.numerics.arrays import is_traced, spoil
from jaxperc.numerics.types import Floats, Real, Result
from jaxperc.pricing.by_moments import (
    Slopes,
    by_moments,
    from_moments,
    infinite_with,
    kept_sizes,
    plain_moments,
    slopes,
    steep_at_no_attacks,
)
from jaxperc.pricing.closed_form import closed_form, report_infinite
from jaxperc.pricing.principles import LEVEL, check_loading, check_principle
from jaxperc.pricing.quote import Quote


def _sizes(risk: Risk, plan: Plan, loading: Floats) -> SizeMoments:
    moments = cluster_moments(risk, plan)
    return moments if plan.checked else SizeMoments(*(x * validity(risk) for x in moments))


def _moments(risk: Risk, plan: Plan, loading: Floats) -> LossMoments:
    return plain_moments(risk, plan)


def _premium(
    principle: str, risk: Risk, plan: Plan, loading: Floats, sizes: SizeMoments | None = None
) -> Floats:
    return from_moments(principle, plain_moments(risk, plan, sizes), loading * spoil(loading >= 0))


def _gradient(
    principle: str, names: tuple[str, ...], risk: Risk, plan: Plan, loading: Floats
) -> tuple[Floats | None, Slopes]:
    def price(risk: Risk, sizes: SizeMoments) -> Floats:
        return _premium(principle, risk, plan, loading, sizes)

    # A short shared recursion is cheaper to repeat than to store.
    sizes = (kept_sizes if plan.radius is None else cluster_moments)(risk, plan)
    found = slopes(price, risk, plan, sizes, names)
    found = steep_at_no_attacks(found, principle, loading, risk.rate == 0)
    if plan.finite:
        return None, found
    value = price(risk, sizes)
    return value, infinite_with(value, found)


def _quoted(quote: Quote, risk: Risk, loading: Real, level: Real) -> dict[str, Result]:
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
    risk: Risk, principle: str = "std", loading: ArrayLike = 0.1, *, level: ArrayLike = LEVEL
) -> Result:
    """The premium of each policy in ``risk``.

    ``principle`` is ``fair``, ``expectation``, ``std``, ``variance``, ``tvar``,
    ``cost_of_capital``, ``wang`` or ``proportional_hazard``. ``level`` is that of VaR and TVaR.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> float(premium(risk))  # 400 + 0.1 × 200
    420.0
    """
    principle, loading = check_principle(principle), check_loading(loading)
    level = check_level(level)
    if by_moments(risk, principle):
        return jnp.asarray(closed_form(_premium, (principle,), risk, loading))
    return _quoted(Quote(principle), risk, loading, level)["premium"]


def premium_gradient(
    risk: Risk, principle: str = "std", loading: ArrayLike = 0.1, *, level: ArrayLike = LEVEL
) -> Risk:
    """Each policy's derivative of `premium` by each field, as a pytree shaped like a `Risk`.

    It holds ``rate``, ``p``, ``q``, ``offspring_mean``, ``offspring_var``, ``cost_mean``,
    ``cost_sd`` and whichever terms the risk has; other fields are None. ``network`` holds the
    derivative of the summed premium by each link's and device's values.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> float(premium_gradient(risk, "fair").rate)
    100.0
    """
    principle, loading = check_principle(principle), check_loading(loading)
    level = check_level(level)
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
