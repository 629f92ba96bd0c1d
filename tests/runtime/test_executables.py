"""A process keeps its kernels only while it has room to map them.

Each compiled kernel takes some of the memory mappings that Linux allows a process. The test lowers
the share of them that counts as crowded, and checks that the mappings are really given back.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxperc.runtime import executables


def mappings():
    return len(Path("/proc/self/maps").read_text().splitlines())


def scaled(factor, values):
    return factor * values


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_crowded_process_gives_up_its_kernels(monkeypatch):
    def run(factor):
        arguments = (np.ones(3),)
        return executables.executable(scaled, (factor,), arguments, jax.devices()[0])(*arguments)

    monkeypatch.setattr(executables, "_COMPILED", {})
    monkeypatch.setattr(executables, "_CROWDED", 1.0)
    for factor in range(2, 22):
        run(factor)
    full = mappings()
    monkeypatch.setattr(executables, "_CROWDED", 0.0)
    assert run(50).tolist() == [50] * 3
    assert mappings() < full - 15 and run(2).tolist() == [2] * 3
