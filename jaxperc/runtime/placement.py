"""Where batches run: on one device, or sharded by row over many, on one host or several.

A kernel here treats each row, usually a policy, apart from the others. With several devices, the
rows are padded with repeats to a multiple of the devices' count, each device takes an equal slice
through `jax.shard_map`, and the padding is cut from the results. With one CPU device, threads run a
batch on each core instead. Either way the results come back as NumPy arrays, on every host.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxperc.numerics.types import Floats, Host
from jaxperc.runtime.devices import Devices, cores, cpu_instead, find_devices, has_float64

T = TypeVar("T")
Static = tuple[Hashable, ...]
_MANY_LOOPS: set[Callable[..., PyTree]] = set()


def many_loops(kernel: Callable[..., T]) -> Callable[..., T]:
    """Mark a kernel of hundreds of small loops. XLA's older emitters compile it a third sooner."""
    _MANY_LOOPS.add(kernel)
    return kernel


@functools.cache
def compiled(function: Callable[..., T], static: Static, wide: bool = False) -> Callable[..., T]:
    """``function`` jitted with its leading arguments fixed.

    ``wide`` lets a CPU use 512-bit vectors, which JAX allows only outside any other trace.
    """
    options = {"xla_cpu_prefer_vector_width": 512} if wide else {}
    if wide and jax.__version_info__ < (0, 11) and function in _MANY_LOOPS:
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(functools.partial(function, *static), compiler_options=options)


@functools.cache
def _sharded(
    function: Callable[..., T], static: Static, mesh: Mesh, tree: PyTreeDef, split: tuple[bool, ...]
) -> Callable[..., T]:
    def local(*leaves: Floats) -> T:
        return function(*static, *tree.unflatten(leaves))

    specs = tuple(PartitionSpec(*["rows"] * by_row) for by_row in split)
    rows = PartitionSpec("rows")
    return jax.jit(jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False))


def _rows(argument: PyTree) -> int:
    return (argument[0] if type(argument) is tuple else argument).shape[0]


def _gathered(result: jax.Array) -> Host:
    """Every host receives every result, so that all of them take the same next step.

    Results go one at a time: several gathers in one program can deadlock between CPU hosts.
    """
    if result.is_fully_addressable:
        return np.asarray(result)
    return multihost_utils.process_allgather(result, tiled=True)


def in_threads(work: Callable[[PyTree], T], items: Iterable[PyTree]) -> Iterator[T]:
    """Results in order, with a core for each item and few results waiting."""
    pending: collections.deque[Future[T]] = collections.deque()
    with ThreadPoolExecutor(cores()) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > cores():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class Placement:
    """Runs kernels on some devices, with the rows split between them.

    The first argument, or its first element if it is a tuple, has a ``shape`` that starts with the
    count of rows. So does every result.

    A part of an argument with the attribute ``replicated`` has no rows, whatever its shape.
    """

    def __init__(self, device: Devices = None) -> None:
        self.devices = find_devices(device)
        self.threaded = len(self.devices) == 1 and self.devices[0].platform == "cpu"

    @functools.cached_property
    def for_float64(self) -> "Placement":
        """The placement for float64 work: this one, or the CPU if its devices have no float64."""
        return self if has_float64(self.devices[0]) else Placement([cpu_instead()])

    def run(self, function: Callable[..., T], static: Static, *arguments: PyTree) -> T:
        """One batch, with its results on the host."""
        if len(self.devices) == 1:
            with jax.default_device(self.devices[0]):
                call = compiled(function, static, self.threaded)
                return jax.tree.map(np.asarray, call(*arguments))
        count, mesh = _rows(arguments[0]), Mesh(np.array(self.devices), ("rows",))
        padded = np.resize(np.arange(count), -(-count // mesh.size) * mesh.size)
        leaves, tree = jax.tree.flatten(arguments)
        split = tuple(
            not hasattr(node, "replicated") and np.shape(leaf)[:1] == (count,)
            for node in jax.tree.leaves(arguments, lambda node: hasattr(node, "replicated"))
            for leaf in jax.tree.leaves(node)
        )
        arrays = []
        for leaf, by_row in zip(leaves, split, strict=True):
            host = np.asarray(leaf)[padded] if by_row else np.asarray(leaf)
            sharding = NamedSharding(mesh, PartitionSpec(*["rows"] * by_row))
            arrays.append(jax.make_array_from_callback(host.shape, sharding, host.__getitem__))
        results = _sharded(function, static, mesh, tree, split)(*arrays)
        return jax.tree.map(lambda x: _gathered(x)[:count], results)

    def run_all(
        self,
        function: Callable[..., T],
        static: Static,
        batches: Iterable[tuple[PyTree, ...]],
        finish: Callable[[T], T] = lambda result: result,
    ) -> Iterator[T]:
        """Results in order, each passed through ``finish``. A CPU's cores take a batch each."""
        wide = jax.config.read("jax_enable_x64")

        def work(arguments: tuple[PyTree, ...]) -> T:
            with jax.enable_x64(wide):
                return finish(self.run(function, static, *arguments))

        batches = iter(batches)
        # The first batch runs alone, so that the kernel is compiled once.
        yield from map(work, itertools.islice(batches, 1 if self.threaded else None))
        yield from in_threads(work, batches)
