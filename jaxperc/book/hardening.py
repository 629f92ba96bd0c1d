"""`harden` and `control_values`: what making one firm safer would take off its premium.

`harden` lowers the model's own probabilities and frequency, at costs that the user states.
`control_values` changes a rating factor instead, such as whether the firm has backups, and takes
the effect of that from a fit. This module reads the inputs and builds the premium function. The
spending is optimised in `jaxperc.pricing.harden`.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import numpy as np
import polars as pl

from jaxperc.asking import asking
from jaxperc.book.one_risk import PremiumRule, RiskCauses, premium_with_causes, risk_causes
from jaxperc.book.policy import Choice, select, typical_risk
from jaxperc.book.risks import premium
from jaxperc.book.source import open_source
from jaxperc.book.worth import controls
from jaxperc.files.cells.options import Reading, checked
from jaxperc.files.formats.output import TABLES, check_destination, write_table
from jaxperc.files.formats.places import Destination, Key, TableSource, is_path
from jaxperc.files.tables.causes import causes_to_price
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import open_policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.posteriors import Posterior
from jaxperc.messages import InputError, listing
from jaxperc.model.causes import coverage_columns
from jaxperc.model.domain import FITTED
from jaxperc.model.risk import Risk, require
from jaxperc.numerics.types import Scalar
from jaxperc.pricing.by_moments import by_moments
from jaxperc.pricing.harden import HALVING_COST, Costs, Hardening, Response, halving, spend_budget
from jaxperc.pricing.principles import LEVEL, check_principle
from jaxperc.runtime.devices import Devices, find_devices, float64


def _with_sublimits(source: TableSource, sublimits: Mapping[str, float | str]) -> RiskCauses:
    """The causes with these sublimits, which are read as a row so that they are checked."""
    causes = causes_to_price(source, {}, ())
    known = [*coverage_columns(causes), "sublimit_basis"]
    if unknown := sublimits.keys() - known:
        raise InputError(f"There is no sublimit {listing(unknown)}: use {listing(known, 50)}.")
    options = checked({"set": sublimits})
    # The row needs some firm, whose size plays no part in the sublimits.
    table = open_policies({"network_size": [2]}, options, FITTED, causes=causes)
    _, row = table.read_whole()
    return risk_causes(row, None)


def _premium_function(
    risk: Risk, causes: RiskCauses | None, pricing: PremiumRule
) -> Callable[[Risk], Scalar]:
    """The premium as a differentiable function of the risk."""
    if causes is None:
        return functools.partial(premium, **pricing._asdict())
    return premium_with_causes(risk, causes, pricing)


def _harden(
    risk: Risk,
    causes: RiskCauses | None,
    pricing: PremiumRule,
    budget: float,
    halving_cost: Costs,
    response: Response,
    device: Devices,
) -> Hardening:
    """`harden`, once the causes have been read: check the arguments, and spend the budget."""
    if risk.shape != ():
        raise InputError("Harden one policy at a time: every field must be a scalar.")
    if not 0 <= budget < np.inf:
        raise InputError(f"The budget is {budget}: give a finite amount of 0 or more.")
    principle = check_principle(pricing.principle)
    with float64(None if device is None else find_devices(device)[0]):
        risk = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), risk)
        has_closed_form = causes is None and by_moments(risk, principle)
        closed_form = (principle, pricing.loading) if has_closed_form else None
        premium_of = _premium_function(risk, causes, pricing)
        return spend_budget(risk, float(budget), halving_cost, response, premium_of, closed_form)


def harden(
    risk: Risk,
    budget: float = 0.0,
    *,
    halving_cost: Costs = HALVING_COST,
    response: Response = halving,
    principle: str = "std",
    loading: float = 0.1,
    level: float = LEVEL,
    device: Devices = None,
    causes: TableSource | None = None,
    sublimits: Mapping[str, float | str] | None = None,
) -> Hardening:
    """Rank one policy's links by the premium that closing each would save, and spend ``budget``.

    A random tree has no named links, so the whole tree's ``p``, ``q`` and ``rate`` are lowered
    instead. Each value that can be lowered is a *lever*, and spending x on a lever multiplies it by
    ``response(x, halving_cost)``, by default 0.5 ** (x / cost). With a budget of 0 the levers are
    only ranked.

    ``halving_cost`` is a number, or a mapping from those names to numbers or to arrays with a value
    for each of the network's ``links``. ``sublimits`` are the policy's terms for the coverages of a
    table of ``causes``, such as ``{"limit_Fraud": 1e5}``. The principle is as for `price`, and the
    work runs on the first of the devices.

    The default halving cost is 1,000, so that budget halves the frequency here:

    >>> risk = Risk(rate=1, p=0, q=0, offspring="2:1", radius=2, cost_mean=100, cost_sd=0)
    >>> hardening = harden(risk, 1000, principle="fair")
    >>> round(hardening.premium_before), round(hardening.premium_after)
    (100, 50)
    >>> best = hardening.table.row(0, named=True)
    >>> best["lever"], round(best["spend"]), round(float(hardening.risk.rate), 2)
    ('rate', 1000, 0.5)
    """
    require(risk)
    if sublimits and causes is None:
        raise InputError("sublimits need causes, whose coverages they belong to.")
    by_cause = None if causes is None else _with_sublimits(causes, sublimits or {})
    pricing = PremiumRule(principle, loading, level)
    return _harden(risk, by_cause, pricing, budget, halving_cost, response, device)


def _controls(row: Policies, carried: Carried | None, pricing: PremiumRule) -> pl.DataFrame | None:
    """The table of `control_values` for one ``row``. None with no fit, or with no control."""

    def price(changed: Policies, fit: Carried) -> float:
        risk = typical_risk(changed, 0, fit)
        causes = risk_causes(changed, fit) if changed.causes else None
        with float64():
            return float(_premium_function(risk, causes, pricing)(risk))

    return None if carried is None else controls(row, carried, price)


@asking("harden")
def control_values(
    book: TableSource,
    policy_id: Key | None = None,
    period: Key | None = None,
    *,
    posterior: Posterior,
    layer: Key | None = None,
    causes: TableSource | None = None,
    principle: str = "std",
    loading: float = 0.1,
    level: float = LEVEL,
    **reading: Unpack[Reading],
) -> pl.DataFrame:
    """Find what changing each of one policy's controls would take off its premium.

    A control is a rating factor of the fit that has two levels, or the values 0 and 1. The policy
    is priced as it is, and then with each control switched, with every fitted value at its
    posterior mean. The fit measures an association, which need not be the control's own effect.

    The keys pick the policy as in `read_risk`, and the other arguments are as for `price`. The
    result has a row for each change, with the largest saving first: ``control``, ``now``,
    ``changed_to``, ``premium_after`` and ``premium_saved``. A change for the worse has a negative
    saving. A policy with no control raises `InputError`.

    Firms with backups had a quarter as many claims here, so the last firm would gain by them:

    >>> from jaxperc.inference import fit
    >>> book = {"policy_id": list("abcd"), "backups": [1, 1, 0, 0]}
    >>> claims = {"policy_id": list("abccccdddd" * 4), "loss": [100] * 40}
    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 0}
    >>> fitted = fit(book, claims, set=firm, factors=["rate=backups"], method="map")
    >>> change = control_values(book, "d", posterior=fitted, set=firm).row(0, named=True)
    >>> change["control"], change["changed_to"], change["premium_saved"] > 0
    ('backups', '1', True)
    """
    source = open_source(book, posterior, None, reading, causes=causes)
    source, row = select(source, Choice(policy_id, period, layer))
    savings = _controls(row, source.carried, PremiumRule(principle, loading, level))
    if savings is None:
        raise InputError("No factor of this policy is a control. Fit one with two levels.")
    return savings


@asking("harden")
def harden_policy(
    source: TableSource,
    choice: Choice,
    posterior: Posterior | None,
    causes: TableSource | None,
    output: Destination | None,
    options: dict[str, Any],
    **reading: Unpack[Reading],
) -> Hardening:
    """`harden` for one row of a book, with the table written to ``output`` if there is one.

    ``options`` holds the arguments ``budget``, ``halving_cost``, ``device``, ``principle``,
    ``loading`` and ``level`` of `harden`. With a fit, the result also has the policy's controls.
    """
    book = open_source(source, posterior, None, reading, causes=causes)
    book, row = select(book, choice)
    if is_path(output):
        check_destination(output, TABLES, book.table.files)
    pricing = PremiumRule(*(options[name] for name in PremiumRule._fields))
    risk = typical_risk(row, 0, book.carried)
    by_cause = risk_causes(row, book.carried) if row.causes else None
    budget, device = options["budget"], options["device"]
    result = _harden(risk, by_cause, pricing, budget, options["halving_cost"], halving, device)
    with float64(find_devices(device)[0]):
        result = dataclasses.replace(result, controls=_controls(row, book.carried, pricing))
    if output is not None:
        write_table(book.marked(result.table).lazy(), output)
    return result
