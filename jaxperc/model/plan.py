"""What is known of a `Risk` before tracing, so that kernels can leave out what it cannot need."""

from typing import NamedTuple

import numpy as np

from jaxperc.model.cost import is_narrow
from jaxperc.model.discrete import Discrete
from jaxperc.model.network import Network
from jaxperc.model.risk import Risk, is_checked, remembered
from jaxperc.numerics.arrays import is_traced
from jaxperc.numerics.types import Floats

UNROLLED = 8  # levels: a deeper tree runs as a loop, which is slower but compiles as fast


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
    poisson: bool = False  # children - 1 is Poisson
    reshaped: bool = True  # a gradient by the offspring's mean or variance may be wanted


def _shared(values: Floats) -> int | None:
    low, high = np.min(values), np.max(values)
    return int(low) if low == high <= UNROLLED else None


@remembered
def tree_plan(risk: Risk) -> Plan:
    """The facts that the moments need."""
    plan = Plan(checked=is_checked(risk))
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
            deepest = max(
                deepest, np.nanmax(depth.values if isinstance(depth, Discrete) else depth)
            )
        levels = max(UNROLLED // 2, 1 << (int(deepest) - 1).bit_length())
        plan = plan._replace(levels=levels, radius=_shared(radius), infinite=infinite)
        if plan.radius is not None and not (depth is None or isinstance(depth, Discrete)):
            plan = plan._replace(depth=None if is_traced(depth) else _shared(np.asarray(depth)))
    return plan


def _network_plan(risk: Risk, network: Network, plan: Plan) -> Plan:
    if is_traced((network.cost_sd, risk.cost_sd)):
        return plan
    sd = np.asarray(1.0 if risk.cost_sd is None else risk.cost_sd)
    fixed = (np.asarray(network.cost_sd) == 0).any() or (sd == 0).any()
    plan = plan._replace(fixed=None if fixed else False)
    if is_traced((network.cost_mean, risk.cost_mean)):
        return plan
    mean = np.asarray(1.0 if risk.cost_mean is None else risk.cost_mean)
    own_sd, own_mean = np.asarray(network.cost_sd), np.asarray(network.cost_mean)
    least = np.where(np.isnan(own_sd), sd.min(), own_sd)
    most = np.where(np.isnan(own_mean), mean.max(), own_mean)
    narrow_device = is_narrow(most, least) & (most > 0)
    narrow = np.where(
        np.isnan(own_sd) & np.isnan(own_mean), is_narrow(mean, sd).any(), narrow_device
    )
    return plan._replace(narrow=bool(narrow.any()))


def full_plan(risk: Risk) -> Plan:
    """The facts that the whole distribution needs."""
    plan = tree_plan(risk)._replace(depth=None)
    if risk.network is not None:
        return _network_plan(risk, risk.network, plan)
    if not is_traced(risk.cost_sd):
        zero = np.asarray(risk.cost_sd) == 0
        plan = plan._replace(fixed=True if zero.all() else None if zero.any() else False)
        if not is_traced(risk.cost_mean):
            narrow = is_narrow(np.asarray(risk.cost_mean), np.asarray(risk.cost_sd))
            plan = plan._replace(narrow=bool(narrow.any()))
    if not is_traced((risk.offspring_mean, risk.offspring_var)):
        poisson = np.asarray(risk.offspring_mean) - 1 == np.asarray(risk.offspring_var)
        plan = plan._replace(poisson=risk.offspring is None and bool(poisson.all()), reshaped=False)
    return plan
