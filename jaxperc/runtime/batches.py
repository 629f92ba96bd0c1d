"""Run a kernel over batches of one shape: now, on every device, or inside a traced program.

The code that prices a book is written once. Concrete batches are dealt out to the hosts, their
devices and a CPU's cores, and come back as NumPy's arrays, the same on every host. Traced batches
become one `lax.map`, so that the whole job can be jitted and differentiated.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxperc.numerics.arrays import is_traced, part
from jaxperc.runtime.devices import Devices, cores, room
from jaxperc.runtime.executables import executable
from jaxperc.runtime.placement import Placement, Static

_IN_FLIGHT = 4  # batches, on one accelerator


class Batches(NamedTuple):
    """The calls ``finish(kernel(*static, *gather(data, index[b])))``, for each batch b."""

    kernel: Callable[..., PyTree]
    static: Static
    data: PyTree
    """Every array that a batch may read, and that JAX may be tracing."""
    index: PyTree
    """Arrays whose first axis counts the batches."""
    gather: Callable[[PyTree, PyTree], tuple[PyTree, ...]]
    finish: Callable[[PyTree], PyTree] = lambda result: result
    """Keeps what is wanted of a result, so that one kernel can serve many callers."""


class Resident:
    """Arrays that go to each device once, however many batches read them."""

    def __init__(self, tree: PyTree) -> None:
        self.on = functools.cache(lambda device: jax.device_put(tree, device))


def _in_program(batches: Batches) -> PyTree:
    """A gradient computes each batch again, and so need not store it."""
    data = jax.tree.map(jnp.asarray, batches.data)

    def step(index: PyTree) -> PyTree:
        return batches.finish(batches.kernel(*batches.static, *batches.gather(data, index)))

    if len(jax.tree.leaves(batches.index)[0]) == 1:
        return part(jax.jit(lambda: step(part(batches.index, 0)))(), None)
    return jax.lax.map(jax.checkpoint(step), batches.index)


class Runner:
    """Runs `Batches` on some devices, in float64."""

    def __init__(self, device: Devices = None) -> None:
        self.devices = Placement(device).for_float64.devices

    @property
    def room(self) -> int:
        return room(self.devices[0])

    def _local_work(self, hosts: list[int], size: int) -> tuple[range, list[jax.Device]]:
        """The numbers of this host's batches among ``size``, and a device for each thread."""
        per_host = -(-size // len(hosts))  # rounded up
        this_host = jax.process_index()
        devices = [device for device in self.devices if device.process_index == this_host]
        if not devices:  # its results are not used, but it must have some to join the gather
            return range(per_host), jax.local_devices()[:per_host]
        if devices[0].platform != "cpu":  # it computes while the host prepares and reads batches
            devices *= min(cores(), _IN_FLIGHT)
        elif len(devices) == 1:
            devices *= cores()  # one CPU device serves a thread on each core
        first = per_host * hosts.index(this_host)
        return range(first, first + per_host), devices[:per_host]

    def run(self, batches: Batches) -> PyTree:
        """Every batch's result, along a new first axis."""
        if is_traced(batches.data):
            return _in_program(batches)
        size = len(jax.tree.leaves(batches.index)[0])
        hosts = sorted({device.process_index for device in self.devices})
        numbers, devices = self._local_work(hosts, size)
        results: dict[int, PyTree] = {}
        ended = threading.Event()

        def work(thread: int) -> None:
            device = devices[thread]
            with jax.enable_x64(True), jax.default_device(device):
                for number in numbers[thread :: len(devices)]:
                    if ended.is_set():
                        return
                    # A host that has run out repeats the last batch, so that all have as many.
                    given = batches.gather(batches.data, part(batches.index, min(number, size - 1)))
                    given = jax.tree.map(
                        lambda x: x.on(device) if type(x) is Resident else x, given
                    )
                    kernel = executable(batches.kernel, batches.static, given, device)
                    results[number] = batches.finish(jax.tree.map(np.asarray, kernel(*given)))

        with ThreadPoolExecutor(len(devices)) as pool:
            try:
                list(pool.map(work, range(len(devices))))
            finally:  # after an interrupt or a fault, the other threads leave their batches
                ended.set()

        def gathered(*leaves: np.ndarray) -> np.ndarray:
            """Arrays go one at a time: several gathers in one program can deadlock CPU hosts."""
            local = np.stack(leaves)
            if jax.process_count() == 1:
                return local
            with jax.enable_x64(True):
                return np.concatenate(multihost_utils.process_allgather(local)[hosts])[:size]

        return jax.tree.map(gathered, *(results[number] for number in numbers))
