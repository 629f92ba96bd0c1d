"""The posterior as a pure function of one unconstrained vector, and its use from NumPy code.

A *position* x holds every sampled variable on its log or logit scale, shaped (unknowns,). With θ(x)
the parameters there, the *potential* is

    U(x) = -log prior(θ(x)) - log |det dθ/dx| - log L(θ(x)).

When L is interpolated, the splines' wall is added (see `likelihood.splines`).

`potential` takes everything but x as one argument, a `Model`. So it is compiled once for all data
of one shape, and the command keeps it between runs. A `Target` holds the choices of how L is
approximated, and builds the `Model` from them.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to
from numpyro.handlers import substitute
from numpyro.infer.util import constrain_fn, log_density

from jaxperc.inference.data.factors import HAZARD, POWER
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.arrays import Arrays
from jaxperc.inference.likelihood.condensed import condensed
from jaxperc.inference.likelihood.density import Source, terms, total
from jaxperc.inference.likelihood.evaluate import each_draw, joint_reach, traced_source
from jaxperc.inference.likelihood.lookup import locate
from jaxperc.inference.likelihood.preparation import Prepared, prepare
from jaxperc.inference.likelihood.spans import year_effects
from jaxperc.inference.likelihood.splines import (
    ParameterBounds,
    Splines,
    build_splines,
    spline_entries,
)
from jaxperc.inference.likelihood.tables import AttackValues, LogGrid, TableResolution, grid_over
from jaxperc.inference.sampling.hierarchy import Hierarchy, draw_parameters, draw_years, sites
from jaxperc.inference.sampling.modes import Position
from jaxperc.model.domain import FITTED
from jaxperc.numerics.types import Floats, Host, Matrix, Scalar, Vector
from jaxperc.runtime.devices import default_device
from jaxperc.runtime.executables import call, executable, on_one_core

Values = dict[str, Host]
LATTICES = ((9, 6, 6, 6), (17, 11, 11, 11), (27, 16, 16, 16))
"""The splines' nodes along p, q, the cv and the scale. After the last, the tables are exact."""
_MOST_ENTRIES = 2**27  # of the splines, which is half a gigabyte
_PADDED_ENTRIES = 2**24  # up to which the first two lattices share one shape, and so one kernel
_FEWEST_OCTAVES = 24  # enough for most claims, so that most fits share their kernels
_AT_ONCE = 500  # positions, so that one kernel serves any number


class Model(NamedTuple):
    """All that `potential` needs apart from the position: the priors, the data and the tables."""

    hierarchy: Hierarchy
    arrays: Arrays
    source: Source


class ByProducts(NamedTuple):
    """By-products of the potential: the log-likelihood, and each cell's claim frequency."""

    log_likelihood: Scalar
    claim_rate: Floats


def _unravel(hierarchy: Hierarchy, position: Vector) -> dict[str, Floats]:
    """Cut a position into the sample sites' unconstrained values."""
    unconstrained = {}
    start = 0
    for name, shape in sites(hierarchy).items():
        unconstrained[name] = position[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    if hierarchy.years is not None:  # see `sampling.years`
        effects = year_effects(constrain_fn(draw_years, (hierarchy,), {}, unconstrained, True))
        assert effects is not None
        for name, rows in hierarchy.years.shear.items():
            unconstrained[name] -= (rows @ effects[:-1].ravel()).reshape(unconstrained[name].shape)
    return unconstrained


def _prior(hierarchy: Hierarchy, position: Vector) -> tuple[Scalar, dict[str, Floats]]:
    """The log prior density of a position, and the named variables there on their own scales.

    NumPyro has a function for each. One trace that gives both is less to differentiate and compile.
    """
    unconstrained = _unravel(hierarchy, position)
    log_jacobians = []

    def constrained(site: dict[str, Any]) -> Floats | None:
        if site["name"] not in unconstrained:
            return None
        free = unconstrained[site["name"]]
        transform = biject_to(site["fn"].support)
        value = transform(free)
        log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free, value)))
        return value

    model = substitute(draw_parameters, substitute_fn=constrained)
    log_prior, trace = log_density(model, (hierarchy,), {}, {})
    variables = {name: site["value"] for name, site in trace.items() if not name.startswith("_")}
    return log_prior + sum(log_jacobians), variables


@jax.jit  # so that the search and the sampler share one trace
def potential(model: Model, position: Vector) -> tuple[Scalar, ByProducts]:
    """Minus the log posterior density, on the unconstrained scale."""
    hierarchy, arrays, source = model
    log_prior, parameters = _prior(hierarchy, position)
    evaluated = terms(arrays, source, parameters)
    log_likelihood = total(arrays, evaluated, parameters)
    if isinstance(source, Splines):
        log_likelihood -= source.wall(arrays.basis, arrays.basis.values(parameters))
    return -log_prior - log_likelihood, ByProducts(log_likelihood, evaluated.claim_rate)


@on_one_core
def _with_gradient(model: Model, position: Vector) -> tuple[tuple[Scalar, ByProducts], Vector]:
    return jax.value_and_grad(potential, 1, has_aux=True)(model, position)


def _many_variables(hierarchy: Hierarchy, positions: Matrix) -> dict[str, Floats]:
    return jax.vmap(_prior, (None, 0))(hierarchy, positions)[1]


def variables_at(hierarchy: Hierarchy, positions: Host) -> Values:
    """The named variables at positions along any leading axes."""
    flat = positions.reshape(-1, positions.shape[-1])
    batch_count = math.ceil(len(flat) / _AT_ONCE)
    batches = np.resize(flat, (batch_count, _AT_ONCE, flat.shape[1]))  # repeats fill the last
    results = [call(_many_variables, (), hierarchy, batch, brief=True) for batch in batches]
    joined = jax.tree.map(lambda *x: np.concatenate(x)[: len(flat)], *results)
    # The model's five parameters come first, and the rest follow in alphabetical order.
    names = [name for name in dict.fromkeys([*FITTED, *sorted(joined)]) if name in joined]
    leading = positions.shape[:-1]
    return {name: joined[name].reshape(leading + joined[name].shape[1:]) for name in names}


def parameters_of(data: Observations, values: Values) -> Values:
    """Those of the variables that the likelihood takes."""
    names = dict.fromkeys((*FITTED, "frailty", POWER, HAZARD, *data.unknowns, *data.optional))
    return {name: values[name] for name in names if name in values}


def box_of(prepared: Prepared, draws: Values) -> ParameterBounds:
    """The smallest box that holds the fitted p, q and costs of every class under these draws."""
    located = [locate(prepared.arrays, point) for point in each_draw(draws)]
    values = jax.tree.map(lambda *x: np.stack(x), *(place.values for place in located))
    quantiles = []  # of p, q, the cv and the scale
    for value, given in zip(values, prepared.layout.basis.given, strict=True):
        is_fitted = np.isnan(given)
        # An axis on which nothing is fitted is never read, so any valid value serves.
        fitted = value[:, is_fitted] if is_fitted.any() else np.full(1, 0.5)
        quantiles.append(np.quantile(fitted, [0, 0.5, 1]))
    low, middle, high = (AttackValues(*row) for row in np.transpose(quantiles))
    return ParameterBounds(low, middle, high, joint_reach([place.reach for place in located]))


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """A posterior with a choice of how its likelihood is approximated."""

    data: Observations
    hierarchy: Hierarchy
    box: ParameterBounds
    effort: TableResolution
    lattice: int = 0
    """A place in `LATTICES`."""
    least_octaves: int = _FEWEST_OCTAVES

    @property
    def prepared(self) -> Prepared:
        return prepare(self.data, self.effort)

    @property
    def grid(self) -> LogGrid | None:
        if not self.prepared.has_curves:
            return None
        totals = self.data.totals is not None
        return grid_over(self.box.reach, self.effort.per_octave, totals, self.least_octaves)

    @property
    def interpolates(self) -> bool:
        """Whether splines are used. If too large, they give way to far slower exact tables."""
        if self.lattice >= len(LATTICES):
            return False
        entries = spline_entries(self.prepared.layout, LATTICES[self.lattice], self.grid)
        return entries <= _MOST_ENTRIES

    @functools.cached_property
    def model(self) -> Model:
        """The argument of `potential`, on the device. Building its splines is the costly step."""
        prepared = self.prepared
        by_record = POWER in self.hierarchy.priors  # each claim's amount then depends on its holder
        if self.interpolates:
            nodes = LATTICES[self.lattice]
            counts = prepared.device_counts
            roomy = spline_entries(prepared.layout, LATTICES[1], self.grid) <= _PADDED_ENTRIES
            room = max(nodes, LATTICES[1]) if roomy else nodes
            source: Source = build_splines(
                prepared.layout, self.box, nodes, room, self.grid, counts, self.effort
            )
        else:
            source = traced_source(self.data, prepared, by_record)
        arrays = prepared.arrays if by_record else condensed(prepared.arrays, self.effort)
        return jax.device_put(Model(self.hierarchy, arrays, source), default_device())

    @functools.cached_property
    def _kernel(self) -> jax.stages.Compiled:
        size = sum(map(math.prod, sites(self.hierarchy).values()))
        return executable(_with_gradient, (), (self.model, np.zeros(size)), default_device())

    def objective(self, position: Position) -> tuple[float, Position]:
        """The potential and its gradient. Where either is not finite, the potential is infinite."""
        (value, _), gradient = self._kernel(self.model, position)
        value, gradient = float(value), np.asarray(gradient)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (np.inf, 0 * position)

    def by_products(self, positions: Host) -> ByProducts:
        """Evaluate the potential's by-products at each position, and stack them on a first axis."""
        results = [self._kernel(self.model, position)[0][1] for position in positions]
        return jax.tree.map(lambda *x: np.stack(x), *results)

    def values(self, positions: Host) -> Values:
        """Every named variable at these positions."""
        return variables_at(self.hierarchy, positions)

    def parameters(self, positions: Host) -> Values:
        """The likelihood's parameters at these positions."""
        return parameters_of(self.data, self.values(positions))

    def within(self, box: ParameterBounds) -> "Target":
        """Change the box. The grid never shrinks, since a new shape would be compiled anew."""
        octaves = self.least_octaves if self.grid is None else self.grid.octaves
        return dataclasses.replace(self, box=box, least_octaves=octaves)
