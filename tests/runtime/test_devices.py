"""One code path for every device: lowering, sharding, and several hosts.

Kernels are lowered for CUDA and TPU without running there. Several devices are CPU devices of one
process, and several hosts are processes on this machine. Both must agree with a single device.
"""

import functools
import os
import re
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from oracles import EXAMPLE, example
from released import DATA, DEMO

import jaxperc
from jaxperc.inference import ClusterSize, log_likelihood, observe
from jaxperc.inference.likelihood.tables import TableResolution
from jaxperc.model.plan import Plan
from jaxperc.model.risk import spread
from jaxperc.pricing.ground_up import MomentSpec, moment_kernel

COMMAND = [sys.executable, "-m", "jaxperc"]


def kernels():
    """Yield a function and its arguments, for each kind of kernel."""
    plain = example()
    with_terms = example(deductible=5.0, limit=9e3, aggregate_limit=2e4, cost_sd=2e3)
    with_network = jaxperc.Risk(
        rate=1, p=0.2, q=0.2, network=jaxperc.Network("ab", [None, "a"]), cost_mean=1, cost_sd=1
    )
    claims = {"policy_id": [1, 1, 1], "paid": [5, 9, 50], "devices": [None, 1, None]}
    data = observe(
        {"policy_id": [1], "deductible": [2], "limit": [50]},
        claims,
        set={"offspring_mean": 3, "offspring_var": 3, "radius": 2},
    )
    yield jaxperc.premium, plain
    yield jaxperc.premium_gradient, plain
    yield jaxperc.premium_gradient, with_network
    yield (
        functools.partial(moment_kernel, MomentSpec("std", ("p",), True, Plan(levels=4))),
        spread(plain, (2, 2), (2, 2), np),
        0.1,
    )
    yield lambda p: jax.grad(lambda p: jaxperc.premium(with_terms.replace(p=p), "wang"))(p), 0.2
    yield lambda p: ClusterSize(plain.replace(p=p)).log_prob(np.arange(3)), 0.2
    yield lambda risk: jaxperc.premium(risk, "tvar"), plain
    ring = jaxperc.Network("abc", [None, "a", "a"], links=[("b", "c")])
    yield jaxperc.premium_gradient, with_network.replace(network=ring)
    yield (
        jax.grad(functools.partial(log_likelihood, data, refinement=2)),
        {name: EXAMPLE[name] for name in data.fitted},
    )


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_and_tpu_with_no_call_to_the_host(monkeypatch):
    monkeypatch.setattr(
        "jaxperc.inference.likelihood.evaluate.REFINEMENTS",
        [TableResolution(64, 3, 8, series=32)] * 3,
    )
    for function, *arguments in kernels():
        module = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(
            *arguments
        ).mlir_module()
        assert not re.search(
            r"callback|infeed|outfeed|stablehlo\.(send|recv)", re.sub(r"loc\(.*", "", module)
        )
        assert "stablehlo.multiply" in module


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit failed")
def test_the_whole_job_and_its_gradient_lower_for_cuda_with_no_call_to_the_host():
    table = pl.read_csv(DEMO / "synthetic_renewals.csv").head(200)
    options = {"posterior": DATA / "fit_v2.nc", "events": DEMO / "synthetic_events.csv"}
    options["accept"] = "unconverged extrapolation"
    book = jaxperc.read_book(table, **options, tail=0.995, stop_loss="3M:1M", draws=4)

    def capital(book):
        priced = jaxperc.evaluate(book)
        return priced.total.tail_value_at_risk, priced

    job = jax.jit(jax.grad(capital, has_aux=True))
    module = jax.export.export(jax.jit(lambda: jax.tree.leaves(job(book))), platforms=["cuda"])()
    text = re.sub(r"loc\(.*", "", module.mlir_module())
    assert "stablehlo.while" in text
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", text)


@pytest.mark.parametrize("kind", ["gpu", "tpu"])
def test_an_accelerator_agrees_with_the_cpu_or_is_said_to_be_absent(kind):
    try:
        jax.devices(kind)
    except RuntimeError:
        with pytest.raises(jaxperc.InputError, match=f"No {kind.upper()} is available"):
            jaxperc.price({"p": [0.2]}, set=EXAMPLE, device=kind)
        pytest.skip(f"no {kind} here: only the error was tested")
    book = {"p": np.linspace(0, 1, 300), "deductible": np.resize([0, 500], 300)}
    there, here = (
        jaxperc.price(book, set=EXAMPLE, gradients=True, tail=0.99, device=d).table
        for d in (kind, "cpu")
    )
    assert_allclose(
        there.drop("policy_id").to_numpy(), here.drop("policy_id").to_numpy(), 1e-4, 1e-6
    )


@pytest.fixture
def book(tmp_path):
    frame = pl.DataFrame(
        EXAMPLE | {"p": np.linspace(0, 1, 1501), "cost_family": "gamma", "limit": 5e4}
    )
    frame.with_columns(deductible=(pl.int_range(1501) % 500 == 0) * 800).write_parquet(
        tmp_path / "book.parquet"
    )
    return tmp_path / "book.parquet"


def same_as_one_device(book):
    priced = pl.read_parquet(book.with_name("out.parquet"))
    wanted = jaxperc.price(book, tail=0.99).table
    assert_allclose(priced.drop("policy_id").to_numpy(), wanted.drop("policy_id").to_numpy(), 1e-9)


@pytest.mark.slow
def test_several_devices_equal_one(book):
    subprocess.run(
        [*COMMAND, "price", book, "--tail", "0.99", "-o", book.with_name("out.parquet")],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
        check=True,
    )
    same_as_one_device(book)


@pytest.mark.slow
def test_hardening_runs_on_the_device_that_is_named():
    program = f"""
import jax, jaxperc
seen = set()
def response(spend, cost):
    if not isinstance(spend, jax.core.Tracer):
        seen.add(jax.numpy.asarray(spend).device.id)
    return 0.5 ** (spend / cost)
jaxperc.harden(jaxperc.Risk(**{EXAMPLE!r}), 1000.0, response=response, device="cpu:2")
print(seen)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment) == b"{2}\n"


def hosts(*books, more=()):
    """Start a process for each of two books. Only the second gets the flags in ``more``."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    flags = [
        "--coordinator",
        address,
        "--processes",
        "2",
        "--tail=0.99",
        "--device",
        "cpu",
        "-o",
        books[0].with_name("out.parquet"),
    ]
    return [
        subprocess.Popen(
            [
                *COMMAND,
                "price",
                book,
                *flags,
                "--process-id",
                str(number),
                *(more if number else ()),
            ],
            env=environment,
        )
        for number, book in enumerate(books)
    ]


def ended(workers):
    """The exit codes of the workers, none of which is left running."""
    try:
        return [worker.wait(150) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.slow
def test_two_processes_equal_one(book):
    assert ended(hosts(book, book)) == [0, 0]
    same_as_one_device(book)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["book", "flag", "refusal"])
def test_hosts_that_were_given_other_work_stop(book, fault, capfd):
    other_book = book.with_name("other.parquet")
    change = {"book": 0.31, "flag": 0.3, "refusal": 7.0}[fault]
    pl.read_parquet(book).with_columns(q=change).write_parquet(other_book)
    more = ["--loading=0.2"] if fault == "flag" else []
    assert ended(hosts(book, other_book, more=more)) == [2, 2]
    assert "Give every host the same" in capfd.readouterr().err
    assert not book.with_name("out.parquet").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lost", "ending"), [(1, signal.SIGKILL), (1, signal.SIGTERM), (0, signal.SIGTERM)]
)
def test_a_lost_worker_ends_the_run_with_no_output(book, lost, ending):
    pipe = book.with_name("pipe.csv")
    os.mkfifo(pipe)
    workers = hosts(book, pipe)
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        try:  # this opens once the second worker has joined the run and is reading its book
            end = os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
            break
        except OSError:
            time.sleep(0.1)
    workers[lost].send_signal(ending)
    assert workers[lost].wait(30) != 0
    os.close(end)
    assert ended(workers)[0] != 0
    assert sorted(path.name for path in book.parent.iterdir()) == ["book.parquet", "pipe.csv"]


def test_help_and_input_errors_load_no_numpyro_and_need_no_cache(tmp_path):
    (tmp_path / "file").write_text("rate\n1\n")
    environment = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path / "file"),
        "PYTHONPROFILEIMPORTTIME": "1",
    }
    helped = subprocess.run(
        [*COMMAND, "fit", "--help"], env=environment, capture_output=True, text=True
    )
    assert helped.returncode == 0 and not re.search(r"\| +jax$", helped.stderr, re.M)
    refused = subprocess.run(
        [*COMMAND, "fit", "file", "file", "-o", "x.nc"],
        env=environment,
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert (
        refused.returncode == 2
        and "numpyro" not in refused.stderr
        and re.search(r"\| +jax$", refused.stderr, re.M)
    )
    flags = [f"--set={name}={value}" for name, value in EXAMPLE.items()]
    assert (
        subprocess.run(
            [*COMMAND, "price", tmp_path / "file", *flags], env=environment, capture_output=True
        ).returncode
        == 0
    )
