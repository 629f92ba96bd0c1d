"""The NumPyro model: priors, partial pooling across segments and levels, and the likelihood.

With g the logit for p and q and the logarithm for the rate and the mean cost, segment s has

    g(value_s) = g(centre) + offset_s,      offset_s ~ Normal(0, spread).

The centre and the spread have priors, so a thin segment borrows strength from the others. The
levels of a rating factor are pooled likewise, with effects that add up to 0. A sample site whose
name starts with an underscore is a reparameterisation, and is left out of a fit's draws.

`draw_parameters` takes all that it needs of the data as one small pytree, a `Hierarchy`. So a
compiled sampler serves other data, and other arguments of the same priors.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logit
from scipy import linalg, special

from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.inference.data.factors import DELAY, HAZARD, POOLED, POWER
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.years import OF_CAUSES, SHARED
from jaxperc.inference.likelihood import delay
from jaxperc.inference.likelihood.evaluate import log_likelihood
from jaxperc.inference.sampling import causes
from jaxperc.inference.sampling.priors import Prior, PriorsLike, default_priors, read_priors
from jaxperc.inference.sampling.years import YearFrame, year_frame
from jaxperc.model.causes import given_values
from jaxperc.numerics.arrays import STATIC, pytree
from jaxperc.numerics.types import Host, Index, Integers, Matrix, Real, Scalar, Vector

# Roughly what one claim tells of each parameter, as an sd on its pooling scale.
_NOISE = {"rate": 1.0, "p": 4.0, "q": 6.0, "cost_mean": 1.5, "cost_sd": 1.5}
_FIRST_HAZARD = -4.0, 5.0  # the mean and sd of its log: so wide that delay_median's prior decides
# The scale of the log hazard's step from each band to the next. It may leap in the first days.
_HAZARD_STEPS = np.append([1.5, 0.6], np.full(len(delay.EDGES) - 3, 0.3))


class Directions(NamedTuple):
    """Combinations of a factor's effects that the claims estimate independently of each other."""

    to_levels: Matrix
    claims: Vector
    """How many claims' worth of information each has."""


@pytree
class Hierarchy:
    """The priors, and the few summaries of the data that set the scales of the sample sites."""

    priors: dict[str, tuple[Scalar, ...]]
    """Each prior's arguments."""
    segment_claims: Vector | None
    typical_cost: Scalar
    """What ``cost_cv`` multiplies where ``cost_mean`` is given."""
    steps: dict[str, Scalar]
    """For each numeric factor, the sd of its column."""
    directions: dict[str, Directions]
    delay: dict[str, tuple[Scalar, Scalar]]
    """For the delay's median and sigma: the centre and the spread of their priors' logs."""
    last_band: Integers
    """The last band of delays that the oldest cover could show."""
    weights: causes.Weights | None
    cost_factors: Vector
    """The cost factors that the table of causes gives, with 1 for a blank."""
    years: YearFrame | None
    families: tuple[tuple[str, str], ...] = dataclasses.field(metadata=STATIC)
    factors: tuple[tuple[str, str, str], ...] = dataclasses.field(metadata=STATIC)
    """Each one's name, parameter and form."""

    def prior(self, name: str) -> dist.Distribution:
        return getattr(dist, dict(self.families)[name])(*self.priors[name])


def chosen_priors(data: Observations, given: PriorsLike, frailty: bool) -> dict[str, Prior]:
    """The priors that the model uses, by name."""
    given_priors = read_priors(given)
    names = list(data.fitted)
    if "cost_sd" in names and "cost_sd" not in given_priors:
        names[names.index("cost_sd")] = "cost_cv"  # whose prior does not depend on the currency
    names += [f"{name}_spread" for name in POOLED if name in data.fitted and data.segments]
    names += [f"{x.name}_spread" if x.form == "class" else x.name for x in data.factors]
    names += [f"{name}_spread" for name in data.by_cause if name in causes.MOVES]
    if data.delayed:
        names += DELAY
    if frailty:
        names += ["frailty", *[POWER] * data.record_moves_costs]
    if SHARED in data.optional and data.year_sd is None:
        names.append(YEAR_SD)
    priors = default_priors(data.amounts, data.factors) | given_priors
    return {name: priors[name] for name in names}


def _directions(contrasts: Host, level_of_claim: Index) -> Directions:
    """Rotate the contrasts so that the information matrix of the claim counts is diagonal."""
    levels = contrasts.shape[1]
    counts = np.bincount(level_of_claim, minlength=levels)[:levels]
    information = contrasts * counts[None] @ contrasts.T
    claims, rotation = np.linalg.eigh(information)
    return Directions(rotation.T @ contrasts, claims.clip(0))


def _log_centre_and_spread(prior: Prior) -> tuple[Scalar, Scalar]:
    """The mean and sd of a normal that stands for the prior's log, from three of its quantiles."""
    low, middle, high = np.log(prior.quantile(special.ndtr(np.array([-1.0, 0.0, 1.0]))))
    return middle, (high - low) / 2


def build_hierarchy(data: Observations, priors: dict[str, Prior]) -> Hierarchy:
    """Gather the priors' arguments, and the summaries of the data that `draw_parameters` needs."""
    # The policy of each claim. With totals, a period with a loss counts as one claim.
    claimant = data.claims.policy if data.totals is None else np.flatnonzero(data.totals > 0)
    claims = np.bincount(data.segment[claimant], minlength=len(data.segments)).astype(float)
    given_costs = data.numbers["cost_mean"]
    costs = np.append(data.amounts, 1.0) if np.isnan(given_costs).all() else given_costs

    directions = {}
    for factor in data.factors:
        if factor.form == "class":
            level = data.design.values[factor.name][claimant]
            directions[factor.name] = _directions(linalg.helmert(len(factor.levels)), level)
    for name in data.by_cause:
        if name in causes.MOVES:
            directions[name] = _directions(causes.contrasts(data, name), data.cause[claimant])

    return Hierarchy(
        {name: tuple(map(np.asarray, prior.arguments)) for name, prior in priors.items()},
        segment_claims=claims if data.segments else None,
        typical_cost=np.nanmedian(costs),
        steps={x.name: np.asarray(x.sd) for x in data.factors if x.form in ("slope", "log")},
        directions=directions,
        delay={name: _log_centre_and_spread(priors[name]) for name in DELAY if name in priors},
        last_band=delay.in_bands(np.asarray(data.oldest_cover)).band,
        weights=causes.weights(data),
        cost_factors=np.nan_to_num(given_values(data.causes, "cost_factor"), nan=1.0),
        years=year_frame(data) if SHARED in data.optional else None,
        families=tuple((name, prior.family) for name, prior in priors.items()),
        factors=tuple((x.name, x.parameter, x.form) for x in data.factors),
    )


def sites(hierarchy: Hierarchy) -> dict[str, tuple[int, ...]]:
    """The shape of each variable that `draw_parameters` samples."""
    priors, segments = hierarchy.priors, hierarchy.segment_claims
    shapes: dict[str, tuple[int, ...]] = {}
    for name in sorted(priors.keys() - {*DELAY}):
        by_segment = name in POOLED or (name == "cost_sd" and "cost_mean" in priors)
        if by_segment and segments is not None:
            shapes[f"{name}_centre"] = ()
            if name in POOLED:
                shapes[f"_{name}_offset"] = segments.shape
        else:
            shapes[f"_{name}" if name in (*hierarchy.steps, POWER) else name] = ()
    shapes |= {f"_{name}": x.claims.shape for name, x in sorted(hierarchy.directions.items())}
    if hierarchy.weights is not None:  # one proportion is what the others leave
        shapes["_weight"] = (len(hierarchy.weights.to_causes) - 1,)
    if hierarchy.years is not None:
        shapes["_years"] = hierarchy.years.information.shape
    if hierarchy.delay:
        shapes |= {"_first_hazard": (), "_hazard_steps": _HAZARD_STEPS.shape}
    return shapes


def _offsets(site: str, spread: Scalar, claims: Vector, parameter: str) -> Vector:
    """Normal offsets of that spread, sampled in units of their expected posterior sd.

    That is the non-centred form for a thin class and the centred form for a rich one, so neither
    makes a funnel.
    """
    unit = 1 / jnp.sqrt(1 / spread**2 + claims / _NOISE[parameter] ** 2)
    return unit * numpyro.sample(site, dist.Normal(0.0, spread / unit).to_event(1))


def _pooled(name: str, hierarchy: Hierarchy, claims: Vector) -> tuple[Scalar, Vector]:
    """Each segment's value: normal about a centre, in the logit of p or q, else in the log."""
    centre = numpyro.sample(f"{name}_centre", hierarchy.prior(name))
    spread = numpyro.sample(f"{name}_spread", hierarchy.prior(f"{name}_spread"))
    offset = _offsets(f"_{name}_offset", spread, claims, name)
    if name in ("p", "q"):
        return centre, numpyro.deterministic(name, jax.nn.sigmoid(logit(centre) + offset))
    return centre, numpyro.deterministic(name, centre * jnp.exp(offset))


def _effects(name: str, parameter: str, form: str, hierarchy: Hierarchy) -> Real:
    """Sample a trend, a numeric factor's coefficient, or a class's pooled effects.

    A coefficient's prior is for a step of one sd in its column, so that the column's unit does not
    matter.
    """
    if form == "trend":
        return numpyro.sample(name, hierarchy.prior(name))
    if form != "class":
        per_sd = numpyro.sample(f"_{name}", hierarchy.prior(name))
        return numpyro.deterministic(name, per_sd / hierarchy.steps[name])
    return numpyro.deterministic(name, _pooled_effects(name, parameter, hierarchy))


def _pooled_effects(name: str, parameter: str, hierarchy: Hierarchy) -> Vector:
    """Sample a spread, and then an effect for each level of a factor, or for each cause."""
    to_levels, claims = hierarchy.directions[name]
    spread = numpyro.sample(f"{name}_spread", hierarchy.prior(f"{name}_spread"))
    return _offsets(f"_{name}", spread, claims, parameter) @ to_levels


def _delay(hierarchy: Hierarchy) -> dict[str, Real]:
    """Sample the delay's hazard, whose log takes a random walk from band to band.

    The steps are logistic, so that the hazard is smooth where claims are few and can still jump
    where they show a jump. It is level after the last band that the data could show. The priors of
    the median and of sigma weigh each walk by the delay that it gives.
    """
    first = numpyro.sample("_first_hazard", dist.Normal(*_FIRST_HAZARD))
    steps = numpyro.sample("_hazard_steps", dist.Logistic(0.0, _HAZARD_STEPS).to_event(1))
    observable = np.arange(len(_HAZARD_STEPS)) < hierarchy.last_band
    earlier = np.tri(len(delay.EDGES), len(_HAZARD_STEPS), -1)
    hazard = jnp.exp(first + earlier @ (steps * observable))
    values: dict[str, Real] = {HAZARD: numpyro.deterministic(HAZARD, hazard)}
    for name, value in zip(DELAY, delay.median_and_sigma(hazard), strict=True):
        values[name] = numpyro.deterministic(name, value)
        prior = dist.Normal(*hierarchy.delay[name])
        numpyro.factor(f"_{name}_prior", prior.log_prob(jnp.log(value)))
    return values


def _of_causes(hierarchy: Hierarchy) -> dict[str, Real]:
    """Sample the causes' weights, cost factors and effects on p and q, where they are fitted."""
    values: dict[str, Real] = {}
    if hierarchy.weights is not None:
        given, to_causes = hierarchy.weights
        proportions = numpyro.sample("_weight", dist.Dirichlet(jnp.ones(len(to_causes))))
        values["weight"] = given + proportions @ to_causes
    for name in (name for name in causes.MOVES if name in hierarchy.directions):
        values[name] = _pooled_effects(name, causes.MOVES[name], hierarchy)
    if "cost_factor" in values:
        values["cost_factor"] = hierarchy.cost_factors * jnp.exp(values["cost_factor"])
    return {name: numpyro.deterministic(name, value) for name, value in values.items()}


def draw_years(hierarchy: Hierarchy) -> dict[str, Real]:
    """Sample the sd of the year effects, unless it is held, and then the effects."""
    assert hierarchy.years is not None
    counts, to_effects, information, _, held = hierarchy.years
    sd = numpyro.sample(YEAR_SD, hierarchy.prior(YEAR_SD)) if held is None else held
    effects = _offsets("_years", sd, information, "rate") @ to_effects - sd**2 / 2
    values = {SHARED: effects[: len(counts)]}
    if len(effects) > len(counts):
        values[OF_CAUSES] = effects[len(counts) :].reshape(counts.shape)
    return {name: numpyro.deterministic(name, value) for name, value in values.items()}


def draw_parameters(hierarchy: Hierarchy) -> dict[str, Real]:
    """Sample every fitted parameter from its prior, and return them by name."""
    priors, claims = hierarchy.priors, hierarchy.segment_claims
    values: dict[str, Real] = {}
    centres = {}
    for name in (name for name in POOLED if name in priors):
        if claims is not None:
            centres[name], values[name] = _pooled(name, hierarchy, claims)
        else:
            centres[name] = values[name] = numpyro.sample(name, hierarchy.prior(name))
    # The cost's sd is in proportion to its mean, so that all segments have one cv.
    central_cost = centres.get("cost_mean", hierarchy.typical_cost)
    mean_cost = values.get("cost_mean", central_cost)
    if "cost_cv" in priors:
        cv = numpyro.sample("cost_cv", hierarchy.prior("cost_cv"))
        values["cost_sd"] = numpyro.deterministic("cost_sd", mean_cost * cv)
    elif "cost_sd" in priors and np.ndim(mean_cost):
        centre = numpyro.sample("cost_sd_centre", hierarchy.prior("cost_sd"))
        values["cost_sd"] = numpyro.deterministic("cost_sd", centre * mean_cost / central_cost)
    elif "cost_sd" in priors:
        values["cost_sd"] = numpyro.sample("cost_sd", hierarchy.prior("cost_sd"))
    if "frailty" in priors:
        values["frailty"] = numpyro.sample("frailty", hierarchy.prior("frailty"))
    if POWER in priors:  # its prior is on 0 to 1, and below -1 more claims would cost less in all
        unit = numpyro.sample(f"_{POWER}", hierarchy.prior(POWER))
        values[POWER] = numpyro.deterministic(POWER, 2 * unit - 1)
    if hierarchy.years is not None:
        values |= draw_years(hierarchy)
    if hierarchy.delay:
        values |= _delay(hierarchy)
    for name, parameter, form in hierarchy.factors:
        values[name] = _effects(name, parameter, form, hierarchy)
    return values | _of_causes(hierarchy)


def model(
    data: Observations, priors: PriorsLike = None, *, frailty: bool = False, refinement: int = 0
) -> dict[str, Real]:
    """The NumPyro model behind `fit`, to run with your own sampler or inside a larger model.

    It samples the parameters from their priors, and adds `log_likelihood` as the factor ``claims``.
    To replace a part, sample the parameters yourself and add that factor. A sampler needs JAX's
    64-bit mode.

    ``data`` come from `observe`. ``priors`` and ``frailty`` are as for `fit`, and ``refinement`` as
    for `log_likelihood`. The sampled parameters are returned in the form that the latter takes.

    NumPyro's handlers apply to it as to any model. Here the joint log density is that of the
    prior, -1, plus the log probability of a year with no loss, -1:

    >>> from jaxperc.inference import observe
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0, "q": 0, "cost_mean": 1, "cost_sd": 1}
    >>> data = observe({"policy_id": ["a"], "total_loss": [0]}, set=known)
    >>> priors = {"rate": "Exponential(1)"}
    >>> numpyro.infer.util.log_density(model, (data, priors), {}, {"rate": 1.0})[0].item()
    -2.0
    """
    parameters = draw_parameters(build_hierarchy(data, chosen_priors(data, priors, frailty)))
    numpyro.factor("claims", log_likelihood(data, parameters, refinement=refinement))
    return parameters
