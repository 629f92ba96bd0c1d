"""Compile each kernel once, and let the command keep it between runs.

JAX's own cache is looked up by the lowered program, so a run still pays for tracing and lowering,
which take longer than pricing a small book. Here the key is what decides the program instead: the
package's source, JAX's version, the kernel, its static arguments and the shapes of the rest.

`executable` looks for a kernel in this process's memory, then in the folder of
`jaxperc.runtime.cache`, and only then compiles it. A file in that folder is a SHA-256 checksum
followed by a pickle. The folder is used only if the command has chosen it and JAX has one device.
"""

import contextlib
import functools
import gc
import hashlib
import importlib.util
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxperc.runtime import cache
from jaxperc.runtime.devices import default_device
from jaxperc.runtime.placement import Static

T = TypeVar("T")
_COMPILED: dict[Hashable, jax.stages.Compiled] = {}
_LOCKS: dict[Hashable, threading.Lock] = {}  # one a kernel, so that only one thread compiles it
_TRACING = threading.RLock()  # NumPyro's handlers are global, so only compiling runs in parallel
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_THRESHOLD_LOCK = threading.Lock()
_THRESHOLDS: list[float] = []  # the user's own value, once for each compilation under way
_ON_ONE_CORE: set[Callable[..., PyTree]] = set()
_CROWDED = 0.6  # of the memory mappings that a process may have
_CHECKSUM_BYTES = hashlib.sha256().digest_size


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
    """Free the compiled kernels. One that is needed again is loaded or compiled again."""
    _COMPILED.clear()
    gc.collect()


@functools.cache
def _release() -> str:
    """Whatever could change a kernel's code between two runs."""
    digest = hashlib.sha256()
    folders = [Path(__file__).parent.parent]
    inference = importlib.util.find_spec("jaxperc.inference")  # in a clone it is a folder apart
    if inference is not None:
        folders += map(Path, inference.submodule_search_locations or ())
    for path in sorted({path for folder in folders for path in folder.rglob("*.py")}):
        digest.update(path.read_bytes())
    backend = jax.devices()[0].client.platform_version
    return repr((digest.hexdigest(), jax.__version__, backend, os.environ.get("XLA_FLAGS")))


def _path(key: Hashable) -> Path | None:
    """The file for what ``key`` describes, or None if nothing is stored between runs."""
    folder = cache.in_use()
    if folder is None or jax.device_count() > 1:
        return None
    # A function goes by its name, since its repr holds an address that changes from run to run.
    described = jax.tree.map(lambda x: getattr(x, "__qualname__", x), key)
    digest = hashlib.sha256((_release() + repr(described)).encode()).hexdigest()
    return folder / f"kernel-{digest}-cache"


def _read(path: Path | None) -> PyTree | None:
    """The entry in a file, or None if there is none or it fails its checksum.

    Unpickling trusts the file, which is why the cache's folder is made for its owner alone.
    """
    if path is None:
        return None
    with contextlib.suppress(OSError):
        contents = path.read_bytes()
        checksum = contents[:_CHECKSUM_BYTES]
        body = contents[_CHECKSUM_BYTES:]
        if hashlib.sha256(body).digest() == checksum:
            return pickle.loads(body)
    return None


def _write(path: Path, entry: PyTree) -> None:
    """Store an entry, if that is possible. It is renamed into place, so no run reads half of it."""
    body = pickle.dumps(entry)
    with contextlib.suppress(OSError):
        handle, partial = tempfile.mkstemp(dir=path.parent, suffix="-cache")
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(body).digest() + body)
        os.replace(partial, path)


def _load(path: Path, arguments: PyTree) -> jax.stages.Compiled | None:
    entry = _read(path)
    if entry is None:
        return None
    program, result_structure = entry
    argument_structure = jax.tree.structure((arguments, {}))
    return serialize_executable.deserialize_and_load(program, argument_structure, result_structure)


def _store(path: Path, compiled: jax.stages.Compiled) -> None:
    program, _, result_structure = serialize_executable.serialize(compiled)
    _write(path, (program, result_structure))


def stored(function: Callable[..., T], *static: Hashable) -> T:
    """A table of constants, ``function(*static)``, which the command keeps beside its kernels."""
    path = _path((function, static))
    table = _read(path)
    if table is None:
        table = function(*static)
        if path is not None:
            _write(path, table)
    return table


@contextlib.contextmanager
def _not_in_jaxs_cache() -> Iterator[None]:
    """Keep what is compiled meanwhile out of JAX's own cache.

    A kernel that came back from that cache would be stored here without its machine code. So the
    least compile time that JAX caches is made infinite, until the last thread leaves this block.
    """
    with _THRESHOLD_LOCK:
        original = _THRESHOLDS[0] if _THRESHOLDS else jax.config.values[_THRESHOLD]
        _THRESHOLDS.append(original)
        jax.config.update(_THRESHOLD, np.inf)
    try:
        yield
    finally:
        with _THRESHOLD_LOCK:
            _THRESHOLDS.pop()
            if not _THRESHOLDS:
                jax.config.update(_THRESHOLD, original)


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
    function = jax.jit(functools.partial(kernel, *static), compiler_options=options)
    with _TRACING:
        lowered = function.lower(*arguments)
    return lowered.compile()


def _load_or_compile(
    path: Path | None,
    kernel: Callable[..., PyTree],
    static: Static,
    arguments: PyTree,
    platform: str,
    brief: bool,
) -> jax.stages.Compiled:
    """The kernel that is stored at ``path``, or else a new one, which is then stored there."""
    if path is None:
        return _compile(kernel, static, arguments, platform, brief)
    compiled = _load(path, arguments)
    if compiled is None:
        with _not_in_jaxs_cache():
            compiled = _compile(kernel, static, arguments, platform, brief)
        _store(path, compiled)
    return compiled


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
            path = _path((kernel, static, str(structure), shapes, device.device_kind, brief))
            compiled = _load_or_compile(path, kernel, static, arguments, device.platform, brief)
            _COMPILED[key] = compiled
    return compiled


def call(kernel: Callable[..., T], static: Static, *arguments: PyTree, brief: bool = False) -> T:
    """``kernel(*static, *arguments)`` on the default device, with its results on the host."""
    compiled = executable(kernel, static, arguments, default_device(), brief)
    return jax.tree.map(np.asarray, compiled(*arguments))
