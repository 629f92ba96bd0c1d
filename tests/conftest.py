import os
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import jax
import pytest

from jaxperc.runtime import cache as kernels

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "experiments"))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """Kernels are compiled once a run, and the user's own cache is left alone."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache"
    os.environ["XDG_CACHE_HOME"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(kernels.folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def room_for_kernels():
    """JAX's own caches keep every kernel of every test, which is more than a process can map."""
    from jaxperc.runtime import executables

    if executables.is_crowded():
        jax.clear_caches()
        executables.forget_kernels()


@pytest.fixture
def run(monkeypatch, capfd, tmp_path):
    """The command, in this process and in an empty folder."""
    from jaxperc.cli.main import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxperc", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended, warnings.catch_warnings():
            main()
        out, err = capfd.readouterr()
        return SimpleNamespace(code=ended.value.code, out=out, err=err)

    return call


@pytest.fixture(scope="session")
def saved_fit():
    """Format version 1: two segments and a frailty, fitted to synthetic claims."""
    return ROOT / "tests" / "data" / "fit_v1.nc"


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("JAXPERC_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are not here; set JAXPERC_DATA")
    return folder
