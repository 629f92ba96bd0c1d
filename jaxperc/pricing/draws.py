"""Carry a policy's figures from a few posterior draws to all the draws of a fit.

Pricing a policy under every draw is slow, so it is priced under a few, the *pivots*. However many
parameters a fit has, one policy sees only five or six: its mean cost, p, q, the cost's coefficient
of variation, its expected number of attacks and its frailty. These *regressors* x are cheap to find
under every draw. The log of a figure is close to a polynomial in them, so least squares at the
pivots gives

    G(x) = exp(Σ β_j t_j(x)),        where the terms t_j are monomials in x.

A mean over all the draws is then a weighted sum over the pivots. With T the terms at the pivots,
shaped (terms, pivots), and apart from a small ridge, the weights are

    w = (the mean over the draws of G t)ᵀ (T Tᵀ)⁻¹ T / (G at the pivots).

They are exact for G times any such polynomial. So they also serve whatever varies much as G does,
such as the figure's derivatives. A second, cruder set of weights leaves out the last few pivots,
which are *held out*, and the difference measures the error. With no `Basis`, every draw is priced.

Causes bring more values than one polynomial can take, so there are then two stages. Each cause's
first two moments are fitted to the five values of its own attacks. Those moments, and their sums
over the causes, are the regressors of the policy's figures.

The regressors are in float32. The regression's residuals are a thousand times their rounding, and
they are the only arrays that have every draw of every policy.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxperc.model.causes import CauseValues, shifted
from jaxperc.model.loss_moments import LossMoments
from jaxperc.numerics.arrays import TINY, average, frozen, last, root
from jaxperc.numerics.small_matrices import positive_inverse
from jaxperc.numerics.types import AnyArray, Floats, Matrix, Scalar, Vector
from jaxperc.pricing.by_moments import from_moments
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.rating import Coefficients, Rating, rated
from jaxperc.pricing.request import INTERVAL, part_above
from jaxperc.runtime.precision import as_type

ByPivot = Float[AnyArray, "figures pivots"]
FiguresByDraw = Float[AnyArray, "figures draws"]
Regressors = Float[AnyArray, "values draws"]
Mixtures = Float[AnyArray, "figures 2 pivots"]
"""Weights from all the pivots, and cruder ones without the held-out pivots."""

FEW = 1e-30  # attacks, added to every count so that a rate of 0 has a log
_DEGREES = (1.0, 1.0, 1.5, 1.55, 1.45, 2.5)  # what each value counts for in a monomial's degree
_SUM_DEGREE = 1.0  # the same with causes, for the first two sums over the causes
_OTHER_DEGREE = 1.9  # and for the other regressors
_RIDGE = 1e-7  # lets a value that does not vary, or that follows another, drop out
_FLOOR = 1e-12  # of a figure's largest value, so that 0 has a log
_CONSTANT = 1e-4  # a regressor with a smaller sd over the pivots varies by little but rounding


class Basis(NamedTuple):
    """The pivots, and the weights that carry sums over a whole book from them."""

    chosen: Int[AnyArray, " pivots"]
    """The index of each pivot among the draws."""
    weights: Float[AnyArray, "draws pivots"]
    held_out: Float[AnyArray, "held pivots"]
    """For each held-out pivot, the weights that give its value less the prediction of it."""

    def cruder(self, weights: Floats) -> Floats:
        """Weights of the pivots, along a last axis, with the held-out ones predicted instead."""
        return weights - weights[..., -len(self.held_out) :] @ self.held_out


class Posterior(NamedTuple):
    """All the draws of a fit, and their pivots. With no basis, every draw is priced."""

    fit: Coefficients
    basis: Basis | None


@functools.cache
def _monomials(values: int) -> list[tuple[int, ...]]:
    """List the monomials in this many values by weighted degree, each as a tuple of indices.

    Each comes after the monomial that lacks its last factor, so `_terms` needs one product a term.
    """
    if values <= len(_DEGREES):
        degrees = list(_DEGREES)
        most_factors = 5
    else:
        degrees = [_SUM_DEGREE] * 2 + [_OTHER_DEGREE] * (values - 2)
        most_factors = 3
    monomials = [
        monomial
        for factors in range(most_factors + 1)
        for monomial in itertools.combinations_with_replacement(range(values), factors)
    ]
    return sorted(monomials, key=lambda monomial: sum(degrees[index] for index in monomial))


def _regressors(
    rating: Rating, hits: Vector, fit: Coefficients
) -> tuple[Regressors, Float[AnyArray, "causes values draws"] | None]:
    """One policy's values under every draw, on scales where its figures are nearly log-linear.

    With causes, also the values of each one's attacks. ``hits`` is from `Streams.hits_by_cause`.
    """

    def in_float32(value: Floats) -> Floats:
        return value.astype(jnp.float32) if value.dtype == jnp.float64 else value

    rating, hits, fit = jax.tree.map(in_float32, frozen((rating, hits, fit)))
    firm = rated(rating, fit)
    own_attacks = firm["rate"] * firm["exposure"]

    def on_scales(cost: Vector, p: Vector, q: Vector, attacks: Vector, *more: Vector) -> Regressors:
        cv = firm["cost_sd"] / firm["cost_mean"]
        scaled = jnp.log(cost), jnp.sqrt(p + 0.01), q, jnp.log(cv + 0.01)
        regressors = jnp.stack([*scaled, jnp.log(attacks + FEW), *more])
        # Only a value that the policy gives can overflow, and that is the same under every draw.
        return jnp.nan_to_num(regressors, posinf=0.0, neginf=0.0)

    def of_cause(cause: CauseValues, hits_of_cause: Scalar) -> Regressors:
        p = shifted(firm["p"], cause.p_effect)
        q = shifted(firm["q"], cause.q_effect)
        attacks = (own_attacks + hits[0]) * cause.weight + hits_of_cause
        return on_scales(firm["cost_mean"] * cause.cost_factor, p, q, attacks)

    all_attacks = own_attacks + hits.sum()
    frailty = [firm["frailty"]] if "frailty" in firm else []
    of_firm = on_scales(firm["cost_mean"], firm["p"], firm["q"], all_attacks, *frailty)
    if fit.causes is None:
        return of_firm, None
    return of_firm, jax.vmap(of_cause)(fit.causes, hits[1:])


def _terms(values: Regressors, count: int) -> list[Vector]:
    """The first ``count`` monomials of the values."""
    products: dict[tuple[int, ...], Floats] = {(): jnp.ones_like(values[0])}
    for monomial in _monomials(len(values))[1:count]:
        products[monomial] = products[monomial[:-1]] * values[monomial[-1]]
    return list(products.values())


class Polynomials(NamedTuple):
    """Some figures of one policy, each as size · exp(a polynomial in (x - centre) · scale)."""

    centre: Float[AnyArray, " values"]
    scale: Float[AnyArray, " values"]
    size: Float[AnyArray, " figures"]
    coefficients: Float[AnyArray, "figures terms"]
    residual: Float[AnyArray, " figures"]
    """The sd of what the fit leaves of each figure's log."""
    causes: PyTree = None
    """The `Polynomials` of the first stage, along a first axis of causes."""

    def relative(self, regressors: Regressors) -> FiguresByDraw:
        """The figures over their sizes. It is one fused loop, where a product would store terms."""
        values = (regressors - last(self.centre)) * last(self.scale)
        coefficients = self.coefficients.astype(values.dtype).T
        pairs = zip(coefficients, _terms(values, len(coefficients)), strict=True)
        products = [coefficient[:, None] * term[None] for coefficient, term in pairs]
        return jnp.exp(sum(products[1:], products[0]))


def _second_stage(of_firm: Regressors, of_causes: Floats, fitted: Polynomials) -> Regressors:
    """The regressors of a policy with causes, from its causes' moments under every draw."""
    relative = jax.vmap(Polynomials.relative)(fitted, of_causes)
    shares = (fitted.size / fitted.size.sum(0, keepdims=True)).astype(relative.dtype)
    sums = sum(last(share) * moments for share, moments in zip(shares, relative, strict=True))
    # The four sums over the causes come first, and then each cause's own two moments of claims.
    logs = jnp.log(jnp.concatenate([sums, *relative[:, :2]]))
    logs = jnp.nan_to_num(logs, posinf=0.0, neginf=0.0)
    return frozen(jnp.concatenate([logs, of_firm]))


class Regression(NamedTuple):
    """One policy's least squares problem, which any of its figures can be fitted with.

    It is constant under differentiation: derivatives flow through the figures that are fitted.
    """

    regressors: Regressors
    centre: Vector
    scale: Vector
    design: Float[AnyArray, "terms pivots"]
    solvers: Float[AnyArray, "2 terms pivots"]
    """Maps from values at the pivots to coefficients: with and without the held-out pivots."""
    causes: Polynomials | None = None

    def fit(self, figures: ByPivot) -> Polynomials:
        """Fit a polynomial to the log of each figure, from its values at the pivots."""
        size = frozen(jnp.abs(figures).max(1)) + TINY
        logs = jnp.log(jnp.maximum(figures / last(size), 0.0) + _FLOOR)
        coefficients = logs @ self.solvers[0].T
        residuals = frozen(logs - coefficients @ self.design)
        terms, pivots = self.design.shape
        residual = jnp.sqrt((residuals**2).sum(1) / (pivots - terms))
        return Polynomials(self.centre, self.scale, size, coefficients, residual, self.causes)

    def mixtures(self, figures: ByPivot) -> Mixtures:
        """Return the pivots' weights w for each figure, by the module's formula."""
        figures = frozen(figures)
        largest = jnp.abs(figures).max(1, keepdims=True) + TINY
        fitted = self.fit(figures / largest + _FLOOR)
        by_draw = fitted.relative(self.regressors)  # G
        values = (self.regressors - last(self.centre)) * last(self.scale)
        terms = jnp.stack(_terms(values, len(self.design)))  # t

        # The mean of G t over the draws. The axes are terms, draws and figures.
        means = jnp.einsum("td,fd->tf", terms, by_draw, precision="highest") / by_draw.shape[1]
        # The first term is 1, so its mean is that of the figure itself. A variance is a difference
        # of two such means, so they are summed in float64.
        means = means.astype(jnp.float64).at[0].set(average(by_draw.astype(jnp.float64)))
        at_pivots = jnp.exp(fitted.coefficients @ self.design)
        return jnp.einsum("tf,ctp->fcp", means, self.solvers) / at_pivots[:, None]


def _regression(regressors: Regressors, basis: Basis) -> Regression:
    """Standardise the regressors at the pivots, and solve the normal equations."""
    pivots = len(basis.chosen)
    chosen = regressors[:, basis.chosen]
    centre = chosen.mean(1)
    spread = chosen.std(1)
    scale = jnp.where(spread > _CONSTANT, 1 / spread, 0.0)
    values = (chosen.astype(jnp.float64) - last(centre)) * last(scale)
    count = min(7 * pivots // 12, pivots // 2 + 4)  # the other pivots measure the error
    design = jnp.stack(_terms(values, count))
    ridge = _RIDGE * np.diag(np.arange(len(design)) > 0)

    def solver(used: Floats) -> Matrix:
        used_design = design * used[None]
        return positive_inverse(used_design @ used_design.T + ridge) @ used_design

    not_held_out = np.arange(pivots) < pivots - len(basis.held_out)
    used = np.stack([np.ones(pivots), not_held_out])
    return Regression(regressors, centre, scale, design, jax.vmap(solver)(used))


def regressions(
    rating: Rating,
    hits: Vector,
    posterior: Posterior,
    by_cause: Float[AnyArray, "causes 4 pivots"] | None,
) -> tuple[Regression | None, Regression | None]:
    """Return the policy's regression, and those of its causes along a first axis.

    Both are None if every draw is priced, and the second is None without causes.

    ``by_cause`` has the mean and the variance that each cause's claims would add up to, and then
    the same for its devices.
    """
    basis = posterior.basis
    if basis is None:
        return None, None
    of_firm, of_causes = _regressors(rating, hits, posterior.fit)
    if of_causes is None or by_cause is None:
        return _regression(of_firm, basis), None
    first_stage = jax.vmap(lambda values: _regression(values, basis))(of_causes)
    fitted = jax.vmap(Regression.fit)(first_stage, frozen(by_cause))
    whole = _regression(_second_stage(of_firm, of_causes, fitted), basis)
    return whole._replace(causes=fitted), first_stage


def fixed_mixtures(figures: ByPivot, basis: Basis | None = None) -> Mixtures:
    """The same weights for every figure: the ``basis``'s, or even ones if every draw is priced."""
    count, pivots = figures.shape
    if basis is None:
        return jnp.full((count, 2, pivots), 1 / pivots)
    weights = basis.weights.mean(0)
    return jnp.broadcast_to(jnp.stack([weights, basis.cruder(weights)]), (count, 2, pivots))


class DrawnRows(NamedTuple):
    """A batch of rows, for the kernels of every draw."""

    rating: Rating
    hits: Matrix
    figures: Polynomials | Float[AnyArray, "rows 2 draws"]
    """The mean, and the variance or, if the principle needs more than those two, the premium."""
    break_even: Vector | None
    """What each row's written premium leaves after expenses."""
    real: Vector
    """1 for a row, and 0 for padding."""

    def under_every_draw(self, fit: Coefficients) -> Float[AnyArray, "2 rows draws"]:
        """Return the rows' two figures under all the draws of the fit."""

        def row(rating: Rating, hits: Vector, fitted: Polynomials) -> FiguresByDraw:
            regressors, of_causes = _regressors(rating, hits, fit)
            if of_causes is not None:
                regressors = _second_stage(regressors, of_causes, fitted.causes)
            return last(fitted.size) * fitted.relative(as_type(regressors, jnp.float64))

        if isinstance(self.figures, Polynomials):
            return jax.vmap(row, out_axes=1)(self.rating, self.hits, self.figures)
        return self.figures.swapaxes(0, 1)


class OverDraws(NamedTuple):
    """A batch's figures over all the draws."""

    parameter_sd: Vector
    """The standard deviation of each row's expected loss."""
    interval: Float[AnyArray, "rows 2"] | None
    underpriced: Vector | None
    """The part of the draws under which a row's premium is above `DrawnRows.break_even`."""
    mean: Float[AnyArray, " draws"]
    """The expected loss under each draw, summed over the rows."""
    premium: Float[AnyArray, " draws"]
    """The premium under each draw, summed over the rows. It is 0 if no interval is wanted."""


def interval(values: Floats) -> Floats:
    """The two `INTERVAL` quantiles along the last axis, each between two neighbouring values.

    XLA sorts slowly, so only the values beyond each quantile are ranked. That is done in float32,
    for which there is a fast selection, and about their own mean, so that they stay distinct.
    """
    count = values.shape[-1]
    centred = frozen(values / (jnp.abs(values).mean(-1, keepdims=True) + TINY) - 1)

    def from_end(sign: int, share_beyond: float) -> Floats:
        """The quantile with this share of the values below it (sign -1) or above it (sign 1)."""
        place = share_beyond * (count - 1)
        ranked = min(int(place) + 2, count)
        _, order = jax.lax.top_k(sign * centred.astype(jnp.float32), ranked)
        neighbours = jnp.take_along_axis(values, order[..., [-min(2, count), -1]], -1)
        outer = neighbours[..., 0]
        inner = neighbours[..., 1]
        return outer + place % 1 * (inner - outer)

    low_level, high_level = INTERVAL
    return jnp.stack([from_end(-1, low_level), from_end(1, 1 - high_level)], -1)


def draws_kernel(
    principle: str, with_interval: bool, rows: DrawnRows, shared: tuple[Coefficients, Scalar]
) -> OverDraws:
    """Summarise a batch over all the draws. ``shared`` is the fit and the loading."""
    fit, loading = shared
    mean, variance_or_premium = rows.under_every_draw(fit)
    deviations = mean - average(mean)[:, None]
    parameter_sd = root(average(deviations**2))
    summed_mean = rows.real @ mean
    if not with_interval:
        return OverDraws(parameter_sd, None, None, summed_mean, jnp.zeros(mean.shape[1]))
    premium = variance_or_premium
    if PRINCIPLES[principle].of_moments is not None:
        premium = from_moments(principle, LossMoments(mean, variance_or_premium), loading)
    underpriced = None if rows.break_even is None else part_above(premium, rows.break_even)
    return OverDraws(parameter_sd, interval(premium), underpriced, summed_mean, rows.real @ premium)


def shared_draw_kernel(rows: DrawnRows, shared: tuple[Coefficients, Vector]) -> Vector:
    """Each row's covariance, over the draws, of its expected loss with the book's."""
    fit, book_mean = shared
    mean, _ = rows.under_every_draw(fit)
    return mean @ (book_mean - book_mean.mean()) / len(book_mean)
