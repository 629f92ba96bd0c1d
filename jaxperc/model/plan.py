"""What is known of a `Risk` before it is traced, so that kernels can leave out what it cannot need.

A compiled kernel cannot look at its values to choose the length of a loop, or to skip a formula. So
those facts are read on the host, from whichever fields are concrete, and passed to the kernel as a
static `Plan`. For instance, if every policy has the radius 3, the pass up the tree has three steps.

A plan changes the work that a kernel does, and each distinct plan is compiled anew. Bounds are
therefore rounded up to powers of two. A fact about a traced field keeps its default, which assumes
nothing.
"""

from typing import NamedTuple

import numpy as np

from jaxperc.model.cost import is_narrow
from jaxperc.model.discrete import Discrete
from jaxperc.model.domain import MAX_RADIUS, RANGES
from jaxperc.model.network import Network
from jaxperc.model.risk import Risk, agrees, cost_varies, is_checked, remembered
from jaxperc.numerics.arrays import is_traced
from jaxperc.numerics.types import Floats

UNROLLED = 8  # levels: a deeper tree runs as a loop, which is slower but compiles as fast


class Plan(NamedTuple):
    """Static facts about all the policies of a `Risk`. The defaults assume nothing.

    Attributes:
        levels: A bound on the number of levels to climb, or None if that is traced.
        radius: The radius, if all policies share one of at most `UNROLLED`.
        depth: The source's depth, if they share that too.
        infinite: Whether some radius may be infinite.
        checked: Whether every value is known to be in its domain.
        finite: Whether it is known that no moment overflows.
        fixed: True if every cost is fixed, False if none is, and otherwise None.
        narrow: Whether some cost may vary so little that it needs the slower quadrature.
        poisson: Whether children - 1 is Poisson for every policy.
        reshaped: Whether the offspring's mean or variance may be differentiated by, or moved.
    """

    levels: int | None = None
    radius: int | None = None
    depth: int | None = None
    infinite: bool = True
    checked: bool = False
    finite: bool = False
    fixed: bool | None = None
    narrow: bool = True
    poisson: bool = False
    reshaped: bool = True


def _common_level(levels: Floats) -> int | None:
    """The level that all policies share, if there is one and it is at most `UNROLLED`."""
    lowest, highest = np.min(levels), np.max(levels)
    return int(lowest) if lowest == highest and highest <= UNROLLED else None


@remembered
def tree_plan(risk: Risk) -> Plan:
    """The facts that the moments need, which are those of the tree's radius and the source."""
    plan = Plan(checked=is_checked(risk))
    if risk.network is not None or np.prod(risk.shape) == 0:
        return plan._replace(levels=0, infinite=False)
    if is_traced(risk.radius):
        return plan

    depth = risk.source_depth
    radius = np.where(RANGES["radius"].holds(np.asarray(risk.radius)), np.asarray(risk.radius), 0.0)
    infinite = bool(np.isinf(radius).any())
    deepest = np.max(radius, where=np.isfinite(radius), initial=0)
    if infinite and depth is not None:  # the pass up an infinite tree starts at its source
        if is_traced(depth):
            return plan
        depths = depth.values if isinstance(depth, Discrete) else depth
        deepest = max(deepest, np.nan_to_num(np.asarray(depths)).clip(0, MAX_RADIUS).max())
    levels = max(UNROLLED // 2, 1 << (int(deepest) - 1).bit_length())
    plan = plan._replace(levels=levels, radius=_common_level(radius), infinite=infinite)

    if plan.radius is None or depth is None or isinstance(depth, Discrete) or is_traced(depth):
        return plan
    return plan._replace(depth=_common_level(np.asarray(depth)))


def _with_network_costs(plan: Plan, risk: Risk, network: Network) -> Plan:
    """Add the facts about costs, for a network. A device takes its blanks from each policy."""
    if is_traced((network.cost_sd, risk.cost_sd)):
        return plan
    # If the policy has no value then no device has a blank, and the 1 is only a placeholder.
    policy_sd = np.asarray(1.0 if risk.cost_sd is None else risk.cost_sd)
    device_sd = np.asarray(network.cost_sd)
    some_fixed = (device_sd == 0).any() or (policy_sd == 0).any()
    plan = plan._replace(fixed=None if some_fixed else False)

    if is_traced((network.cost_mean, risk.cost_mean)):
        return plan
    policy_mean = np.asarray(1.0 if risk.cost_mean is None else risk.cost_mean)
    device_mean = np.asarray(network.cost_mean)
    # A device with one blank is at its narrowest with the least sd, or with the largest mean.
    least_sd = np.where(np.isnan(device_sd), policy_sd.min(), device_sd)
    largest_mean = np.where(np.isnan(device_mean), policy_mean.max(), device_mean)
    narrow_device = is_narrow(largest_mean, least_sd) & (largest_mean > 0)
    both_blank = np.isnan(device_sd) & np.isnan(device_mean)
    narrow = np.where(both_blank, is_narrow(policy_mean, policy_sd).any(), narrow_device)
    return plan._replace(narrow=bool(narrow.any()))


def _with_costs(plan: Plan, risk: Risk) -> Plan:
    """Add the facts about costs, for random trees."""
    if is_traced(risk.cost_sd):
        return plan._replace(fixed=False) if cost_varies(risk) else plan
    sd = np.asarray(risk.cost_sd)
    if (sd == 0).all():
        plan = plan._replace(fixed=True)
    elif not (sd == 0).any():
        plan = plan._replace(fixed=False)
    if is_traced(risk.cost_mean):
        return plan
    return plan._replace(narrow=bool(is_narrow(np.asarray(risk.cost_mean), sd).any()))


def _with_offspring(plan: Plan, risk: Risk) -> Plan:
    """Add the facts about the number of children."""
    if is_traced((risk.offspring_mean, risk.offspring_var, risk.offspring)):
        return plan
    poisson_moments = np.asarray(risk.offspring_mean) - 1 == np.asarray(risk.offspring_var)
    given = risk.offspring
    poisson = given is None and bool(poisson_moments.all())
    is_moved = given is not None and not (
        agrees(risk.offspring_mean, given.mean()) and agrees(risk.offspring_var, given.variance())
    )
    return plan._replace(poisson=poisson, reshaped=is_moved)


def full_plan(risk: Risk) -> Plan:
    """The facts that the whole distribution needs."""
    # A shared depth is left out, so that these kernels are not compiled again for each depth.
    plan = tree_plan(risk)._replace(depth=None)
    if risk.network is not None:
        return _with_network_costs(plan, risk, risk.network)
    return _with_offspring(_with_costs(plan, risk), risk)
