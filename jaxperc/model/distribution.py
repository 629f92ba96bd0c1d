"""The public laws: of the cluster's size, of one attack or claim, and of the period's total."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.messages import InputError, money
from jaxperc.model.arrays import as_field, float_type, html_table, is_traced
from jaxperc.model.cover import cover
from jaxperc.model.curves import STATIC, pytree
from jaxperc.model.domain import TERMS
from jaxperc.model.inversion import Grid
from jaxperc.model.moments import predictive
from jaxperc.model.network import altered, filled
from jaxperc.model.placement import float64
from jaxperc.model.plan import Plan, full_plan
from jaxperc.model.refine import Figures, evaluate
from jaxperc.model.risk import Risk, assemble
from jaxperc.model.series import series_kind, series_length, size_series

KINDS = ("total", "claim", "attack", "size")
_SERIES_REACH = 1024
CHANCE_FLOOR = 1e-11
MONEY_FLOOR = 1e-13


def check_level(level: Any) -> Any:
    level = as_field(level, "level")
    if not is_traced(level) and not np.all((np.asarray(level) > 0) & (np.asarray(level) < 1)):
        raise InputError(f"The level is {level}: give a number between 0 and 1, such as 0.995.")
    return level


def spoil(valid: Any) -> Any:
    return jnp.where(valid, 1.0, jnp.nan)


@dataclasses.dataclass(frozen=True)
class Query:
    """One method of a `Distribution`, as a task for `evaluate`."""

    method: str
    of: str

    @property
    def whole(self) -> bool:
        return self.of == "total" and self.method != "moments"

    def __call__(
        self, draws: Risk, inputs: Any, plan: Plan, grid: Grid, sharpness: Any, start: Any
    ) -> Figures:
        paid = cover(draws, self.of, plan, grid, sharpness)
        floor = MONEY_FLOOR * jnp.minimum(paid.losses.mean.mean(), 1e30)
        if self.method == "moments":
            moments, doubt = paid.moments()
            mixed = predictive(moments)
            return Figures(
                jnp.stack([mixed.mean, mixed.sd]), jnp.stack([floor, 1e6 * floor]), doubt
            )
        if self.method == "tail":
            valid = (inputs > 0) & (inputs < 1)
            tail = paid.tail(jnp.where(valid, inputs, 0.5), start)
            return Figures(
                jnp.stack(tail[:2]) * spoil(valid), jnp.full(2, floor), tail.doubt, tail.top
            )
        if self.method == "layer_mean":
            mean, doubt = paid.layer_mean(*inputs)
            return Figures(
                mean[None] * spoil((inputs[0] >= 0) & (inputs[1] > 0)), floor[None], doubt
            )
        chance, doubt = paid.survival(inputs, largest=self.method == "largest")
        return Figures(chance[None] * spoil(~jnp.isnan(inputs)), jnp.full(1, CHANCE_FLOOR), doubt)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _exact_sizes(risk: Risk, kind: Any, plan: Plan, length: int) -> jax.Array:
    if risk.network is not None:
        risk = assemble(risk, network=filled(risk.network, risk))
    return size_series(risk, kind, plan, length)


@pytree
class Distribution:
    """A law made by `distribution`. Each method broadcasts its argument against the risk.

    Results are right to 1e-4 of their value, and chances to that or 1e-11. A result that is not
    comes with a warning, or as NaN under a transformation.
    """

    risk: Risk
    of: str = dataclasses.field(metadata=STATIC)

    def _ask(self, method: str, inputs: Any) -> jax.Array:
        risk, of = self.risk, self.of
        if of == "size":
            network = risk.network
            if network is not None:
                blank = np.full(len(network.device), np.nan)
                network = altered(network, cost_mean=blank, cost_sd=blank)
            risk = assemble(risk, network=network, cost_mean=1.0, cost_sd=0.0, cost_family="gamma")
            of = "attack"
        if of == "attack":
            risk = assemble(risk, share=None, **dict.fromkeys(TERMS))
        return evaluate(Query(method, "claim" if method == "largest" else of), risk, inputs)

    def mean(self) -> jax.Array:
        """The expected value."""
        return self._ask("moments", ())[..., 0]

    def sd(self) -> jax.Array:
        """The standard deviation."""
        return self._ask("moments", ())[..., 1]

    def exceedance(self, amount: Any) -> jax.Array:
        """P(value > amount). For the total, this is the aggregate exceedance curve."""
        return self._ask("exceedance", as_field(amount, "amount"))[..., 0]

    def largest_exceedance(self, amount: Any) -> jax.Array:
        """The chance that the period's largest claim exceeds ``amount``: the occurrence curve.

        Claims are net of their own terms and the share, unless this is the ground-up ``attack``.
        """
        return self._ask("largest", as_field(amount, "amount"))[..., 0]

    def cdf(self, amount: Any) -> jax.Array:
        """P(value ≤ amount)."""
        return 1 - self.exceedance(amount)

    def pmf(self, amount: Any) -> jax.Array:
        """P(value = amount): for sizes, fixed costs, a loss of 0, and payments at a limit.

        For one concrete risk, the chances of sizes below 1,024 are right to rounding however
        small they are.
        """
        amount = as_field(amount, "amount")
        risk = self.risk
        if self.of == "size" and risk.shape == () and not is_traced((risk, amount)):
            sizes = np.asarray(amount)
            if sizes.size and 0 <= sizes.min() <= sizes.max() < _SERIES_REACH:
                return self._size_chances(sizes)
        nudge = 1e-6 if float_type((risk, amount)) == jnp.float32 else 1e-11
        before = jnp.where(amount == 0, -1.0, amount * (1 - nudge))
        drop = self.exceedance(before) - self.exceedance(amount)
        return jnp.where(drop > 100 * nudge * self.exceedance(before), drop, 0 * drop)

    def _size_chances(self, sizes: np.ndarray) -> jax.Array:
        risk, kind = self.risk, None
        if risk.network is None:
            kind = series_kind(
                risk.offspring, float(risk.offspring_mean), float(risk.offspring_var)
            )
        with float64(), jax.core.eval_context():
            wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), risk)
            length = series_length(int(sizes.max()))
            chances = np.asarray(_exact_sizes(wide, kind, full_plan(risk), length))
        found = np.where(sizes % 1 == 0, chances[sizes.astype(int)], 0.0)
        return jnp.asarray(found, float_type(risk))

    def quantile(self, level: Any) -> jax.Array:
        """The value at risk: the least amount whose cdf reaches ``level``."""
        return self._ask("tail", check_level(level))[..., 0]

    def tail_mean(self, level: Any) -> jax.Array:
        """The tail value at risk: the mean of the quantiles above ``level``."""
        return self._ask("tail", check_level(level))[..., 1]

    def layer_mean(self, deductible: Any = 0.0, limit: Any = np.inf) -> jax.Array:
        """E min(max(value - deductible, 0), limit)."""
        terms = as_field(deductible, "deductible"), as_field(limit, "limit")
        if not is_traced(terms) and not (np.all(terms[0] >= 0) and np.all(terms[1] > 0)):
            raise InputError("A layer needs a deductible of 0 or more and a limit above 0.")
        return self._ask("layer_mean", terms)[..., 0]

    def __repr__(self) -> str:
        return f"Distribution(of={self.of!r}, risk={self.risk!r})"

    def _repr_html_(self) -> str:
        title = f"Distribution of the {self.of}"
        if self.risk.shape or is_traced(self.risk):
            return html_table(title, [("shape", self.risk.shape), *self.risk._shown().items()])
        levels = np.array([0.5, 0.9, 0.99, 0.995])
        names = ["mean", "sd", *(f"{level:.1%} quantile" for level in levels)]
        values = [self.mean(), self.sd(), *self.quantile(levels)]
        return html_table(title, zip(names, (money(float(v)) for v in values), strict=True))


def distribution(risk: Risk, of: str = "total") -> Distribution:
    """The law of the period's ``total`` after all terms, or of one ``claim`` after its own terms,
    one ground-up ``attack``, or an attack's ``size`` in devices.

    >>> risk = Risk(rate=3, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> round(float(distribution(risk).exceedance(150)), 5)
    0.80085
    """
    if of not in KINDS:
        raise InputError(f"There is no distribution of {of!r}: use one of {', '.join(KINDS)}.")
    return Distribution(risk, of)
