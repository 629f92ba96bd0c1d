"""What is known of a `Risk` before tracing, so that kernels can leave out what it cannot need."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxperc.model.arrays import is_traced
from jaxperc.model.cost import NARROW_SPREAD
from jaxperc.model.law import Law
from jaxperc.model.risk import Risk, remembered

UNROLLED = 8


class Plan(NamedTuple):
    """Static facts about every row. The defaults assume nothing."""

    levels: int | None = None  # a bound on the generations to walk; None if the radius is traced
    radius: int | None = None  # the radius, if the rows share a short one
    depth: int | None = None  # the source depth, likewise
    infinite: bool = True  # some radius may be infinite
    checked: bool = False  # every value is known to be in its domain
    finite: bool = False  # no moment can overflow
    fixed: bool | None = None  # every cost is fixed, or none is
    narrow: bool = True  # some cost may vary little about its mean
    poisson: bool = False  # children - 1 is Poisson, and no gradient of its variance is wanted


def _shared(values: Any) -> int | None:
    low, high = np.min(values), np.max(values)
    return int(low) if low == high <= UNROLLED else None


@remembered
def tree_plan(risk: Risk) -> Plan:
    """The facts that the moments need."""
    plan = Plan(checked=vars(risk).get("_checked", False))
    depth = risk.source_depth
    if risk.network is not None or np.prod(risk.shape) == 0:
        plan = plan._replace(levels=0, infinite=False)
    elif not is_traced(risk.radius):
        radius = np.nan_to_num(np.asarray(risk.radius), nan=0.0, posinf=np.inf)
        infinite = bool(np.isinf(radius).any())
        deepest = np.max(radius, where=np.isfinite(radius), initial=0)
        if infinite and depth is not None:
            if is_traced(depth):
                return plan
            deepest = max(deepest, np.nanmax(depth.values if isinstance(depth, Law) else depth))
        plan = plan._replace(
            levels=max(4, 1 << (int(deepest) - 1).bit_length()),
            radius=_shared(radius),
            infinite=infinite,
        )
        if plan.radius is not None and not (depth is None or isinstance(depth, Law)):
            plan = plan._replace(depth=None if is_traced(depth) else _shared(np.asarray(depth)))
    return plan


def full_plan(risk: Risk) -> Plan:
    """The facts that the whole distribution needs."""
    plan = tree_plan(risk)._replace(depth=None)
    if risk.network is not None:
        sds = (risk.network.cost_sd, risk.cost_sd)
        if is_traced(sds):
            return plan
        known = np.concatenate([np.ravel(sd) for sd in sds if sd is not None])
        return plan._replace(fixed=None if (known == 0).any() else False)
    if not is_traced(risk.cost_sd):
        zero = np.asarray(risk.cost_sd) == 0
        plan = plan._replace(fixed=True if zero.all() else None if zero.any() else False)
        if not is_traced(risk.cost_mean):
            spread = np.asarray(risk.cost_sd) / np.asarray(risk.cost_mean)
            plan = plan._replace(narrow=bool((spread <= 1.001 * NARROW_SPREAD).any()))
    if risk.offspring is None and not is_traced((risk.offspring_mean, risk.offspring_var)):
        poisson = np.asarray(risk.offspring_mean) - 1 == np.asarray(risk.offspring_var)
        plan = plan._replace(poisson=bool(poisson.all()))
    return plan
