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

from jaxperc.numerics.types import Host
from jaxperc.runtime.devices import Devices, cores, cpu_instead, find_devices, has_float64

T = TypeVar("T")
Static = tuple[Hashable, ...]


@functools.cache
def compiled(function: Callable[..., T], static: Static, wide: bool = False) -> Callable[..., T]:
    """``function`` jitted with its leading arguments fixed.

    ``wide`` lets a CPU use 512-bit vectors, which JAX allows only outside any other trace.
    """
    options = {"xla_cpu_prefer_vector_width": 512} if wide else {}
    return jax.jit(functools.partial(function, *static), compiler_options=options)


def _partition(by_row: bool) -> PartitionSpec:
    """An array's layout: its first axis split between the devices, or a whole copy on each."""
    return PartitionSpec("rows") if by_row else PartitionSpec()


@functools.cache
def _sharded(
    function: Callable[..., T], static: Static, mesh: Mesh, tree: PyTreeDef, split: tuple[bool, ...]
) -> Callable[..., T]:
    """``function`` jitted over a mesh. It takes the leaves of ``tree``, some ``split`` by row."""

    mapped = jax.shard_map(
        lambda *leaves: function(*static, *tree.unflatten(leaves)),
        mesh=mesh,
        in_specs=tuple(map(_partition, split)),
        out_specs=_partition(by_row=True),
        check_vma=False,
    )
    return jax.jit(mapped)


def _is_replicated(node: PyTree) -> bool:
    return hasattr(node, "replicated")


def _has_rows(arguments: PyTree, count: int) -> tuple[bool, ...]:
    """For each leaf of the arguments, whether its first axis is that of the ``count`` rows."""
    return tuple(
        not _is_replicated(node) and np.shape(leaf)[:1] == (count,)
        for node in jax.tree.leaves(arguments, is_leaf=_is_replicated)
        for leaf in jax.tree.leaves(node)
    )


def _gathered(result: jax.Array) -> Host:
    """A whole result, on every host, so that all of them take the same next step.

    Results go one at a time: several gathers in one program can deadlock between CPU hosts.
    """
    if result.is_fully_addressable:
        return np.asarray(result)
    return multihost_utils.process_allgather(result, tiled=True)


def in_threads(work: Callable[[PyTree], T], items: Iterable[PyTree]) -> Iterator[T]:
    """Yield ``work(item)`` in order, from a thread on each core. Few items are read ahead."""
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

    Attributes:
        devices: The devices, which may belong to several hosts.
        threaded: Whether they are a single CPU device, whose cores are used through threads.
    """

    def __init__(self, device: Devices = None) -> None:
        self.devices = find_devices(device)
        self.threaded = len(self.devices) == 1 and self.devices[0].platform == "cpu"

    @functools.cached_property
    def for_float64(self) -> "Placement":
        """The placement for float64 work: this one, or the CPU if its devices have no float64."""
        return self if has_float64(self.devices[0]) else Placement([cpu_instead()])

    def run(self, function: Callable[..., T], static: Static, *arguments: PyTree) -> T:
        """``function(*static, *arguments)`` for one batch, with its results on the host."""
        if len(self.devices) == 1:
            with jax.default_device(self.devices[0]):
                call = compiled(function, static, wide=self.threaded)
                return jax.tree.map(np.asarray, call(*arguments))
        count = (arguments[0][0] if type(arguments[0]) is tuple else arguments[0]).shape[0]
        mesh = Mesh(np.array(self.devices), ("rows",))
        rows_per_device = -(-count // mesh.size)  # rounded up
        padded = np.resize(np.arange(count), rows_per_device * mesh.size)  # rows repeat as padding
        leaves, tree = jax.tree.flatten(arguments)
        split = _has_rows(arguments, count)
        arrays = []
        for leaf, by_row in zip(leaves, split, strict=True):
            host = np.asarray(leaf)[padded] if by_row else np.asarray(leaf)
            sharding = NamedSharding(mesh, _partition(by_row))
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
        """Yield ``finish`` of each batch's result, in order. A CPU's cores take a batch each."""
        x64 = jax.config.read("jax_enable_x64")  # a new thread would not inherit this thread's

        def work(arguments: tuple[PyTree, ...]) -> T:
            with jax.enable_x64(x64):
                return finish(self.run(function, static, *arguments))

        if not self.threaded:
            yield from map(work, batches)
            return
        batches = iter(batches)
        # The first batch runs alone, so that the kernel is compiled once.
        yield from map(work, itertools.islice(batches, 1))
        yield from in_threads(work, batches)
