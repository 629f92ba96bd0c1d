"""What a run over a book asks of each row, and what it sees of each draw."""

import dataclasses

import numpy as np

from jaxperc.loss.distribution import check_level
from jaxperc.messages import InputError
from jaxperc.model.causes import Causes, coverage_columns
from jaxperc.model.domain import DIFFERENTIATED, TERMS
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats, Host
from jaxperc.pricing.principles import LEVEL, PRINCIPLES, check_loading, check_principle

INTERVAL = (0.05, 0.95)


@dataclasses.dataclass(frozen=True)
class Request:
    """What to compute for each row."""

    principle: str = "std"
    loading: float = 0.1
    tail: float | None = None
    gradients: tuple[str, ...] = ()
    interval: bool = True
    precision: str = "float64"
    level: float = LEVEL
    book_tail: bool = False
    """Whether the book's own tail is wanted even without the policies'."""
    causes: tuple[str, ...] = ()

    @property
    def needs_tails(self) -> bool:
        """Whether each policy needs more of its distribution than two moments."""
        return self.tail is not None or PRINCIPLES[self.principle].of_moments is None

    def for_columns(self, names: set[str], causes: Causes = ()) -> "Request":
        """With the causes' columns, and with any gradients by the terms that a table has."""
        terms = (name for name in (*TERMS, "share", *coverage_columns(causes)) if name in names)
        gradients = (*DIFFERENTIATED, *terms) if self.gradients else ()
        return dataclasses.replace(self, gradients=gradients, causes=tuple(x.name for x in causes))

    def columns(self, with_fit: bool) -> list[str]:
        """The columns that come from each row's own distribution, in their written order."""
        names = ["size_mean", "size_second_moment", "loss_mean", "loss_sd", "premium"]
        names += [f"loss_mean_{name}" for name in self.causes]
        names += [f"d_{name}" for name in self.gradients]
        if self.tail is not None:
            names += ["value_at_risk", "tail_value_at_risk"]
        if with_fit:
            names += ["premium_low", "premium_high"] * self.interval + ["parameter_sd"]
        return names


def request(
    principle: str,
    loading: float,
    tail: float | None,
    gradients: bool,
    interval: bool = True,
    precision: str = "float64",
    policy_tails: bool = True,
) -> Request:
    """A `Request` from a user's values, checked."""
    if precision not in ("float64", "float32"):
        raise InputError(f"There is no precision {precision!r}: use float64 or float32.")
    level = LEVEL if tail is None else float(check_level(tail))
    return Request(
        check_principle(principle),
        float(check_loading(loading)),
        tail=level if tail is not None and policy_tails else None,
        gradients=DIFFERENTIATED * gradients,
        interval=interval,
        precision=precision,
        level=level,
        book_tail=tail is not None and not policy_tails,
    )


def interval(premiums: Floats) -> Host:
    """The `INTERVAL` points of each row. NumPy's sort is many times faster than XLA's."""
    ordered = np.sort(premiums, axis=-1)
    place = np.array(INTERVAL) * (ordered.shape[-1] - 1)
    low, high = ordered[..., np.floor(place).astype(int)], ordered[..., np.ceil(place).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + place % 1 * (high - low))


def part_above(premiums: Floats, amounts: Floats) -> Floats:
    """The part of each row's ``premiums`` by draw that is above its amount. NaN if that is NaN."""
    xp = namespace(premiums, amounts)
    above = (premiums > amounts[:, None]).sum(1) / premiums.shape[1]
    return xp.where(xp.isnan(amounts), np.nan, above)
