"""Premiums, moments, gradients and distributions of a `Risk`, with or without a posterior.

There are two routes. With no deductible, attachment or limit, the mean and variance of the loss
have closed forms, and so has any premium that needs only those two (`closed_form`). Other policies
and principles need the distribution of the loss, which a `Quote` finds by numerical inversion on a
grid that is refined until the error is within tolerance. So does a posterior, whose draws it mixes.

Every result has the shape that the risk's fields, and any loading and level, broadcast to.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jaxperc.loss.distribution import KINDS, Distribution, Query, check_level
from jaxperc.loss.refine import Draws, evaluate
from jaxperc.messages import InputError
from jaxperc.model.cluster_size import SizeMoments
from jaxperc.model.domain import DIFFERENTIATED, FITTED, NEUTRAL, TERMS
from jaxperc.model.loss_moments import LossMoments, cluster_moments
from jaxperc.model.network import Network
from jaxperc.model.plan import Plan
from jaxperc.model.risk import LEAVES, Risk, alike, assemble, has, left_to_supply, require, validity
from jaxperc.numerics.arrays import is_traced, namespace, spoil
from jaxperc.numerics.types import Floats, Real, Result
from jaxperc.pricing.closed_form import (
    Derivatives,
    by_moments,
    closed_form,
    from_moments,
    infinite_with,
    kept_sizes,
    plain_moments,
    report_infinite,
    row_derivatives,
    steep_at_no_attacks,
)
from jaxperc.pricing.principles import LEVEL, check_loading, check_principle
from jaxperc.pricing.quote import Quote

if TYPE_CHECKING:
    from jaxperc.inference.saved.posteriors import Posterior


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


def _drawn(
    risk: Risk, posterior: "Posterior | None", needed: Collection[str] = FITTED
) -> tuple[Risk, Draws]:
    """The risk and its draws, which between them must have the ``needed`` values."""
    draws: Draws = {}
    if posterior is not None:
        from jaxperc.inference.saved.posteriors import supplied  # which loads Polars

        risk, draws = supplied(risk, posterior)
    require(risk, {*needed} - draws.keys())
    return risk, draws


def _quoted(quote: Quote, risk: Risk, draws: Draws, loading: Real, level: Real) -> list[Result]:
    figures = evaluate(quote, risk, draws, (loading, level), reshaped=bool(quote.gradients))
    values = jnp.unstack(figures, axis=-1)
    if not is_traced(values):
        report_infinite(values[0])
    return [*values]


def _checked(principle: str, loading: ArrayLike, level: ArrayLike) -> tuple[str, Floats, Floats]:
    return check_principle(principle), check_loading(loading), check_level(level)


def size_moments(risk: Risk) -> SizeMoments:
    """Return the exact first two moments of S, the number of devices that one attack reaches.

    On a random tree these are the paper's Theorems 2 and 3. Rates, costs and terms do not enter.
    The result has ``mean``, E(S), and ``second_moment``, E(S²). A moment that is infinite, or
    overflows, is inf and brings a `JaxpercWarning`.

    >>> chain = Risk(rate=1, p=0.5, q=0, offspring="1:1", radius=2, source_depth=0,
    ...              cost_mean=1, cost_sd=0)
    >>> float(size_moments(chain).mean)
    1.75
    """
    require(risk, "pq")
    unused = dict.fromkeys(left_to_supply(risk), 1.0)
    return closed_form(_sizes, (), assemble(risk, **unused) if unused else risk)


def loss_moments(risk: Risk, *, posterior: "Posterior | None" = None) -> LossMoments:
    """Return the mean and variance of the insurer's loss over the exposure, after all terms.

    With n = rate × exposure and X the loss from one attack, the ground-up mean is n E(X) and the
    variance is n E(X²) + frailty × mean². These are exact. With a deductible, an attachment or a
    limit, the moments come from numerical inversion.

    The result has ``mean``, ``variance`` and ``sd``. The ``posterior``, the warnings and the need
    for float64 are as in `premium`.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> loss = loss_moments(risk)
    >>> float(loss.mean), float(loss.sd)
    (400.0, 200.0)
    """
    risk, draws = _drawn(risk, posterior)
    if not (draws or has(risk, TERMS)):
        return closed_form(_moments, (), risk)
    mean, sd = jnp.unstack(evaluate(Query("moments", "total"), risk, draws, ()), axis=-1)
    if not is_traced(sd):
        report_infinite(sd)
    return LossMoments(mean, sd * sd)


def premium(
    risk: Risk,
    principle: str = "std",
    loading: ArrayLike = 0.1,
    *,
    level: ArrayLike = LEVEL,
    posterior: "Posterior | None" = None,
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
    takes a numerical inversion, which cannot be traced on a device without float64. The loading is
    finite and 0 or more, and ``level`` is that of VaR and TVaR, between 0 and 1.

    A ``posterior`` is a `Fit`, its file, a dict of draws or ArviZ's object. The draws supply what
    the risk leaves out, and the loss is the mixture over them.

    A `JaxpercWarning` says if a premium is infinite or misses its tolerance. Under `jax.jit`, one
    that is invalid or misses it is NaN.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> float(premium(risk))  # 400 + 0.1 × 200
    420.0
    """
    principle, loading, level = _checked(principle, loading, level)
    risk, draws = _drawn(risk, posterior)
    if by_moments(risk, principle) and not draws:
        return jnp.asarray(closed_form(_premium, (principle,), risk, loading))
    return _quoted(Quote(principle), risk, draws, loading, level)[0]


def premium_gradient(
    risk: Risk,
    principle: str = "std",
    loading: ArrayLike = 0.1,
    *,
    level: ArrayLike = LEVEL,
    posterior: "Posterior | None" = None,
) -> Risk:
    """Return each policy's derivative of `premium` by each of its fields.

    The result is a pytree of the risk's structure, so that an optimiser can apply it. A radius, a
    depth or a distribution has no derivative: it keeps its value if it is static, and is otherwise
    0. ``network`` holds the derivative of the summed premium by each link's and device's values.
    The derivative by a value that a ``posterior`` supplies shifts all its draws together.

    >>> risk = Risk(rate=4, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> float(premium_gradient(risk, "fair").rate)
    100.0
    """
    principle, loading, level = _checked(principle, loading, level)
    given = risk
    risk, draws = _drawn(given, posterior)
    known = (*DIFFERENTIATED, *NEUTRAL)
    names = tuple(name for name in known if getattr(risk, name) is not None or name in draws)
    if by_moments(risk, principle) and not draws:
        _, derivatives = closed_form(_gradient, (principle, names), risk, loading, judged=0)
    else:
        _, *slopes = _quoted(Quote(principle, names), risk, draws, loading, level)
        derivatives = dict(zip(names, slopes, strict=True))

    def summed_premium(network: Network) -> Result:
        moved = assemble(risk, network=network)
        return premium(moved, principle, loading, level=level, posterior=posterior).sum()

    fields: dict[str, PyTree] = dict(derivatives)
    if risk.network is not None:
        fields["network"] = jax.grad(summed_premium)(risk.network)
    for name in {*LEAVES} - fields.keys():
        fields[name] = jax.tree.map(lambda x: namespace(x).zeros_like(x), getattr(risk, name))
    return alike(given, assemble(given, **fields))


def distribution(
    risk: Risk, of: str = "total", *, posterior: "Posterior | None" = None
) -> Distribution:
    """The distribution of a risk's loss, or of the number of devices that an attack reaches.

    ``of`` is "total" for what the policy pays in its period, after all terms. "claim" is what it
    pays on one attack, which may be 0, after the per-claim terms and the share. "attack" is one
    attack's ground-up loss, and "size" its number of devices. ``posterior`` is as in `premium`.

    Nothing is computed until a method of the result is called.

    >>> risk = Risk(rate=3, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> round(float(distribution(risk).exceedance(150)), 5)
    0.80085
    """
    if of not in KINDS:
        raise InputError(f"There is no distribution of {of!r}: use one of {', '.join(KINDS)}.")
    risk, draws = _drawn(risk, posterior, ())
    return Distribution(risk, of, draws)
