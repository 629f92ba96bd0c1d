"""JAX's process-wide settings, which only the command may change."""

from __future__ import annotations

import os
from pathlib import Path

from jaxperc.messages import InputError

_HEARTBEAT = 20


def _cache_folder() -> str | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxperc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def start(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Turn on float64 and the compilation cache, and join the other hosts if there are any."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if coordinator is None and processes is None and process_id is None:
        return
    if coordinator == "auto":
        jax.distributed.initialize(heartbeat_timeout_seconds=_HEARTBEAT)
        return
    port = (coordinator or "").rpartition(":")[2]
    if (
        not port.isdecimal()
        or processes is None
        or process_id is None
        or not 0 <= process_id < processes
    ):
        raise InputError(
            "Several hosts need --coordinator HOST:PORT, --processes N and a --process-id "
            "from 0 to N - 1."
        )
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        heartbeat_timeout_seconds=_HEARTBEAT,
        coordinator_bind_address=coordinator,
    )
