"""A NumPyro distribution whose parameter is a `Risk`."""

import math
from collections.abc import Callable, Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jaxperc.messages import InputError
from jaxperc.model.domain import NEUTRAL
from jaxperc.model.loss_moments import attack_moments
from jaxperc.model.plan import Plan, full_plan
from jaxperc.model.risk import Risk, align, assemble, require, validity
from jaxperc.model.size_probabilities import kind_of
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import AnyArray, Floats, Real
from jaxperc.pricing.closed_form import closed_form

ByPolicy = Float[AnyArray, "*policies values"]


def _mean_and_variance(risk: Risk, plan: Plan, loading: Floats) -> tuple[Floats, Floats]:
    mean, second = (moment * validity(risk) for moment in attack_moments(risk, plan))
    return mean, jnp.where(second < np.inf, jnp.maximum(second - mean * mean, 0.0), second)


class OfAttack(Distribution):
    """Its plan is made once, since NumPyro's wrappers may trace fields that were concrete."""

    pytree_data_fields = ("attack",)
    pytree_aux_fields = ("plan", "kind")

    def __init__(self, risk: Risk, needed: Collection[str], validate_args: bool | None) -> None:
        if not isinstance(risk, Risk):
            raise InputError(f"{type(self).__name__} takes a Risk, such as risk.replace(p=p).")
        require(risk, needed)
        # Policies that differ only in their rate and terms then share one table.
        self.attack = align(self.ground_up(assemble(risk, rate=None, **dict.fromkeys(NEUTRAL))))
        self.plan = full_plan(self.attack)._replace(fixed=False)
        self.kind = kind_of(self.attack)
        super().__init__(risk.shape, validate_args=validate_args)

    def ground_up(self, risk: Risk) -> Risk:
        """The risk whose attack's loss this is the distribution of."""
        return risk

    def _moment(self, order: int) -> Array:
        moment = closed_form(_mean_and_variance, (), self.attack, judged=order)[order]
        return jnp.broadcast_to(moment, np.broadcast_shapes(self.batch_shape, moment.shape))

    @property
    def mean(self) -> Array:
        return self._moment(0)

    @property
    def variance(self) -> Array:
        return self._moment(1)

    def by_policy(self, function: Callable[[ByPolicy], ByPolicy], value: Real) -> Array:
        """Apply a function to each policy's values at once, so that its table is made only once."""
        xp = namespace(value)
        shape = np.broadcast_shapes(self.batch_shape, self.attack.shape, np.shape(value))
        policies = self.attack.shape
        aligned = (1,) * (len(shape) - len(policies)) + policies
        order = np.argsort(np.equal(aligned, 1), kind="stable").tolist()
        moved = xp.broadcast_to(value, shape).transpose(order)
        if not moved.size:
            return jnp.zeros(shape)
        found = function(moved.reshape(*policies, moved.size // math.prod(policies)))
        return jnp.reshape(found, moved.shape).transpose(np.argsort(order).tolist())
