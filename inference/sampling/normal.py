"""The quick methods: a normal approximation, at the best mode or by variational inference.

Both draw positions as x = centre + root z, with z standard normal. The method ``map`` takes the
centre and the root from the mode and its curvature, which is Laplace's approximation. The method
``svi`` starts there and maximises the evidence lower bound.

The approximation is judged by importance weights w, the posterior density over the normal one. For
n draws, (Σ w)² / (n Σ w²) is the effective share of them. It is 1 if the posterior is normal.
"""

import jax
import numpy as np
import numpyro
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal

from jaxperc.inference.sampling.modes import Mode, Objective
from jaxperc.inference.sampling.target import Model, potential
from jaxperc.numerics.types import PerDraw

_SVI_STEPS = 2000
_SVI_SCALE = 0.7  # the first sds, as a part of those of the mode's own normal
_SVI_CLIP = 10.0  # the largest component of a gradient
_SVI_RATE = 0.02  # the first learning rate
_SVI_LAST_RATE = 0.01  # as a part of the first
_SVI_NOISE = 0.02  # nats for each unknown, by which a settled bound still wanders
_WEIGHED = 400  # draws that get an importance weight
_IMPLAUSIBLE = 5.0  # nats below the typical importance weight


def variational(model: Model, mode: Mode, seed: int) -> Mode:
    """The full-rank normal that maximises the evidence bound, started at the mode's own."""
    import optax  # which the other methods need not wait for

    size = len(mode.position)

    def whitened(model: Model) -> None:
        """The posterior as a NumPyro model of z, where a position is the mode's + root z."""
        flat = numpyro.distributions.Normal().expand([size]).to_event(1).mask(False)
        z = numpyro.sample("z", flat)
        with numpyro.handlers.block():  # the potential's own sites are not this model's
            energy = potential(model, mode.position + mode.root @ z)[0]
        numpyro.factor("posterior", -energy)

    at_mode = init_to_value(values={"z": np.zeros(size)})
    guide = AutoMultivariateNormal(whitened, init_loc_fn=at_mode, init_scale=_SVI_SCALE)
    rates = optax.cosine_decay_schedule(_SVI_RATE, _SVI_STEPS, _SVI_LAST_RATE)
    optimiser = optax.chain(optax.clip(_SVI_CLIP), optax.adam(rates))
    result = SVI(whitened, guide, optimiser, Trace_ELBO()).run(
        jax.random.key(seed), _SVI_STEPS, model, progress_bar=False, stable_update=True
    )
    normal = guide.get_posterior(result.params)
    losses = np.asarray(result.losses)
    # The fit has settled if the bound is about the same in the last two quarters of the run.
    earlier, later = np.split(losses[_SVI_STEPS // 2 :], 2)
    settled = abs(np.nanmedian(earlier) - np.nanmedian(later)) < 1 + _SVI_NOISE * size
    centre, root = (mode.root @ np.asarray(x) for x in (normal.loc, normal.scale_tril))
    return Mode(mode.position + centre, mode.value, root, bool(settled))


def normal_draws(
    objective: Objective, mode: Mode, count: int, seed: int
) -> tuple[PerDraw, PerDraw, float]:
    """Draw from the normal approximation ``mode``, and weigh the first draws against the posterior.

    That gives the positions; those of the weighed ones that the posterior finds plausible too; and
    the effective share of the draws.
    """
    z = np.random.default_rng([seed, 2]).standard_normal((count, len(mode.position)))
    positions = mode.position + z @ mode.root.T
    weighed = positions[:_WEIGHED]
    # log w = log posterior - log normal = z²/2 - U, apart from a constant.
    potentials = [objective(position)[0] for position in weighed]
    log_weights = (z[:_WEIGHED] ** 2).sum(1) / 2 - potentials
    weights = np.exp(log_weights - log_weights.max())
    typical = np.quantile(log_weights, 0.75, method="higher")
    plausible = weighed[log_weights >= typical - _IMPLAUSIBLE]
    effective_share = weights.sum() ** 2 / (weights @ weights) / len(weights)
    return positions, plausible, float(effective_share)
