"""Divide a policy's expected loss among its causes.

Before aggregate terms, cause c brings Σ n_k E(claim_k) over its kinds of attack k, where n_k is the
expected count of that kind. Aggregate terms act on the sum, so what they take is shared among the
causes in proportion to those amounts. The same sums, with their second moments, are the first stage
of the regression in `draws`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.loss.ground_up import GroundUp
from jaxperc.loss.severity import Claim
from jaxperc.numerics.types import AnyArray, Vector
from jaxperc.pricing.attacks import Attacks, BookModel
from jaxperc.pricing.draws import FEW, ByPivot, Regression, fixed_mixtures


def sizes_by_kind(ground_up: GroundUp) -> Float[AnyArray, "draws kinds 2"]:
    """Return E(S) and E(S²) for each kind of attack, where S counts the devices reached."""
    return jnp.exp(ground_up.table.log_moments[:, ground_up.variant, 2:])


def claims_by_cause(
    row_attacks: Attacks, by_kind: Claim, model: BookModel
) -> Float[AnyArray, "causes 4 pivots"] | None:
    """Σ count · E(claim) and Σ count · E(claim²) over each cause's kinds of attack.

    The last two are the same for the number of devices that the firm's own attacks hit.
    """
    mixture = row_attacks.severity.mixture
    kinds = model.streams.causes
    causes = model.fit.causes
    if mixture is None or kinds is None or causes is None:
        return None
    count = (row_attacks.frequency.by_stream[..., None] * mixture).sum(1)
    own_count = (row_attacks.frequency.own + FEW)[:, None] * mixture[:, 0]
    sizes = jnp.moveaxis(sizes_by_kind(row_attacks.severity.ground_up), -1, 0)
    moments = jnp.stack([count * by_kind.mean, count * by_kind.second, *(own_count[None] * sizes)])
    is_of_cause = kinds.cause[None] == np.arange(len(causes.weight))[:, None]
    # The axes are causes, kinds, moments and draws.
    return jnp.einsum("ck,mdk->cmd", 1.0 * is_of_cause, moments)


def parts_by_cause(claims: ByPivot, mean: Vector, first_stage: Regression | None) -> Vector:
    """The causes' parts of the mean. Aggregate terms take from each in proportion to its claims."""
    paid = claims * (mean / (claims.sum(0) + FEW))[None]
    if first_stage is None:
        weights = fixed_mixtures(paid)[:, 0]
    else:  # each cause is averaged over the draws by its own regression
        weights = jax.vmap(Regression.mixtures)(first_stage, paid[:, None])[:, 0, 0]
    means = (weights * paid).sum(1)
    return means / (means.sum() + FEW)
