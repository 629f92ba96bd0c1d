"""One policy's value at risk and distorted mean, from the lattice of its period's sum Z of claims.

The VaR is the least x with P(Z > x) ≤ α, where α is 1 less the level. The loading of a distortion g
is ∫ g(P(Z > x)) - P(Z > x) dx. Both are then restricted to the layer of the aggregate terms.

The draws are mixed before the distribution is read, since the quantile wanted is that of the
mixture. Claims at the limit pile up on its multiples, and fixed costs on theirs. The lattice puts
those atoms on nodes. A *cell* is the mean of the survival function between two nodes, and that
function is rebuilt as a cubic from four cells that no atom divides.

Each figure has a first axis of three: the result, and two checks of it. See `WithChecks`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.loss.lattice import Frequency, any_claim, atom_spacing, compound, mean_cells
from jaxperc.loss.severity import Claim, Terms
from jaxperc.numerics.arrays import TINY, first_largest, frozen, part
from jaxperc.numerics.inversion import lattice_survival
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector

Mixtures = Float[AnyArray, "2 draws"]
"""The weights of the draws, and cruder ones that check them."""
WithChecks = Float[AnyArray, "3 *figures"]
"""A figure from the fine lattice, from the coarse one, and from the cruder weights."""

# Row k is the mean of t^k over each of four cells, inverted: cells -> a cubic's coefficients.
_CUBIC = np.linalg.inv([[((j + 1) ** k - j**k) / k for k in range(1, 5)] for j in range(4)])
HEADROOM = 1.4  # of a quantile's lattice, over the quantile as first located
_LEAST_BLOCK = 8  # cells between two atoms, so that the coarse lattice has the four of a cubic
_PILOT_CELLS, _PILOT_STEPS = 32, 6  # each step narrows the search up to sixteen times
_HALVINGS, _ON_ATOM = 42, 1e-9
_FLAT = 1 + 1e-9  # a level that a staircase meets to rounding is met
_EMPTY = 1e-11  # of the first cell: the damped FFT's floor
_STRETCHES, _RATIO = 20, 4.0  # of a distortion's integral, each so many times below the last
_REACH = 2.0**24  # root mean squares, from which that integral comes down


class PeriodLattice(NamedTuple):
    """The distribution of Z. It is continuous but for an atom every ``block`` cells."""

    step: Scalar
    block: Scalar
    cells: Vector
    used: Scalar
    """How many of the cells are in use."""

    def _cubic(self, x: Scalar) -> tuple[Scalar, Scalar, Vector]:
        """The first of the four cells about x, the steps from there to x, and the coefficients."""
        count = self.used
        cell = jnp.clip(jnp.floor(frozen(x / self.step)), 0, count - 1)
        low = cell // self.block * self.block
        high = jnp.minimum(low + self.block, count) - 4
        first = jnp.maximum(jnp.minimum(jnp.maximum(cell - 1, low), high), 0).astype(jnp.int32)
        return (
            first,
            x / self.step - first,
            _CUBIC @ jax.lax.dynamic_slice(self.cells, (first,), (4,)),
        )

    def survival(self, x: Scalar) -> Scalar:
        """P(Z > x)."""
        _, t, (a, b, c, d) = self._cubic(x)
        return a + t * (b + t * (c + t * d))

    def limited_mean(self, x: Scalar) -> Scalar:
        """E min(Z, x)."""
        first, t, (a, b, c, d) = self._cubic(x)
        before = jnp.where(np.arange(len(self.cells)) < first, self.cells, 0.0).sum()
        return self.step * (before + t * (a + t * (b / 2 + t * (c / 3 + t * d / 4))))

    def quantile(self, alpha: Scalar) -> Scalar:
        """The least x with P(Z > x) ≤ alpha, or the lattice's end, with implicit derivatives."""
        still, count = frozen(self), self.used
        cell = jnp.where(still.cells <= alpha * _FLAT, np.arange(len(self.cells)), count).min()

        def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            beyond = still.survival(middle) <= frozen(alpha) * _FLAT
            return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

        ends = jnp.maximum(cell - 1, 0) * still.step, jnp.minimum(cell + 1, count) * still.step
        root = jax.lax.fori_loop(0, _HALVINGS, halve, ends)[1]
        atom = jnp.minimum(jnp.round(root / (still.step * self.block)) * self.block, count)
        on_atom = jnp.abs(root / still.step - atom) < _ON_ATOM * count
        density = -jax.grad(still.survival)(root)
        usable = ~on_atom & (density > 0)
        newton = jnp.where(usable, self.survival(root) - alpha, 0) / jnp.where(usable, density, 1)
        return jnp.where(on_atom, atom * self.step, root + (newton - frozen(newton)))


def _nearest_atom(claim: Claim, near: Scalar) -> Scalar:
    """Of the limit and what each cause pays at its sublimits, the one nearest to an amount."""
    foot, jump, limit = claim.layer
    if claim.severity.covered is None:
        return limit
    at_sublimits = claim.severity.covered.most - foot
    binding = (at_sublimits > 0) & (at_sublimits + jump < limit)
    atoms = jnp.where(binding, at_sublimits + jump, limit)
    atoms = jnp.where(binding.all(), jnp.append(atoms, atoms[0]), jnp.append(atoms, limit))
    return atoms[first_largest(-jnp.abs(jnp.log(frozen(atoms / near))))]


def _lattices(
    frequency: Frequency, claim: Claim, weights: Mixtures, top: Scalar, near: Scalar, count: int
) -> PeriodLattice:
    """The three lattices of a `WithChecks` figure, along a first axis, from 0 to at least ``top``.

    The atoms that matter most are those ``near`` the amount that will be read.
    """
    spacing, step = atom_spacing(claim), frozen(top) / count
    spacing = jnp.where(spacing > 0, spacing, _nearest_atom(claim, near))
    aligned = (spacing >= _LEAST_BLOCK * step) & (spacing <= 2 * top)
    spacing = jnp.where(aligned, spacing, step * 4 * count)
    block = 2 * jnp.floor(frozen(spacing / step) / 2 + _ON_ATOM)
    step = spacing / block

    def mixed(claims: Floats) -> Floats:
        gap = compound(frequency, claims)
        return lattice_survival(jax.tree.map(lambda x: weights @ x, gap))

    claims = mean_cells(claim, step, count)
    paired = (claims[..., ::2] + claims[..., 1::2]) / 2
    fine, coarse = jax.vmap(mixed)(jnp.stack([claims, jnp.repeat(paired, 2, -1)]))
    cells = jnp.stack([fine[0], jnp.pad(coarse[0, ::2], (0, count // 2)), fine[1]])
    strides = np.array([1, 2, 1])
    return PeriodLattice(step * strides, block / strides, cells, count / strides)


def locate(
    frequency: Frequency, claim: Claim, weights: Vector, alpha: Scalar, top: Scalar
) -> Scalar:
    """A rough upper end for the quantile of Z, by narrowing a small lattice down from ``top``."""
    frequency, claim, weights, alpha, top = frozen((frequency, claim, weights, alpha, top))

    def narrow(_: int, bound: Scalar) -> Scalar:
        step = bound / (_PILOT_CELLS - 4)
        claims = mean_cells(claim, step, _PILOT_CELLS)
        cells = weights @ lattice_survival(compound(frequency, claims))
        cell = jnp.where(cells <= alpha, np.arange(_PILOT_CELLS), _PILOT_CELLS).min()
        return jnp.minimum((cell + 1) * step, top)

    return jax.lax.fori_loop(0, _PILOT_STEPS, narrow, top)


def value_at_risk(
    frequency: Frequency,
    claim: Claim,
    terms: Terms,
    weights: Mixtures,
    alpha: Scalar,
    top: Scalar,
    cells: int,
) -> tuple[WithChecks, WithChecks]:
    """The VaR v of what is paid, before the share, and E min(paid, v) + E min(Z, the retention).

    The quantile of Z must lie below ``top``, or beyond the aggregate limit. If not, it is NaN.
    """
    retained, limit = terms.aggregate_deductible, terms.aggregate_limit
    cap = retained + limit
    lattices = _lattices(frequency, claim, weights, jnp.minimum(top, cap), top / HEADROOM, cells)
    nothing = weights[0] @ any_claim(frequency, claim) <= alpha

    def read(lattice: PeriodLattice) -> tuple[Scalar, Scalar]:
        root = jnp.where(nothing, 0.0, lattice.quantile(alpha))
        exhausted = root >= cap * (1 - _ON_ATOM)
        lost = ~exhausted & (root >= lattice.step * lattice.used * (1 - _ON_ATOM))
        paid = jnp.where(exhausted, limit, jnp.where(root > retained, root - retained, 0.0))
        return jnp.where(lost, jnp.nan, paid), lattice.limited_mean(root)

    return jax.vmap(read)(lattices)


def distortion_load(
    frequency: Frequency,
    claim: Claim,
    terms: Terms,
    weights: Mixtures,
    distort: Callable[[Floats], Floats],
    size: Scalar,
    cells: int,
) -> WithChecks:
    """∫ g(S(x)) - S(x) dx over the aggregate layer, for a Z of root mean square ``size``.

    The amounts span many powers of ten, so each stretch has a lattice of its own.
    """
    retained = terms.aggregate_deductible
    cap = retained + terms.aggregate_limit
    reach = frozen(jnp.maximum(size, retained)) * _REACH
    highest = jnp.where(cap < reach, cap, reach)

    def load(lattice: PeriodLattice, low: Scalar, high: Scalar) -> Scalar:
        edges = lattice.step * np.arange(len(lattice.cells) + 1)
        edges = jnp.where(edges < low, low, jnp.where(edges < high, edges, high))
        survival = jax.vmap(lattice.survival)((edges[1:] + edges[:-1]) / 2)
        inside = (survival > _EMPTY * lattice.cells[0] + TINY) & (survival < 1)
        safe = jnp.where(inside, survival, 0.5)
        return jnp.where(inside, distort(safe) - safe, 0.0) @ jnp.diff(edges)

    @jax.checkpoint
    def stretch(ends: Floats) -> WithChecks:
        low, high = jnp.where(ends > retained, ends, retained)
        lattices = _lattices(frequency, claim, weights, ends[1], ends[1] / 2, cells)
        return jax.vmap(load, (0, None, None))(lattices, low, high)

    highs = highest * _RATIO ** -np.arange(_STRETCHES)
    lows = jnp.append(highs[1:], -highs[-1])
    loads = jax.lax.map(stretch, jnp.stack([lows, highs], 1))
    # The coarse pass stops sooner, so a tail that still matters there shows as an error.
    unseen = jnp.where(cap < reach, 0.0, part(loads, (0, 1)))
    return loads.sum(0) - unseen * np.array([0, 1, 0])
