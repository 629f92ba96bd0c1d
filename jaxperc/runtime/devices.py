"""Find the devices that were asked for, and one that can work in float64.

A request is a name such as ``gpu:1``, a list of JAX's devices, or None for all those of JAX's
default backend. Inverting a transform loses more digits than float32 can spare, and a TPU has no
float64, so that work moves to the CPU with a notice.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence

import jax

from jaxperc.messages import InputError, notice

Devices = str | Sequence[jax.Device] | None
_INSTALL = {"gpu": "the cuda12 or cuda13 extra", "tpu": "the tpu extra"}


def cores() -> int:
    """The number of CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def find_devices(device: Devices) -> list[jax.Device]:
    """All devices of a kind (``cpu``, ``gpu``, ``tpu``), or one of them (``gpu:1``)."""
    if device is not None and not isinstance(device, str):
        return list(device)
    request = (device or "auto").lower().replace("cuda", "gpu")
    kind, _, number = request.partition(":")
    if kind not in ("auto", "cpu", *_INSTALL) or (number and not number.isdecimal()):
        raise InputError(f"There is no device {device!r}: use auto, cpu, gpu, tpu or, say, gpu:1.")
    try:
        devices = jax.devices(None if kind == "auto" else kind)
    except RuntimeError:
        raise InputError(
            f"No {kind.upper()} is available to JAX here. Use the cpu device, or install "
            f"{_INSTALL.get(kind, 'JAX')} on a machine that has one."
        ) from None
    if number and int(number) >= len(devices):
        raise InputError(f"There is no device {device}: this machine has {len(devices)}, from 0.")
    return [devices[int(number)]] if number else devices


def has_float64(device: jax.Device) -> bool:
    """Whether a device has float64 and complex128 of its own, as all but a TPU do."""
    return device.platform != "tpu"


def room(device: jax.Device) -> int:
    """How many times a CPU's block, which must fit in its cache, one block should be."""
    return 1 if device.platform == "cpu" else 64


def default_device() -> jax.Device:
    """The device on which JAX would put a new array in this thread."""
    chosen = jax.default_device.value  # a device, the name of a platform, or None
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def cpu_instead() -> jax.Device:
    """This host's CPU, with a notice that it stands in for a TPU."""
    notice("A TPU has no float64, so the work that needs it runs on the CPU.")
    return jax.local_devices(backend="cpu")[0]


@contextlib.contextmanager
def float64(device: jax.Device | None = None) -> Iterator[None]:
    """Work in float64 in this thread: on ``device`` or the default one, or else on the CPU."""
    device = device or default_device()
    if not has_float64(device):
        device = cpu_instead()
    with jax.enable_x64(True), jax.default_device(device):
        yield
