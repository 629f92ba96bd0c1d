"""Run a kernel over batches of one shape: now, on every device, or inside a traced program.

The code that prices a book is written once, against `Runner`. `OnDevices` deals the batches out to
the hosts, their devices and a CPU's cores. `InProgram` makes the same batches one `lax.scan`, so
that the whole job can be jitted and differentiated.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxperc.messages import Progress, silent
from jaxperc.numerics.arrays import part
from jaxperc.runtime.devices import cores
from jaxperc.runtime.executables import executable
from jaxperc.runtime.placement import Placement, Static

T = TypeVar("T")


class Batches(NamedTuple):
    """The calls ``kernel(*static, gather(inputs[b]), shared)``, for each b along the first axis."""

    kernel: Callable[..., PyTree]
    static: Static
    shared: PyTree = None
    inputs: PyTree = np.zeros(1, int)
    gather: Callable[[PyTree], PyTree] = lambda index: None
    stage: str = ""
    """What a progress bar calls this work."""
    brief: bool = False
    """Whether the work is so short that optimising its code would cost more than it saves."""

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.inputs)[0])


class Runner(Protocol):
    def stack(self, batches: Batches) -> PyTree:
        """Every batch's result, along a new first axis."""

    def add(self, batches: Batches) -> PyTree:
        """The sum of the batches' results."""

    def keep(self, stacked: PyTree) -> Callable[[PyTree], PyTree]:
        """Batch number -> that batch's result, for `Batches.gather` to hand to later kernels."""


def once(
    runner: Runner, kernel: Callable[..., T], static: Static, inputs: PyTree, brief: bool = False
) -> T:
    """``kernel(*static, inputs)``, for work that is not split."""
    return part(runner.stack(Batches(_unsplit, (kernel, *static), inputs, brief=brief)), 0)


def _unsplit(kernel: Callable[..., T], *arguments: PyTree) -> T:
    *static, _, inputs = arguments
    return kernel(*static, inputs)


class InProgram:
    """Batches as loops of the program being traced. A gradient computes each batch again."""

    def _step(self, batches: Batches) -> Callable[[PyTree], PyTree]:
        def step(index: PyTree) -> PyTree:
            return batches.kernel(*batches.static, batches.gather(index), shared)

        shared = jax.tree.map(jnp.asarray, batches.shared)
        return jax.checkpoint(step)

    def stack(self, batches: Batches) -> PyTree:
        return jax.lax.map(self._step(batches), batches.inputs)

    def add(self, batches: Batches) -> PyTree:
        step = self._step(batches)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, part(batches.inputs, 0)))

        def accumulate(total: PyTree, index: PyTree) -> tuple[PyTree, None]:
            return _sum(total, step(index)), None

        return jax.lax.scan(accumulate, zero, batches.inputs)[0]

    def keep(self, stacked: PyTree) -> Callable[[PyTree], PyTree]:
        return functools.partial(part, stacked)


def _sum(first: T, second: T) -> T:
    return jax.tree.map(lambda x, y: x + y, first, second)


class _Resident:
    """Arrays that go to each device once, however many batches read them."""

    def __init__(self, tree: PyTree) -> None:
        self.on = functools.cache(lambda device: jax.device_put(tree, device))


class OnDevices:
    """Batches run now. Results come back as NumPy arrays, the same on every host."""

    def __init__(self, place: Placement, progress: Progress = silent) -> None:
        self.place, self.progress = place.for_float64, progress

    def _workers(self) -> list[jax.Device]:
        """A device for each thread of this host. One CPU device serves a thread a core."""
        local = [x for x in self.place.devices if x.process_index == jax.process_index()]
        return local * cores() if len(local) == 1 and local[0].platform == "cpu" else local

    def _hosts(self) -> list[int]:
        return sorted({device.process_index for device in self.place.devices})

    def _run(self, batches: Batches, summed: bool) -> list[PyTree]:
        """This host's results in order, or the sum of each of its threads'."""
        hosts, workers = self._hosts(), self._workers()
        share = -(-batches.size // len(hosts))
        first = share * hosts.index(jax.process_index()) if workers else 0
        numbers = range(first, first + share)
        workers = (workers or jax.local_devices())[:share]
        shared = _Resident(batches.shared)
        finished: list[int] = []
        lock = threading.Lock()
        ended = threading.Event()

        def call(number: int, device: jax.Device) -> PyTree:
            # A host that has run out of batches repeats the last, so that all have as many.
            batch = batches.gather(part(batches.inputs, min(number, batches.size - 1)))
            batch = jax.tree.map(lambda x: x.on(device) if isinstance(x, _Resident) else x, batch)
            arguments = batch, shared.on(device)
            kernel = executable(batches.kernel, batches.static, arguments, device, batches.brief)
            result = kernel(*arguments)
            jax.block_until_ready(result)
            with lock:
                finished.append(number)
                if batches.stage:
                    self.progress(batches.stage, len(finished), share)
            return result

        def work(worker: int) -> list[PyTree]:
            device, results = workers[worker], []
            with jax.enable_x64(True), jax.default_device(device):
                for number in numbers[worker :: len(workers)]:
                    if ended.is_set():
                        break
                    result = call(number, device)
                    if not summed:
                        results.append(jax.device_get(result))
                    elif number >= batches.size:
                        results = results or [jax.tree.map(np.zeros_like, result)]
                    elif results:
                        arguments = results[0], result
                        results = [executable(_sum, (), arguments, device)(*arguments)]
                    else:
                        results = [result]
            return jax.device_get(results)

        with ThreadPoolExecutor(len(workers)) as pool:
            try:
                by_worker = list(pool.map(work, range(len(workers))))
            finally:  # after an interrupt or a fault, the other threads leave their batches
                ended.set()
        if summed:
            return [total for (total,) in by_worker]
        return [by_worker[place % len(workers)][place // len(workers)] for place in range(share)]

    def _from_every_host(self, results: Sequence[PyTree]) -> PyTree:
        """One array at a time: several gathers in one program can deadlock between CPU hosts."""
        hosts = self._hosts()

        def joined(*leaves: np.ndarray) -> np.ndarray:
            if jax.process_count() == 1:
                return np.stack(leaves)
            with jax.enable_x64(True):
                return np.concatenate(multihost_utils.process_allgather(np.stack(leaves))[hosts])

        return jax.tree.map(joined, *results)

    def stack(self, batches: Batches) -> PyTree:
        return part(self._from_every_host(self._run(batches, False)), slice(batches.size))

    def add(self, batches: Batches) -> PyTree:
        local = functools.reduce(_sum, self._run(batches, True))
        return jax.tree.map(lambda x: x.sum(0), self._from_every_host([local]))

    def keep(self, stacked: PyTree) -> Callable[[PyTree], PyTree]:
        return functools.cache(lambda number: _Resident(part(stacked, number)))
