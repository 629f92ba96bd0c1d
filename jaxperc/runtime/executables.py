"""Compile each kernel once in a process, with the options of XLA that suit it.

Between runs, kernels are kept by JAX's persistent cache alone: see `jaxperc.runtime.cache`.
"""

import functools
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.runtime.devices import default_device
from jaxperc.runtime.placement import Static

T = TypeVar("T")
_COMPILED: dict[Hashable, jax.stages.Compiled] = {}
_LOCKS: dict[Hashable, threading.Lock] = {}  # one a kernel, so that only one thread compiles it
_TRACING = threading.RLock()  # NumPyro's handlers are global, so only compiling runs in parallel
_ON_ONE_CORE: set[Callable[..., PyTree]] = set()
_CROWDED = 0.6  # of the memory mappings that a process may have


def on_one_core(kernel: Callable[..., T]) -> Callable[..., T]:
    """Mark a kernel whose loops are too short to share out, or whose callers fill every core."""
    _ON_ONE_CORE.add(kernel)
    return kernel


def is_crowded() -> bool:
    """Whether this process is running out of memory mappings.

    A CPU kernel takes up to hundreds of them. Linux allows 65,530 by default, and XLA ends the
    process when it is refused one.
    """
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        in_use = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return False
    return in_use > _CROWDED * allowed


def forget_kernels() -> None:
    """Free the compiled kernels. One that is needed again is compiled again."""
    _COMPILED.clear()
    gc.collect()


def _compile(
    kernel: Callable[..., PyTree], static: Static, arguments: PyTree, platform: str, brief: bool
) -> jax.stages.Compiled:
    """Trace and compile a kernel, with the options of XLA that suit it on this platform."""
    options: dict[str, int | str] = {}
    if platform == "cpu" and brief:  # it compiles in half the time, and runs five times slower
        options["xla_backend_optimization_level"] = 0
    if platform == "cpu" and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # the older emitters compile much sooner
    if platform == "cpu" and kernel in _ON_ONE_CORE:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_prefer_vector_width"] = 512
        # YNNPACK is slow at sums, so it gets only the products. JAX 0.10.0 crashes on this option.
        if jax.__version_info__ >= (0, 10, 2):
            options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_DOT"
    if platform == "gpu":  # tuning each small product takes longer than all its runs
        options["xla_gpu_enable_triton_gemm"] = False
        options["xla_gpu_autotune_level"] = 0
    function = jax.jit(functools.partial(kernel, *static), compiler_options=options)
    with _TRACING, jax.default_matmul_precision("highest"):  # a GPU's default keeps ten bits
        lowered = function.lower(*arguments)
    return lowered.compile()


def _shape_and_type(leaf: PyTree) -> tuple[tuple[int, ...], str]:
    dtype = getattr(leaf, "dtype", type(leaf))  # a Python number has only its type
    return np.shape(leaf), np.dtype(dtype).char


def executable(
    kernel: Callable[..., PyTree],
    static: Static,
    arguments: PyTree,
    device: jax.Device,
    brief: bool = False,
) -> jax.stages.Compiled:
    """``kernel(*static, ...)``, compiled for arguments of these shapes and types.

    ``device`` must be JAX's default device in this thread. ``brief`` says that there is too little
    work to be worth optimising the code.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(map(_shape_and_type, leaves))
    key = kernel, static, structure, shapes, device, brief
    with _LOCKS.setdefault(key, threading.Lock()):
        compiled = _COMPILED.get(key)
        if compiled is None:
            if is_crowded():
                forget_kernels()
            _COMPILED[key] = compiled = _compile(kernel, static, arguments, device.platform, brief)
    return compiled


def call(kernel: Callable[..., T], static: Static, *arguments: PyTree, brief: bool = False) -> T:
    """``kernel(*static, *arguments)`` on the default device, with its results on the host."""
    compiled = executable(kernel, static, arguments, default_device(), brief)
    return jax.tree.map(np.asarray, compiled(*arguments))
