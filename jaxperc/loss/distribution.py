"""The public distributions: of an attack's size, of one attack or claim, and of a period's total.

Each method of a `Distribution` is a `Query`, which `refine.evaluate` answers by inverting the
Laplace transform twice, at different resolutions, and refining until the two agree. A size is the
loss of an attack in which every device costs exactly 1, so the same code serves it.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxperc.loss.cover import cover
from jaxperc.loss.refine import (
    LARGEST_SCALE,
    MONEY_FLOOR,
    PROBABILITY_FLOOR,
    SD_FLOOR,
    Draws,
    Estimates,
    Pass,
    evaluate,
)
from jaxperc.messages import InputError, html_table, money
from jaxperc.model.domain import TERMS
from jaxperc.model.loss_moments import predictive
from jaxperc.model.network import altered
from jaxperc.model.plan import Plan, full_plan
from jaxperc.model.risk import Risk, assemble, require, with_filled_network
from jaxperc.model.size_probabilities import Kind, kind_of, size_series
from jaxperc.numerics.arrays import STATIC, as_field, float_type, is_traced, pytree
from jaxperc.numerics.series import series_length
from jaxperc.numerics.types import Floats, Host, Result, Vector
from jaxperc.runtime.devices import float64

KINDS = ("total", "claim", "attack", "size")
_SERIES_REACH = 1024  # sizes: a series costs the square of its length
_JUST_BELOW = {4: 1e-6, 8: 1e-11}  # by bytes of precision: where the foot of a step is read
_STEP = 100  # times that: a fall no larger may be a density's


def check_level(level: ArrayLike) -> Floats:
    """Return a VaR's level as an array, or raise `InputError` if it is not between 0 and 1."""
    level = as_field(level, "level")
    if not is_traced(level) and not np.all((np.asarray(level) > 0) & (np.asarray(level) < 1)):
        raise InputError(f"The level is {level}: give a number between 0 and 1, such as 0.995.")
    return level


@dataclasses.dataclass(frozen=True)
class Query:
    """One method of a `Distribution`, as a task for `evaluate`."""

    method: str
    of: str

    @property
    def whole(self) -> bool:
        """Whether the answer needs the distribution of the period's total, not only its moments."""
        return self.of == "total" and self.method != "moments"

    @property
    def width(self) -> int:
        return 2 if self.method in ("moments", "tail") else 1

    def __call__(self, draws: Risk, inputs: PyTree, run: Pass) -> Estimates:
        """One pass's answer."""
        paid = cover(draws, self.of, run.plan, run.grid, run.sharpness)
        floor = MONEY_FLOOR * jnp.minimum(paid.losses.mean.mean(), LARGEST_SCALE)
        if self.method == "moments":
            by_draw, doubt = paid.moments()
            mixed = predictive(by_draw)
            floors = floor * np.array([1, SD_FLOOR / MONEY_FLOOR])
            return Estimates(jnp.stack([mixed.mean, mixed.sd]), floors, doubt)
        if self.method == "tail":
            (level,) = inputs
            valid = (level > 0) & (level < 1)
            tail = paid.tail(jnp.where(valid, level, 0.5), run.start)
            values = jnp.stack([tail.value_at_risk, tail.tail_value_at_risk])
            return Estimates(values, jnp.full(2, floor), tail.doubt, tail.top, valid)
        if self.method == "layer_mean":
            deductible, limit = inputs
            valid = (deductible >= 0) & (limit > 0)
            mean, doubt = paid.layer_mean(deductible, limit)
            return Estimates(mean[None], floor[None], doubt, valid=valid)
        (amount,) = inputs
        valid = ~jnp.isnan(amount)
        probability, doubt = paid.survival(amount, largest=self.method == "largest")
        return Estimates(probability[None], jnp.full(1, PROBABILITY_FLOOR), doubt, valid=valid)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _exact_sizes(risk: Risk, kind: Kind, plan: Plan, length: int) -> Vector:
    """P(S = n) for each n below ``length``, where S is the number of devices reached."""
    return size_series(with_filled_network(risk), kind, plan, length)


def with_unit_costs(risk: Risk) -> Risk:
    """The risk with a fixed cost of 1 for every device, so that an attack's loss is its size."""
    network = risk.network
    if network is not None:
        blank = np.full(len(network.device), np.nan)
        network = altered(network, cost_mean=blank, cost_sd=blank)
    return assemble(risk, network=network, cost_mean=1.0, cost_sd=0.0, cost_family="gamma")


@pytree
class Distribution:
    """The distribution of a loss or of an attack's size, as `distribution` makes it.

    Each method broadcasts its argument against the risk, and returns an array of that shape.
    Amounts are in the units of the risk's costs, or in devices for a size.

    Results are right to 1e-4 of their value, and probabilities to that or 1e-11. A result that is
    not comes with a warning, or as NaN under a transformation such as `jax.jit`. An argument out of
    range raises `InputError`. A traced one cannot be checked, and gives NaN.

    ``draws`` has a posterior's values of what the risk leaves out, along a last axis.

    Here each attack costs 100, so the total is 100 times a Poisson count of mean 3.

    >>> risk = Risk(rate=3, p=0, q=0, offspring="2:1", radius=1, cost_mean=100, cost_sd=0)
    >>> from jaxperc import distribution
    >>> total = distribution(risk)
    >>> round(float(total.cdf(150)), 4), round(float(total.pmf(200)), 4)
    (0.1991, 0.224)
    """

    risk: Risk
    of: str = dataclasses.field(metadata=STATIC)
    draws: Draws = dataclasses.field(default_factory=dict)

    def _ask(self, method: str, *inputs: Floats) -> Result:
        """Answer a `Query`, with its figures along a last axis."""
        risk, of = self.risk, self.of
        names = ["p", "q", *["cost_mean", "cost_sd"] * (of != "size")]
        if of == "total" or method == "largest":
            names += ["rate", "frailty"]
        elif risk.rate is None:
            risk = assemble(risk, rate=1.0)
        draws = {name: x for name, x in self.draws.items() if name in names}
        require(risk, {*names} - draws.keys())
        if of == "size":
            risk = with_unit_costs(risk)
            of = "attack"
        if of == "attack":
            risk = assemble(risk, share=None, **dict.fromkeys(TERMS))
        if method == "largest":
            of = "claim"
        return evaluate(Query(method, of), risk, draws, inputs)

    def mean(self) -> Result:
        """The expected value."""
        return self._ask("moments")[..., 0]

    def sd(self) -> Result:
        """The standard deviation."""
        return self._ask("moments")[..., 1]

    def exceedance(self, amount: ArrayLike) -> Result:
        """P(value > amount). For the total, this is the aggregate exceedance curve."""
        return self._ask("exceedance", as_field(amount, "amount"))[..., 0]

    def largest_exceedance(self, amount: ArrayLike) -> Result:
        """P(some claim of the period exceeds ``amount``): the occurrence exceedance curve.

        Claims are net of their own terms and the share, but not of aggregate terms. For the
        ``attack`` it is the largest ground-up loss, and for the ``size`` the largest size.
        """
        return self._ask("largest", as_field(amount, "amount"))[..., 0]

    def cdf(self, amount: ArrayLike) -> Result:
        """P(value ≤ amount). For a far tail, `exceedance` keeps more digits."""
        return 1 - self.exceedance(amount)

    def pmf(self, amount: ArrayLike) -> Result:
        """P(value = amount), for a size, a sum of fixed costs, 0, or a limit. Elsewhere it is 0.

        For one concrete risk, the probabilities of sizes are right to rounding however small they
        are, as long as all the sizes asked for are from 0 to 1,023.
        """
        risk = self.risk
        amount = as_field(amount, "amount")
        if self.of == "size" and not (risk.shape or self.draws or is_traced((risk, amount))):
            require(risk, "pq")
            sizes = np.asarray(amount)
            if sizes.size and 0 <= sizes.min() <= sizes.max() < _SERIES_REACH:
                return self._size_probabilities(sizes)
        # An atom is a drop in the survival function, from just below the amount to the amount.
        nudge = _JUST_BELOW[float_type((risk, amount)).itemsize]
        just_below = jnp.where(amount == 0, -1.0, amount * (1 - nudge))
        survival_before = self.exceedance(just_below)
        drop = survival_before - self.exceedance(amount)
        is_atom = drop > _STEP * nudge * survival_before
        return jnp.where(is_atom, drop, 0 * drop)

    def _size_probabilities(self, sizes: Host) -> Result:
        """P(S = size), from a power series of positive terms. A fractional size has 0."""
        risk = assemble(with_unit_costs(self.risk))
        kind = kind_of(risk)
        with float64(), jax.core.eval_context():
            in_float64 = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), risk)
            length = series_length(int(sizes.max()))
            by_size = np.asarray(_exact_sizes(in_float64, kind, full_plan(risk), length))
        probabilities = np.where(sizes % 1 == 0, by_size[sizes.astype(int)], 0.0)
        return jnp.asarray(probabilities, float_type(risk))

    def quantile(self, level: ArrayLike) -> Result:
        """The VaR: the least amount whose `cdf` reaches ``level``, strictly between 0 and 1."""
        return self._ask("tail", check_level(level))[..., 0]

    def tail_mean(self, level: ArrayLike) -> Result:
        """The TVaR, v + E(value - v)⁺ / (1 - level), where v is the `quantile` at ``level``."""
        return self._ask("tail", check_level(level))[..., 1]

    def layer_mean(self, deductible: ArrayLike = 0.0, limit: ArrayLike = np.inf) -> Result:
        """E min(max(value - deductible, 0), limit), on top of any terms that the value has."""
        terms = deductible, limit = as_field(deductible, "deductible"), as_field(limit, "limit")
        if not is_traced(terms) and not (np.all(deductible >= 0) and np.all(limit > 0)):
            raise InputError("A layer needs a deductible of 0 or more and a limit above 0.")
        return self._ask("layer_mean", *terms)[..., 0]

    def __repr__(self) -> str:
        return f"Distribution(of={self.of!r}, risk={self.risk!r})"

    def _repr_html_(self) -> str:
        title = f"Distribution of the {self.of}"
        if self.risk.shape or is_traced(self):
            return html_table(title, [("shape", self.risk.shape), *self.risk.shown().items()])
        levels = np.array([0.5, 0.9, 0.99, 0.995])
        names = ["mean", "sd", *(f"{level:.1%} quantile" for level in levels)]
        values = [self.mean(), self.sd(), *self.quantile(levels)]
        return html_table(title, zip(names, [money(float(x)) for x in values], strict=True))
