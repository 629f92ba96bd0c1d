"""Carry a policy's figures from a few pivot draws to all the draws of a fit.

However many parameters a fit has, one policy sees only five or six: its cost, p, q, cv, expected
number of attacks and frailty. Those are cheap to find under every draw. The log of a figure is
close to a polynomial in them, which is fitted to the pivots by least squares.

A mean over all the draws is then a weighted sum over the pivots. With G the fitted function, the
weights are those that are exact for G times any such polynomial. So they also serve whatever varies
much as G does, such as the figure's derivatives. With no `Basis`, every draw is priced.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxperc.model.loss_moments import LossMoments
from jaxperc.numerics.arrays import TINY, average, frozen, root
from jaxperc.numerics.elementary import log
from jaxperc.numerics.small_matrices import positive_inverse
from jaxperc.numerics.types import AnyArray, Floats, Matrix, Scalar, Vector
from jaxperc.pricing.by_moments import from_moments
from jaxperc.pricing.rating import Coefficients, Rating, rated
from jaxperc.pricing.request import INTERVAL

ByPivot = Float[AnyArray, "figures pivots"]
Mixtures = Float[AnyArray, "figures 2 pivots"]
"""Weights from all the pivots, and cruder ones without the held-out pivots."""

FEW = 1e-30  # attacks, added to every count so that a rate of 0 has a log
_DEGREES = (1.0, 1.0, 1.5, 1.55, 1.45, 2.5)  # what each value counts for in a monomial's degree
_RIDGE = 1e-7  # lets a value that does not vary, or that follows another, drop out
_FLOOR = 1e-12  # of a figure's largest value, so that 0 has a log


class Basis(NamedTuple):
    """The pivots, and the weights that carry sums over a whole book from them."""

    chosen: Int[AnyArray, " pivots"]
    weights: Float[AnyArray, "draws pivots"]
    held_out: Float[AnyArray, "held pivots"]

    def cruder(self, weights: Floats) -> Floats:
        """Weights of the pivots, along a last axis, with the held-out ones predicted instead."""
        return weights - weights[..., -len(self.held_out) :] @ self.held_out


class Posterior(NamedTuple):
    """All the draws."""

    fit: Coefficients
    basis: Basis | None


@functools.cache
def _monomials(values: int, pivots: int) -> list[tuple[int, ...]]:
    """Those of lowest degree, each after the one that it multiplies by its last value."""
    every = (itertools.combinations_with_replacement(range(values), n) for n in range(6))
    ordered = sorted(itertools.chain(*every), key=lambda own: sum(_DEGREES[at] for at in own))
    return ordered[: min(7 * pivots // 12, pivots // 2 + 4)]  # the other pivots measure the error


class Regression(NamedTuple):
    """One policy's."""

    terms: Float[AnyArray, "terms draws"]
    at_pivots: Float[AnyArray, "terms pivots"]
    solvers: Float[AnyArray, "2 terms pivots"]
    """Values at the pivots -> coefficients: from all of them, and without the held-out ones."""

    def fitted(self, figures: ByPivot) -> tuple[Matrix, ByPivot, Vector]:
        """Each figure under every draw and under the pivots, and its relative residual."""
        size = jnp.abs(figures).max(1, keepdims=True) + TINY
        logs = jnp.log(jnp.maximum(figures / size, 0.0) + _FLOOR)
        coefficients = logs @ self.solvers[0].T
        residuals = logs - coefficients @ self.at_pivots
        spare = logs.shape[1] - len(self.terms)
        every, own = (size * jnp.exp(coefficients @ x) for x in self[:2])
        return every, own, frozen(jnp.sqrt((residuals**2).sum(1) / spare))


def regression(rating: Rating, hits: Vector, posterior: Posterior) -> Regression:
    assert posterior.basis is not None
    own, index = rated(rating, posterior.fit), posterior.basis.chosen
    attacks = own["rate"] * own["exposure"] + hits.sum() + FEW
    cv = own["cost_sd"] / own["cost_mean"]
    listed = [
        log(own["cost_mean"]),
        jnp.sqrt(own["p"] + 0.01),
        own["q"],
        log(cv + 0.01),
        log(attacks),
    ]
    values = jnp.stack(listed + [own[name] for name in ("frailty",) if name in own])
    centre, spread = (f(values[:, index], 1, keepdims=True) for f in (jnp.mean, jnp.std))
    values = (values - frozen(centre)) / (frozen(spread) + 1e-9)

    products: dict[tuple[int, ...], Floats] = {(): jnp.ones(values.shape[1])}
    for monomial in _monomials(len(values), len(index))[1:]:
        products[monomial] = products[monomial[:-1]] * values[monomial[-1]]
    terms = jnp.stack(list(products.values()))
    used = np.arange(len(index))[None] < len(index) - np.array(
        [[0], [len(posterior.basis.held_out)]]
    )
    ridge = _RIDGE * np.diag(np.arange(len(terms)) > 0)

    def solver(design: Matrix) -> Matrix:
        return positive_inverse(design @ design.T + ridge) @ design

    return Regression(
        terms, terms[:, index], jax.vmap(solver)(terms[None, :, index] * used[:, None])
    )


def mixtures(rating: Rating, hits: Vector, posterior: Posterior, figures: ByPivot) -> Mixtures:
    """The weights for each figure. They are held still under differentiation."""
    if posterior.basis is None:
        return jnp.full((len(figures), 2, figures.shape[1]), 1 / figures.shape[1])
    fit = regression(*frozen((rating, hits, posterior)))
    figures = frozen(figures)
    every, own, _ = fit.fitted(figures / (jnp.abs(figures).max(1, keepdims=True) + TINY) + _FLOOR)
    means = fit.terms @ every.T / every.shape[1]
    return jnp.einsum("tf,ctp->fcp", means, fit.solvers) / own[:, None]


class AtPivots(NamedTuple):
    """A policy's figures under each pivot."""

    mean: Vector
    variance: Vector
    premium: Vector | None
    """Under a principle that needs more than the moments."""


class OverDraws(NamedTuple):
    """A batch's figures over all the draws."""

    parameter_sd: Vector
    interval: Float[AnyArray, "rows 2"] | None
    error: Vector
    """The relative residual of the regression."""
    mean: Float[AnyArray, " draws"]
    """Summed over the rows, as is the next."""
    premium: Float[AnyArray, " draws"]


def interval(values: Floats) -> Floats:
    """The `INTERVAL` points along the last axis. XLA sorts slowly, so only the ends are."""
    count, ends = values.shape[-1], []
    # They are ranked in float32, for which there is a fast selection, about their own mean.
    centred = frozen(values / (jnp.abs(values).mean(-1, keepdims=True) + TINY) - 1)
    for level, sign in zip(INTERVAL, (-1, 1), strict=True):
        place = (level if sign < 0 else 1 - level) * (count - 1)
        order = jax.lax.top_k(sign * centred.astype(jnp.float32), min(int(place) + 2, count))[1]
        pair = jnp.take_along_axis(values, order[..., [-min(2, count), -1]], -1)
        ends.append(pair[..., 0] + place % 1 * (pair[..., 1] - pair[..., 0]))
    return jnp.stack(ends, -1)


def _to_every_draw(
    rating: Rating, hits: Matrix, figures: list[Matrix], posterior: Posterior
) -> tuple[Floats, Matrix]:
    """For a batch. The figures come back along a first axis, as do their errors."""
    stacked = jnp.stack(figures)
    if posterior.basis is None:
        return stacked, jnp.zeros(stacked.shape[:2])

    def row(rating: Rating, hits: Vector, own: ByPivot) -> tuple[Matrix, Vector]:
        return regression(rating, hits, posterior).fitted(own)[::2]

    return jax.vmap(row, (0, 0, 1), 1)(rating, hits, stacked)


def draws_kernel(
    principle: str,
    with_interval: bool,
    batch: tuple[Rating, Matrix, AtPivots, Vector],
    shared: tuple[Posterior, Scalar],
) -> OverDraws:
    """The batch's last part is 1 for a row, and 0 for padding."""
    (rating, hits, pivots, real), (posterior, loading) = batch, shared
    other = pivots.variance if pivots.premium is None else pivots.premium
    (mean, other), errors = _to_every_draw(rating, hits, [pivots.mean, other], posterior)
    spread = root(average((mean - average(mean)[:, None]) ** 2))
    if not with_interval:
        return OverDraws(spread, None, errors[0], real @ mean, jnp.zeros(mean.shape[1]))
    premium, error = other, errors.max(0)
    if pivots.premium is None:  # an sd has half the relative error of its variance
        premium = from_moments(principle, LossMoments(mean, other), loading)
        error = jnp.maximum(errors[0], errors[1] / 2)
    return OverDraws(spread, interval(premium), error, real @ mean, real @ premium)


def shared_draw_kernel(
    batch: tuple[Rating, Matrix, AtPivots, Vector], shared: tuple[Posterior, Vector]
) -> Vector:
    """Each row's covariance, over the draws, of its expected loss with the book's."""
    (rating, hits, pivots, _), (posterior, book) = batch, shared
    (mean,), _ = _to_every_draw(rating, hits, [pivots.mean], posterior)
    return mean @ (book - book.mean()) / len(book)
