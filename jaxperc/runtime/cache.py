"""The folder of JAX's persistent cache: private, one for each kind of CPU, bounded and mended.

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
import stat
from pathlib import Path

from jaxperc.messages import notice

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


def _is_private(path: Path) -> bool:
    """Whether this user owns a folder, and nobody else can write in it."""
    if os.name != "posix":  # Windows keeps a user's profile private, and has no such bits
        return True
    status = path.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """Make this CPU's folder and return it, or return None if it is not private and writable.

    An entry is machine code, so whoever can write in the folder can run code as this user.
    """
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxperc"
        paths = [Path(chosen)] if chosen else [root, root / cpu_name()]
        for path in paths:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(path):
                notice(
                    f"Compiled kernels are not kept, since others can write in {path}. Make it "
                    "yours alone, with chmod 700, or set XDG_CACHE_HOME."
                )
                return None
    except (OSError, RuntimeError):
        return None
    return paths[-1] if os.access(paths[-1], os.W_OK) else None


def prune(root: Path) -> None:
    """Keep the most recently used entries, up to `MOST_BYTES`. Another run may be pruning too."""
    entries = []
    for path in root.rglob(_ENTRY):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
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
    if damaged is None or (for_cpu := folder()) is None:
        return
    for path in for_cpu.glob(f"{glob.escape(damaged[1])}-{_ENTRY}"):
        with contextlib.suppress(OSError):
            path.unlink()
