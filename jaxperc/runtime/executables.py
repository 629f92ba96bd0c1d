"""Compile each kernel once, and let the command keep it between runs.

JAX's own cache is looked up by the lowered program, so a run still pays for tracing and lowering,
which take longer than pricing a small book. Here the key is what decides the program instead: the
package's source, JAX's version, the kernel, its static arguments and the shapes of the rest.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxperc.runtime import cache
from jaxperc.runtime.placement import Static

_COMPILED: dict[Hashable, jax.stages.Compiled] = {}
_LOCKS: dict[Hashable, threading.Lock] = {}
_COMPILING = threading.Lock()
_CROWDED = 0.6  # of the memory mappings that a process may have


def is_crowded() -> bool:
    """Whether this process is running out of memory mappings.

    A CPU kernel takes up to hundreds of them. Linux allows 65,530 by default, and XLA ends the
    process when it is refused one.
    """
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _CROWDED * most
    except OSError:
        return False


def forget_kernels() -> None:
    """One that is needed again is loaded or compiled again."""
    _COMPILED.clear()
    gc.collect()


@functools.cache
def _release() -> str:
    """Whatever could change a kernel's code between two runs."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    backend = jax.devices()[0].client.platform_version
    return repr((digest.hexdigest(), jax.__version__, backend, os.environ.get("XLA_FLAGS")))


def _path(key: Hashable) -> Path | None:
    if (folder := cache.in_use()) is None or jax.device_count() > 1:
        return None
    described = jax.tree.map(lambda x: getattr(x, "__qualname__", x), key)
    digest = hashlib.sha256((_release() + repr(described)).encode()).hexdigest()
    return folder / f"kernel-{digest}-cache"


def _load(path: Path, arguments: PyTree) -> jax.stages.Compiled | None:
    """The folder is its owner's alone. A damaged entry fails its checksum, and is made again."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            program, results = pickle.loads(stored[32:])
            inputs = jax.tree.structure((arguments, {}))
            return serialize_executable.deserialize_and_load(program, inputs, results)
    return None


def _store(path: Path, compiled: jax.stages.Compiled) -> None:
    program, _, results = serialize_executable.serialize(compiled)
    body = pickle.dumps((program, results))
    with contextlib.suppress(OSError):
        handle, partial = tempfile.mkstemp(dir=path.parent, suffix="-cache")
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(body).digest() + body)
        os.replace(partial, path)


@contextlib.contextmanager
def _not_in_jaxs_cache() -> Iterator[None]:
    """A kernel that came back from JAX's cache would be stored without its machine code."""
    with _COMPILING:
        before = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
        jax.config.update("jax_persistent_cache_min_compile_time_secs", np.inf)
        try:
            yield
        finally:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def _compile(
    kernel: Callable[..., PyTree], static: Static, arguments: PyTree, platform: str, brief: bool
) -> jax.stages.Compiled:
    options: dict[str, int] = {}
    if platform == "cpu" and brief:  # it compiles in half the time, and runs five times slower
        options["xla_backend_optimization_level"] = 0
    if platform == "cpu" and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # the older emitters compile much sooner
    function = jax.jit(functools.partial(kernel, *static), compiler_options=options)
    return function.lower(*arguments).compile()


def executable(
    kernel: Callable[..., PyTree],
    static: Static,
    arguments: PyTree,
    device: jax.Device,
    brief: bool = False,
) -> jax.stages.Compiled:
    """``kernel(*static, ...)`` for arguments of these shapes, on the default ``device``.

    ``brief`` says that there is too little work to be worth optimising the code.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(
        (np.shape(leaf), np.dtype(getattr(leaf, "dtype", type(leaf))).char) for leaf in leaves
    )
    key = kernel, static, structure, shapes, device, brief
    with _LOCKS.setdefault(key, threading.Lock()):
        if (compiled := _COMPILED.get(key)) is None:
            if is_crowded():
                forget_kernels()
            path = _path((kernel, static, str(structure), shapes, device.device_kind, brief))
            compiled = None if path is None else _load(path, arguments)
            if compiled is None:
                with contextlib.nullcontext() if path is None else _not_in_jaxs_cache():
                    compiled = _compile(kernel, static, arguments, device.platform, brief)
                if path is not None:
                    _store(path, compiled)
            _COMPILED[key] = compiled
    return compiled
