"""Which figures are wanted for each row of a book, and the columns that they are written in.

A `Request` is made once from a user's choices, which are checked then. It is immutable, and every
later stage reads from it how much of a policy's distribution must be computed.

With a fit, a policy has a premium under each draw. Two summaries of those premiums, shaped (rows,
draws), are here too: their 5% and 95% quantiles, and the part of them above a given amount.
"""

import dataclasses

import numpy as np

from jaxperc.loss.distribution import check_level
from jaxperc.messages import InputError
from jaxperc.model.causes import Causes, coverage_columns
from jaxperc.model.domain import DIFFERENTIATED, TERMS
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats
from jaxperc.pricing.principles import CAPITAL, LEVEL, PRINCIPLES, check_loading, check_principle
from jaxperc.pricing.treaties import Treaties

INTERVAL = (0.05, 0.95)
_NO_TREATIES = Treaties()


@dataclasses.dataclass(frozen=True)
class Request:
    """What to compute for each row."""

    principle: str = "std"
    loading: float = 0.1
    tail: float | None = None
    """The level of each policy's VaR and TVaR, or None if they are not wanted."""
    gradients: tuple[str, ...] = ()
    """The fields by which the premium is differentiated."""
    interval: bool = True
    """Whether to find the `INTERVAL` of each premium over a fit's draws."""
    precision: str = "float64"
    level: float = LEVEL
    """That of any VaR or TVaR, including one inside the principle."""
    book_tail: bool = False
    """Whether the book's own tail is wanted even without the policies'."""
    causes: tuple[str, ...] = ()
    capital: bool = False
    """Whether each premium is charged the loading times its capital: its share of the book's TVaR,
    less its mean."""
    treaties: Treaties = _NO_TREATIES

    @property
    def has_book_tail(self) -> bool:
        """Whether the book's own VaR and TVaR are asked for, or needed."""
        return (
            self.tail is not None or self.book_tail or self.capital or self.treaties != _NO_TREATIES
        )

    @property
    def described(self) -> str:
        """The principle in words."""
        name, formula = self.principle, PRINCIPLES[self.principle].formula
        if self.capital:
            name, formula = (
                CAPITAL,
                "mean + loading × (share of the book's TVaR - mean, if positive)",
            )
        return f"{name}: {formula}, with a loading of {self.loading:g}"

    def under(self, principle: str) -> "Request":
        """The same under a principle, for a whole book."""
        capital = str(principle).lower() == CAPITAL and not self.gradients
        name = "fair" if capital else check_principle(principle)
        return dataclasses.replace(self, principle=name, capital=capital)

    @property
    def needs_tails(self) -> bool:
        """Whether each policy needs more of its distribution than two moments."""
        return self.tail is not None or PRINCIPLES[self.principle].of_moments is None

    def for_columns(self, names: set[str], causes: Causes = ()) -> "Request":
        """With the causes' columns, and with any gradients by the terms that a table has."""
        terms = (name for name in (*TERMS, "share", *coverage_columns(causes)) if name in names)
        gradients = (*DIFFERENTIATED, *terms) if self.gradients else ()
        cause_names = tuple(cause.name for cause in causes)
        return dataclasses.replace(self, gradients=gradients, causes=cause_names)

    def columns(self, with_fit: bool) -> list[str]:
        """The columns that come from each row's own distribution, in their written order."""
        names = ["size_mean", "size_second_moment", "loss_mean", "loss_sd", "premium"]
        names += [f"loss_mean_{name}" for name in self.causes]
        names += [f"d_{name}" for name in self.gradients]
        if self.tail is not None:
            names += ["value_at_risk", "tail_value_at_risk"]
        if with_fit and self.interval:
            names += ["premium_low", "premium_high"]
        if with_fit:
            names += ["parameter_sd"]
        return names


def request(
    principle: str,
    loading: float,
    tail: float | None,
    gradients: bool,
    interval: bool = True,
    precision: str = "float64",
    policy_tails: bool = True,
    treaties: Treaties = _NO_TREATIES,
) -> Request:
    """A `Request` from a user's values, checked."""
    if precision not in ("float64", "float32"):
        raise InputError(f"There is no precision {precision!r}: use float64 or float32.")
    level = LEVEL if tail is None else float(check_level(tail))
    return Request(
        loading=float(check_loading(loading)),
        tail=level if tail is not None and policy_tails else None,
        gradients=DIFFERENTIATED if gradients else (),
        interval=interval,
        precision=precision,
        level=level,
        book_tail=tail is not None and not policy_tails,
        treaties=treaties,
    ).under(principle)


def interval(premiums: Floats) -> Floats:
    """The `INTERVAL` points of each row. NumPy's sort is many times faster than XLA's."""
    xp = namespace(premiums)
    ordered = xp.sort(premiums, axis=-1)
    place = np.array(INTERVAL) * (ordered.shape[-1] - 1)
    low = ordered[..., np.floor(place).astype(int)]
    high = ordered[..., np.ceil(place).astype(int)]
    with np.errstate(invalid="ignore"):  # two infinite premiums have no difference
        return xp.where(low == high, low, low + place % 1 * (high - low))


def part_above(premiums: Floats, amounts: Floats) -> Floats:
    """The part of each row's ``premiums`` by draw that is above its amount. NaN if that is NaN."""
    xp = namespace(premiums, amounts)
    above = (premiums > amounts[:, None]).sum(1) / premiums.shape[1]
    return xp.where(xp.isnan(amounts), np.nan, above)
