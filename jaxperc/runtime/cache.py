"""The folder of compiled kernels: one for each kind of CPU, bounded, and mended when damaged.

The command keeps its kernels under ``jaxperc`` in the user's cache folder, which is
``XDG_CACHE_HOME`` or else ``~/.cache``. When a run ends, the entries that were used longest ago are
removed until all the CPUs' folders together hold at most `MOST_BYTES`.

JAX's own bound needs a file lock and a second file for each entry. A killed run can leave that file
out, after which nothing is ever stored again. So the bound is kept here, with no lock.
"""

import contextlib
import glob
import hashlib
import os
import platform
import re
from pathlib import Path

MOST_BYTES = 2**30
_ENTRY = "*-cache"
_CPU_FACTS = re.compile(r"^(?:vendor_id|model name|flags|Features|CPU part|isa)\s*:.*", re.M)
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^'/]+)'")


def cpu_name() -> str:
    """A name for this kind of CPU, which keeps its kernels apart from those of others.

    Machine code for one CPU may crash another, and hosts may share a home folder.
    """
    try:
        facts = sorted(set(_CPU_FACTS.findall(Path("/proc/cpuinfo").read_text())))
    except OSError:
        facts = []
    digest = hashlib.sha256(repr(facts or platform.node()).encode()).hexdigest()
    return f"{platform.machine()}-{digest[:12]}"


def folder() -> Path | None:
    """Make this CPU's folder and return it, or return None if it cannot be written."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxperc"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        for_cpu = root / cpu_name()
        for_cpu.mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return for_cpu if os.access(for_cpu, os.W_OK) else None


def in_use() -> Path | None:
    """This CPU's folder, if JAX has been pointed at it. The library writes nothing unasked."""
    import jax

    chosen = jax.config.values["jax_compilation_cache_dir"]
    if chosen and Path(chosen).parts[-2:] == ("jaxperc", cpu_name()):
        return Path(chosen)
    return None


def prune(root: Path) -> None:
    """Keep the most recently used entries, up to `MOST_BYTES`. Another run may be pruning too."""
    entries = []
    for path in root.rglob(_ENTRY):
        with contextlib.suppress(OSError):
            status = path.stat()
            last_used = max(status.st_atime, status.st_mtime)
            entries.append((last_used, status.st_size, path))
    bytes_left = MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        bytes_left -= size
        if bytes_left < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def mend(warning: str) -> None:
    """Remove the entry that JAX's ``warning`` says it could not read.

    JAX compiles past an entry that a killed run cut short, but never writes over it.
    """
    damaged = _UNREADABLE.match(warning)
    if damaged is None:
        return
    for_cpu = folder()
    if for_cpu is None:
        return
    for path in for_cpu.glob(f"{glob.escape(damaged[1])}-{_ENTRY}"):
        with contextlib.suppress(OSError):
            path.unlink()
