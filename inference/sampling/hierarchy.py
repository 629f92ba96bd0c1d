"""The NumPyro model: priors, partial pooling across segments, and the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logit
from scipy import linalg

from jaxperc.inference.data.factors import DELAY, POOLED, Factor
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.density import log_likelihood
from jaxperc.inference.sampling.priors import Prior, PriorsLike, default_priors, read_priors
from jaxperc.numerics.types import Index, Real, Scalar, Vector

# Roughly what one claim tells of each parameter, as an sd on its pooling scale.
_NOISE = {"rate": 1.0, "p": 4.0, "q": 6.0, "cost_mean": 1.5}


def chosen_priors(data: Observations, given: PriorsLike, frailty: bool) -> dict[str, Prior]:
    """The priors that the model uses, by name."""
    own = read_priors(given)
    names = [name if name != "cost_sd" or name in own else "cost_cv" for name in data.fitted]
    names += [f"{name}_spread" for name in POOLED if name in data.fitted and data.segments]
    names += [x.name + "_spread" * (x.form == "class") for x in data.factors]
    names += DELAY * data.delayed
    priors = default_priors(data.amounts, data.factors) | own
    return {name: priors[name] for name in names + ["frailty"] * frailty}


def _pooled(name: str, priors: dict[str, Prior], claims: Index) -> tuple[Scalar, Vector]:
    """Each segment's value: normal about a centre, on the logit scale for a chance, else the log.

    The offsets are sampled in units of their expected posterior sd. That is the non-centred form
    for a thin class and the centred form for a rich one, so neither makes a funnel.
    """
    centre = numpyro.sample(f"{name}_centre", priors[name].numpyro())
    spread = numpyro.sample(f"{name}_spread", priors[f"{name}_spread"].numpyro())
    unit = 1 / jnp.sqrt(1 / spread**2 + claims / _NOISE[name] ** 2)
    offset = unit * numpyro.sample(f"_{name}_offset", dist.Normal(0.0, spread / unit).to_event(1))
    value = (
        jax.nn.sigmoid(logit(centre) + offset) if name in ("p", "q") else centre * jnp.exp(offset)
    )
    return centre, numpyro.deterministic(name, value)


def _effects(factor: Factor, priors: dict[str, Prior], levels: Index) -> Real:
    """A slope, whose prior is for a step of one sd, or pooled effects that add up to 0.

    ``levels`` are those of the claims. The effects are sampled as `_pooled` samples its offsets,
    along the directions in which the claims inform them independently.
    """
    name = factor.name
    if factor.form == "trend":
        return numpyro.sample(name, priors[name].numpyro())
    if factor.form != "class":
        return numpyro.deterministic(
            name, numpyro.sample(f"_{name}", priors[name].numpyro()) / factor.sd
        )
    contrasts = linalg.helmert(len(factor.levels))
    counts = np.bincount(levels, minlength=len(factor.levels))
    claims, turn = np.linalg.eigh(contrasts * counts[None] @ contrasts.T)
    spread = numpyro.sample(f"{name}_spread", priors[f"{name}_spread"].numpyro())
    unit = 1 / jnp.sqrt(1 / spread**2 + claims.clip(0) / _NOISE[factor.parameter] ** 2)
    offset = unit * numpyro.sample(f"_{name}", dist.Normal(0.0, spread / unit).to_event(1))
    return numpyro.deterministic(name, offset @ (turn.T @ contrasts))


def draw_parameters(data: Observations, priors: dict[str, Prior]) -> dict[str, Real]:
    segment = data.segment
    owners = data.claims.policy if data.totals is None else np.flatnonzero(data.totals > 0)
    claims = np.bincount(segment[owners], minlength=segment.max() + 1)
    values: dict[str, Real] = {}
    centres = {}
    for name in (name for name in POOLED if name in priors):
        if data.segments:
            centres[name], values[name] = _pooled(name, priors, claims)
        else:
            centres[name] = values[name] = numpyro.sample(name, priors[name].numpyro())
    given = data.policies.column("cost_mean")
    known = np.append(data.amounts, 1.0) if np.isnan(given).all() else given
    level = centres.get("cost_mean", np.nanmedian(known))
    scale = values.get("cost_mean", level)
    if "cost_cv" in priors:
        values["cost_sd"] = numpyro.deterministic(
            "cost_sd", scale * numpyro.sample("cost_cv", priors["cost_cv"].numpyro())
        )
    elif "cost_sd" in priors and np.ndim(scale):
        centre = numpyro.sample("cost_sd_centre", priors["cost_sd"].numpyro())
        values["cost_sd"] = numpyro.deterministic("cost_sd", centre * scale / level)
    elif "cost_sd" in priors:
        values["cost_sd"] = numpyro.sample("cost_sd", priors["cost_sd"].numpyro())
    for name in (name for name in ("frailty", *DELAY) if name in priors):
        values[name] = numpyro.sample(name, priors[name].numpyro())
    for factor in data.factors:
        values[factor.name] = _effects(factor, priors, data.design.values[factor.name][owners])
    return values


def model(
    data: Observations, priors: PriorsLike = None, *, frailty: bool = False, refinement: int = 0
) -> dict[str, Real]:
    """The NumPyro model behind `fit`. It returns the parameters, for a larger model to use.

    To replace a part, sample the parameters yourself and add `log_likelihood` as a factor.
    """
    parameters = draw_parameters(data, chosen_priors(data, priors, frailty))
    numpyro.factor("claims", log_likelihood(data, parameters, refinement=refinement))
    return parameters
