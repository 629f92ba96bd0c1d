"""The fast form of an attack's loss X: its survival function as a short sum of powers,

    P(X > x) = Re Σ_j c_j (x / m)^z_j,        z_j = -1/2 + iωj,

where m is the mean cost of a device. That is a Fourier series in log x. Powers integrate in closed
form, so a policy's terms become one matrix that takes the c_j to its claims under any draw. A
change of m only turns each c_j. The rest of the parameters enter through one Chebyshev series for
each c_j, which `jaxperc.engine.expansion` fits.

The last few draws of a block are repeats that read a *rough* series, with fewer powers and terms.
The difference that this makes to a figure is the estimate of its error.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.engine.attacks import Attacks
from jaxperc.engine.claims import ORDERS, Reader
from jaxperc.engine.resolution import ENDLESS
from jaxperc.numerics.arrays import absolute, frozen, namespace
from jaxperc.numerics.elementary import Pair, exp, materialised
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
    table: Pair | None = None
    """In place of the series, where rows share p, q and the cv. It is already summed along those
    axes, and shaped (1, μ, dispersion, kinds, powers, draws). Its first axis may go on to the
    derivatives by those three."""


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


def _turn(angle: Floats) -> Pair:
    return exp(namespace(angle).zeros_like(angle), angle)


def turned(coefficients: Pair, frequency: Floats, factor: Floats) -> Pair:
    """The c_j, with the last axes (powers, draws), for costs that are ``factor`` times as large."""
    xp = namespace(factor, frequency)
    factor = factor[..., None, :]
    return coefficients * (
        _turn(-frequency.astype(factor.dtype)[:, None] * xp.log(factor)) * xp.sqrt(factor)
    )


def unit(attacks: Attacks) -> Floats:
    """Each row's unit of money in the powers, which keeps their angles small."""
    return frozen(attacks.scale[..., :1])


def applied(
    powers: Powers, attacks: Attacks, matrix: Floats, totals: Floats | None, checks: int, dtype: str
) -> Floats:
    """A ``matrix`` from `reader`, shaped (cuts, rows, kinds, figures, basis), times the c_j."""
    at = attacks.coordinates
    cost = attacks.scale / unit(attacks)
    if powers.table is not None:
        slopes, *counts = powers.table.real.shape[:3]
        of_tree = basis(at, powers.spans[:1], tuple(counts), 0)[:, 0, :, 0].astype(dtype)

        def summed(table: Floats) -> Floats:
            table = table.reshape(slopes, -1, *table.shape[3:])
            found, *derivatives = (jnp.tensordot(of_tree, one, 1) for one in table)
            for x, derivative in zip(at[2:], derivatives, strict=False):
                found += (x - frozen(x)).astype(dtype)[:, :, None] * derivative
            return found

        found = jax.tree.map(summed, powers.table)
    else:
        assert powers.series is not None
        _, kinds, *counts, _, count = powers.series.shape
        of_tree = basis(at, powers.spans[:1], tuple(counts[:2]), 0)[:, 0, :, 0].astype(dtype)
        of_draw = basis(at, powers.spans, tuple(counts[2:]), 2).astype(dtype)
        series = powers.series.reshape(2, kinds, of_tree.shape[1], -1, 2, count).astype(dtype)
        fine, rough = jnp.einsum("rm,vkmbcj->vrkbcj", of_tree, series)
        halves = (fine, of_draw[..., :-checks]), (rough, of_draw[..., -checks:])
        found = Pair(
            *jnp.concatenate([jnp.einsum("rkbcj,rkbd->crkjd", *half) for half in halves], -1)
        )
        cost = cost * attacks.factor
    found = turned(found, powers.frequency, cost.astype(dtype))
    cuts, rows, kinds, figures, _ = matrix.shape
    matrix = matrix.transpose(1, 2, 0, 3, 4).reshape(rows, kinds, cuts * figures, -1)
    real, imaginary, of_totals = jnp.split(matrix, len(powers.frequency) * np.arange(1, 3), -1)
    result = real.astype(dtype) @ found.real + imaginary.astype(dtype) @ found.imag
    if totals is not None:
        result += (of_totals @ totals).astype(dtype)
    return result.reshape(rows, kinds, cuts, figures, -1).transpose(2, 0, 1, 3, 4)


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

    count = len(powers.frequency)
    # The basis functions are Re xᶻ and -Im xᶻ, so the second half is the first turned a quarter.
    frequency = jnp.tile(powers.frequency, 2)
    quarter = np.repeat([0, np.pi / 2], count)

    def at(x: Floats, orders: Floats) -> Floats:
        x = x[..., None]
        n = orders.reshape(-1, 1, 1, 1, 1)

        def integral(amount: Floats) -> tuple[Floats, Floats]:
            """n xⁿ⁺ᶻ / (n + z), or xᶻ for n = 0; and xᶻ itself."""
            relative = amount / unit(attacks)[..., None]
            wave = _turn(frequency * jnp.log(relative) + quarter) * jax.lax.rsqrt(relative)
            weight = n * Pair(n - TILT + 0 * frequency, frequency + 0 * n).inverse() + (n == 0)
            return (wave * weight).real * amount**n, wave.real

        whole, _ = integral(jnp.where(x < floor, floor, jnp.minimum(x, ceiling)))
        start, level = integral(floor)
        below = level * jnp.where(x < floor, x, floor) ** n.clip(1)
        value = jnp.where(n > 0, whole - start + below, jnp.where(x < ceiling, whole, 0.0))
        value = jnp.asarray(materialised(value)[0])
        if not with_totals:
            return value
        is_total = (x > ENDLESS) & (np.arange(1, 3) == n)
        return jnp.concatenate(
            [jnp.where(is_total.any(-1, keepdims=True), 0.0, value), is_total], -1
        )

    return lambda points, nodes: (at(points, np.arange(ORDERS + 1)), at(nodes, np.ones(1, int))[0])


def doubt(
    powers: Powers, attacks: Attacks, farthest: Floats, chance: Floats, with_totals: bool
) -> Floats:
    """For each row, a relative error that the rough series cannot show, as it shares the cause."""
    places = (_place(x, powers.spans, axis) for axis, x in enumerate(attacks.coordinates))
    outside = functools.reduce(
        jnp.logical_or, ((absolute(t) > _BEYOND).any((1, 2)) for t in places)
    )
    cut_short = (farthest > _reach(powers, attacks)[1]) & ~(with_totals & (farthest > ENDLESS))
    too_remote = (farthest > 0).any(1) & (chance < _LEAST_CHANCE)
    lost = jnp.maximum(powers.lost[0], powers.lost[1] / chance.clip(_LEAST_CHANCE))
    return jnp.where(outside | too_remote, 1.0, lost * cut_short.any(1))
