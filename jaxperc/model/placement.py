"""Where batches run: on one device, or sharded by row over many, on one host or several."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxperc.messages import InputError, notice
from jaxperc.model.risk import Risk, assemble

_MANY_LOOPS: set[Callable[..., Any]] = set()
_INSTALL = {"gpu": "the cuda12 or cuda13 extra", "tpu": "the tpu extra"}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_devices(device: str | Sequence[Any] | None) -> list[Any]:
    """All devices of a kind (``cpu``, ``gpu``, ``tpu``), or one of them (``gpu:1``)."""
    if device is not None and not isinstance(device, str):
        return list(device)
    kind, _, number = (device or "auto").lower().replace("cuda", "gpu").partition(":")
    if kind not in ("auto", "cpu", *_INSTALL) or (number and not number.isdecimal()):
        raise InputError(f"There is no device {device!r}: use auto, cpu, gpu, tpu or, say, gpu:1.")
    try:
        found = jax.devices(None if kind == "auto" else kind)
    except RuntimeError:
        raise InputError(
            f"No {kind.upper()} is available to JAX here. Use the cpu device, or install "
            f"{_INSTALL.get(kind, 'JAX')} on a machine that has one."
        ) from None
    if number and int(number) >= len(found):
        raise InputError(f"There is no device {device}: this machine has {len(found)}, from 0.")
    return [found[int(number)]] if number else found


def has_float64(device: jax.Device) -> bool:
    """A TPU has no float64 or complex128 of its own."""
    return device.platform != "tpu"


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _cpu_instead() -> jax.Device:
    notice("A TPU has no float64, so the work that needs it runs on the CPU.")
    return jax.local_devices(backend="cpu")[0]


@contextlib.contextmanager
def float64(device: jax.Device | None = None) -> Iterator[None]:
    """Work in float64 in this thread: on ``device`` or the default one, or else on the CPU."""
    device = device or default_device()
    with (
        jax.enable_x64(True),
        jax.default_device(device if has_float64(device) else _cpu_instead()),
    ):
        yield


def many_loops(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a kernel of hundreds of small loops. XLA's older emitters compile it a third sooner."""
    _MANY_LOOPS.add(kernel)
    return kernel


@functools.cache
def compiled(function: Callable[..., Any], static: tuple[Any, ...], wide: bool = False) -> Any:
    """``function`` jitted with its leading arguments fixed.

    ``wide`` lets a CPU use 512-bit vectors, which JAX allows only outside any other trace.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if wide else {}
    if wide and jax.__version_info__ < (0, 11) and function in _MANY_LOOPS:
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(functools.partial(function, *static), compiler_options=options)


@functools.cache
def _sharded(function: Callable[..., Any], static: Any, mesh: Mesh, tree: Any, specs: Any) -> Any:
    def local(*leaves: Any) -> Any:
        return function(*static, *tree.unflatten(leaves))

    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("rows"), check_vma=False
    )
    return jax.jit(mapped)


def _gathered(result: jax.Array) -> np.ndarray:
    """Every host receives every result, so that all of them take the same next step.

    Results go one at a time: several gathers in one program can deadlock between CPU hosts.
    """
    if result.is_fully_addressable:
        return np.asarray(result)
    return multihost_utils.process_allgather(result, tiled=True)


class Placement:
    """Runs kernels whose arguments start with a `Risk`, and whose results all have a row axis."""

    def __init__(self, device: str | Sequence[Any] | None = None) -> None:
        self.devices = find_devices(device)
        self.threaded = len(self.devices) == 1 and self.devices[0].platform == "cpu"

    @functools.cached_property
    def wide(self) -> Placement:
        """Where float64 work goes."""
        return self if has_float64(self.devices[0]) else Placement([_cpu_instead()])

    def run(
        self, function: Callable[..., Any], static: tuple[Any, ...], rows: Risk, *rest: Any
    ) -> Any:
        """One batch, with its results on the host."""
        if len(self.devices) > 1:
            return self._shard(function, static, rows, rest)
        with jax.default_device(self.devices[0]):
            call = compiled(function, static, self.threaded)
            return jax.tree.map(np.asarray, call(rows, *rest))

    def _shard(self, function: Callable[..., Any], static: Any, rows: Risk, rest: Any) -> Any:
        count, mesh = rows.shape[0], Mesh(np.array(self.devices), ("rows",))
        padded = np.resize(np.arange(count), -(-count // mesh.size) * mesh.size)
        leaves, tree = jax.tree.flatten((rows, *rest))
        shared = {
            id(leaf) for leaf in jax.tree.leaves(assemble(exposure=None, network=rows.network))
        }
        specs, arrays = [], []
        for leaf in leaves:
            split = id(leaf) not in shared and np.shape(leaf)[:1] == (count,)
            host = np.asarray(leaf)[padded] if split else np.asarray(leaf)
            specs.append(PartitionSpec("rows") if split else PartitionSpec())
            arrays.append(
                jax.make_array_from_callback(
                    host.shape, NamedSharding(mesh, specs[-1]), host.__getitem__
                )
            )
        results = _sharded(function, static, mesh, tree, tuple(specs))(*arrays)
        return jax.tree.map(lambda x: _gathered(x)[:count], results)

    def each(
        self,
        function: Callable[..., Any],
        static: tuple[Any, ...],
        batches: Iterable[tuple[Any, ...]],
        finish: Callable[[Any], Any] = lambda result: result,
    ) -> Iterator[Any]:
        """Results in order, each passed through ``finish``. A CPU's cores take a batch each."""
        wide = jax.config.read("jax_enable_x64")

        def work(arguments: tuple[Any, ...]) -> Any:
            with jax.enable_x64(wide):
                return finish(self.run(function, static, *arguments))

        batches = iter(batches)
        # The first batch runs alone, so that the kernel is compiled once.
        yield from map(work, itertools.islice(batches, 1 if self.threaded else None))
        pending: collections.deque[Future[Any]] = collections.deque()
        with ThreadPoolExecutor(cores()) as pool:
            for arguments in batches:
                pending.append(pool.submit(work, arguments))
                if len(pending) > cores():
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
