"""`Risk`: one policy, or an array of them, as an immutable pytree.

A firm's devices form a tree. Attacks arrive as a Poisson process, and each starts at one device,
the source. It crosses each link away from the root with probability p, and each link toward the
root with probability q, all independently. The devices that it reaches are its cluster, and its
ground-up loss is the sum of their independent costs.

The numeric fields are the pytree's leaves, so a `Risk` passes through ``jit``, ``grad`` and
``vmap``. Its *structure* is static: the names of options, whether a cost may be fixed, and a
radius, a source depth or an offspring distribution that all its policies share. A kernel's loops
then have known lengths, and an optimiser cannot move what has no derivative.

The constructor checks concrete values. `assemble` skips the check and keeps no structure apart,
because kernels build a `Risk` to hold tracers and derivatives, which have no domain.

The checks run on the host and pass over a traced value, which has no number yet. `validity` applies
the same domains to it when the program runs.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxperc.messages import InputError, html_table, listing
from jaxperc.model import domain
from jaxperc.model.cost import FAMILIES
from jaxperc.model.discrete import Discrete, DiscreteLike, as_discrete, is_discrete
from jaxperc.model.network import Given, Network, filled, left_out, valid
from jaxperc.numerics.arrays import as_field, is_traced, spoil
from jaxperc.numerics.types import Floats, Real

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


_LONGEST_IN_FULL = 6  # values


def in_brief(value: Real | Discrete | Network | str) -> str:
    """A field in a few characters.

    >>> in_brief(np.array([0.1, 0.25])), in_brief(np.arange(100.0))
    ('[0.1, 0.25]', '0 to 99 in shape (100,)')
    """
    if is_traced(value):
        return "traced"
    if isinstance(value, Discrete):
        if np.ndim(value.values) > 1:
            return f"distributions of shape {np.shape(value.values)[:-1]}"
        pairs = zip(value.values, value.weights, strict=True)
        return repr(" ".join(f"{point:g}:{weight:g}" for point, weight in pairs))
    if not isinstance(value, float | np.ndarray | jax.Array):
        return repr(value)
    array = np.asarray(value)
    if array.size == 0:
        return "[]"
    if array.ndim == 0:
        return f"{array:.6g}"
    if array.size == len(array) and array.size <= _LONGEST_IN_FULL:
        return f"[{', '.join(f'{item:.6g}' for item in array.ravel())}]"
    return f"{array.min():.6g} to {array.max():.6g} in shape {array.shape}"


T = TypeVar("T")
Field = Given | DiscreteLike | Network | str


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Risk:
    """A firm's attack rate, network, device cost and policy terms.

    The network is either a random tree, given by its offspring distribution and its radius, or the
    firm's own `Network`. Numeric fields may be arrays that broadcast together, with an element for
    each policy. A distribution is text such as ``"2:0.3 3:0.7"``, a mapping from values to
    probabilities, or a list of those with one for each policy.

    A claim is min(max(loss - deductible - attachment, 0), limit). The aggregate terms then apply
    to the sum of the period's claims, and the share applies last.

    ``rate``, ``p``, ``q``, ``cost_mean`` and ``cost_sd`` may be left out, for a posterior to
    supply. A `Risk` has a ``len`` and is indexed as an array of its ``shape`` is.

    Args:
        rate: The mean number of attacks a year.
        p: The probability that an attack crosses a link from parent to child.
        q: The probability that it crosses a link from child to parent.
        offspring_mean: The mean number of children of a device above the last level, 1 or more.
        offspring_var: The variance of that number.
        offspring: The distribution of that number, in place of its mean and variance.
        radius: The number of links from the root to the last level. It may be infinite.
        source_depth: The level at which attacks start, or its distribution. The root is level 0.
            By default, levels are weighted by their expected numbers of devices. An infinite
            tree has no default.
        network: The firm's own network, in place of the five arguments above. ``p``, ``q``,
            ``cost_mean`` and ``cost_sd`` then fill whatever it leaves out.
        cost_mean: The mean cost of a device that an attack reaches.
        cost_sd: The standard deviation of that cost. At 0 the cost is fixed.
        cost_family: ``"lognormal"`` or ``"gamma"``.
        exposure: The years of cover.
        deductible: What the insured retains of each attack's loss.
        deductible_type: ``"ordinary"`` or ``"franchise"``. A loss above a franchise deductible
            is paid as if there were no deductible.
        attachment: Where the layer starts, above the deductible.
        limit: The largest claim for one attack.
        aggregate_deductible: What the insured retains of the sum of the period's claims.
        aggregate_limit: The most that is paid for the period, before the share.
        share: The insurer's part of what is paid, from 0 to 1.
        frailty: The variance of a gamma factor of mean 1 on the rate. Above 0, it makes the
            number of attacks negative binomial.

    Raises:
        InputError: If the tree is incomplete, fields contradict each other, shapes do not
            broadcast, or a concrete value is outside its domain. A traced value cannot be
            checked, so outside its domain it makes results NaN.

    >>> risk = Risk(rate=0.5, p=[0.1, 0.2], q=0.3, offspring="2:0.5 4:0.5", radius=4,
    ...             cost_mean=1e3, cost_sd=5e2)
    >>> risk.shape, risk.offspring_mean, risk.offspring_var
    ((2,), 3.0, 1.0)
    >>> risk.replace(limit=5e3).limit
    5000.0
    >>> len(risk), round(float(risk[1].p), 6)
    (2, 0.2)
    """

    # With a network the random tree's fields are None, and so is any value that is left out.
    rate: Floats
    p: Floats
    q: Floats
    offspring_mean: Floats
    offspring_var: Floats
    offspring: Discrete | None
    radius: Floats
    source_depth: Floats | Discrete | None
    network: Network | None
    cost_mean: Floats
    cost_sd: Floats
    cost_family: str
    exposure: Floats
    deductible: Floats | None
    deductible_type: str
    attachment: Floats | None
    limit: Floats | None
    aggregate_deductible: Floats | None
    aggregate_limit: Floats | None
    share: Floats | None
    frailty: Floats | None

    def __init__(
        self,
        *,
        rate: Given = None,
        p: Given = None,
        q: Given = None,
        offspring_mean: Given = None,
        offspring_var: Given = None,
        offspring: DiscreteLike | None = None,
        radius: Given | str = None,
        source_depth: Given | DiscreteLike = None,
        network: Network | None = None,
        cost_mean: Given = None,
        cost_sd: Given = None,
        cost_family: str = "lognormal",
        exposure: Given = 1.0,
        deductible: Given = None,
        deductible_type: str = "ordinary",
        attachment: Given = None,
        limit: Given = None,
        aggregate_deductible: Given = None,
        aggregate_limit: Given = None,
        share: Given = None,
        frailty: Given = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name in _DEFAULTS}
        fields = vars(self)  # a frozen class can be filled only through its dictionary
        fields.update(arguments)
        if offspring is not None:
            fields["offspring"] = children = as_discrete(offspring, "offspring")
            implied = {"offspring_mean": children.mean(), "offspring_var": children.variance()}
            for name, moment in implied.items():
                fields[name] = offspring_moment(name, fields[name], moment)
        for name, options in CHOICES.items():
            check_choice(name, fields[name], options)
        check_presence([name for name in LEAVES if fields[name] is not None], network)
        for name in NUMERIC:
            if name == "source_depth" and is_discrete(fields[name]):
                fields[name] = as_discrete(fields[name], name)
            elif fields[name] is not None:
                fields[name] = as_field(fields[name], name)
        check_shapes(_shapes(self))
        check_domains(_numeric_values(self))
        # Host arrays move to the device once, not at every call.
        with jax.ensure_compile_time_eval():
            for name in NUMERIC:
                if isinstance(fields[name], np.ndarray):
                    fields[name] = jnp.asarray(fields[name])
        fields["_structure"] = tuple(name for name in _SHAPING if _is_shared(fields[name]))
        sd = fields["cost_sd"]
        fields[_VARIES] = sd is not None and not is_traced(sd) and bool(np.all(np.asarray(sd) > 0))
        fields["_checked"] = not is_traced(self)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the fields broadcast to."""
        return np.broadcast_shapes(*_shapes(self).values())

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("A Risk of one policy has no length.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Risk:
        shape = self.shape
        keys = index if isinstance(index, tuple) else (index,)
        keys = tuple(np.asarray(key) if isinstance(key, list) else key for key in keys)
        # JAX would clip an index that is out of range, where NumPy refuses it.
        whole = np.broadcast_to(False, shape)
        selected = jnp.asarray(whole)[keys] if is_traced(keys) else whole[keys]
        has_ellipsis = any(key is ... for key in keys)

        def select(value: Floats, trailing: int) -> Floats:
            tail = np.shape(value)[np.ndim(value) - trailing :]
            if np.ndim(value) == trailing and (shape or not selected.shape):
                return value
            kept = (slice(None),) * trailing * has_ellipsis
            return jnp.broadcast_to(value, shape + tail)[(*keys, *kept)]

        return alike(self, map_fields(select, self))

    def __iter__(self) -> Iterator[Risk]:
        return map(self.__getitem__, range(len(self)))

    def replace(self, **changes: Any) -> Risk:
        """Return a copy with some fields changed, checked as a new `Risk` is.

        A new ``offspring`` replaces the old mean and variance. A new mean or variance drops the
        old ``offspring``.
        """
        if changes.get("offspring") is not None:
            changes = {"offspring_mean": None, "offspring_var": None, **changes}
        elif changes.keys() & {"offspring_mean", "offspring_var"}:
            changes = {"offspring": None, **changes}
        changed = dataclasses.replace(self, **changes)
        if is_traced(self.cost_sd) and is_traced(changed.cost_sd):  # as a loop's carry must
            vars(changed)[_VARIES] = cost_varies(self)
        return changed

    def shown(self) -> dict[str, str]:
        """Return a short text for each field that is set, for display."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if self.deductible_type == "ordinary":
            del given["deductible_type"]
        return {name: in_brief(value) for name, value in given.items() if value is not None}

    def __repr__(self) -> str:
        return f"Risk({', '.join(f'{name}={text}' for name, text in self.shown().items())})"

    def _repr_html_(self) -> str:
        return html_table("Risk", self.shown().items())


CHOICES = {"cost_family": tuple(FAMILIES), "deductible_type": domain.DEDUCTIBLE_TYPES}
"""The fields that name an option, with their options. They are static under ``jit``."""
LEAVES = tuple(field.name for field in dataclasses.fields(Risk) if field.name not in CHOICES)
"""All the other fields, which JAX traces unless they are part of the structure."""
NUMERIC = tuple(name for name in LEAVES if name in domain.RANGES)
"""The leaves that have a range of values: all but ``offspring`` and ``network``."""
_SHAPING = ("radius", "source_depth", "offspring")
_VARIES = "_cost_varies"
_DEFAULTS = dict.fromkeys(LEAVES) | (Risk.__init__.__kwdefaults__ or {})


def assemble(base: Risk | None = None, /, **fields: Field) -> Risk:
    """Build or alter a `Risk` with no check: for gradients, and for rows checked elsewhere."""
    risk = object.__new__(Risk)
    unchanged = _DEFAULTS if base is None else vars(base)
    vars(risk).update({name: fields.get(name, unchanged[name]) for name in _DEFAULTS})
    vars(risk)[_VARIES] = unchanged.get(_VARIES, False) and "cost_sd" not in fields
    return risk


def alike(model: Risk, risk: Risk) -> Risk:
    """The ``risk`` with the structure of a ``model``, so that they are pytrees of one form."""
    names = vars(model).get("_structure", ())
    copy = assemble(risk, **{name: getattr(model, name) for name in names})
    vars(copy).update({"_structure": names, _VARIES: cost_varies(model)})
    return copy


def _is_shared(value: Field) -> bool:
    """Whether a field is one plain number or distribution, and not an array of JAX's."""
    if isinstance(value, Discrete):
        return all(isinstance(array, np.ndarray) and array.ndim == 1 for array in value)
    return isinstance(value, float)


_Static = tuple[tuple[str, Hashable], ...]


def _flatten(risk: Risk) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Field]], _Static]:
    fields = vars(risk)
    static = {name: fields[name] for name in (*CHOICES, _VARIES, *fields.get("_structure", ()))}
    for name, value in static.items():
        if isinstance(value, Discrete):  # arrays cannot be hashed
            static[name] = tuple(tuple(array.tolist()) for array in value)
    leaves = [(jax.tree_util.GetAttrKey(x), fields[x]) for x in LEAVES if x not in static]
    return leaves, tuple(static.items())


def _unflatten(static: _Static, leaves: Iterable[Field]) -> Risk:
    known: dict[str, PyTree] = {
        name: Discrete(*np.array(value)) if isinstance(value, tuple) else value
        for name, value in static
    }
    traced = [name for name in LEAVES if name not in known]
    risk = assemble(**known, **dict(zip(traced, leaves, strict=True)))
    vars(risk)["_structure"] = tuple(name for name in _SHAPING if name in known)
    vars(risk)[_VARIES] = known[_VARIES]
    return risk


jax.tree_util.register_pytree_with_keys(Risk, _flatten, _unflatten)


def cost_varies(risk: Risk) -> bool:
    """Whether no cost was fixed when the risk was built. Its kernels then need no lattice."""
    return vars(risk)[_VARIES]


def is_checked(risk: Risk) -> bool:
    """Whether every value is known to be in its domain."""
    return vars(risk).get("_checked", False)


def left_to_supply(risk: Risk) -> list[str]:
    """The values that a risk leaves out, apart from those that its network has."""
    used = domain.FITTED if risk.network is None else ("rate", *left_out(risk.network))
    return [name for name in used if getattr(risk, name) is None]


def require(risk: Risk, names: Collection[str] = domain.FITTED) -> None:
    """Refuse a risk that leaves out any of these values."""
    if missing := [name for name in left_to_supply(risk) if name in names]:
        raise InputError(
            f"This needs the risk's {listing(missing)}. Give risk.replace({missing[0]}=...), or a "
            "posterior to a function that takes one."
        )


def with_filled_network(risk: Risk) -> Risk:
    """One policy, with its own values in the blanks of its network, if it has one."""
    network = None if risk.network is None else filled(risk.network, vars(risk))
    return assemble(risk, network=network)


def remembered(function: Callable[[Risk], T]) -> Callable[[Risk], T]:
    """Cache a function's result on the risk, as ``cached_property`` does for a method."""

    @functools.wraps(function)
    def lookup(risk: Risk) -> T:
        cache = vars(risk).setdefault("_cache", {})
        if function.__name__ not in cache:
            cache[function.__name__] = function(risk)
        return cache[function.__name__]

    return lookup


def field(risk: Risk, name: str) -> Real:
    """An optional field, or the value that its absence means."""
    value = getattr(risk, name)
    return domain.NEUTRAL[name] if value is None else value


def has(risk: Risk, names: tuple[str, ...]) -> bool:
    """Whether any of these optional fields is set."""
    return any(getattr(risk, name) is not None for name in names)


def map_fields(function: Callable[[Floats, int], Floats], risk: Risk) -> Risk:
    """Apply ``function(array, trailing)`` to each field but the network.

    ``trailing`` counts the last axes that do not index policies: 1 for the values and weights of
    a distribution, and otherwise 0.
    """
    changed: dict[str, Field] = {}
    for name in _shapes(risk):
        value = getattr(risk, name)
        if isinstance(value, Discrete):
            changed[name] = Discrete(function(value.values, 1), function(value.weights, 1))
        else:
            changed[name] = function(value, 0)
    return assemble(risk, **changed)


def align(risk: Risk, rank: int | None = None) -> Risk:
    """Give every array the same rank, so that nothing later relies on rank promotion."""
    full_rank = len(risk.shape) if rank is None else rank
    return map_fields(lambda value, trailing: _with_rank(value, full_rank + trailing), risk)


def align_with(risk: Risk, value: Floats) -> tuple[Risk, Floats]:
    """A risk and one more value, with all their arrays given the same rank."""
    rank = max(len(risk.shape), np.ndim(value))
    return align(risk, rank), _with_rank(value, rank)


def spread(risk: Risk, shape: tuple[int, ...], into: tuple[int, ...], xp: ModuleType = jnp) -> Risk:
    """Broadcast every field to ``shape`` and reshape it ``into`` another."""

    def fill(value: Floats, trailing: int) -> Floats:
        tail = np.shape(value)[-1:] if trailing else ()
        return xp.broadcast_to(xp.asarray(value), shape + tail).reshape(into + tail)

    return map_fields(fill, risk)


def core_ranks(risk: Risk) -> Risk:
    """For each leaf, how many of its last axes do not index policies."""
    ranks = map_fields(lambda value, trailing: np.array(trailing), risk)
    return assemble(ranks, network=jax.tree.map(lambda leaf: 1, risk.network))


def validity(risk: Risk) -> Floats:
    """1 where every field is in its domain, else NaN. As a factor it makes gradients NaN too."""
    masks = [holds for _, holds, _ in domain.conditions(_numeric_values(risk), jnp)]
    if risk.source_depth is None and risk.radius is not None:
        masks.append(risk.radius < domain.INF)  # an infinite tree has no default source
    if risk.network is not None:
        masks.append(valid(risk.network))
    return spoil(functools.reduce(jnp.logical_and, masks))


def _with_rank(value: Floats, rank: int) -> Floats:
    """Put axes of length 1 before an array's own, up to this rank. A scalar stays a scalar."""
    missing = rank - np.ndim(value)
    return value if np.ndim(value) == 0 or not missing else value[(None,) * missing]


def _shapes(risk: Risk) -> dict[str, tuple[int, ...]]:
    """The shape of the policies in each field that is set, apart from the network."""
    given = {name: getattr(risk, name) for name in LEAVES if name != "network"}
    return {
        name: np.shape(value.values)[:-1] if isinstance(value, Discrete) else np.shape(value)
        for name, value in given.items()
        if value is not None
    }


def _numeric_values(risk: Risk) -> dict[str, Floats]:
    """The numeric fields that are set. A distribution of depths counts as its deepest."""
    values = {name: getattr(risk, name) for name in NUMERIC if getattr(risk, name) is not None}
    if isinstance(risk.source_depth, Discrete):
        values["source_depth"] = risk.source_depth.values.max(-1)
    return values
