"""A policy's premium, moments, tail and gradients from its severity tables, each with its error.

`policy_kernel.figures_kernel` serves the rows of a book that need more than exact moments, and this
module has what it takes and gives. For each policy it

1. finds the frequency and the severity of its attacks (`jaxperc.pricing.attacks`);
2. applies the terms of a claim, and then any aggregate terms on a lattice of amounts;
3. mixes the results over the posterior draws, and applies the premium principle (`predictive`).

Only some draws, the *pivots*, are priced, and a mean over all the draws is a weighted sum over them
(`draws`). So an axis called "draws" runs over the pivots here. A *stream* is a class of attacks
with a rate of its own, and a *hit* is an attack that an event brings.

Every figure is `WithChecks`, with three values along a first axis: from a fine lattice, from a
coarse one, and from cruder weights for the draws. The first two are its *passes*. Their difference
measures the lattice's error, and Richardson's extrapolation of them is the answer. The third
measures the error of the weights. The tables' own error is read beside them. A kernel's shapes are
fixed, so it returns these `Errors`, and its caller refines whichever is too large.
"""

from typing import NamedTuple

from jaxtyping import Float

from jaxperc.loss.lattice import LatticeSpec
from jaxperc.loss.table import TableSize
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector
from jaxperc.pricing.attacks import BookModel
from jaxperc.pricing.draws import Polynomials, Posterior

FEWEST_CELLS = 16  # of a policy's lattice: with two moments matched, so few are often enough


class FigureSpec(NamedTuple):
    """The static choices for which `figures_kernel` is compiled."""

    size: TableSize
    lattice: LatticeSpec
    principle: str
    tail: bool
    gradients: tuple[str, ...]
    premium_by_draw: bool
    """Whether to price each pivot alone, for the interval of a principle beyond the moments."""
    shared_weights: bool = False
    """Whether the pivots have the same weights for every policy, in place of its regression."""


class Pricing(NamedTuple):
    """What all the rows of a batch share: the model, the draws, the loading and the level."""

    model: BookModel
    posterior: Posterior
    loading: Scalar
    level: Scalar


class Errors(NamedTuple):
    """Relative errors of a policy's worst figure, by their cause."""

    table: Floats
    lattice: Floats
    draws: Floats


class Figures(NamedTuple):
    """One policy's results, after its share. A batch has a first axis of rows."""

    columns: dict[str, Floats]
    errors: Errors
    by_draw: Polynomials | Float[AnyArray, "2 draws"]
    """The mean, and the variance or the premium, by draw or as functions fitted to the pivots."""
    pivot_mean: Vector
    """The expected loss under each pivot."""
    within: Scalar
    """The process variance: the mean, over the draws, of the variance under each."""
    weights: Vector
    """The pivots' weights for averaging any figure that varies as the policy's variance does."""
    per_hit: Float[AnyArray, "pivots streams"] | None
    """What one more attack of each stream adds to the expected loss."""
    per_two_hits: Float[AnyArray, "streams streams"] | None
    """What two more attacks add beyond the sum of each alone, under the first draw."""
    lone_hit: Float[AnyArray, "2 streams"] | None
    """Two moments of what one attack costs in a period that has no other."""
    attacks: Scalar
    """The largest expected number of attacks, over the draws."""
    claim_probability: Scalar
    """The largest probability, over the draws, that an attack of some stream is a claim."""
    ground_up: Scalar
    """The expected loss before any terms."""
    by_cause: Float[AnyArray, " causes"] | None
    """The amount of ``loss_mean`` that is due to each cause."""
