"""The log density and the log survival function of a loss, at evenly spaced log amounts.

Pricing needs integrals of the survival function. A likelihood needs the density
itself, with its relative accuracy far into both tails. It comes from the same transform by the
same inversion (`numerics.inversion`), one octave of amounts at a time.

An inversion is right to about 1e-10 of the density's peak, and so is blind in the tails. There a
loss is nearly always the cost of one device, whose density f₁ is known in closed form. So

    f(x) = m f₁(x) + the rest,

and only the rest is inverted. With S devices hit, m is P(S = 1) for small amounts. For large
amounts of a heavy-tailed cost it is E S, since any one of the devices may be the costly one.

Undoing the series' damping multiplies its rounding by up to exp(10). Where that hides a claim, the
period is *stretched* eightfold, with as many more terms. The factor is then exp(1.25) at most, and
densities are resolved down to about 1e-14.

For the total of a period with λ attacks on average, m is λ exp(-λ) P(S = 1), or λ E S.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float

from jaxperc.loss.attack import device_gap
from jaxperc.loss.sums import CostSums
from jaxperc.model.cost import FAMILIES
from jaxperc.model.generating import cluster_gap
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble, with_filled_network
from jaxperc.numerics.arrays import TINY, frozen, namespace
from jaxperc.numerics.elementary import Pair, decay
from jaxperc.numerics.inversion import contour, gentle_taper, taper
from jaxperc.numerics.types import AnyArray, Floats, HostComplex, Mask, Scalar, Vector

DENSITY, SURVIVAL = 0, 1  # the curves of one attack
_NEAR_ZERO = 1e-7  # at z so near 0 the generating function is z P(S = 1), to seven digits
_NEAR_ONE = 1e-30  # and at z = 1 - ε it is 1 - ε E S
_FAR = 4  # times the mean loss, beyond which one large cost is the likely cause
_ROUNDING = 6e-16  # of each of a transform's values: a few units in its last place
_CUT = 3  # times the last term: what is lost by ending the series there
_TRUSTED = 20  # times those errors: a value is then right to a twentieth
_ALONE = 1e-5  # two small costs are rarer than one by about f₁ / P(S = 1): below this, ignore them
# Where devices have costs of their own there is no one f₁. This m then takes nothing out, but
# leaves a lost value with a derivative that points back to the bulk of the distribution.
_NO_LONE_COST = 1e-30
_LINEAR = 16.0  # the size of log value up to which a table's entry is nearly proportional to it
_LOWEST = -1e6  # a log value that is as good as impossible
# A sum over sizes is complete if the logs of its last terms are all well below its own.
_LAST_SIZES = 8
_NEGLIGIBLE = 14


class LogTableSpec(NamedTuple):
    """What a kernel is compiled for. ``stretch`` multiplies the period of the series."""

    plan: Plan
    terms: int
    """Of the inversion's series."""
    stretch: int
    per_octave: int
    octaves: int
    own_costs: bool
    """Whether some device of a network has a cost of its own."""


class LogTable(NamedTuple):
    """The logs of some curves at the nodes. Densities are those of the log amount."""

    values: Float[AnyArray, "curves nodes"]
    lost: Bool[AnyArray, "curves nodes"]
    """Where a value is too small for the inversion, and is only that of one cost."""


def squeeze(value: Floats) -> Floats:
    """Turn a log value v into a table's entry, asinh(v / 16).

    That is linear where claims are likely, and logarithmic far out, where v may fall by thousands
    between two nodes. Interpolating v itself would carry those steps into the values that matter.
    """
    xp = namespace(value)
    return xp.arcsinh(xp.maximum(value, _LOWEST) / _LINEAR)


def unsqueeze(entry: Floats) -> Floats:
    """Turn a table's entry back into a log value."""
    growth = namespace(entry).exp(entry)
    return _LINEAR / 2 * (growth - 1 / growth)


def by_sizes(terms: Float[AnyArray, "amounts sizes"], inverted: LogTable) -> LogTable:
    """Rare values as Σ_n P(S = n) g_n, from the logs of its terms, where that is the better one.

    g_n is the density or the survival function of n costs. No term is negative, so none cancels. A
    sum that was cut short is still a lower bound, so it replaces a value that lies below it.
    """
    summed = logsumexp(terms, axis=1)
    cut_short = terms[:, -_LAST_SIZES:].max(1) > summed - _NEGLIGIBLE
    better = ~cut_short | (summed > inverted.values)
    return LogTable(jnp.where(better, summed, inverted.values), inverted.lost & cut_short)


@functools.cache
def _inversion(terms: int, stretch: int, per_octave: int) -> dict[int, HostComplex]:
    """For each curve, the (terms, nodes) matrix whose product with a gap has it as real part."""
    position = 2.0 ** ((np.arange(per_octave) + 1) / per_octave - 1) / stretch
    points = contour(terms)[:, None]
    weights = np.asarray(taper(terms)) if stretch == 1 else gentle_taper(terms)
    waves = weights[:, None] * np.exp(points * position[None, :])
    return {DENSITY: -waves * position[None, :], SURVIVAL: waves / points}


class _Transforms(NamedTuple):
    """The gaps of an attack and of one cost, shaped (octaves, terms), and two facts about S."""

    attack: Pair
    one_cost: Pair
    one_device: Scalar
    """P(S = 1)."""
    mean_size: Scalar


def _transforms(spec: LogTableSpec, risk: Risk, tops: Vector) -> _Transforms:
    """Run the recursion for the generating function G of S once, at all the points that are needed.

    Two more points, the *probes*, ride along after those of the octaves. Near 0, G(z) / z is
    P(S = 1). Near 1, (1 - G(z)) / (1 - z) is E S.
    """
    tops = tops * spec.stretch
    one_cost = device_gap(assemble(risk, network=None), spec.plan, spec.terms, tops)
    risk = with_filled_network(risk)
    if risk.network is None:
        by_device = one_cost
    elif spec.own_costs:
        of_octave = functools.partial(device_gap, risk, spec.plan, spec.terms)
        by_device = jax.vmap(of_octave, out_axes=1)(tops)
    else:
        shape = len(risk.network.device), spec.octaves, spec.terms
        by_device = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), one_cost)

    def with_probes(points: Floats, probes: list[float]) -> Floats:
        devices = points.shape[:-2]
        at_probes = jnp.broadcast_to(np.array(probes), (*devices, 2))
        return jnp.concatenate([points.reshape(*devices, -1), at_probes], -1)

    real = with_probes(by_device.real, [1 - _NEAR_ZERO, _NEAR_ONE])
    imaginary = with_probes(by_device.imag, [0.0, 0.0])
    gap = cluster_gap(Pair(real, imaginary), risk, spec.plan)
    return _Transforms(
        attack=jax.tree.map(lambda x: x[:-2].reshape(spec.octaves, spec.terms), gap),
        one_cost=one_cost,
        one_device=jnp.maximum((1 - gap.real[-2]) / _NEAR_ZERO, 0.0),
        mean_size=gap.real[-1] / _NEAR_ONE,
    )


def _curve(
    matrix: HostComplex, gap: Pair, one_cost: Pair, m: Floats, log_one_cost: Floats, alone: Mask
) -> LogTable:
    """log(m f₁ + the rest). ``m`` is by octave, and ``alone`` is where the rest is negligible."""
    m = m[:, None]
    rest_gap = gap - one_cost * m
    rest = rest_gap.real @ matrix.real - rest_gap.imag @ matrix.imag

    # The terms' roundings add as independent errors. Ending the series adds a few last terms.
    gap_size = frozen(abs(gap))
    weight = np.abs(matrix)
    rounding = _ROUNDING * jnp.sqrt(gap_size**2 @ weight**2)
    noise = rounding + _CUT * gap_size[:, -1:] * weight[-1:]

    log_known = jnp.log(m + TINY) + log_one_cost
    whole = jnp.exp(log_known) + rest
    is_resolved = (jnp.abs(rest) > noise) & (whole > noise) & ~alone
    log_whole = jnp.log(jnp.where(is_resolved, whole, 1.0))
    values = jnp.where(is_resolved, log_whole, log_known)
    lost = (values < jnp.log(_TRUSTED * noise)) & ~alone
    return LogTable(values.ravel(), lost.ravel())


def log_table(spec: LogTableSpec, risk: Risk, origin: Scalar, attacks: Vector | None) -> LogTable:
    """One firm's curves at the log amounts ``origin`` + k log 2 / ``per_octave``, for k from 0.

    With no ``attacks`` they are the density and the survival function of one attack's loss.
    Otherwise there is the density of a period's total for each expected number of attacks.
    """
    steps = np.arange(spec.octaves * spec.per_octave).reshape(spec.octaves, spec.per_octave)
    log_amounts = origin + steps * np.log(2) / spec.per_octave
    tops = jnp.exp(log_amounts[:, -1])
    gap, one_cost, one_device, mean_size = _transforms(spec, risk, tops)
    matrices = _inversion(spec.terms, spec.stretch, spec.per_octave)

    # The family gives f₁ for a cost of mean 1, so the amounts are scaled by the mean cost.
    family = FAMILIES[risk.cost_family]
    scaled = log_amounts - jnp.log(risk.cost_mean)
    cv = risk.cost_sd / risk.cost_mean
    if spec.own_costs:
        scaled = log_amounts
        cv = jnp.ones(())
    log_density = family.log_density(scaled, cv)
    log_median = -jnp.log1p(cv * cv) / 2  # that of a lognormal
    below_bulk = (scaled < log_median) & (not spec.own_costs)

    def lone_costs(if_small: Scalar, if_large: Scalar) -> Vector:
        """m for each octave, from its values for small amounts and for large ones."""
        if spec.own_costs:
            return jnp.full(spec.octaves, _NO_LONE_COST)
        is_large = (tops > _FAR * (mean_size + if_large)) & (family.heavy_tail is not None)
        return jnp.where(is_large, if_large, if_small)

    def is_alone(expected_attacks: Floats) -> Mask:
        """Where an amount is so small that it is all but surely one cost, and not a sum."""
        return below_bulk & (jnp.exp(log_density) * expected_attacks < _ALONE * one_device)

    if attacks is None:
        m = lone_costs(one_device, mean_size)
        single = CostSums(np.ones(()), np.zeros((), np.int32), None, risk.cost_family)
        log_survival = single.log_survival(scaled, cv)
        density = _curve(matrices[DENSITY], gap, one_cost, m, log_density, is_alone(np.ones(())))
        survival = _curve(matrices[SURVIVAL], gap, one_cost, m, log_survival, np.False_)
        return jax.tree.map(lambda *curves: jnp.stack(curves), density, survival)

    def total(count: Scalar) -> LogTable:
        m = lone_costs(count * jnp.exp(-count) * one_device, count * mean_size)
        compound = decay(gap * count)  # the gap of a Poisson sum
        return _curve(matrices[DENSITY], compound, one_cost, m, log_density, is_alone(1 + count))

    return jax.vmap(total)(attacks)
