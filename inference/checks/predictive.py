"""Posterior predictive checks: could the fitted model have produced these claims?

Replicas are drawn from the computed laws, never by drawing trees. Amounts, sizes and depths are
replicated claim by claim under each claim's own terms, so that a bad count fails only once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxperc.inference.checks.relativities import Amounts
from jaxperc.inference.likelihood.density import Likelihood, Sample, over_draws
from jaxperc.inference.likelihood.laws import Effort, Points, ask
from jaxperc.inference.saved.result import Verdict
from jaxperc.messages import money
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Host, Index, Matrix, PerDraw, Shared
from jaxperc.pricing.request import INTERVAL
from jaxperc.runtime.placement import lean_jit

REPLICAS, DRAWS = 400, 50
_EXTREME = 0.005  # of the replicas, so that a dozen checks seldom fail by chance
_CLASSES, _ROWS = 24, 10_000  # that are checked: more would cost more than the fit
_NODE_CLASSES, _BLENDED_CLASSES = 64, 500  # where so few stand for all, so many are checked
_RARE = 0.1  # added to a firm's expected claims, so that a tiny one does not rule the dispersion
_MOST_EXPECTED = 1e15  # that NumPy's Poisson draws take
_BELOW, _ABOVE, _STEP = 3, 7, np.log(2) / 6  # the log amounts tabulated, beyond those seen
_ENOUGH = 50  # amounts, for their quantiles to be compared
_POINTS = {"10% point": 0.1, "median": 0.5, "90% point": 0.9}
_LARGE = 0.95  # the quantile of sizes from which they count as large
_SIZES = 4095  # sizes from here up share one bin
_ADVICE = {
    "counts": (
        "Firms differ in rate more than the model allows: try --frailty, or a segment column."
    ),
    "total loss": (
        "Premiums will be off: try the other cost_family, a segment column, or another tree."
    ),
    "largest claims": (
        "The tail, and so limits and capital, cannot be trusted: try the other cost_family or "
        "another tree."
    ),
    "amounts": (
        "The law of the amounts has the wrong shape: try the other cost_family, or a segment "
        "column."
    ),
    "sizes": "The tree does not spread attacks as recorded: check offspring and radius.",
    "depths": "Sources are not where the policies say: give them a source_depth law.",
}


class Check(NamedTuple):
    topic: str
    statistic: str
    observed: Shared
    """One value, or one for each replica where the statistic depends on the draw."""
    replicas: Host
    upper_only: bool = False

    @property
    def passed(self) -> bool:
        low = not self.upper_only and np.mean(self.replicas <= self.observed) < _EXTREME
        return not (low or np.mean(self.replicas >= self.observed) < _EXTREME)

    def __str__(self) -> str:
        low, high = np.quantile(self.replicas, INTERVAL, method="nearest")
        seen = money(float(np.mean(self.observed)))
        return f"{self.statistic} {seen}, against {money(low)} to {money(high)}"


def judge(checks: list[Check]) -> list[Verdict]:
    verdicts = []
    for topic in dict.fromkeys(check.topic for check in checks):
        own = [check for check in checks if check.topic == topic]
        failed = [check for check in own if not check.passed]
        figures = "; ".join(map(str, failed or own)) + " in 90% of replicas."
        verb, advice = (
            ("does not reproduce", f" {_ADVICE[topic]}") if failed else ("reproduces", "")
        )
        text = f"The model {verb} the {topic}: {figures}{advice}"
        verdicts.append(Verdict(topic, not failed, text))
    return verdicts


def _sample(index: Index, random: np.random.Generator) -> Index:
    return index if len(index) <= _ROWS else np.sort(random.choice(index, _ROWS, replace=False))


def _common(cls: Index, random: np.random.Generator, most: int = _CLASSES) -> Index:
    """The rows to check: those of the most frequent classes, and not too many."""
    common = np.argsort(-np.bincount(cls), kind="stable")[:most]
    return _sample(np.flatnonzero(np.isin(cls, common)), random)


def _counts(
    fitted: Likelihood, draws: Sample, cell_rate: Matrix, random: np.random.Generator
) -> Iterator[Check]:
    totals = fitted.data.totals
    kept = np.flatnonzero(
        np.isin(fitted.holder, _sample(np.arange(fitted.holder.max() + 1), random))
    )
    holder = np.unique(fitted.holder[kept], return_inverse=True)[1]
    seen = fitted.counts[kept] if totals is None else (totals[kept] > 0).astype(int)

    def statistics(counts: Index, expected: Host) -> list[float]:
        firms, due = np.bincount(holder, counts), np.bincount(holder, expected)
        dispersion = np.mean((firms - due) ** 2 / (due + _RARE))
        return [np.sum(counts == 0), firms.max(), dispersion]

    observed, replicas = [], []
    for at in (np.arange(REPLICAS) % len(cell_rate)).tolist():
        expected = factor = cell_rate[at][fitted.cell[kept]] * fitted.exposure[kept]
        if "frailty" in draws:
            frailty = draws["frailty"][at]
            factor = expected * random.gamma(1 / frailty, frailty, holder.max() + 1)[holder]
        observed.append(statistics(seen, expected))
        replicas.append(statistics(random.poisson(np.minimum(factor, _MOST_EXPECTED)), expected))
    names = ("claim-free periods", "most claims of one firm", "dispersion")
    for at, name in enumerate(names[: 3 if totals is None else 1]):
        yield Check("counts", name, np.array(observed)[:, at], np.array(replicas)[:, at])


def _answers(fitted: Likelihood, questions: dict[str, Points], draws: Sample) -> dict[str, PerDraw]:
    asked = ask(fitted.classes, questions, Effort(fitted.effort.terms))
    answer = lean_jit(lambda parameters: asked(fitted.design.by_stratum(parameters)), 0)
    return {kind: np.asarray(one.value) for kind, one in over_draws(answer, draws).items()}


def _grid(first: Host, second: Host) -> tuple[Host, Host]:
    return np.repeat(first, len(second)), np.tile(second, len(first))


def _amount_checks(observed: Host, replicas: Host, unit: str) -> Iterator[Check]:
    observed, replicas = np.sort(observed), np.sort(replicas, axis=1)
    yield Check("total loss", f"sum of {len(observed):,} {unit}s", observed.sum(), replicas.sum(1))
    yield Check("largest claims", f"largest {unit}", observed[-1], replicas[:, -1])
    if len(observed) >= _ENOUGH:
        yield Check("largest claims", f"fifth largest {unit}", observed[-5], replicas[:, -5])
        for name, share in _POINTS.items():
            at = int(share * len(observed))
            yield Check("amounts", name, observed[at], replicas[:, at])


class _Replicator:
    def __init__(self, fitted: Likelihood, draws: Sample, random: np.random.Generator) -> None:
        self.fitted, self.draws, self.random = fitted, draws, random
        data, classes = fitted.data, fitted.classes
        claims = self.claims = data.claims
        self.turns = (np.arange(REPLICAS) % len(next(iter(draws.values())))).tolist()
        self.owner = claims.policy if data.totals is None else np.arange(len(data.totals))
        varied = data.policies.column("cost_sd")[self.owner] != 0
        usable = np.flatnonzero(varied & (~claims.open if data.totals is None else True))
        own = classes.of_policy[self.owner[usable]]
        few = len(classes.blend(np.unique(own))[0]) <= _NODE_CLASSES
        self.rows = usable[_common(own, random, _BLENDED_CLASSES if few else _CLASSES)]
        self.sized = np.flatnonzero(~np.isnan(claims.devices))
        self.sized = self.sized[_common(classes.of_claim[self.sized], random)]
        self.placed = np.flatnonzero(~np.isnan(claims.depth))
        self.placed = self.placed[_common(classes.of_policy[claims.policy[self.placed]], random)]
        amounts = np.log(data.amounts) if len(data.amounts) else np.zeros(1)
        self.scale = np.ones((len(next(iter(draws.values()))), 1))
        """Draws by policies: what the factors multiply the costs by."""
        if "cost_mean" in fitted.design.used:
            every = np.arange(len(data.policies))
            self.scale = np.exp(
                over_draws(lambda x: fitted.design.effect("cost_mean", x, every), draws)
            )
        self.scale = np.broadcast_to(self.scale, (len(self.scale), len(data.policies)))
        self.seen = Amounts(*np.zeros((2, len(data.policies))))
        room = np.abs(np.log([self.scale.min(), self.scale.max()])).max()
        self.y = np.arange(amounts.min() - _BELOW - room, amounts.max() + _ABOVE + room, _STEP)
        truncated = classes.of_claim[self.placed] if claims.net else np.zeros(0, int)
        checked = classes.of_policy[self.owner[self.rows]]
        self.tabled = np.unique(np.concatenate([checked, classes.base[truncated], truncated]))
        self.size_classes = np.unique(classes.of_claim[self.sized])
        largest = int(np.max(claims.devices[self.sized], initial=0))
        self.sizes = np.arange(1, min(largest + 1, _SIZES))
        asked, blend = classes.blend(self.tabled)
        cls, y = _grid(asked, self.y)
        sized, count = _grid(self.size_classes, self.sizes)
        questions = {"survival": Points(cls, y, 0 * y), "size": Points(sized, 0.0 * count, count)}
        found = _answers(fitted, questions, draws)
        turns = len(found["size"])
        logs = found["survival"].reshape(turns, len(asked), len(self.y))
        logs = logs if blend is None else blend.toarray() @ logs
        self.hazard = np.maximum.accumulate(-logs, axis=2)
        self.chances = np.exp(found["size"]).reshape(turns, len(self.size_classes), len(self.sizes))

    def _hazard(self, turn: int, cls: int, amount: Host) -> Host:
        table = self.hazard[turn, np.searchsorted(self.tabled, cls)]
        return np.interp(np.log(np.maximum(amount, TINY)), self.y, table, left=0.0)

    def _attacks(self, turn: int, cls: Index, above: Host) -> Host:
        """Losses from the tabulated law, each given that it exceeds ``above``."""
        losses = np.empty(len(cls))
        for one in np.unique(cls):
            at = np.flatnonzero(cls == one)
            hazard = self._hazard(turn, one, above[at]) + self.random.exponential(size=len(at))
            losses[at] = np.exp(
                np.interp(hazard, self.hazard[turn, np.searchsorted(self.tabled, one)], self.y)
            )
        return np.maximum(losses, above)

    def amounts(self) -> Iterator[Check]:
        policy = self.owner[self.rows]
        cls, low = self.fitted.classes.of_policy[policy], self.fitted.deductible[policy]
        limit = self.fitted.data.policies.column("limit")[policy] if self.claims.net else np.inf
        losses = [
            x[policy] * self._attacks(at, cls, low / x[policy])
            for at in self.turns
            for x in [self.scale[at]]
        ]
        replicas = np.minimum(losses, (low + limit)[None]) - low[None]
        for sums, values in zip(
            self.seen, (self.claims.loss[self.rows] - low, replicas.mean(0)), strict=True
        ):
            np.add.at(sums, policy, values)
        yield from _amount_checks(self.claims.loss[self.rows] - low, replicas, "claim")

    def totals(self, totals: Host, cell_rate: Matrix) -> Iterator[Check]:
        fitted = self.fitted
        expected = cell_rate[:, fitted.cell[self.rows]] * fitted.exposure[self.rows][None, :]
        rows = self.rows[: max(1, np.searchsorted(np.cumsum(expected.mean(0)), 5 * _ROWS))]
        replicas = []
        for turn in self.turns:
            owner = np.repeat(
                np.arange(len(rows)), self.random.poisson(expected[turn, : len(rows)])
            )
            losses = self._attacks(turn, fitted.classes.of_policy[rows[owner]], 0.0 * owner)
            replicas.append(np.bincount(owner, losses, len(rows)) * self.scale[turn, rows])
        self.seen.actual[rows], self.seen.expected[rows] = totals[rows], np.mean(replicas, 0)
        yield from _amount_checks(totals[rows], np.array(replicas), "period total")

    def size_checks(self) -> Iterator[Check]:
        fitted, claims = self.fitted, self.claims
        policy = claims.policy[self.sized]
        scale = np.exp(np.round(np.log(self.scale[:, policy]).mean(0) / _STEP) * _STEP)
        kinds = [fitted.classes.of_claim[self.sized], fitted.deductible[policy] / scale]
        cells = np.unique(np.stack(kinds), axis=1, return_inverse=True, return_counts=True)
        common = np.argsort(-cells[2], kind="stable")[:_CLASSES]
        cls, deductible = cells[0][0, common].astype(int), cells[0][1, common]
        passes = np.ones((len(common), len(self.sizes)))
        if (cut := deductible > 0).any():  # a deductible hides more of the small attacks
            at, count = _grid(np.flatnonzero(cut), self.sizes)
            middle = {name: np.median(values, 0)[None] for name, values in self.draws.items()}
            found = _answers(
                fitted, {"sum_survival": Points(cls[at], np.log(deductible[at]), count)}, middle
            )
            passes[cut] = np.exp(found["sum_survival"]).reshape(cut.sum(), -1)
        chances = self.chances[:, np.searchsorted(self.size_classes, cls)]
        beyond = np.maximum(1 - chances.sum(2, keepdims=True), 0.0)
        chances = np.concatenate([chances * passes[None], beyond * passes[None, :, -1:]], 2)
        chances /= chances.sum(2, keepdims=True)
        replicas = np.array(
            [self.random.multinomial(cells[2][common], chances[turn]).sum(0) for turn in self.turns]
        )
        devices = claims.devices[self.sized][np.isin(cells[1], common)].astype(int)
        observed = np.bincount(
            np.minimum(devices - 1, len(self.sizes)), minlength=len(self.sizes) + 1
        )
        sizes = np.arange(1.0, len(observed) + 1)
        large = int(np.clip(np.quantile(devices, _LARGE), 2, _SIZES))
        capped = f" (capped at {_SIZES} devices)" if devices.max() > _SIZES else ""
        for name, weights in (
            ("claims of one device", sizes == 1),
            (f"claims of {large} devices or more", sizes >= large),
            (f"mean log size{capped}", np.log(sizes) / len(devices)),
        ):
            yield Check("sizes", name, observed @ weights, replicas @ weights)

    def depths(self) -> Iterator[Check]:
        classes, claims = self.fitted.classes, self.claims
        variant, policy = classes.of_claim[self.placed], claims.policy[self.placed]
        depths = np.unique(claims.depth[self.placed])
        observed = np.append(np.bincount(np.searchsorted(depths, claims.depth[self.placed])), 0)
        statistics = []
        for turn in range(len(self.hazard)):
            expected = np.zeros(len(observed))
            for one in np.unique(variant):
                own = policy[classes.of_policy[policy] == classes.base[one]]
                low = self.fitted.deductible[own] / self.scale[turn, own]
                tilt = 0 * low
                if claims.net:
                    tilt = self._hazard(turn, classes.base[one], low) - self._hazard(turn, one, low)
                expected[np.searchsorted(depths, classes.depth[one])] += (
                    classes.depth_chance[one] * np.exp(tilt).sum()
                )
            # Depths that a class never showed have no law of their own here, so they are pooled.
            expected[-1] = max(len(policy) - expected.sum(), 0.0)
            drawn = self.random.multinomial(
                len(policy), expected / expected.sum(), REPLICAS // DRAWS
            )
            counts = np.vstack([observed, drawn])
            statistics.append(((counts - expected[None]) ** 2 / (expected[None] + 1)).sum(1))
        table = np.array(statistics).round(9)
        seen = np.repeat(table[:, 0], table.shape[1] - 1)
        yield Check("depths", "misfit", seen, table[:, 1:].ravel(), upper_only=True)


def predictive_checks(
    fitted: Likelihood, draws: Sample, cell_rate: Matrix, seed: int
) -> tuple[list[Check], Amounts]:
    """``draws`` are a few from the posterior, and ``cell_rate`` their rates of claims."""
    random, data = np.random.default_rng([seed, 3]), fitted.data
    checks = list(_counts(fitted, draws, cell_rate, random))
    if not len(data.amounts):
        return checks, Amounts(*np.zeros((2, len(data.policies))))
    replicator = _Replicator(fitted, draws, random)
    if data.totals is not None:
        return [*checks, *replicator.totals(data.totals, cell_rate)], replicator.seen
    for rows, check in (
        (replicator.rows, replicator.amounts),
        (replicator.sized, replicator.size_checks),
        (replicator.placed, replicator.depths),
    ):
        checks += check() if len(rows) else []
    return checks, replicator.seen
