"""Every example in the manual and in a docstring runs, and the manual names what is public."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxperc

ROOT = Path(__file__).parent.parent
COMPILES_FOR_LONG = re.compile(r"^jaxperc (fit|backtest|report|price .*--events)", re.M)
LONGEST = ("tutorial", "rating", "judging", "events")  # they take the demo's whole book
PAGES = [
    pytest.param(
        page,
        id=page.stem,
        marks=[pytest.mark.slow] * bool(COMPILES_FOR_LONG.search(page.read_text()))
        + [pytest.mark.exhaustive] * (page.stem in LONGEST),
    )
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
]


@pytest.mark.parametrize("page", PAGES)
def test_examples_run_and_links_lead_somewhere(page, run, tmp_path):
    shutil.copytree(ROOT / "docs" / "demo", tmp_path, dirs_exist_ok=True)
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else []:
            result = run(*shlex.split(line)[1:])
            assert result.code == 0, result.err
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_docstrings():
    modules = [
        info.name
        for info in pkgutil.walk_packages(jaxperc.__path__, "jaxperc.")
        if "__main__" not in info.name
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.attempted for result in results) > 10 and not any(
        result.failed for result in results
    )


def test_the_api_page_lists_exactly_the_public_names():
    for section in (ROOT / "docs" / "api.md").read_text().split("\n## ")[1:]:
        package = importlib.import_module(section.split()[0])
        assert (
            sorted(re.findall(r"^\| `(\w+)`", section, re.M))
            == sorted(package.__all__)
            == dir(package)
        )
        assert all(getattr(package, name).__doc__ for name in package.__all__)
