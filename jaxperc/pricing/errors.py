"""The errors of one policy's figures, by their cause, so that the caller knows what to refine.

Each is the worst, over the policy's figures, of a relative error of the form

    |difference| / (|figure| + floor).

For the *lattice*, the difference is half that between the fine and the coarse pass. For the
*draws*, it is half that between the pivots' weights and the cruder ones. For the *table*, it is the
table's own error at the amounts that the policy reads. The floor is an amount too small to matter,
in proportion to the expected ground-up loss, which keeps a figure near 0 from needing an impossible
accuracy. An error that is not known is infinite.
"""

import jax
import jax.numpy as jnp

from jaxperc.loss.lattice import Passes, relative_error
from jaxperc.loss.refine import LARGEST_SCALE, MONEY_FLOOR, SD_FLOOR, TOLERANCE
from jaxperc.loss.severity import Claim, Terms
from jaxperc.model import domain
from jaxperc.numerics.arrays import TINY, frozen
from jaxperc.numerics.types import Floats, Scalar, Vector
from jaxperc.pricing.attacks import Attacks, Row
from jaxperc.pricing.figures import Errors
from jaxperc.pricing.predictive import Priced, best
from jaxperc.pricing.quote import DERIVATIVE_TOLERANCE


def _table_error(
    attacks: Attacks, claim: Claim, terms: Terms, quantile: Scalar, floor: Scalar
) -> Scalar:
    """The table's relative error where it is read: at the layer's ends, and up to the VaR."""
    foot, jump, limit = claim.layer
    width = jnp.minimum(limit - jump, terms.aggregate_deductible + terms.aggregate_limit)
    to_quantile = jnp.minimum(quantile, width)
    amounts = foot + jnp.stack([0 * foot, width, to_quantile / 2, to_quantile])
    # A franchise's step rests on the survival function, which is the table's derivative.
    widths = jnp.stack([width + jump, width, to_quantile, to_quantile])

    first_draw = frozen(attacks.severity.draws(slice(1)))
    by_stream = first_draw.uncertainty(frozen(amounts), frozen(widths))
    expected_attacks = attacks.frequency.by_stream[0]
    error = (expected_attacks @ by_stream).max()
    paid = claim.mean[0] @ expected_attacks
    return attacks.error + error / (jnp.abs(paid) + floor + TINY)


def _in_domain(row: Row, values: dict[str, Vector]) -> Floats:
    """Whether the row's terms, and its values under the draws, are in their ranges."""
    least = {name: by_draw.min() for name, by_draw in values.items()}
    fields = least | row.terms._asdict()
    checks = [
        domain.RANGES[name].holds(value, jnp)
        for name, value in fields.items()
        if name in domain.RANGES
    ]
    if row.coverages is not None:
        for term, allowed in domain.COVERAGE_RANGES.items():
            checks.append(allowed.holds(getattr(row.coverages, term), jnp).all())
    checks += [values["p"].max() <= 1, values["q"].max() <= 1]
    return jnp.stack(checks).all()


def _derivative_error(
    name: str, passes: Passes, row: Row, values: dict[str, Vector], floor: Scalar
) -> Scalar:
    """A derivative's error on the lattice, scaled to be held against the figures' tolerance.

    It is judged by the change in premium that it stands for if its input doubles. A probability,
    or an input of 0 or infinity, is taken to change by 1.
    """
    terms = row.terms._asdict() | (row.coverages.columns if row.coverages else {})
    value = values[name].mean() if name in values else terms[name]
    can_double = (value > 0) & (value < jnp.inf) & (name not in ("p", "q"))
    change_in_premium = passes * jnp.where(can_double, value, 1.0)
    return relative_error(change_in_premium, floor) * TOLERANCE / DERIVATIVE_TOLERANCE


def policy_errors(
    row: Row,
    attacks: Attacks,
    claim: Claim,
    priced: Priced,
    derivatives: dict[str, Passes],
    premiums_by_draw: Vector | None,
    ground_up: Scalar,
) -> Errors:
    """The three errors of a policy whose expected loss before any terms is ``ground_up``."""
    scale = frozen(jnp.minimum(ground_up, LARGEST_SCALE)) / TOLERANCE
    money_floor = MONEY_FLOOR * scale
    sd_floor = SD_FLOOR * scale

    of_lattice = []
    of_draws = []
    for name, figure in priced.checked.items():
        floor = sd_floor if name == "loss_sd" else money_floor
        of_lattice.append(relative_error(figure[:2], floor))  # fine against coarse
        of_draws.append(relative_error(figure[::2], floor))  # fine against the cruder weights
    derivative_floor = best(priced.checked["premium"]) + sd_floor
    for name, passes in derivatives.items():
        of_lattice.append(_derivative_error(name, passes, row, attacks.values, derivative_floor))
    if premiums_by_draw is not None:
        # This is 0, or NaN if the lattice did not reach some draw's quantile.
        of_lattice.append(0 * frozen(premiums_by_draw).sum())

    of_table = _table_error(attacks, claim, row.terms, priced.quantile, money_floor)
    of_table = jnp.where(_in_domain(row, attacks.values), of_table, jnp.inf)
    errors = Errors(frozen(of_table), jnp.stack(of_lattice).max(), jnp.stack(of_draws).max())
    return jax.tree.map(lambda error: jnp.where(jnp.isnan(error), jnp.inf, error), errors)
