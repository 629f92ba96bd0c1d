"""Process-wide settings, which only the command may change.

`start` turns on float64, points JAX at the folder of compiled kernels, tunes glibc's allocator and
joins the other hosts. These outlast any call and affect all other code in the process, which is why
importing the library sets none of them.
"""

import atexit
import ctypes
import os
import platform
import re

from jaxperc.messages import InputError
from jaxperc.runtime import cache

_HEARTBEAT_SECONDS = 20  # a lost host ends the run this soon
_WORTH_CACHING_SECONDS = 0.1
_MALLOC = {-1: 2**28, -2: 2**26, -3: 2**25}  # M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD
_ONE_HEAP = {-8: 1}  # M_ARENA_MAX
_LOOPBACK = re.compile(r"localhost|127(\.\d+){3}|\[::1\]")
_HOSTS_REMEDY = "--coordinator HOST:PORT, --processes N and a --process-id from 0 to N - 1."


def _keep_freed_memory(one_heap: bool) -> None:
    """Otherwise glibc returns each batch's arrays to the system, and faults them in again."""
    if platform.system() == "Linux" and hasattr(
        library := ctypes.CDLL(None), "gnu_get_libc_version"
    ):
        for option, size in (_MALLOC | (_ONE_HEAP if one_heap else {})).items():
            library.mallopt(option, size)


def start(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    one_heap: bool = False,
) -> None:
    """Turn on float64 and the compilation cache, and join the other hosts if there are any.

    ``one_heap`` has all threads share their freed memory. That halves the peak of a book with
    draws or events, but threads that compile then wait for each other.
    """
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    _keep_freed_memory(one_heap)
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache.folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_CACHING_SECONDS)
        atexit.register(cache.prune, folder.parent)
    if (coordinator, processes, process_id) != (None, None, None):
        _join(coordinator or "", processes, process_id)


def _join(coordinator: str, processes: int | None, process_id: int | None) -> None:
    import jax

    host, _, port = coordinator.rpartition(":")
    stated = host and port.isdecimal() and processes is not None and process_id is not None
    if not (stated or coordinator == "auto"):
        raise InputError(f"Several hosts need {_HOSTS_REMEDY}")
    # The name that others dial may be a service's or a router's, so JAX listens on every address.
    local = _LOOPBACK.fullmatch(host) and "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ
    try:
        jax.distributed.initialize(
            coordinator if stated else None,
            processes,
            process_id,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            coordinator_bind_address=coordinator if local else None,
        )
    except ValueError as error:
        raise InputError(f"The hosts cannot be joined ({error}). Give {_HOSTS_REMEDY}") from None
