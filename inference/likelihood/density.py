"""The model's own likelihood: counts of attacks, and each claim's size, depth and amount.

Claims above a deductible d arrive at the rate λ·P(X > d). That factor cancels the one that would
normalise each claim's density, so λ stays the ground-up rate and nothing is divided by a tail.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float
from scipy import sparse, special

from jaxperc.inference.data.as_of import SINCE, known_share, log_chance
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.classes import Classes, Parameters, by_segment
from jaxperc.inference.likelihood.laws import SHIFT, Effort, Points, ask, octave
from jaxperc.inference.likelihood.moving import Moving
from jaxperc.inference.likelihood.nodes import compress, distinct
from jaxperc.messages import InputError, listing, warn
from jaxperc.numerics.arrays import is_traced
from jaxperc.numerics.types import (
    Column,
    Floats,
    Host,
    Index,
    Integers,
    PerDraw,
    Real,
    Scalar,
)
from jaxperc.runtime.devices import float64
from jaxperc.runtime.placement import lean_jit

T = TypeVar("T")
EFFORTS = (Effort(), Effort(160, 16), Effort(160, 16, 256), Effort(640, 40), Effort(640, 40, 1024))
TOLERANCE = 0.05
"""In nats, for the whole data set: a twentieth of what moves a posterior by one sd."""
_EACH_CLAIM = 1e-4  # nats, for a concrete log-likelihood
_OTHER_OCTAVES = 0.37  # far from any simple fraction
Sample = Mapping[str, PerDraw]


class Term(NamedTuple):
    """Log values at nodes, and the weights that take them to policies."""

    points: Points
    weights: sparse.csr_array


def over_draws(function: Callable[[Parameters], T], draws: Sample) -> T:
    """On the host, along a first axis. One at a time, so that nothing more is compiled."""
    count = len(next(iter(draws.values())))
    found = [
        function({k: np.asarray(v[at], float) for k, v in draws.items()}) for at in range(count)
    ]
    return jax.tree.map(lambda *x: np.stack(x), *found)


class Parts(NamedTuple):
    values: Mapping[str, Floats]
    """Each term's log values."""
    log_rate: Floats
    """Each cell's log rate of attacks."""
    cell_rate: Floats
    """Each cell's rate of claims."""
    lost: Integers
    """How many values cannot be trusted."""


class Likelihood:
    """The log-likelihood at one `Effort`, with everything that depends only on the data done once.

    Policies with the same class, deductible, factors and dates share a *cell*, and so a rate of
    reported claims.
    """

    def __init__(self, data: Observations, effort: Effort) -> None:
        policies, claims = data.policies, data.claims
        self.data, self.effort = data, effort
        key = Classes, effort.nodes
        self.classes: Classes = data.cache.get(key) or data.cache.setdefault(
            key, Classes(data, effort.nodes)
        )
        self.design = data.design
        self._shifted = "cost_mean" in self.design.used
        self.holder, self.segment = data.holder, self.design.stratum
        rate = policies.column("rate")
        self.held = ~np.isnan(rate)
        self.exposure = policies.column("exposure") * np.where(self.held, rate, 1.0)
        self.deductible = policies.column("deductible") * claims.net
        if claims.net:  # a policy with no share never pays, whatever happens
            self.exposure = self.exposure * (policies.column("share") > 0)
        self.counts = np.bincount(claims.policy, minlength=len(policies))
        since = [policies.column(name) for name in SINCE] * data.delayed
        self.example, self.cell = distinct(
            self.classes.of_policy, self.deductible, self.held, *self.design.values.values(), *since
        )
        self.constant = special.xlogy(self.counts, self.exposure) - special.gammaln(self.counts + 1)
        self._moving: dict[str, tuple[Moving, Index]] = {}
        self.terms = self._claim_terms() if data.totals is None else self._total_terms(data.totals)
        questions = {kind: term.points for kind, term in self.terms.items()}
        questions["survival"] = self._with_deductibles(questions.get("survival"))
        for kind, points in questions.items():
            if points.cell is not None and not kind.startswith("sum") and len(points.y):
                moving = Moving(
                    self.classes, points.cls, points.y, effort, self._shifted, kind == "total"
                )
                self._moving[kind], questions[kind] = (moving, points.cell), moving.points
        self._ask = ask(self.classes, questions, effort)
        if since:
            self._add_delays(*since)
        self._compiled = lean_jit(self.parts, 0 if effort.shift else 1)
        # With totals, a period with a loss has its whole likelihood in the density of that loss.
        self.counted = self.exposure * (True if data.totals is None else data.totals == 0)

    def _owners(self, policy: Index) -> sparse.csr_array:
        places = policy, np.arange(len(policy))
        return sparse.csr_array((np.ones(len(policy)), places), (len(self.cell), len(policy)))

    def _term(
        self,
        policy: Index,
        groups: list[Host],
        y: Column,
        count: Column,
        moves: bool = False,
        blends: bool = True,
    ) -> Term:
        """The first group is the class. Amounts that move cannot share nodes."""
        if moves:
            return Term(Points(groups[0], y, count, None, self.cell[policy]), self._owners(policy))
        row, cls, weight = np.arange(len(y)), groups[0], np.ones(len(y))
        if blends:
            row, cls, weight = self.classes.spread(cls)
        nodes = compress([cls, *(x[row] for x in groups[1:])], y[row], self.effort.nodes)
        weights = self._owners(policy[row]) @ sparse.diags_array(weight) @ nodes.weights
        points = Points(cls[nodes.example], nodes.y, count[row][nodes.example])
        return Term(points, sparse.csr_array(weights))

    def _with_deductibles(self, censored: Points | None) -> Points:
        """The questions of censored claims, and after them those that give the cells' rates."""
        cut = self.example[self.deductible[self.example] > 0]
        y = np.log(self.deductible[cut])
        groups = [self.classes.of_policy[cut], octave(y, self.effort)]
        extra, weights = self._term(cut, groups, y, 0 * y, self._shifted)
        self._reported, self._censored = weights.tocoo(), 0 if censored is None else len(censored.y)
        return extra if censored is None else jax.tree.map(np.append, censored, extra)

    def _add_delays(self, least: Column, most: Column) -> None:
        """A claim with both dates counts by its delay, and any other by the chance to be known."""
        claims, (first, span) = self.data.claims, distinct(least, most)
        dated = np.isfinite(claims.delay)
        days, place = np.unique(claims.delay[dated], return_inverse=True)
        for kind, policy, at, points in (
            ("delay", claims.policy[dated], place, Points(0 * place, days, days)),
            (
                "known",
                claims.policy[~dated],
                span[claims.policy[~dated]],
                Points(first, least[first], most[first]),
            ),
        ):
            shape = len(self.cell), len(points.y)
            self.terms[kind] = Term(
                points, sparse.csr_array((np.ones(len(at)), (policy, at)), shape)
            )
        self._span = span[self.example]

    def _claim_terms(self) -> dict[str, Term]:
        policies, claims, classes = self.data.policies, self.data.claims, self.classes
        known = ~np.isnan(claims.devices)
        informative = (claims.loss > 0) & (policies.column("cost_sd")[claims.policy] != 0)
        y = np.log(np.where(informative, claims.loss, 1.0))
        jacobian = np.where(informative & ~claims.censored, -y - np.log(claims.slope), 0.0)
        self.constant += np.bincount(
            claims.policy, jacobian + np.log(classes.depth_chance[classes.of_claim]), len(policies)
        )
        terms = {}
        for kind, chosen in (("density", ~claims.censored), ("survival", claims.censored)):
            at = np.flatnonzero(chosen & informative & ~known)
            groups = [classes.of_claim[at], octave(y[at], self.effort)]
            terms[kind] = self._term(claims.policy[at], groups, y[at], 0 * y[at], self._shifted)
            at = np.flatnonzero(chosen & informative & known)
            groups = [
                classes.same_costs[classes.of_claim[at]],
                claims.devices[at],
                np.floor(y[at] / 2),
            ]
            terms[f"sum_{kind}"] = self._term(
                claims.policy[at], groups, y[at], claims.devices[at], self._shifted, False
            )
        devices = claims.devices[known]
        terms["size"] = self._term(
            claims.policy[known], [classes.of_claim[known], devices], 0 * devices, devices
        )
        return terms

    def _total_terms(self, totals: Column) -> dict[str, Term]:
        at = np.flatnonzero(totals > 0)
        y = np.log(totals[at])
        self.constant[at] -= y
        cls = self.classes.of_policy[at]
        if self._shifted or "rate" in self.design.used:
            return {"total": self._term(at, [cls], y, self.exposure[at], True)}
        groups = [cls, octave(y, self.effort), self.exposure[at], self.held[at]]
        # The sign of the exposure carries ``held`` through to the nodes.
        term = self._term(at, groups, y, np.where(self.held[at], -1, 1) * self.exposure[at])
        points = term.points._replace(
            number=np.abs(term.points.number), held=term.points.number < 0
        )
        return {"total": Term(points, term.weights)}

    def parts(self, parameters: Parameters) -> Parts:
        own, design = self.design.by_stratum(parameters), self.design
        rate = by_segment(own.get("rate", 1.0), self.segment[self.example])
        log_rate = jnp.log(rate) + design.effect("rate", parameters, self.example)
        log_rate = jnp.where(self.held[self.example], 0.0, log_rate)
        own[SHIFT] = shift = design.effect("cost_mean", parameters, self.example)
        answers = self._ask(own)
        for kind, (moving, cell) in self._moving.items():
            attacks = (
                np.log(self.terms[kind].points.number) + log_rate[cell] if kind == "total" else None
            )
            answers[kind] = moving.read(answers[kind], shift[cell], attacks)
        values: dict[str, Floats] = {kind: value for kind, (value, _) in answers.items()}
        lost: dict[str, Floats] = {kind: flags for kind, (_, flags) in answers.items()}
        at_deductible = values["survival"][self._censored :]
        values["survival"], lost["survival"] = (
            x["survival"][: self._censored] for x in (values, lost)
        )
        matrix = self._reported
        reported = jax.ops.segment_sum(
            matrix.data * at_deductible[matrix.col], self.cell[matrix.row], len(self.example)
        )
        if "delay" in self.terms:
            values["delay"] = log_chance(self.terms["delay"].points.y, parameters)
            values["known"] = jnp.log(known_share(*self.terms["known"].points[1:3], parameters))
            reported += values["known"][self._span]
        count = jnp.asarray(sum(flags.sum() for flags in lost.values()))
        return Parts(values, log_rate, jnp.exp(log_rate + reported), count)

    def history(self) -> sparse.coo_array:
        """Policyholders by cells: the exposure that each has had."""
        shape = (self.holder.max() + 1, len(self.example))
        return sparse.csr_array((self.counted, (self.holder, self.cell)), shape).tocoo()

    def __call__(self, parameters: Parameters) -> Scalar:
        values, log_rate, cell_rate, _ = self.parts(parameters)
        total = self.constant.sum() + log_rate @ np.bincount(self.cell, self.counts)
        total += sum(values[kind] @ term.weights.sum(0) for kind, term in self.terms.items())
        if "frailty" not in parameters:
            return total - cell_rate @ np.bincount(self.cell, self.counted)
        history, shape = self.history(), 1 / parameters["frailty"]
        expected = jax.ops.segment_sum(
            history.data * cell_rate[history.col], history.row, history.shape[0]
        )
        counts = np.bincount(self.holder, self.counts)
        seen, times = np.unique(counts, return_counts=True)
        total += (gammaln(shape + seen) - gammaln(shape) - seen * jnp.log(shape)) @ times
        return total - (shape + counts) @ jnp.log1p(expected / shape)

    def over_draws(self, draws: Sample) -> Parts:
        """`parts` for each draw along a first axis, on the host."""
        return over_draws(self._compiled, draws)

    def pointwise(self, draws: Sample) -> tuple[Float[np.ndarray, "draws holders"], Integers]:
        """Draws by policyholders, and how many values of each draw cannot be trusted."""
        values, log_rate, cell_rate, lost = self.over_draws(draws)
        owner = sparse.csr_array(
            (np.ones(len(self.holder)), (self.holder, np.arange(len(self.holder))))
        )
        claims = sparse.csr_array((self.counts, (self.holder, self.cell)))
        total = (owner @ self.constant)[:, None] + claims @ log_rate.T
        total += sum((owner @ term.weights) @ values[kind].T for kind, term in self.terms.items())
        expected = self.history().tocsr() @ cell_rate.T
        if "frailty" not in draws:
            return (total - expected).T, lost
        shape, counts = 1 / np.asarray(draws["frailty"])[None, :], (owner @ self.counts)[:, None]
        total += special.gammaln(shape + counts) - special.gammaln(shape) - counts * np.log(shape)
        return (total - (shape + counts) * np.log1p(expected / shape)).T, lost


def likelihood(data: Observations, effort: Effort) -> Likelihood:
    if effort not in data.cache:
        data.cache[effort] = Likelihood(data, effort)
    return data.cache[effort]


def reference(data: Observations, effort: Effort) -> Likelihood:
    """The same likelihood on other octaves, with more terms and more nodes."""
    return likelihood(
        data, effort._replace(terms=2 * effort.terms, nodes=2 * effort.nodes, shift=_OTHER_OCTAVES)
    )


def harder(effort: Effort, lost: bool) -> Effort | None:
    """The next effort: with longer series if some value was lost, else only finer."""
    later = EFFORTS[EFFORTS.index(effort) + 1 :]
    finer = [e for e in later if e.terms > effort.terms and e.series >= effort.series]
    useful = [e for e in later if e.series > effort.series] if lost else finer
    return useful[0] if useful else None


def log_likelihood(
    data: Observations, parameters: Parameters, *, pointwise: bool = False, refinement: int = 0
) -> Real:
    """The log-likelihood of ``data`` at values for each name in ``data.unknowns``.

    A value is a scalar, or a vector over ``data.segments``. A factor's is its slope, or a vector of
    effects over its levels. Adding ``frailty`` gives each
    policyholder a gamma factor of that variance. With ``pointwise`` the result has a value for
    each of ``data.policy_ids``. Concrete values are refined until the result is right to 1e-4 a
    claim. Traced ones are computed at ``refinement``, from 0 to 4, and need JAX's 64-bit mode.
    """
    if missing := [name for name in data.unknowns if name not in parameters]:
        raise InputError(f"The log-likelihood needs values for {listing(missing)}.")
    if "frailty" in parameters and data.totals is not None:
        raise InputError(
            "Frailty needs a claims table: totals do not say how many attacks a firm had."
        )
    effort: Effort | None = EFFORTS[refinement]
    if is_traced(parameters):
        if pointwise or not jax.config.read("jax_enable_x64"):
            raise InputError(
                "A traced log-likelihood is a total, and needs "
                'jax.config.update("jax_enable_x64", True).'
            )
        return likelihood(data, EFFORTS[refinement])(parameters)
    draws = {name: np.asarray(value, float)[None] for name, value in parameters.items()}
    with float64(), jax.core.eval_context():
        while effort is not None:
            rough, _ = likelihood(data, effort).pointwise(draws)
            found, lost = reference(data, effort).pointwise(draws)
            if not lost.any() and np.abs(found - rough).sum() <= _EACH_CLAIM * max(
                len(data.amounts), 1
            ):
                break
            effort = harder(effort, bool(lost.any()))
        else:
            warn("Some claims lie too far out, or on too sharp a peak, for an exact likelihood.")
    return found[0] if pointwise else float(found.sum())
