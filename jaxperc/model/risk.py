"""`Risk`: one policy, or an array of them, as an immutable pytree."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.messages import InputError
from jaxperc.model import domain
from jaxperc.model.arrays import as_field, html_table, is_traced, summarise
from jaxperc.model.cost import FAMILIES
from jaxperc.model.law import Law, as_law, is_law
from jaxperc.model.network import Network, left_out, valid

T = TypeVar("T")
_TREE = ("offspring_mean", "offspring_var", "offspring", "radius", "source_depth")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Risk:
    """A firm's attack rate, network, device cost and policy terms. All fields broadcast.

    Concrete values are checked here. A traced value outside its domain makes results NaN.
    ``offspring`` and ``source_depth`` take a law, as text or as a mapping. ``frailty`` is the
    variance of a gamma factor of mean 1 on the rate. With a ``network``, the fields ``p``, ``q``,
    ``cost_mean`` and ``cost_sd`` fill whatever it leaves out. A claim pays
    min(max(loss - deductible - attachment, 0), limit). Above a ``franchise`` deductible it is paid
    as if there were no deductible.

    >>> Risk(rate=0.5, p=0.2, q=0.3, offspring="2:0.5 4:0.5", radius=4,
    ...      cost_mean=1e3, cost_sd=5e2).offspring_var
    1.0
    """

    rate: Any
    p: Any = None
    q: Any = None
    offspring_mean: Any = None
    offspring_var: Any = None
    offspring: Any = None
    radius: Any = None
    source_depth: Any = None
    network: Network | None = None
    cost_mean: Any = None
    cost_sd: Any = None
    cost_family: str = "lognormal"
    exposure: Any = 1.0
    deductible: Any = None
    deductible_type: str = "ordinary"
    attachment: Any = None
    limit: Any = None
    aggregate_deductible: Any = None
    aggregate_limit: Any = None
    share: Any = None
    frailty: Any = None

    def __post_init__(self) -> None:
        fields = vars(self)
        if self.offspring is not None:
            _take_offspring_moments(fields)
        _check_presence(self)
        for name in NUMERIC:
            if name == "source_depth" and is_law(fields[name]):
                fields[name] = as_law(fields[name], name)
            elif fields[name] is not None:
                fields[name] = as_field(fields[name], name)
        _check_values(self)
        # Host arrays move to the device once, not at every call.
        with jax.ensure_compile_time_eval():
            for name in NUMERIC:
                if isinstance(fields[name], np.ndarray):
                    fields[name] = jnp.asarray(fields[name])
        fields["_checked"] = not is_traced(self)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the fields broadcast to."""
        return np.broadcast_shapes(*_shapes(self).values())

    def replace(self, **changes: Any) -> Risk:
        """A checked copy with some fields changed."""
        if changes.get("offspring") is not None:
            changes = {"offspring_mean": None, "offspring_var": None, **changes}
        elif changes.keys() & {"offspring_mean", "offspring_var"}:
            changes = {"offspring": None, **changes}
        return dataclasses.replace(self, **changes)

    def _shown(self) -> dict[str, str]:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if self.deductible_type == "ordinary":
            del given["deductible_type"]
        return {name: summarise(value) for name, value in given.items() if value is not None}

    def __repr__(self) -> str:
        return f"Risk({', '.join(f'{name}={text}' for name, text in self._shown().items())})"

    def _repr_html_(self) -> str:
        return html_table("Risk", self._shown().items())


CHOICES = {"cost_family": tuple(FAMILIES), "deductible_type": domain.DEDUCTIBLE_TYPES}
LEAVES = tuple(field.name for field in dataclasses.fields(Risk) if field.name not in CHOICES)
_DEFAULTS = {
    field.name: None if field.default is dataclasses.MISSING else field.default
    for field in dataclasses.fields(Risk)
}
NUMERIC = tuple(name for name in LEAVES if name in domain.RANGES)


def assemble(base: Risk | None = None, **fields: Any) -> Risk:
    """Build or alter a `Risk` with no check: for gradients, and for rows checked elsewhere."""
    risk = object.__new__(Risk)
    known = _DEFAULTS if base is None else vars(base)
    vars(risk).update({name: fields.get(name, known[name]) for name in _DEFAULTS})
    return risk


jax.tree_util.register_pytree_with_keys(
    Risk,
    lambda risk: (
        [(jax.tree_util.GetAttrKey(name), getattr(risk, name)) for name in LEAVES],
        tuple(getattr(risk, name) for name in CHOICES),
    ),
    lambda choices, leaves: assemble(
        **dict(zip((*CHOICES, *LEAVES), (*choices, *leaves), strict=True))
    ),
)


def remembered(function: Callable[[Risk], T]) -> Callable[[Risk], T]:
    """Keep a fact on its risk, which never changes, since finding it reads whole columns."""

    @functools.wraps(function)
    def lookup(risk: Risk) -> T:
        known = vars(risk).setdefault("_known", {})
        if function.__name__ not in known:
            known[function.__name__] = function(risk)
        return known[function.__name__]

    return lookup


def field(risk: Risk, name: str) -> Any:
    """An optional field, or the value that its absence means."""
    value = getattr(risk, name)
    return domain.NEUTRAL[name] if value is None else value


def has(risk: Risk, names: tuple[str, ...]) -> bool:
    return any(getattr(risk, name) is not None for name in names)


def map_fields(function: Callable[[Any, int], Any], risk: Risk) -> Risk:
    """Apply ``function(array, trailing axes)`` to each field. A law has one such axis."""
    changed: dict[str, Any] = {}
    for name in _shapes(risk):
        value = getattr(risk, name)
        if isinstance(value, Law):
            changed[name] = Law(function(value.values, 1), function(value.weights, 1))
        else:
            changed[name] = function(value, 0)
    return assemble(risk, **changed)


def align(risk: Risk, rank: int | None = None) -> Risk:
    """Give every array the same rank, so that nothing later relies on rank promotion."""
    full = len(risk.shape) if rank is None else rank

    def lift(value: Any, trailing: int) -> Any:
        missing = full + trailing - np.ndim(value)
        return value if np.ndim(value) == 0 or not missing else value[(None,) * missing]

    return map_fields(lift, risk)


def spread(risk: Risk, shape: tuple[int, ...], into: tuple[int, ...], xp: Any = jnp) -> Risk:
    """Broadcast every field to ``shape`` and reshape it ``into`` another."""

    def fill(value: Any, trailing: int) -> Any:
        tail = np.shape(value)[-1:] if trailing else ()
        return xp.broadcast_to(xp.asarray(value), shape + tail).reshape(into + tail)

    return map_fields(fill, risk)


def row_axes(risk: Risk) -> Risk:
    """The ``in_axes`` that map over policies and share the network."""
    return assemble(map_fields(lambda value, trailing: 0, risk), network=None)


def validity(risk: Risk) -> Any:
    """1 where every field is in its domain, else NaN: a factor that spoils gradients too."""
    masks = [holds for _, holds, _ in domain.conditions(_comparable(risk), jnp)]
    if risk.source_depth is None and risk.radius is not None:
        masks.append(risk.radius < domain.INF)
    if risk.network is not None:
        masks.append(valid(risk.network))
    return jnp.where(functools.reduce(jnp.logical_and, masks), 1.0, jnp.nan)


def _shapes(risk: Risk) -> dict[str, tuple[int, ...]]:
    given = {name: getattr(risk, name) for name in LEAVES if name != "network"}
    return {
        name: np.shape(value.values)[:-1] if isinstance(value, Law) else np.shape(value)
        for name, value in given.items()
        if value is not None
    }


def _comparable(risk: Risk) -> dict[str, Any]:
    values = {name: getattr(risk, name) for name in NUMERIC if getattr(risk, name) is not None}
    if isinstance(risk.source_depth, Law):
        values["source_depth"] = risk.source_depth.values.max(-1)
    return values


def _take_offspring_moments(fields: dict[str, Any]) -> None:
    law = fields["offspring"] = as_law(fields["offspring"], "offspring")
    for name, value in (("offspring_mean", law.mean()), ("offspring_var", law.variance())):
        given = fields[name]
        if given is None:
            fields[name] = value
        elif not is_traced((given, value)) and not np.allclose(given, value, 1e-5, 1e-7):
            raise InputError(f"{name} is {given} but offspring implies {value}: give only one.")


def _check_presence(risk: Risk) -> None:
    for name, options in CHOICES.items():
        if getattr(risk, name) not in options:
            raise InputError(f"{name} is {getattr(risk, name)!r}: use {' or '.join(options)}.")
    if risk.network is None:
        needed = [*domain.DIFFERENTIATED, "radius"]
    elif not isinstance(risk.network, Network):
        raise InputError("network must be a Network: load it with jaxperc.read_network.")
    elif has(risk, _TREE):
        raise InputError(f"A network is the tree itself: leave out {', '.join(_TREE)}.")
    else:
        needed = ["rate", *left_out(risk.network)]
    if missing := [name for name in needed if getattr(risk, name) is None]:
        raise InputError(f"A Risk needs {', '.join(missing)}.")


def _check_values(risk: Risk) -> None:
    try:
        np.broadcast_shapes(*_shapes(risk).values())
    except ValueError:
        shapes = ", ".join(f"{name} {shape}" for name, shape in _shapes(risk).items() if shape)
        raise InputError(f"These shapes do not broadcast: {shapes}.") from None
    values = {k: np.asarray(v) for k, v in _comparable(risk).items() if not is_traced(v)}
    problems: dict[str, str] = {}
    with np.errstate(invalid="ignore"):
        for name, holds, remedy in domain.conditions(values):
            if name not in problems and not holds.all():
                at = np.unravel_index(np.argmin(holds), holds.shape)
                where = f"[{', '.join(map(str, at))}]" if at else ""
                value = np.broadcast_to(values[name], holds.shape)[at]
                problems[name] = f"{name}{where} is {value:g}: {remedy}."
    if risk.source_depth is None and np.isinf(values.get("radius", 0.0)).any():
        problems["source_depth"] = "An infinite tree has no typical depth: give source_depth."
    if problems:
        raise InputError(list(problems.values()))
