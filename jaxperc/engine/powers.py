"""The fast form of an attack's loss X: its survival function as a short sum of powers,

    P(X > x) = Re Σ_j c_j (x / m)^z_j,        z_j = -1/2 + iωj,

where m is the mean cost of a device. That is a Fourier series in log x. Powers integrate in closed
form, so a policy's terms become one matrix that takes the c_j to its claims under any draw. A change
of m only turns each c_j. The rest of the parameters enter through one Chebyshev series for each
c_j, which `jaxperc.engine.expansion` fits.

The last few draws of a block are repeats that read a *rough* series, with fewer powers and terms.
The difference that this makes to a figure is the estimate of its error.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.engine.attacks import Attacks
from jaxperc.engine.claims import ORDERS, Reader
from jaxperc.engine.resolution import ENDLESS
from jaxperc.numerics.arrays import frozen, namespace
from jaxperc.numerics.elementary import Pair, exp
from jaxperc.numerics.types import AnyArray, Floats

TILT = 0.5  # -Re z
_BEYOND = 1.05  # of half a span: farther out, a Chebyshev series is not to be trusted
_LEAST_CHANCE = 1e-7  # that an attack brings a claim. Below it the series is all rounding.


class Powers(NamedTuple):
    """The series of one tree, for rows whose parameters lie within its spans."""

    series: Float[AnyArray, "2 kinds *axes 2 powers"] | None
    """The fine series and the rough one, for the real and imaginary parts of each c_j."""
    spans: Float[AnyArray, "kinds axes 2"]
    """The middle and the half width of each axis."""
    frequency: Float[AnyArray, " powers"]
    reach: Float[AnyArray, " 2"]
    """The least and the greatest x / m that the sum of powers describes."""
    lost: Float[AnyArray, " 2"]
    """The part of E X² that may lie beyond that, and the probability."""
    table: Float[AnyArray, "slopes mean dispersion kinds 2 powers draws"] | None = None
    """In place of the series, where rows share p, q and the cv: it is already summed along those
    axes. Its first axis may go on to the derivatives by those three."""


def _place(x: Floats, spans: Floats, axis: int) -> Floats:
    """Coordinates shaped (rows, kinds, draws), on a scale from -1 to 1."""
    return (x - spans[:, axis, :1]) / spans[:, axis, 1:]


def _chebyshev(t: Floats, count: int) -> Floats:
    """The first polynomials at t, along a new axis before the last."""
    terms = [1 + 0 * t, t]
    for _ in range(2, count):
        terms.append(2 * t * terms[-1] - terms[-2])
    return namespace(t).stack(terms[:count], -2)


def basis(coordinates: list[Floats], spans: Floats, counts: tuple[int, ...], first: int) -> Floats:
    """All products of polynomials along the axes from ``first``: (rows, kinds, products, draws)."""

    def products(left: Floats, right: Floats) -> Floats:
        both = left[:, :, :, None] * right[:, :, None]
        return both.reshape(*both.shape[:2], -1, both.shape[-1])

    places = (_place(coordinates[axis], spans, axis) for axis in range(first, first + len(counts)))
    return functools.reduce(products, map(_chebyshev, places, counts))


def turned(coefficients: Floats, frequency: Floats, factor: Floats) -> Floats:
    """The c_j for costs that are ``factor`` times as large. The last axes are (2, powers, draws)."""
    xp = namespace(coefficients, factor)
    log = xp.log(factor)[..., None, :]
    angle = -frequency[:, None] * log
    turn = exp(TILT * log + 0 * angle, angle)
    product = Pair(coefficients[..., 0, :, :], coefficients[..., 1, :, :]) * turn
    return xp.stack([product.real, product.imag], -3)


def coefficients(powers: Powers, attacks: Attacks, checks: int) -> Floats:
    """The c_j for amounts in money, shaped (rows, kinds, 2 × powers, draws)."""
    at = attacks.coordinates
    if powers.table is not None:
        slopes, *counts = powers.table.shape[:3]
        of_tree = basis(at, powers.spans[:1], tuple(counts), 0)[:, 0, :, 0]
        table = powers.table.reshape(slopes, -1, *powers.table.shape[3:])
        found, *derivatives = (jnp.tensordot(of_tree, one, 1) for one in table)
        for x, derivative in zip(at[2:], derivatives, strict=False):
            found += (x - frozen(x))[:, :, None, None] * derivative
        found = turned(found, powers.frequency, attacks.scale)
    else:
        assert powers.series is not None
        _, kinds, *counts, _, count = powers.series.shape
        of_tree = basis(at, powers.spans[:1], tuple(counts[:2]), 0)[:, 0, :, 0]
        of_draw = basis(at, powers.spans, tuple(counts[2:]), 2)
        series = powers.series.reshape(2, kinds, of_tree.shape[1], -1, 2, count)
        fine, rough = jnp.einsum("rm,vkmbcj->vrkbcj", of_tree, series)
        halves = (fine, of_draw[..., :-checks]), (rough, of_draw[..., -checks:])
        found = jnp.concatenate([jnp.einsum("rkbcj,rkbd->rkcjd", *half) for half in halves], -1)
        found = turned(found, powers.frequency, attacks.scale * attacks.factor)
    return found.reshape(*found.shape[:2], -1, found.shape[-1])


def _reach(powers: Powers, attacks: Attacks) -> tuple[Floats, Floats]:
    """The amounts between which the sum of powers holds under every draw, by row and kind."""
    cost = frozen(attacks.scale * attacks.factor)
    return powers.reach[0] * cost.max(-1), powers.reach[1] * cost.min(-1)


def reader(powers: Powers, attacks: Attacks, with_totals: bool) -> Reader:
    """Read each power in place of F̄. Below its reach F̄ is constant, and beyond it is 0.

    ``with_totals`` appends two basis functions, whose coefficients are E X and E X². They are the
    integrals to infinity.
    """
    floor, ceiling = (end[..., None, None] for end in _reach(powers, attacks))

    def at(x: Floats, orders: range) -> Floats:
        x = x[..., None]
        held = jnp.where(x < floor, floor, jnp.minimum(x, ceiling))
        amounts = jnp.concatenate([floor, held], 2)
        angle = powers.frequency * jnp.log(amounts)
        wave = exp(0 * angle, angle) * (1 / jnp.sqrt(amounts))
        found = []
        for n in orders:
            weight = n * Pair(n - TILT + 0 * powers.frequency, powers.frequency).inverse()
            whole = wave * weight * amounts**n if n else wave
            both, start = (jnp.concatenate([y.real, -y.imag], -1) for y in (whole, wave))
            if n:
                below = start[:, :, :1] * jnp.where(x < floor, x, floor) ** n
                value = both[:, :, 1:] - both[:, :, :1] + below
            else:
                value = jnp.where(x < ceiling, both[:, :, 1:], 0.0)
            if with_totals:
                is_total = (x > ENDLESS) & (np.arange(1, 3) == n)
                value = jnp.where(is_total.any(-1, keepdims=True), 0.0, value)
                value = jnp.concatenate([value, is_total], -1)
            found.append(value)
        return jnp.stack(found)

    return lambda points, nodes: (at(points, range(ORDERS + 1)), at(nodes, range(1, 2))[0])


def doubt(
    powers: Powers, attacks: Attacks, farthest: Floats, chance: Floats, with_totals: bool
) -> Floats:
    """For each row, a relative error that the rough series cannot show, as it shares the cause."""
    places = (_place(x, powers.spans, axis) for axis, x in enumerate(attacks.coordinates))
    outside = functools.reduce(jnp.logical_or, ((abs(t) > _BEYOND).any((1, 2)) for t in places))
    cut_short = (farthest > _reach(powers, attacks)[1]) & ~(with_totals & (farthest > ENDLESS))
    too_remote = (farthest > 0).any(1) & (chance < _LEAST_CHANCE)
    lost = jnp.maximum(powers.lost[0], powers.lost[1] / chance.clip(_LEAST_CHANCE))
    return jnp.where(outside | too_remote, 1.0, lost * cut_short.any(1))
