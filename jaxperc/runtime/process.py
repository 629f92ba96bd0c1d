"""Process-wide settings, which only the command may change.

`start` turns on float64, points JAX at the folder of compiled kernels, tunes glibc's allocator and
joins the other hosts. These outlast any call and affect all other code in the process, which is why
importing the library sets none of them.
"""

import atexit
import ctypes
import os
import platform
import signal
import threading
import time

from jaxperc.messages import InputError
from jaxperc.runtime import cache

_HEARTBEAT_SECONDS = 20  # a lost host ends the run this soon
_WORTH_CACHING_SECONDS = 0.1
# The options of glibc's mallopt, by their numbers in malloc.h.
_M_TRIM_THRESHOLD = -1  # the free bytes at which the heap is given back to the system
_M_TOP_PAD = -2  # the spare bytes taken whenever the heap grows
_M_MMAP_THRESHOLD = -3  # the size from which a block is mapped apart, and unmapped when freed
_M_ARENA_MAX = -8  # the number of heaps that threads share
_GRACE_SECONDS = 3  # for removing a half-written file
_HOSTS_REMEDY = "--coordinator HOST:PORT, --processes N and a --process-id from 0 to N - 1."


def _keep_freed_memory(one_heap: bool) -> None:
    """Have glibc keep freed memory, if it is the C library.

    Otherwise it returns each batch's arrays to the system, and faults them in again for the next.
    """
    if platform.system() != "Linux":
        return
    library = ctypes.CDLL(None)
    if not hasattr(library, "gnu_get_libc_version"):
        return
    library.mallopt(_M_TRIM_THRESHOLD, 2**28)
    library.mallopt(_M_TOP_PAD, 2**26)
    library.mallopt(_M_MMAP_THRESHOLD, 2**25)
    if one_heap:
        library.mallopt(_M_ARENA_MAX, 1)


def start(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    *,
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
    folder = cache.folder()
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_CACHING_SECONDS)
    if folder is not None and "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # else the user's own
        atexit.register(cache.prune, folder.parent)
    if (coordinator, processes, process_id) != (None, None, None):
        _join(coordinator or "", processes, process_id)


def _address(coordinator: str) -> str | None:
    """The coordinator's HOST:PORT. For "auto" it is the one that JAX finds, if it finds one."""
    if coordinator != "auto":
        return coordinator
    from jax._src.clusters import ClusterEnv  # JAX has no public way to ask before it listens

    return ClusterEnv.auto_detect_unset_distributed_params(None, None, None, None, None, 300)[0]


def _end_soon_after_a_signal() -> None:
    """JAX waits minutes for other hosts, in calls that run no signal handler, and again at exit."""
    heard, told = os.pipe()
    os.set_blocking(told, False)
    signal.set_wakeup_fd(told)

    def watch() -> None:
        (number,) = os.read(heard, 1)
        time.sleep(_GRACE_SECONDS)
        os._exit(128 + number)

    threading.Thread(target=watch, daemon=True).start()


def _join(coordinator: str, processes: int | None, process_id: int | None) -> None:
    """Join the other hosts, at the coordinator's HOST:PORT or wherever JAX finds it for "auto"."""
    import jax

    host, _, port = coordinator.rpartition(":")
    stated = host and port.isdecimal() and processes is not None and process_id is not None
    if not (stated or coordinator == "auto"):
        raise InputError(f"Several hosts need {_HOSTS_REMEDY}")
    # JAX would listen on every address, with no authentication. Its own variable still overrides.
    bound = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or _address(coordinator)
    jax.config.update("jax_enable_preemption_service", False)  # which would swallow SIGTERM
    _end_soon_after_a_signal()
    try:
        jax.distributed.initialize(
            coordinator if stated else None,
            processes,
            process_id,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            coordinator_bind_address=bound,
        )
    except ValueError as error:
        raise InputError(f"The hosts cannot be joined ({error}). Give {_HOSTS_REMEDY}") from None
