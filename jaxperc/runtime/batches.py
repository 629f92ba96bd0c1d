"""Run a kernel over batches of one shape: now, on every device, or inside a traced program.

The code that prices a book is written once, against `Runner`. `OnDevices` deals the batches out to
the hosts, their devices and a CPU's cores. `InProgram` makes the same batches one `lax.scan`, so
that the whole job can be jitted and differentiated.

All batches have one shape so that the kernel is compiled once. `OnDevices` gives each host an equal
range of the batches, and each of a host's threads every nth of those. The order of every sum is
therefore fixed, whichever thread finishes first.
"""

import functools
import itertools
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
    """The calls ``kernel(*static, gather(inputs[b]), shared)``, for each b along the first axis.

    Attributes:
        kernel: The pure function to compile.
        static: Its leading arguments, which are fixed at compilation.
        shared: The arrays that every batch reads.
        inputs: Arrays whose first axis counts the batches. By default there is one batch.
        gather: Makes one batch's arrays from its slice of ``inputs``.
        stage: What a progress bar calls this work. With no name, no progress is reported.
        brief: Whether the work is so short that optimising its code would cost more than it saves.
    """

    kernel: Callable[..., PyTree]
    static: Static
    shared: PyTree = None
    inputs: PyTree = np.zeros(1, int)
    gather: Callable[[PyTree], PyTree] = lambda index: None
    stage: str = ""
    brief: bool = False

    @property
    def size(self) -> int:
        """The number of batches."""
        return len(jax.tree.leaves(self.inputs)[0])


class Runner(Protocol):
    """A way to run `Batches`."""

    def stack(self, batches: Batches) -> PyTree:
        """Every batch's result, along a new first axis."""

    def add(self, batches: Batches) -> PyTree:
        """The sum of the batches' results."""

    def keep(self, stacked: PyTree) -> Callable[[PyTree], PyTree]:
        """Hold on to stacked results, and return the function from a batch's number to its result.

        What that function gives is only for `Batches.gather` to hand to a later kernel.
        """


def once(
    runner: Runner, kernel: Callable[..., T], static: Static, inputs: PyTree, brief: bool = False
) -> T:
    """``kernel(*static, inputs)``, for work that is not split."""
    single_batch = Batches(_unsplit, (kernel, *static), shared=inputs, brief=brief)
    return part(runner.stack(single_batch), 0)


def _unsplit(kernel: Callable[..., T], *arguments: PyTree) -> T:
    """Call ``kernel`` with the shared arrays alone, since `once` has nothing to gather."""
    *static, _, inputs = arguments
    return kernel(*static, inputs)


class InProgram:
    """A `Runner` whose batches are loops of the program being traced."""

    def _step(self, batches: Batches) -> Callable[[PyTree], PyTree]:
        """One batch as a function. A gradient computes it again, and so need not store it."""
        shared = jax.tree.map(jnp.asarray, batches.shared)

        def step(index: PyTree) -> PyTree:
            return batches.kernel(*batches.static, batches.gather(index), shared)

        return jax.checkpoint(step)

    def stack(self, batches: Batches) -> PyTree:
        return jax.lax.map(self._step(batches), batches.inputs)

    def add(self, batches: Batches) -> PyTree:
        step = self._step(batches)
        result_shapes = jax.eval_shape(step, part(batches.inputs, 0))
        zero = jax.tree.map(jnp.zeros_like, result_shapes)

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


def _run_batch(batches: Batches, shared: _Resident, number: int, device: jax.Device) -> PyTree:
    """Run one batch on a device, and wait for its result, which stays there."""
    # A host that has run out of batches repeats the last, so that all hosts have as many.
    batch = batches.gather(part(batches.inputs, min(number, batches.size - 1)))
    batch = jax.tree.map(lambda x: x.on(device) if isinstance(x, _Resident) else x, batch)
    arguments = (batch, shared.on(device))
    kernel = executable(batches.kernel, batches.static, arguments, device, batches.brief)
    return jax.block_until_ready(kernel(*arguments))


def _add_on_device(total: PyTree, result: PyTree, device: jax.Device) -> PyTree:
    return executable(_sum, (), (total, result), device)(total, result)


def _ticker(progress: Progress, stage: str, total: int) -> Callable[[], None]:
    """A function that any thread may call, to report that one more batch is finished."""
    counter = itertools.count(1)
    lock = threading.Lock()

    def tick() -> None:
        if stage:
            with lock:
                progress(stage, next(counter), total)

    return tick


class OnDevices:
    """A `Runner` whose batches run now. Results are NumPy arrays, the same on every host."""

    def __init__(self, place: Placement, progress: Progress = silent) -> None:
        self.place = place.for_float64
        self.progress = progress

    def _hosts(self) -> list[int]:
        return sorted({device.process_index for device in self.place.devices})

    def _local_work(self, size: int) -> tuple[range, list[jax.Device]]:
        """The numbers of this host's batches among ``size``, and a device for each thread."""
        hosts = self._hosts()
        per_host = -(-size // len(hosts))  # rounded up
        this_host = jax.process_index()
        devices = [device for device in self.place.devices if device.process_index == this_host]
        if not devices:  # its results are not used, but it must have some to join the gather
            return range(per_host), jax.local_devices()[:per_host]
        if len(devices) == 1 and devices[0].platform == "cpu":
            devices *= cores()  # one CPU device serves a thread on each core
        first = per_host * hosts.index(this_host)
        return range(first, first + per_host), devices[:per_host]

    def _run(self, batches: Batches, summed: bool) -> list[PyTree]:
        """This host's results in order. If ``summed``, the sum of each thread's results instead."""
        numbers, devices = self._local_work(batches.size)
        threads = len(devices)
        shared = _Resident(batches.shared)
        tick = _ticker(self.progress, batches.stage, len(numbers))
        ended = threading.Event()

        def work(thread: int) -> list[PyTree]:
            """One thread's results, or a list that holds only their sum."""
            device = devices[thread]
            results: list[PyTree] = []
            with jax.enable_x64(True), jax.default_device(device):
                for number in numbers[thread::threads]:
                    if ended.is_set():
                        break
                    result = _run_batch(batches, shared, number, device)
                    tick()
                    if not summed:
                        results.append(jax.device_get(result))
                    elif number >= batches.size:  # a repeated batch adds nothing
                        results = results or [jax.tree.map(np.zeros_like, result)]
                    elif results:
                        results = [_add_on_device(results[0], result, device)]
                    else:
                        results = [result]
            return jax.device_get(results)

        with ThreadPoolExecutor(threads) as pool:
            try:
                by_thread = list(pool.map(work, range(threads)))
            finally:  # after an interrupt or a fault, the other threads leave their batches
                ended.set()
        if summed:
            return [total for (total,) in by_thread]
        return [by_thread[index % threads][index // threads] for index in range(len(numbers))]

    def _from_every_host(self, results: Sequence[PyTree]) -> PyTree:
        """Stack this host's results with those of all the others, in the order of the hosts.

        Arrays go one at a time: several gathers in one program can deadlock between CPU hosts.
        """
        hosts = self._hosts()

        def gathered(*leaves: np.ndarray) -> np.ndarray:
            local = np.stack(leaves)
            if jax.process_count() == 1:
                return local
            with jax.enable_x64(True):
                return np.concatenate(multihost_utils.process_allgather(local)[hosts])

        return jax.tree.map(gathered, *results)

    def stack(self, batches: Batches) -> PyTree:
        with_repeats = self._from_every_host(self._run(batches, summed=False))
        return part(with_repeats, slice(batches.size))

    def add(self, batches: Batches) -> PyTree:
        local_total = functools.reduce(_sum, self._run(batches, summed=True))
        return jax.tree.map(lambda by_host: by_host.sum(0), self._from_every_host([local_total]))

    def keep(self, stacked: PyTree) -> Callable[[PyTree], PyTree]:
        return functools.cache(lambda number: _Resident(part(stacked, number)))
