"""What a process shares: warnings, Matplotlib's settings, the compile cache, hosts and devices.

These outlast any one call. So two calls at once must not disturb each other through them, and a
damaged cache or a device without float64 must not change a result.
"""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import matplotlib
import pytest
from numpy.testing import assert_allclose
from oracles import EXAMPLE, example

import jaxperc
from jaxperc.report import write_report
from jaxperc.report.pictures import as_svg
from jaxperc.runtime import cache, process


def test_two_reports_in_two_threads_keep_their_own_warnings(tmp_path):
    together = threading.Barrier(2, timeout=300)
    values = EXAMPLE | {"cost_family": "gamma"}

    def job(name):
        def progress(stage, done, total):
            if stage == "Drawing":
                together.wait()
                assert warnings.filters == filters and dict.copy(matplotlib.rcParams) == settings

        book = {"policy_id": [name, "東京"], "p": [f"{name} limit", "0.2"]}
        page = tmp_path / f"{name}.html"
        write_report(
            book,
            page,
            set=values,
            skip_invalid=True,
            progress=progress,
        )
        return page.read_text()

    with pytest.warns(jaxperc.JaxpercWarning) as caught, ThreadPoolExecutor(2) as pool:
        filters = list(warnings.filters)
        settings = dict.copy(matplotlib.rcParams)
        first, second = pool.map(job, ["alpha", "omega"])
    assert "alpha limit" in first and "omega" not in first
    assert "omega limit" in second and "alpha limit" not in second
    assert sum("Skipped 1" in str(warning.message) for warning in caught) == 2


@pytest.mark.filterwarnings("error")
def test_a_figure_is_text_in_any_alphabet_and_always_the_same():
    def draw(ax):
        ax.plot([1, 2], "o")
        ax.set_title("東京")

    assert as_svg(draw, (3, 2)) == as_svg(draw, (3, 2)) and ">東京</text>" in as_svg(draw, (3, 2))


def test_the_cache_is_bounded_and_apart_for_each_cpu(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    this_cpu = cache.folder()
    monkeypatch.setattr("pathlib.Path.read_text", lambda path: "flags : sse2 only")
    other_cpu = cache.folder()
    entries = [
        this_cpu.parent / "a-cache",
        other_cpu / "b-cache",
        this_cpu / "c-cache",
        other_cpu / "d-cache",
    ]
    for age, entry in enumerate(entries):
        entry.write_bytes(bytes(10))
        os.utime(entry, (age, age))
    cache.prune(this_cpu.parent)
    assert this_cpu != other_cpu and [entry.exists() for entry in entries] == [
        False,
        False,
        True,
        True,
    ]


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
@pytest.mark.parametrize("fault", ["group", "world", "owner"])
def test_a_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch, caplog, variable, fault):
    monkeypatch.setenv(variable, str(tmp_path))
    folder = cache.folder()
    assert folder.is_relative_to(tmp_path) and not folder.stat().st_mode & 0o077
    if fault == "owner":
        monkeypatch.setattr("os.getuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.chmod({"group": 0o770, "world": 0o707}[fault])
    with caplog.at_level("INFO", "jaxperc"):
        assert cache.folder() is None
    assert "others can write" in caplog.text


def test_an_entry_that_a_killed_run_cut_short_is_replaced(tmp_path):
    (tmp_path / "book.csv").write_text("radius\n30\n")
    flags = [f"--set={name}={value}" for name, value in EXAMPLE.items()]

    def priced():
        command = [sys.executable, "-m", "jaxperc", "price", tmp_path / "book.csv", "--gradients"]
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.run([*command, *flags], env=environment, capture_output=True, check=True)

    first = priced()
    entries = list(tmp_path.rglob("*-cache"))
    largest = max(entries, key=lambda entry: entry.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    second = priced()
    assert second.stdout == first.stdout and b"Warning" not in second.stderr
    assert largest.stat().st_size > 100


@pytest.mark.parametrize(
    ("coordinator", "dialled", "bound"),
    [
        ("auto", None, None),
        ("service:84", "service:84", "service:84"),
        ("[::1]:84", "[::1]:84", "[::1]:84"),
    ],
)
def test_the_hosts_flags_reach_jax(monkeypatch, coordinator, dialled, bound):
    calls = []
    monkeypatch.setattr("jax.distributed.initialize", lambda *x, **more: calls.append((x, more)))
    monkeypatch.setattr(process, "_end_soon_after_a_signal", lambda: None)
    process.start(coordinator, 3, 1)
    assert calls[0][0] == (dialled, 3, 1) and calls[0][1]["coordinator_bind_address"] == bound


def test_float64_work_leaves_a_tpu_for_the_cpu(monkeypatch, caplog):
    """No TPU is here. The stand-in fails if anything at all is put on it."""
    book = {"limit": [None, 5e3]}
    tpu = SimpleNamespace(platform="tpu")
    values = EXAMPLE | {"cost_family": "gamma"}
    with caplog.at_level("INFO", "jaxperc"):
        priced = jaxperc.price(book, set=values, device=[tpu])
    assert "runs on the CPU" in caplog.text
    assert_allclose(priced.total.premium, jaxperc.price(book, set=values).total.premium)
    monkeypatch.setattr("jaxperc.runtime.rowwise.default_device", lambda: tpu)
    with pytest.raises(jaxperc.InputError, match="a TPU lacks"):
        jax.grad(lambda p: jaxperc.premium(example(p=p, limit=5e3)))(0.2)
