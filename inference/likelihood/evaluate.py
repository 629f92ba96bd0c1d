"""The exact log-likelihood: at many draws for a fit's checks, and as `log_likelihood`.

"Exact" means that the severity distributions are computed afresh at each set of parameters, and not
read from the sampler's splines. An *effort* is a `TableResolution`, which says how finely. The
error of one effort is estimated by comparing it with one that has twice the terms and nodes.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.inference.data.design import Parameters
from jaxperc.inference.data.factors import POWER
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.years import SHARED
from jaxperc.inference.likelihood.density import by_holder, terms, total
from jaxperc.inference.likelihood.exact import Exact, exact_source, tabulate_curves, tabulate_sizes
from jaxperc.inference.likelihood.lookup import locate
from jaxperc.inference.likelihood.parameters import checked
from jaxperc.inference.likelihood.preparation import Prepared, prepare
from jaxperc.inference.likelihood.tables import (
    LogGrid,
    LogTables,
    Reach,
    TableLayout,
    TableResolution,
    gather_tables,
    grid_over,
)
from jaxperc.messages import InputError, warn
from jaxperc.numerics.arrays import is_traced, part, spoil
from jaxperc.numerics.types import Host, Index, PerDraw, Real
from jaxperc.runtime.devices import default_device, float64
from jaxperc.runtime.executables import executable

Draws = Mapping[str, PerDraw]
EFFORTS = (
    TableResolution(64, 3, 8),
    TableResolution(64, 8, 12),
    TableResolution(160, 24, 20),
    TableResolution(640, 64, 32),
)
"""A fit starts with the first. Each of the others resolves sharper peaks and larger trees."""
DEPTHS = ((1, 0), (8, 0), (8, 256), (8, 1024))
"""Pairs of an effort's ``stretch`` and ``series``. Each reaches rarer claims than the last."""
REFINEMENTS = (
    EFFORTS[1],
    EFFORTS[2],
    TableResolution(*EFFORTS[2][:3], *DEPTHS[2]),
    EFFORTS[3],
    EFFORTS[3]._replace(series=DEPTHS[3][1]),
)
"""The efforts that the ``refinement`` of `log_likelihood` chooses among."""
_EACH_CLAIM = 1e-4  # the error allowed for each claim, in a log-likelihood that is not traced
_DISTRIBUTIONS_AT_ONCE = 1024  # over all the draws whose tables are in memory together
_ROOM = 12.0  # by which a traced function's factors may spread the log amounts, or the log rates


def each_draw(draws: Draws) -> list[dict[str, Host]]:
    """Split arrays with a first axis of draws into one mapping of parameters for each draw."""
    count = len(next(iter(draws.values())))
    return [{name: np.asarray(x[at], float) for name, x in draws.items()} for at in range(count)]


def joint_reach(reaches: Sequence[Reach]) -> Reach:
    """The narrowest ranges that hold all of these."""
    return jax.tree.map(lambda *ends: np.array([np.min(ends), np.max(ends)]), *reaches)


def tables_at(
    layout: TableLayout,
    draws: Sequence[Parameters],
    grid: LogGrid | None,
    counts: Index | None,
    effort: TableResolution,
) -> Iterator[LogTables]:
    """Each draw's exact tables. A ``grid`` asks for curves, and ``counts`` for sizes."""
    basis = layout.basis
    length = len(basis.tree)
    at_once = max(_DISTRIBUTIONS_AT_ONCE // length, 1)
    for start in range(0, len(draws), at_once):
        # The bases of several draws are laid end to end, so that they fill the kernels' batches.
        batch = draws[start : start + at_once]
        values = jax.tree.map(lambda *x: np.concatenate(x), *map(basis.values, batch))
        tree = np.tile(basis.tree, len(batch))
        curves = None if grid is None else tabulate_curves(layout, tree, values, grid, effort)
        sizes = None if counts is None else tabulate_sizes(layout, tree, values, counts, effort)
        for first in range(0, len(tree), length):
            yield gather_tables(grid, *part((curves, sizes), slice(first, first + length)))


class Evaluated(NamedTuple):
    """Each policyholder's exact log-likelihood at some draws, with its by-products."""

    logs: Float[np.ndarray, "draws holders"]
    lost: Float[np.ndarray, " draws"]
    """How many values cannot be trusted."""
    claim_rate: Float[np.ndarray, "draws cells"]
    """The frequency of reported claims, for each year of cover."""
    cell: Index
    """Each policy's cell: policies in one cell have the same claim frequency."""
    passing: Float[np.ndarray, "draws holders"]
    """As in `LikelihoodTerms`."""


def evaluate(
    data: Observations, effort: TableResolution, draws: Draws, least_octaves: int = 0
) -> Evaluated:
    """Each policyholder's log-likelihood at each draw."""
    prepared = prepare(data, effort)
    points = each_draw(draws)
    grid = None
    if prepared.has_curves:
        reach = joint_reach([locate(prepared.arrays, point).reach for point in points])
        grid = grid_over(reach, effort.per_octave, data.totals is not None, least_octaves)
    arrays = jax.device_put(prepared.arrays)
    results = []
    kernel = None
    every_table = tables_at(prepared.layout, points, grid, prepared.device_counts, effort)
    for tables, point in zip(every_table, points, strict=True):
        arguments = arrays, tables, point
        kernel = kernel or executable(by_holder, (), arguments, default_device(), brief=True)
        results.append(jax.device_get(kernel(*arguments)))
    logs, lost, by_cell, passing = map(np.array, zip(*results, strict=True))
    holders = len(data.policy_ids)
    return Evaluated(logs[:, :holders], lost, by_cell, prepared.cell, passing[:, :holders])


def traced_source(data: Observations, prepared: Prepared, by_record: bool) -> Exact:
    """Set up exact tables for traced parameters, on a grid with room for factors to move."""
    grid = None
    if prepared.has_curves:
        reach = locate(prepared.arrays, {}).reach
        # The grid follows a shift of all the policies alike. It needs room only for the parameters
        # that can move some policies and not others.
        varying = set(data.design.used)
        if data.segments or data.own:
            varying |= {"rate", "cost_mean"}
        if "cost_factor" in data.by_cause or by_record:
            varying.add("cost_mean")
        if SHARED in data.optional:
            varying.add("rate")
        varying |= {name for name in data.fitted if not np.isnan(data.given[name]).all()}
        room = (np.array([0, _ROOM * (name in varying)]) for name in ("cost_mean", "rate"))
        reach = jax.tree.map(np.add, reach, Reach(*room))
        grid = grid_over(reach, prepared.effort.per_octave, data.totals is not None)
    return exact_source(prepared.layout, grid, prepared.device_counts, prepared.effort)


def _harder(effort: TableResolution, lost: bool) -> TableResolution | None:
    """The next refinement: with a longer series if some value was lost, else only finer."""
    for later in REFINEMENTS[REFINEMENTS.index(effort) + 1 :]:
        longer = later.series > effort.series
        finer = later.terms > effort.terms and later.series >= effort.series
        if (lost and longer) or (not lost and finer):
            return later
    return None


def _refined(data: Observations, parameters: Parameters, effort: TableResolution) -> Host:
    """Each policyholder's log-likelihood, at the first effort that a finer one confirms."""
    draws = {name: np.asarray(value, float)[None] for name, value in parameters.items()}
    tolerance = _EACH_CLAIM * max(len(data.amounts), 1)
    while True:
        rough = evaluate(data, effort, draws)
        fine = evaluate(data, effort.finer(), draws)
        if not fine.lost.any() and np.abs(fine.logs - rough.logs).sum() <= tolerance:
            return fine.logs[0]
        harder = _harder(effort, bool(fine.lost.any()))
        if harder is None:
            warn("Some claims lie too far out, or on too sharp a peak, for an exact likelihood.")
            return fine.logs[0]
        effort = harder


def log_likelihood(
    data: Observations, parameters: Parameters, *, pointwise: bool = False, refinement: int = 0
) -> Real:
    """Compute the log-likelihood of ``data`` at given values of its unknown parameters.

    Concrete values are refined until the result is right to 1e-4 a claim, with a warning if that
    cannot be reached. Traced values, as under ``jax.jit`` or ``jax.grad``, are computed at
    ``refinement`` alone and need JAX's 64-bit mode. They give -inf outside their domain, and NaN if
    two policies' costs, or rates, are more than 100,000-fold apart.

    Args:
        parameters: A value for each name in ``data.unknowns``. That is a scalar, or a vector over
            ``data.segments``, ``data.policy_ids`` or the policy periods. A rating factor takes its
            coefficient, or a vector of effects over its levels. A variable of the causes takes a
            vector over all of them, and the values that their table gives are held. Adding
            ``frailty`` gives each policyholder a gamma factor of that variance. The reporting
            delay is lognormal, unless ``delay_hazard`` is added, as a fit's draws have it. So too
            may be added ``frailty_power``, ``year_effect`` over ``data.years``,
            ``cause_year_effect`` and ``cost_cv_effect``, which are otherwise 0.
        pointwise: Whether to return a value for each of ``data.policy_ids``, and not their sum.
        refinement: The numerical resolution, from 0 to 4. Concrete values start from it.

    An `InputError` is raised for a name that is missing, unknown or held, a value of the wrong
    shape or range, a ``frailty`` for totals or severities alone, or traced ``pointwise`` values.

    A year with no loss has the probability exp(-rate):

    >>> from jaxperc.inference import observe
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0, "q": 0, "cost_mean": 1, "cost_sd": 1}
    >>> data = observe({"policy_id": ["a"], "total_loss": [0]}, set=known)
    >>> log_likelihood(data, {"rate": 1.0})
    -1.0
    """
    data, parameters, valid = checked(data, parameters)
    if refinement not in range(-len(REFINEMENTS), len(REFINEMENTS)):
        raise InputError(f"refinement is {refinement}: give 0 to {len(REFINEMENTS) - 1}.")
    if not is_traced(parameters):
        with float64(), jax.core.eval_context():
            logs = _refined(data, parameters, REFINEMENTS[refinement])
        return logs if pointwise else float(logs.sum())
    if pointwise or not jax.config.read("jax_enable_x64"):
        raise InputError(
            "A traced log-likelihood is a total, and needs "
            'jax.config.update("jax_enable_x64", True).'
        )
    prepared = prepare(data, REFINEMENTS[refinement])
    parameters = {name: jnp.asarray(value, float) for name, value in parameters.items()}
    source = traced_source(data, prepared, POWER in parameters)
    evaluated = terms(prepared.arrays, source, parameters)
    found = total(prepared.arrays, evaluated, parameters) * spoil(evaluated.covered)
    return jnp.where(valid, found, -np.inf)
