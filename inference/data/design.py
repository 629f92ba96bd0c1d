"""The factors of a fit's own rows: their effects, and whether they can be told apart."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from scipy import sparse

from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import Factor
from jaxperc.inference.saved.result import Verdict
from jaxperc.messages import listing
from jaxperc.numerics.arrays import distinct_rows, part
from jaxperc.numerics.types import Column, Floats, Host, Index, Real

_EXPLAINED = 0.95  # of a factor's variance by the others: its interval is then 4.5 times as wide
_PARTNER = 0.2  # of it, by one other that is worth naming
_RANK = 1e-9


class Design:
    """Rows with one segment and the same levels of the factors of p and q form a *stratum*."""

    def __init__(self, factors: Sequence[Factor], policies: Policies, segment: Index) -> None:
        self.factors, self.segment, self.exposure = factors, segment, policies.column("exposure")
        self.used = {x.parameter: np.isnan(policies.column(x.parameter)) for x in factors}
        self.values: dict[str, Host] = {}
        """By row: a level's place, or a number less its centre. 0 where the factor does not act."""
        for x in factors:
            values = x.codes(policies)[0] if x.form == "class" else x.numbers(policies) - x.centre
            known = values < len(x.levels) if x.form == "class" else ~np.isnan(values)
            self.values[x.name] = np.where(self.used[x.parameter] & known, values, 0)
        self._first, self.stratum = np.unique(segment, return_index=True)[1], segment
        if chances := [self.values[x.name] for x in factors if x.parameter in ("p", "q")]:
            self._first, self.stratum = distinct_rows(np.column_stack([segment, *chances]))

    def effect(self, name: str, parameters: Mapping[str, Real], rows: Index) -> Floats:
        """What the factors add to a parameter's log or logit, in some rows."""
        total = jnp.zeros(len(rows))
        for x in (x for x in self.factors if x.parameter == name):
            values, draw = self.values[x.name][rows], jnp.asarray(parameters[x.name])
            total += draw[values] if x.form == "class" else draw * values
        return total * self.used[name][rows] if name in self.used else total

    def by_stratum(self, parameters: Mapping[str, Real]) -> dict[str, Real]:
        """The parameters of the attacks' laws, each a scalar or a vector over the strata."""
        found = dict(parameters)
        for name in found.keys() & {"rate", "p", "q", "cost_mean", "cost_sd"}:
            if np.ndim(found[name]):
                found[name] = part(found[name], self.segment[self._first])
            if name in ("p", "q") and name in self.used:
                effect = jnp.zeros(())
                for x in (x for x in self.factors if x.parameter == name):
                    effect += jnp.asarray(parameters[x.name])[self.values[x.name][self._first]]
                found[name] = jax.nn.sigmoid(logit(found[name]) + effect)
        return found

    def separation(self) -> Verdict:
        """Regress each factor on the others of its parameter, and on the segments."""
        texts = []
        for name, used in self.used.items():
            own = [x for x in self.factors if x.parameter == name]
            columns = {x.label: self.values[x.name][used] / (1 if x.levels else x.sd) for x in own}
            classes = {x.label for x in own if x.levels} | {"segment"}
            columns |= {"segment": self.segment[used]} if np.ptp(self.segment[used]) else {}
            tied = _tied(columns, classes, self.exposure[used])
            texts += [f"{listing(tied)} on {name}"] * bool(tied)
        if not texts:
            return Verdict("factors", True, "The policies vary enough to tell the factors apart.")
        return Verdict(
            "factors",
            False,
            f"The data cannot separate {'; nor '.join(texts)}: they move together, so the priors "
            "share out their effect. Premiums of firms like these are sound. Drop one of them.",
        )


def _tied(columns: Mapping[str, Host], classes: set[str], weights: Column) -> list[str]:
    if len(columns) < 2:
        return []
    rows = np.arange(len(weights))
    blocks = [
        sparse.csr_array(
            (np.ones(len(x)), (rows, x.astype(int))) if name in classes else x[:, None]
        )
        for name, x in columns.items()
    ]
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    table, weights = sparse.hstack(blocks, format="csr"), weights / weights.sum()
    mean = weights @ table
    covariance = (table.T @ table.multiply(weights[:, None])).toarray() - np.outer(mean, mean)

    def explained(one: int, by: Host) -> float:
        cross, own = covariance[owner == one][:, by], np.diag(covariance)[owner == one].sum()
        inverse = np.linalg.pinv(covariance[by][:, by], _RANK, True)
        return float(np.trace(cross @ inverse @ cross.T) / own) if own > 0 else 0.0

    places = range(len(blocks))
    hidden = {one for one in places if explained(one, owner != one) > _EXPLAINED}
    hidden |= {x for one in hidden for x in places if explained(one, owner == x) > _PARTNER}
    return [name for at, name in enumerate(columns) if at in hidden]
