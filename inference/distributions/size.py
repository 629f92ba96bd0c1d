"""`ClusterSize`: the number S of devices that one attack reaches.

Probabilities come from the power series of `jaxperc.model.size_probabilities`, which keeps their
digits however small they are. A sample needs only the cdf to 1e-11, so it takes the quicker FFT.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from jaxperc.inference.distributions.base import ByPolicy, OfAttack
from jaxperc.loss.distribution import with_unit_costs
from jaxperc.messages import InputError
from jaxperc.model.domain import MAX_DEVICES
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, core_ranks, validity, with_filled_network
from jaxperc.model.size_probabilities import Kind, size_series, size_transform
from jaxperc.numerics.arrays import anywhere, as_field, frozen, is_traced, namespace, when
from jaxperc.numerics.series import series_length
from jaxperc.numerics.types import Vector
from jaxperc.runtime.rowwise import Layout, RowFunction, rowwise

_TRACED_LENGTHS = (64, 256, 1024, 4096)  # of the series, among which traced values choose
_SAMPLED_LENGTHS = (2**8, 2**12, 2**17)  # of the FFT: a longer one runs only if a draw needs it
_ROWS = 16  # at a time


@dataclasses.dataclass(frozen=True)
class _Probabilities(RowFunction):
    """log P(S = n), or P(S ≤ n), at whole numbers n. It takes the shortest series that has them."""

    plan: Plan
    kind: Kind
    lengths: tuple[int, ...]
    cumulative: bool

    def _from_series(self, length: int, risk: Risk, sizes: Vector) -> Vector:
        series = size_series(with_filled_network(risk), self.kind, self.plan, length)
        series = jnp.cumsum(series).clip(0, 1) if self.cumulative else series
        return jnp.take(series, sizes.astype(int), fill_value=np.nan)

    def _figures(self, arguments: PyTree) -> tuple[Vector, None]:
        risk, sizes = arguments
        branch = sum(anywhere(sizes >= length).astype(int) for length in self.lengths[:-1])
        branches = [functools.partial(self._from_series, length) for length in self.lengths]
        found = jax.lax.switch(branch, branches, risk, sizes)
        if self.cumulative:
            return found * validity(risk), None
        impossible = (found <= 0) | (validity(risk) != 1)
        return jnp.where(impossible, -np.inf, jnp.log(jnp.where(impossible, 1.0, found))), None

    def row(self, layout: Layout, arguments: PyTree) -> Vector:
        return layout.differentiated(self._figures)(arguments)[0]


@dataclasses.dataclass(frozen=True)
class _Quantiles(RowFunction):
    """The least n with P(S ≤ n) above each level, or infinity if it is beyond the longest FFT."""

    plan: Plan

    def row(self, layout: Layout, arguments: PyTree) -> Vector:
        risk, levels = arguments

        def within(length: int) -> Vector:
            probabilities = size_transform(with_filled_network(risk), self.plan, length)
            cdf = jnp.cumsum(probabilities[1:].clip(0))
            sizes = 1 + jnp.searchsorted(cdf, levels, side="right")
            return jnp.where(sizes < length, sizes, np.inf).astype(float)

        if risk.network is not None:
            devices = len(risk.network.device)
            return within(2 ** devices.bit_length()).clip(max=devices) * validity(risk)
        sizes = within(_SAMPLED_LENGTHS[0])
        for length in _SAMPLED_LENGTHS[1:]:
            sizes = when(jnp.isinf(sizes), functools.partial(within, length), sizes)
        return sizes * validity(risk)


class ClusterSize(OfAttack):
    """The number of devices that one attack reaches, as a NumPyro distribution.

    It has ``log_prob``, ``cdf``, ``mean``, ``variance`` and ``sample``. ``log_prob`` is right to
    rounding down to a probability of 1e-300. It takes values up to 20,000, or up to 4,095 if they
    are traced. A sample that would be above 131,071, as an endless cluster is, is the largest
    32-bit integer.

    The ``risk`` gives the tree or network, ``p``, ``q`` and the batch shape. Its rate, costs and
    terms are not used.

    From the top of a chain of three, an attack stops at the second device a quarter of the time:

    >>> chain = Risk(p=0.5, q=0, offspring="1:1", radius=2, source_depth=0)
    >>> round(float(jnp.exp(ClusterSize(chain).log_prob(2))), 6)
    0.25
    """

    support = constraints.positive_integer

    def __init__(self, risk: Risk, *, validate_args: bool | None = None) -> None:
        super().__init__(risk, "pq", validate_args)

    def ground_up(self, risk: Risk) -> Risk:
        return with_unit_costs(risk)

    def _at(self, value: ArrayLike, cumulative: bool) -> Array:
        value = frozen(as_field(value, "value")) if is_traced(value) else np.asarray(value, float)
        xp = namespace(value)
        # No attack has a size of 0, so that stands for every value that is not a size.
        is_size = (value > 0) & (value < np.inf) & (cumulative | (value == xp.floor(value)))
        sizes = xp.where(is_size, xp.floor(value), 0.0)
        lengths: tuple[int, ...] = _TRACED_LENGTHS
        if not is_traced(sizes):
            lengths = (series_length(int(sizes.max(initial=1))),)
            if sizes.max(initial=1) > MAX_DEVICES:
                raise InputError(
                    f"ClusterSize takes sizes up to {MAX_DEVICES:,}. For larger ones, use "
                    'jaxperc.distribution(risk, "size").'
                )

        def of_sizes(sizes: ByPolicy) -> ByPolicy:
            count = sizes.shape[-1]
            table = _Probabilities(count, _ROWS, self.plan, self.kind, lengths, cumulative)
            return rowwise(table, (self.attack, sizes), (core_ranks(self.attack), 1))

        found = self.by_policy(of_sizes, sizes)
        if not cumulative:
            return found
        return jnp.where(xp.broadcast_to(value == np.inf, found.shape), 1.0, found)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self._at(value, cumulative=False)

    def cdf(self, value: ArrayLike) -> Array:
        return self._at(value, cumulative=True)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def of_levels(levels: ByPolicy) -> ByPolicy:
            quantiles = _Quantiles(levels.shape[-1], _ROWS, self.plan)
            return rowwise(quantiles, (frozen(self.attack), levels), (core_ranks(self.attack), 1))

        shape = self.shape(sample_shape)
        sizes = self.by_policy(of_levels, jax.random.uniform(key, shape)).reshape(shape)
        return jnp.where(jnp.isinf(sizes), np.iinfo(np.int32).max, sizes.astype(int))
