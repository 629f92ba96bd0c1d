"""Timing that the experiments share."""

import ctypes
import json
import subprocess
import sys
import time

import jax


def keep_memory():
    """Have glibc reuse freed memory for every job alike. Otherwise it maps fresh pages for some
    results and not for others, and the page faults double a fast kernel's time."""
    trim_threshold, mmap_max, arena_max = -1, -4, -8  # from malloc.h
    for option, value in ((trim_threshold, 2**31 - 1), (mmap_max, 0), (arena_max, 1)):
        ctypes.CDLL(None).mallopt(option, value)


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def side_by_side(jobs, rounds=9):
    """Each job's best time, its first call's extra time (the compile) and its result.

    The jobs take turns, so that a busy moment of the machine falls on all of them.
    """
    first = {name: once(job) for name, job in jobs.items()}
    times = [{name: once(job)[0] for name, job in jobs.items()} for _ in range(rounds)]
    best = {name: min(round_[name] for round_ in times) for name in jobs}
    return (
        best,
        {name: max(first[name][0] - best[name], 0) for name in jobs},
        {name: first[name][1] for name in jobs},
    )


def fresh(code, environment=None):
    """Run code in a new process: its seconds, its peak memory in GB, and its ``result``."""
    report = (
        "\nimport json; peak = [l for l in open('/proc/self/status') if 'VmHWM' in l][0].split()[1]"
        "\nprint(json.dumps([int(peak) * 1024e-9, globals().get('result')]))"
    )
    start = time.perf_counter()
    out = subprocess.run(
        [
            sys.executable,
            "-c",
            f"import sys; sys.path.insert(0, {sys.path[0]!r})\n" + code + report,
        ],
        stdout=subprocess.PIPE,
        check=True,
        env=environment,
        text=True,
    )
    return time.perf_counter() - start, *json.loads(out.stdout.splitlines()[-1])
