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
from jaxperc.numerics.arrays import TINY, first_largest, frozen
from jaxperc.numerics.inversion import lattice_survival
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector

DrawWeights = Float[AnyArray, "2 draws"]
"""The weights of the draws, and cruder ones that check them."""
WithChecks = Float[AnyArray, "3 *figures"]
"""A figure from the fine lattice, from the coarse one, and from the cruder weights."""

# The inner matrix has the means of 1, t, t² and t³ over the cell from j to j + 1. Its inverse turns
# four cells into the coefficients of the cubic that has them as its means.
_CUBIC = np.linalg.inv([[((j + 1) ** k - j**k) / k for k in range(1, 5)] for j in range(4)])
HEADROOM = 1.4  # of a quantile's lattice, over the quantile as first located
_LEAST_BLOCK = 8  # cells between two atoms, so that the coarse lattice has the four of a cubic
_PILOT_CELLS = 32  # of the small lattice that first locates a quantile
_PILOT_STEPS = 6  # each of which narrows the search up to sixteen times
_HALVINGS = 42  # of a bracket two cells wide
_ON_ATOM = 1e-9  # of the lattice's length: a root this near an atom is that atom
_FLAT = 1 + 1e-9  # a level that a staircase meets to rounding is met
_EMPTY = 1e-11  # of the first cell: the damped FFT's floor
_STRETCHES = 20  # into which a distortion's integral is cut
_RATIO = 4.0  # of the top of each stretch to that of the next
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
        cell = jnp.clip(jnp.floor(frozen(x / self.step)), 0, self.used - 1)
        block_start = cell // self.block * self.block
        block_end = jnp.minimum(block_start + self.block, self.used)
        # The four begin one cell below x, and are moved as needed to stay between two atoms.
        first = jnp.maximum(cell - 1, block_start)
        first = jnp.minimum(first, block_end - 4)
        first = jnp.maximum(first, 0).astype(jnp.int32)
        coefficients = _CUBIC @ jax.lax.dynamic_slice(self.cells, (first,), (4,))
        return first, x / self.step - first, coefficients

    def survival(self, x: Scalar) -> Scalar:
        """P(Z > x)."""
        _, t, (a, b, c, d) = self._cubic(x)
        return a + t * (b + t * (c + t * d))

    def limited_mean(self, x: Scalar) -> Scalar:
        """E min(Z, x), which is the integral of the survival function from 0 to x."""
        first, t, (a, b, c, d) = self._cubic(x)
        whole_cells = jnp.where(np.arange(len(self.cells)) < first, self.cells, 0.0).sum()
        under_cubic = t * (a + t * (b / 2 + t * (c / 3 + t * d / 4)))
        return self.step * (whole_cells + under_cubic)

    def _bisect(self, alpha: Scalar) -> Scalar:
        """The least x with P(Z > x) ≤ alpha, searched for about the first cell that is so low."""
        numbers = np.arange(len(self.cells))
        cell = jnp.where(self.cells <= alpha * _FLAT, numbers, self.used).min()

        def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            low, high = bracket
            middle = (low + high) / 2
            is_past = self.survival(middle) <= alpha * _FLAT
            return jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)

        low = jnp.maximum(cell - 1, 0) * self.step
        high = jnp.minimum(cell + 1, self.used) * self.step
        _, root = jax.lax.fori_loop(0, _HALVINGS, halve, (low, high))
        return root

    def quantile(self, alpha: Scalar) -> Scalar:
        """The least x with P(Z > x) ≤ alpha, or the lattice's end, with implicit derivatives."""
        constant = frozen(self)
        root = PeriodLattice._bisect(constant, frozen(alpha))
        atom_node = jnp.round(root / (constant.step * self.block)) * self.block
        atom_node = jnp.minimum(atom_node, self.used)
        on_atom = jnp.abs(root / constant.step - atom_node) < _ON_ATOM * self.used

        # A Newton step less its own value moves nothing, but gives the root its derivatives.
        density = -jax.grad(constant.survival)(root)
        usable = ~on_atom & (density > 0)
        shortfall = jnp.where(usable, self.survival(root) - alpha, 0)
        newton = shortfall / jnp.where(usable, density, 1)
        return jnp.where(on_atom, atom_node * self.step, root + (newton - frozen(newton)))


def _nearest_atom(claim: Claim, near: Scalar) -> Scalar:
    """Of the limit and what each cause pays at its sublimits, the one nearest to an amount."""
    foot, jump, limit = claim.layer
    if claim.severity.covered is None:
        return limit
    at_sublimits = claim.severity.covered.most - foot
    binding = (at_sublimits > 0) & (at_sublimits + jump < limit)
    atoms = jnp.where(binding, at_sublimits + jump, limit)
    # The limit is an atom too, unless the sublimits stop every cause short of it.
    atoms = jnp.where(binding.all(), jnp.append(atoms, atoms[0]), jnp.append(atoms, limit))
    distance = jnp.abs(jnp.log(frozen(atoms / near)))
    return atoms[first_largest(-distance)]


def _lattices(
    frequency: Frequency, claim: Claim, weights: DrawWeights, top: Scalar, near: Scalar, count: int
) -> PeriodLattice:
    """The three lattices of a `WithChecks` figure, along a first axis, from 0 to at least ``top``.

    The atoms that matter most are those ``near`` the amount that will be read.
    """
    step = frozen(top) / count
    spacing = atom_spacing(claim)
    spacing = jnp.where(spacing > 0, spacing, _nearest_atom(claim, near))
    # Atoms that are too close together, or too far off, give way to one beyond the lattice's end.
    fits = (spacing >= _LEAST_BLOCK * step) & (spacing <= 2 * top)
    spacing = jnp.where(fits, spacing, step * 4 * count)
    # The step is lengthened until an even number of cells lies between two atoms.
    block = 2 * jnp.floor(frozen(spacing / step) / 2 + _ON_ATOM)
    step = spacing / block

    def mixed_sum(claim_cells: Floats) -> Floats:
        """The cells of Z, under each of the two sets of weights."""
        gap = compound(frequency, claim_cells)
        return lattice_survival(jax.tree.map(lambda x: weights @ x, gap))

    # The coarse lattice is held on the fine one's nodes, with each cell twice.
    fine_claim = mean_cells(claim, step, count)
    pair_means = (fine_claim[..., ::2] + fine_claim[..., 1::2]) / 2
    coarse_claim = jnp.repeat(pair_means, 2, -1)
    fine, coarse = jax.vmap(mixed_sum)(jnp.stack([fine_claim, coarse_claim]))
    padded_coarse = jnp.pad(coarse[0, ::2], (0, count // 2))
    cells = jnp.stack([fine[0], padded_coarse, fine[1]])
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
    weights: DrawWeights,
    alpha: Scalar,
    top: Scalar,
    cells: int,
) -> tuple[WithChecks, WithChecks]:
    """The VaR v of what is paid, before the share, and E min(paid, v) + E min(Z, D).

    D is the aggregate deductible. The quantile of Z must lie below ``top``, or beyond the aggregate
    limit. If it does not, the VaR is NaN.
    """
    deductible = terms.aggregate_deductible
    limit = terms.aggregate_limit
    cap = deductible + limit
    lattices = _lattices(frequency, claim, weights, jnp.minimum(top, cap), top / HEADROOM, cells)
    claims_are_rare = weights[0] @ any_claim(frequency, claim) <= alpha

    def read(lattice: PeriodLattice) -> tuple[Scalar, Scalar]:
        quantile = jnp.where(claims_are_rare, 0.0, lattice.quantile(alpha))
        exhausts_limit = quantile >= cap * (1 - _ON_ATOM)
        at_lattice_end = quantile >= lattice.step * lattice.used * (1 - _ON_ATOM)
        paid = jnp.where(quantile > deductible, quantile - deductible, 0.0)
        paid = jnp.where(exhausts_limit, limit, paid)
        paid = jnp.where(~exhausts_limit & at_lattice_end, jnp.nan, paid)
        return paid, lattice.limited_mean(quantile)

    return jax.vmap(read)(lattices)


def distortion_load(
    frequency: Frequency,
    claim: Claim,
    terms: Terms,
    weights: DrawWeights,
    distort: Callable[[Floats], Floats],
    root_mean_square: Scalar,
    cells: int,
) -> WithChecks:
    """∫ g(F̄(x)) - F̄(x) dx over the aggregate layer, for a Z of this root mean square.

    The amounts span many powers of ten, so each stretch of them has a lattice of its own.
    """
    deductible = terms.aggregate_deductible
    cap = deductible + terms.aggregate_limit
    reach = frozen(jnp.maximum(root_mean_square, deductible)) * _REACH
    highest = jnp.where(cap < reach, cap, reach)

    def midpoint_rule(lattice: PeriodLattice, low: Scalar, high: Scalar) -> Scalar:
        """The integral over the parts of a lattice's cells that lie between two amounts."""
        nodes = lattice.step * np.arange(len(lattice.cells) + 1)
        edges = jnp.where(nodes < high, nodes, high)
        edges = jnp.where(nodes < low, low, edges)
        survival = jax.vmap(lattice.survival)((edges[1:] + edges[:-1]) / 2)
        is_resolved = (survival > _EMPTY * lattice.cells[0] + TINY) & (survival < 1)
        safe = jnp.where(is_resolved, survival, 0.5)
        return jnp.where(is_resolved, distort(safe) - safe, 0.0) @ jnp.diff(edges)

    @jax.checkpoint
    def over_stretch(ends: Floats) -> WithChecks:
        low, high = jnp.where(ends > deductible, ends, deductible)
        lattices = _lattices(frequency, claim, weights, ends[1], ends[1] / 2, cells)
        return jax.vmap(midpoint_rule, (0, None, None))(lattices, low, high)

    highs = highest * _RATIO ** -np.arange(_STRETCHES)
    lows = jnp.append(highs[1:], -highs[-1])  # the lowest stretch starts below 0, and is cut off
    by_stretch = jax.lax.map(over_stretch, jnp.stack([lows, highs], 1))
    # The coarse pass drops the highest stretch, so a tail that still matters shows as an error.
    dropped = jnp.where(cap < reach, 0.0, by_stretch[0, 1])
    return by_stretch.sum(0) - dropped * np.array([0, 1, 0])
