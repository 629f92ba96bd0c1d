"""Premiums, moments and gradients of a `Risk`.

There are two routes. With no deductible, attachment or limit, the mean and variance of the loss
have closed forms, and so has any premium that needs only those two (`by_moments`). Other policies
and principles need the distribution of the loss, which a `Quote` finds by numerical inversion on a
grid that is refined until the error is within tolerance.

Every result has the shape that the risk's fields, and any loading and level, broadcast to.
"""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxperc.loss.distribution import check_level
from jaxperc.loss.refine import evaluate
from jaxperc.model.cluster_size import SizeMoments
from jaxperc.model.domain import DIFFERENTIATED, NEUTRAL, TERMS
from jaxperc.model.loss_moments import LossMoments, cluster_moments
from jaxperc.model.network import Network
from jaxperc.model.plan import Plan
from jaxperc.model.risk import LEAVES, Risk, assemble, has, validity
from jaxperc.numerics.arrays import is_traced, spoil
from jaxperc.numerics.types import Floats, Real, Result
from jaxperc.pricing.by_moments import (
    Derivatives,
    by_moments,
    from_moments,
    infinite_with,
    kept_sizes,
    plain_moments,
    row_derivatives,
    steep_at_no_attacks,
)
from jaxperc.pricing.closed_form import closed_form, report_infinite
from jaxperc.pricing.principles import LEVEL, check_loading, check_principle
from jaxperc.pricing.quote import Quote


def _sizes(risk: Risk, plan: Plan, loading: Floats) -> SizeMoments:
    """The moments of S. Traced values could not be checked, so those out of range give NaN."""
    moments = cluster_moments(risk, plan)
    if plan.checked:
        return moments
    return SizeMoments(*(moment * validity(risk) for moment in moments))


def _moments(risk: Risk, plan: Plan, loading: Floats) -> LossMoments:
    """`plain_moments`, with the arguments that `closed_form` passes."""
    return plain_moments(risk, plan)


def _premium(
    principle: str, risk: Risk, plan: Plan, loading: Floats, sizes: SizeMoments | None = None
) -> Floats:
    """The premium from exact moments. A traced loading below 0 makes it NaN."""
    loss = plain_moments(risk, plan, sizes)
    return from_moments(principle, loss, loading * spoil(loading >= 0))


def _gradient(
    principle: str, names: tuple[str, ...], risk: Risk, plan: Plan, loading: Floats
) -> tuple[Floats | None, Derivatives]:
    """Return the premium, or None if it is known to be finite, and its derivatives."""

    def price(risk: Risk, sizes: SizeMoments) -> Floats:
        return _premium(principle, risk, plan, loading, sizes)

    # A short shared recursion is cheaper to repeat than to store.
    sizes = kept_sizes(risk, plan) if plan.radius is None else cluster_moments(risk, plan)
    derivatives = row_derivatives(price, risk, plan, sizes, names)
    derivatives = steep_at_no_attacks(derivatives, principle, loading, risk.rate == 0)
    if plan.finite:
        return None, derivatives
    value = price(risk, sizes)
    return value, infinite_with(value, derivatives)


def _quoted(quote: Quote, risk: Risk, loading: Real, level: Real) -> dict[str, Result]:
    """Find a quote's figures by numerical inversion, and return them by name."""
    values = evaluate(quote, risk, (loading, level), quote.adjust)
    figures = {name: values[..., index] for index, name in enumerate(quote.layout)}
    if not is_traced(values):
        report_infinite(figures["premium"])
    return figures


def size_moments(risk: Risk) -> SizeMoments:
    """Return the exact first two moments of S, the number of devices that one attack reaches.

    On a random tree these are the paper's Theorems 2 and 3. Rates, costs and terms do not enter.

    Args:
        risk: One policy or an array of them, on random trees or on a network.

    Returns:
        A named pair of arrays shaped like ``risk``: ``mean`` is E(S) and ``second_moment`` is
        E(S²). A moment that is infinite, or overflows, is inf and brings a `JaxpercWarning`.

    >>> chain = Risk(rate=1, p=0.5, q=0, offspring="1:1", radius=2, source_depth=0,
    ...              cost_mean=1, cost_sd=0)
    >>> float(size_moments(chain).mean)
    1.75
    """
    return closed_form(_sizes, (), risk)


def loss_moments(risk: Risk) -> LossMoments:
    """Return the mean and variance of the insurer's loss over the exposure, after all terms.

    With n = rate × exposure and X the loss from one attack, the ground-up mean is n E(X) and the
    variance is n E(X²) + frailty × mean². These are exact. With a deductible, an attachment or a
    limit, the moments come from numerical inversion.

    Args:
        risk: One policy or an array of them.

    Returns:
        A named pair of arrays shaped like ``risk``, ``mean`` and ``variance``, which also has
        ``sd``. A `JaxpercWarning` says if a result is infinite or misses its tolerance.

    Raises:
        InputError: If an inversion is traced on a device without float64.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> loss = loss_moments(risk)
    >>> float(loss.mean), float(loss.sd)
    (400.0, 200.0)
    """
    if not has(risk, TERMS):
        return closed_form(_moments, (), risk)
    figures = _quoted(Quote("std"), risk, 1.0, LEVEL)
    return LossMoments(figures["loss_mean"], figures["loss_sd"] ** 2)


def premium(
    risk: Risk, principle: str = "std", loading: ArrayLike = 0.1, *, level: ArrayLike = LEVEL
) -> Result:
    """Return the premium of each policy in ``risk``.

    With L the insurer's loss over the exposure, k the loading and Φ the standard normal
    distribution function, the principles are:

        fair                  E(L)
        expectation           (1 + k) E(L)
        std                   E(L) + k sd(L)
        variance              E(L) + k Var(L)
        tvar                  TVaR(L)
        cost_of_capital       E(L) + k max(VaR(L) - E(L), 0)
        wang                  ∫ Φ(Φ⁻¹(P(L > x)) + k) dx
        proportional_hazard   ∫ P(L > x)^(1 / (1 + k)) dx

    The first four have closed forms if the risk has no deductible, attachment or limit. All else
    takes a numerical inversion.

    Args:
        risk: One policy or an array of them.
        principle: One of the names above.
        loading: k, which is finite and 0 or more.
        level: The probability level of VaR and TVaR, between 0 and 1.

    Returns:
        An array with a premium for each policy. A `JaxpercWarning` says if one is infinite or
        misses its tolerance. Under a JAX transformation, one that is invalid or misses it is NaN.

    Raises:
        InputError: If the principle is unknown, a concrete loading or level is out of range, or
            an inversion is traced on a device without float64.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> float(premium(risk))  # 400 + 0.1 × 200
    420.0
    """
    principle = check_principle(principle)
    loading = check_loading(loading)
    level = check_level(level)
    if by_moments(risk, principle):
        return jnp.asarray(closed_form(_premium, (principle,), risk, loading))
    return _quoted(Quote(principle), risk, loading, level)["premium"]


def premium_gradient(
    risk: Risk, principle: str = "std", loading: ArrayLike = 0.1, *, level: ArrayLike = LEVEL
) -> Risk:
    """Return each policy's derivative of `premium` by each of its fields.

    Args:
        risk: One policy or an array of them.
        principle: The premium principle, as in `premium`.
        loading: The principle's loading.
        level: The probability level of VaR and TVaR.

    Returns:
        A `Risk` whose fields hold derivatives, so it cannot be priced. It has those of ``rate``,
        ``p``, ``q``, ``offspring_mean``, ``offspring_var``, ``cost_mean``, ``cost_sd``,
        ``frailty`` and the terms that are set in ``risk``. Its other numeric fields are None.
        ``network`` holds the derivative of the summed premium by each link's and device's values.

    Raises:
        InputError: If the principle is unknown, a concrete loading or level is out of range, or
            an inversion is traced on a device without float64.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> float(premium_gradient(risk, "fair").rate)
    100.0
    """
    principle = check_principle(principle)
    loading = check_loading(loading)
    level = check_level(level)
    optional = (name for name in NEUTRAL if name != "exposure")
    names = tuple(name for name in (*DIFFERENTIATED, *optional) if getattr(risk, name) is not None)
    if by_moments(risk, principle):
        _, derivatives = closed_form(_gradient, (principle, names), risk, loading, judged=0)
    else:
        quoted = _quoted(Quote(principle, gradients=names), risk, loading, level)
        derivatives = {name: quoted[f"d_{name}"] for name in names}
    if risk.network is not None:

        def summed_premium(network: Network) -> Result:
            return premium(assemble(risk, network=network), principle, loading, level=level).sum()

        derivatives["network"] = jax.grad(summed_premium)(risk.network)
    blanks = dict.fromkeys(LEAVES)
    return assemble(risk, **blanks | derivatives)
