"""The checks that a new `Risk` must pass. Each raises an `InputError` that names the remedy.

They run on the host, in the order of this file, and take plain values so that they need no `Risk`.
A traced value has no number yet and is passed over. `jaxperc.model.risk.validity` applies the same
domains to it when the program runs.
"""

from collections.abc import Collection, Mapping

import numpy as np

from jaxperc.messages import InputError
from jaxperc.model import domain
from jaxperc.model.network import Network
from jaxperc.numerics.arrays import is_traced
from jaxperc.numerics.types import Floats

_RANDOM_TREE = ("offspring_mean", "offspring_var", "offspring", "radius", "source_depth")
# A moment that was typed in decimals, or held in float32, is this close to the exact one.
_RELATIVE_SLACK = 1e-5
_ABSOLUTE_SLACK = 1e-7


def agrees(given: Floats, implied: Floats) -> bool:
    return np.allclose(given, implied, _RELATIVE_SLACK, _ABSOLUTE_SLACK)


def offspring_moment(name: str, given: Floats | None, implied: Floats) -> Floats:
    """The moment that ``offspring`` implies, or the ``given`` one if there is one and it agrees."""
    if given is None:
        return implied
    if is_traced((given, implied)) or agrees(given, implied):
        return given
    raise InputError(f"{name} is {given} but offspring implies {implied}: give only one.")


def check_choice(name: str, value: str, options: tuple[str, ...]) -> None:
    """A field that names an option must name one that exists."""
    if value not in options:
        raise InputError(f"{name} is {value!r}: use {' or '.join(options)}.")


def check_presence(present: Collection[str], network: Network | None) -> None:
    """The ``present`` fields must describe either a whole random tree or a network."""
    if network is None:
        missing = [x for x in ("offspring_mean", "offspring_var", "radius") if x not in present]
        if missing:
            raise InputError(f"A Risk needs {', '.join(missing)}.")
    elif not isinstance(network, Network):
        raise InputError("network must be a Network: load it with jaxperc.read_network.")
    elif any(name in present for name in _RANDOM_TREE):
        raise InputError(f"A network is the tree itself: leave out {', '.join(_RANDOM_TREE)}.")


def check_shapes(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """The fields' shapes must broadcast together."""
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"These shapes do not broadcast: {listed}.") from None


def check_domains(
    fields: Mapping[str, Floats], ranges: Mapping[str, domain.Range] = domain.RANGES
) -> None:
    """Each concrete value must be in its domain. The error shows each field's first bad element."""
    values = {name: np.asarray(value) for name, value in fields.items() if not is_traced(value)}
    problems: dict[str, str] = {}
    with np.errstate(invalid="ignore"):
        for name, holds, remedy in domain.conditions(values, np, ranges):
            if name in problems or holds.all():
                continue
            index = np.unravel_index(np.argmin(holds), holds.shape)
            subscript = f"[{', '.join(map(str, index))}]" if index else ""
            value = np.broadcast_to(values[name], holds.shape)[index]
            problems[name] = f"{name}{subscript} is {value:g}: {remedy}."
    if "source_depth" not in fields and np.isinf(values.get("radius", 0.0)).any():
        problems["source_depth"] = "An infinite tree has no typical depth: give source_depth."
    if problems:
        raise InputError(list(problems.values()))
