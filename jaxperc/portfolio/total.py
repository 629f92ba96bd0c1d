"""The tail of a book's total loss L: its VaR, its TVaR and its exceedance curve.

`jaxperc.portfolio.book_transform` gives E exp(-sL) under every posterior draw. Its mean over the
draws is the transform of the predictive distribution, which one filtered Fourier series inverts on
the amounts from 0 to ``top``. With α the probability of the tail, the VaR v solves P(L > v) = α,
and

    TVaR = v + E(L - v)⁺ / α.

As a function of v, the right side is least at the VaR. So v can be held constant when the TVaR is
differentiated, and one reverse pass gives its derivatives by all the logs.

`total_kernel` returns the figures, with the errors from `jaxperc.portfolio.total_errors`.
`derivatives_kernel` returns the derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.numerics.arrays import frozen, part
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.series_inversion import Series, curve, quantile
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector
from jaxperc.portfolio.book_transform import (
    BookTransform,
    InversionInputs,
    TotalSpec,
    as_series,
    book_transform,
    mean_over_draws,
)
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.total_errors import FILTERS, Inverted, TailErrors, tail_errors


class TailFigures(NamedTuple):
    """The book's tail."""

    value_at_risk: Scalar
    tail_value_at_risk: Scalar
    standard_errors: Float[AnyArray, " 2"]
    """Those of the VaR and of the TVaR, from having only so many posterior draws."""
    errors: TailErrors
    """For each cause, the larger of the errors of VaR and of TVaR."""
    at_amounts: Float[AnyArray, "3 amounts"]
    """P(L > x), P(L ≥ x) and E(L - x)⁺."""
    amount_errors: TailErrors
    """For each cause and amount, the largest of the errors of those three."""
    curves: Float[AnyArray, "2 2 grid"]
    """P(L > x) on a grid: with events and without, and then by the filter and by a rougher one."""


def _at_amounts(fine: Series, rough: Series, amounts: Vector) -> Floats:
    """Return P(L > x), P(L ≥ x) and E(L - x)⁺, shaped (3, amounts).

    A filter spreads an atom into a peak, and a rougher filter into a lower peak. The difference
    gives the atom's size. The filtered survival function passes through the middle of the jump.
    """
    atom = (fine.density(amounts) - rough.density(amounts)) / (fine.peak - rough.peak)
    survival = fine.survival(amounts)
    return jnp.stack([survival - atom / 2, survival + atom / 2, fine.excess(amounts)])


def _curves(transform: BookTransform, top: Scalar) -> Floats:
    """The `TailFigures.curves`."""

    def by_two_filters(mixture: Pair) -> Floats:
        return jax.vmap(lambda sharpness: curve(as_series(mixture, top, sharpness)))(FILTERS[:2])

    mixtures = jax.tree.map(lambda *x: jnp.stack(x).mean(1), transform.by_draw, transform.no_event)
    return jax.vmap(by_two_filters)(mixtures)


def total_kernel(spec: TotalSpec, given: tuple[Logs, InversionInputs, Floats]) -> TailFigures:
    """Invert the book's transform, and return its tail with the error of each approximation.

    The last input says whether the slabs keep every date on which some cover starts or stops.
    """
    logs, inputs, exact_dates = given
    transform = book_transform(spec, logs, inputs, logs)
    mixture = mean_over_draws(transform.by_draw)
    by_filter = jax.vmap(lambda sharpness: as_series(mixture, inputs.top, sharpness))(FILTERS)

    def read_figures(distribution: Series, rougher: Series) -> Vector:
        var = quantile(distribution, inputs.alpha)
        tvar = frozen(var) + distribution.excess(frozen(var)) / inputs.alpha
        at_amounts = _at_amounts(distribution, rougher, inputs.amounts)
        return jnp.concatenate([jnp.stack([var, tvar]), at_amounts.ravel()])

    # The first filter gives the result and the second its check. Each needs the next, for atoms.
    figures, rough_figures = jax.vmap(read_figures)(
        part(by_filter, np.s_[:2]), part(by_filter, np.s_[1:3])
    )

    # The errors and the curves are not differentiated.
    inverted = frozen(Inverted(logs, inputs, transform, part(by_filter, 0), figures, rough_figures))
    errors, standard_errors = tail_errors(spec, inverted, exact_dates)
    return TailFigures(
        value_at_risk=figures[0],
        tail_value_at_risk=figures[1],
        standard_errors=standard_errors,
        errors=jax.tree.map(lambda x: x[:2].max(), errors),
        at_amounts=figures[2:].reshape(3, -1),
        amount_errors=jax.tree.map(lambda x: x[2:].reshape(3, -1).max(0), errors),
        curves=_curves(inverted.transform, inputs.top),
    )


def derivatives_kernel(
    spec: TotalSpec, given: tuple[Logs, InversionInputs, Scalar]
) -> tuple[tuple[Logs, Vector | None], Vector | None]:
    """The TVaR's derivatives by the `Logs` and by the shocks' rates. The last input is the VaR v.

    Where the logs are interpolated to the draws, the second result is each draw's part of the TVaR.
    Otherwise it is None.
    """
    logs, inputs, var = frozen(given)

    def tvar_less_var(moved_logs: Logs, rates: Vector | None) -> tuple[Scalar, Pair]:
        """E(L - v)⁺ / α, and the transform under each draw. At v = 0 the excess is the mean."""
        moved_inputs = inputs
        if inputs.shocks is not None and rates is not None:
            moved_inputs = inputs._replace(shocks=inputs.shocks._replace(rate=rates))
        by_draw = book_transform(spec, moved_logs, moved_inputs, logs).by_draw
        distribution = as_series(mean_over_draws(by_draw), inputs.top)
        excess = jnp.where(var > 0, distribution.excess(var), distribution.mean)
        return excess / inputs.alpha, by_draw

    def tail_of_draw(transform: Pair) -> Scalar:
        """E(L; L > v) / α under one draw."""
        distribution = as_series(transform, inputs.top)
        beyond = distribution.excess(var) + var * distribution.survival(var)
        return jnp.where(var > 0, beyond, distribution.mean) / inputs.alpha

    rates = None if inputs.shocks is None else inputs.shocks.rate
    derivatives, by_draw = jax.grad(tvar_less_var, argnums=(0, 1), has_aux=True)(logs, rates)
    if not spec.large or inputs.basis is None:
        return derivatives, None
    return derivatives, jax.vmap(tail_of_draw)(by_draw) / len(by_draw.real)
