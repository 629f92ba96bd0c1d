"""A policy's VaR and TVaR, and its survival function at all scales, from the period's kernel.

With a trial limit v in place of the aggregate limit, the kernel gives P(paid > v) and
E min(paid, v), both mixed over the draws. The VaR is the v at which the first is α, and

    TVaR = v + (E paid - E min(paid, v)) / α.

Each trial also gives the cells below v. On a coarse lattice the next trial is read from them, so
most rows take two or three. A claim at its most is an atom, and a trial that comes near one goes to
it. On a fine lattice the VaR itself is read from them. Amounts here are before the share.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxperc.engine.block import ByDraw, Mixed
from jaxperc.engine.laws import Draws, Engine
from jaxperc.engine.period import period_kernel
from jaxperc.engine.resolution import BIG
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.numerics.arrays import absolute, frozen, is_traced, namespace, part, replaced, root
from jaxperc.numerics.types import Floats, Index

_TRIALS = 16
_WINDOW = 3e-3  # to either side of the VaR, within which its derivative is a mean
_FAINT = 1e-14  # a probability that is lost in rounding
RUNGS = 0.25 ** np.arange(10)
"""The tops of the lattices of a *ladder*, over the highest."""


class Pricing(NamedTuple):
    """Rows of one law, and the draws at which they are priced."""

    engine: Engine
    rows: Index
    draws: Draws
    hits: bool
    """As in the kernel that has been compiled already."""

    def at(self, trial: Floats, places: Index | slice = slice(None)) -> Mixed:
        def keep(result: tuple[ByDraw, Mixed]) -> tuple[None, Mixed]:
            return None, result[1]

        rows = self.rows[places]
        terms = {"trial": trial}
        return self.engine.sweep(period_kernel, rows, self.draws, keep, terms, hits=self.hits)[1]

    def term(self, name: str) -> Floats:
        return self.engine.model.rows.terms[name][self.rows]


def _crossing(curve: Floats, amounts: Floats, alpha: float) -> Floats:
    """The amount at which a falling curve passes α, between the two points on either side."""
    xp = namespace(curve, amounts)
    places = np.arange(curve.shape[-1])
    after = xp.where(curve > alpha, places + 1, 0).max(-1, keepdims=True).clip(1, places[-1])
    amounts = xp.broadcast_to(amounts, curve.shape)
    low, high, above, below = (
        xp.take_along_axis(x, after - step, -1)[..., 0]
        for x in (amounts, xp.log(curve.clip(_FAINT) / alpha))
        for step in (1, 0)
    )
    return low + (high - low) * (above / (above - below).clip(1e-12)).clip(0, 1)


class _Search(NamedTuple):
    low: Floats
    high: Floats
    trial: Floats
    pending: Floats
    figures: Floats
    """The VaR and the TVaR so far, shaped (rows, 2, 3), with the last axis as in `Mixed`."""


def _nearest(atoms: Floats, amount: Floats, reach: Floats) -> Floats:
    """Each row's nearest atom within reach of its amount, or else that amount."""
    xp = namespace(atoms, amount)
    distance = absolute(atoms - amount[:, None])
    nearest = xp.where(distance == distance.min(1, keepdims=True), atoms, 0.0).max(1)
    return xp.where((distance.min(1) < reach) & (nearest > 0), nearest, amount)


def _rounded(amount: Floats, deductible: Floats, cells: int) -> Floats:
    """A trial above an amount whose lattice has round steps, and so has round atoms on its
    nodes."""
    xp = namespace(amount, deductible)
    step = (amount + deductible) * 2 / cells
    choices = 10 ** xp.floor(xp.log10(step))[:, None] * np.array([1, 2, 2.5, 5, 10])
    return xp.where(choices >= step[:, None], choices, BIG).min(1) * cells / 2 - deductible


def _read(
    search: _Search, found: Mixed, mean: Floats, terms: dict[str, Floats], alpha: float
) -> _Search:
    """The search after a trial on a fine lattice."""
    xp = namespace(search, found)
    trial = search.trial
    cells = found.curve.shape[-1]
    edges = np.linspace(0, 1, cells + 1)
    place = _crossing(found.curve, edges[1:] - 0.5 / cells, alpha)
    # A fall that is far steeper than those beside it is an atom on the node between.
    node = xp.round(place[:, :1] * cells).clip(2, cells - 2)
    near = xp.take_along_axis(
        found.curve[:, 0], node.astype(np.int32) + np.arange(-2, 2, dtype=np.int32), 1
    )
    before, across, after = -xp.diff(near).T
    on_node = (across > 4 * (before + after)) & (near[:, 1] > alpha) & (near[:, 2] <= alpha)
    best = xp.where(on_node, node[:, 0] / cells, place[:, 0]) * trial
    best = _nearest(found.atoms, best, trial / cells)
    too_low = found.curve[:, 0, -1] > alpha
    is_last = trial >= terms["aggregate_limit"]
    best = xp.where(too_low, trial, best)
    var = best[:, None] + (place - place[:, :1]) * trial[:, None] * np.array([1, 1 / 2, 1])
    beyond = (edges[1:] * trial[:, None] - best[:, None]).clip(0, trial[:, None] / cells)
    tvar = best[:, None] + (mean - found.mean + (found.curve * beyond[:, None]).sum(-1)) / alpha
    guess = _rounded(xp.where(too_low, 4 * trial, 1.1 * best), terms["aggregate_deductible"], cells)
    done = xp.where(too_low, is_last, (best > 0.42 * trial) | (guess > 0.99 * trial))
    return search._replace(trial=guess, pending=~done, figures=xp.stack([var, tvar], 1))


def _step(
    search: _Search,
    found: Mixed,
    mean: Floats,
    limit: Floats,
    turn: Floats,
    alpha: float,
    tolerance: float,
) -> _Search:
    """The search after a trial on a coarse lattice."""
    xp = namespace(search, found)
    trial = search.trial
    cells = found.curve.shape[-1]
    curve = found.curve[:, 0]
    reaching = found.chances[:, :, 1]
    passing = xp.where((trial < limit)[:, None], found.chances[:, :, 2], 0.0)
    on_atom = (passing <= alpha) & (alpha < reaching)
    too_low = passing[:, 0] > alpha

    # Near the trial, the survival function is taken as a power of the amount.
    fall = xp.log(curve[:, -2].clip(_FAINT) / reaching[:, 0].clip(_FAINT))
    power = (fall / -np.log1p(-1.5 / cells)).clip(0.1)
    miss = xp.log(xp.where(too_low[:, None], passing, reaching).clip(_FAINT) / alpha)
    steps = xp.where(on_atom, 0.0, miss / power[:, None]).clip(-3, 3)
    points = np.append((np.arange(cells) + 0.5) / cells, 1.0)
    below = _crossing(xp.concatenate([curve, reaching[:, :1]], 1), points, alpha)
    guess = trial * xp.where(too_low, xp.exp(steps[:, 0]), xp.where(on_atom[:, 0], 1.0, below))

    low = xp.where(too_low, trial, search.low)
    high = xp.where(too_low, search.high, trial)
    is_close = absolute(guess / trial - 1) < tolerance / 2
    is_sure = absolute(miss[:, 0]) < 4 * tolerance  # or else a small step may be that of a jump
    closed = high < low * (1 + tolerance / 2)
    done = on_atom[:, 0] | (is_close & is_sure) | closed
    var = xp.where(is_close, guess, trial)[:, None] * xp.exp(
        (steps - steps[:, :1]) * np.array([1, 1 / 3, 1])
    )
    tvar = trial[:, None] + (mean - found.mean) / alpha

    halfway = xp.sqrt(xp.maximum(low, high / 64) * xp.minimum(high, 64 * trial))
    is_stalled = (guess <= low) | (guess >= high) | ((turn > 4) & (turn % 2 > 0) & (low > 0))
    guess = xp.where(is_stalled, halfway, guess)
    usable = (found.atoms > low[:, None] * (1 + 1e-7)) & (found.atoms < high[:, None] * (1 - 1e-7))
    reach = xp.maximum(1.5 * trial / cells, xp.where(too_low, guess - trial, 0.0))
    guess = _nearest(xp.where(usable, found.atoms, -BIG), guess, reach)
    return _Search(low, high, guess, ~done, xp.stack([var, tvar], 1))


def policy_tails(pricing: Pricing, whole: Mixed, alpha: float) -> tuple[Floats, Floats]:
    """The VaR and TVaR as in `_Search.figures`, and which rows' search did not end.

    Nothing here is differentiated: see `tail_slopes`.
    """
    engine = pricing.engine
    pricing = pricing._replace(engine=engine.still)
    whole, terms = frozen((whole, {name: pricing.term(name) for name in AGGREGATE_TERMS}))
    limit = terms["aggregate_limit"]
    cells = whole.curve.shape[-1]
    xp = namespace(whole, limit)
    tolerance = engine.accuracy.quantile
    mean = whole.mean
    sd = root(whole.second[:, 0] - mean[:, 0] ** 2)
    bound = mean[:, 0] + sd * np.sqrt(1 / alpha)  # Cantelli's
    start = xp.minimum(xp.where(bound < BIG, bound, 1e6), limit)
    pending = whole.chances[:, 0, 0] > alpha
    start = xp.where(pending, start, 1.0)
    is_fine = cells * tolerance > 2
    if is_fine:
        start = _rounded(start, terms["aggregate_deductible"], cells)
    nothing = xp.stack([0 * mean, mean / alpha], 1)
    search = _Search(0 * start, limit * (1 + 1e-6) + 0 * start, start, pending, nothing)

    def turn(search: _Search, number: Floats) -> _Search:
        traced = is_traced(search)
        places = np.arange(len(start)) if traced else np.flatnonzero(search.pending)
        if not len(places):
            return search
        before, own_mean, own = part((search, mean, terms), places)
        before = before._replace(trial=xp.minimum(before.trial, own["aggregate_limit"]))
        found = pricing.at(before.trial, places)
        if is_fine:
            after = _read(before, found, own_mean, own, alpha)
        else:
            after = _step(before, found, own_mean, own["aggregate_limit"], number, alpha, tolerance)
        if traced:  # a row that has ended stays as it was
            return jax.tree.map(lambda x, y: xp.where(before.pending, x.T, y.T).T, after, before)
        return replaced(search, places, after)

    if is_traced(search):
        state = jax.lax.while_loop(
            lambda state: state[0].pending.any() & (state[1] < _TRIALS),
            lambda state: (turn(*state), state[1] + 1),
            (search, np.zeros(())),
        )
        return state[0].figures, state[0].pending
    for number in range(_TRIALS):
        search = turn(search, np.array(number))
    return search.figures, search.pending


class TailSlopes(NamedTuple):
    """How the VaR and the TVaR move. Each first axis of 2 is those two, or the two trials."""

    trials: Floats
    """Just above the VaR and just below it."""
    means: Floats
    """E min(paid, trial)."""
    weights: Floats
    """Of E paid and of those two means, shaped (2, 3, rows)."""
    kink: Floats
    """What to move from the derivative by the aggregate limit to that by an equal limit."""


def tail_slopes(pricing: Pricing, whole: Mixed, var: Floats, alpha: float) -> TailSlopes:
    """The VaR's derivative is the payment's mean derivative, given that it is near the VaR.

    That holds on an atom too. The TVaR's is that of its formula, averaged over the two trials.
    """
    xp = namespace(var, whole, pricing.engine.model.rows)
    limit, atoms = frozen((pricing.term("aggregate_limit"), whole.atoms))
    on_atom = (var == limit) | (absolute(atoms - var[:, None]) < 1e-7 * atoms).any(1)
    window = xp.where(on_atom, 1e-6, _WINDOW)
    trials = xp.where(var > 0, xp.stack([var * (1 + window), var * (1 - window)]), 1.0)
    found = pricing.at(trials.ravel(), np.tile(np.arange(len(var)), 2))
    _, reaching, passing = frozen(found.chances[:, 0]).T.reshape(3, 2, -1)
    upper, lower = xp.where(trials < limit, passing, 0.0)
    is_moved = (var > 0) & (lower - upper > _FAINT)
    each = xp.where(is_moved, 1 / xp.where(is_moved, lower - upper, 1.0), 0.0)
    of_var = xp.stack([0 * each, each, -each])
    of_excess = xp.stack([1 + 0 * each, *[xp.where(var > 0, -0.5, 0.0)] * 2]) / alpha
    weights = xp.stack([of_var, of_excess + (1 - (upper + lower) / (2 * alpha)) * of_var])
    # A lower limit would part the periods of one claim from those of several, which stay above.
    several = passing[0] / alpha
    parted = xp.stack([1.0 * (several < 1), (1 - several).clip(0)])
    is_kink = (var == limit) & (
        frozen(pricing.term("limit") - pricing.term("aggregate_deductible")) == limit
    )
    kink = is_kink * (parted - (reaching[0] - passing[0]) * each)
    return TailSlopes(trials, found.mean[:, 0].reshape(2, -1), weights, kink)


def ladder_top(whole: Mixed) -> Floats:
    """An amount that the period's payment all but never passes."""
    xp = namespace(whole)
    count, _, squares, *_ = frozen(whole.claims).T
    far = 64 * root(frozen(whole.second[:, 0])) + 2048 * root(squares / (count + _FAINT))
    most = frozen(whole.atoms).max(1).clip(0) + far * (frozen(whole.atoms).max(1) <= 0)
    return xp.minimum(far, 2 * most * (count + 8 * root(count) + 8)).clip(1e-9, 1e15)


def ladder_terms(top: Floats) -> tuple[Index, dict[str, Floats]]:
    """A row for each rung of each policy's ladder: the policy's place, and the row's terms."""
    places = np.repeat(np.arange(len(top)), len(RUNGS))
    return places, {"trial": top[places], "fraction": np.tile(RUNGS, len(top))}


def ladder_cells(cells: int) -> Floats:
    """The width of each cell over its rung's top, or 0 where a lower rung has it more finely."""
    is_used = (np.arange(cells) >= cells * RUNGS[1]) | (RUNGS[-1] == RUNGS)[:, None]
    return is_used / cells


def tails_by_draw(
    curves: Floats, tops: Floats, mean: Floats, atoms: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """The VaR and TVaR under each draw, from a ladder's cells shaped (rows, draws, rungs,
    cells)."""
    xp = namespace(curves, tops)
    cells = curves.shape[-1]
    used = np.flatnonzero(ladder_cells(cells)[::-1])
    steps = (tops[:, ::-1, None] * np.ones(cells) / cells).reshape(len(tops), 1, -1)[..., used]
    curve = curves[:, :, ::-1].reshape(*curves.shape[:2], -1)[..., used]
    ends = xp.cumsum(steps, -1)
    tvar = (ends + (mean[..., None] - xp.cumsum(curve * steps, -1)) / alpha).min(-1)
    var = xp.where(curve[..., -1] > alpha, ends[..., -1], _crossing(curve, ends - steps / 2, alpha))
    var = xp.where(curve[..., 0] > alpha, var, 0.0)
    for atom in atoms.T:
        var = xp.where(absolute(atom[:, None] - var) < 2 * var / cells, atom[:, None], var)
    return var, xp.minimum(tvar, mean / alpha).clip(var)
