"""Every example in the manual and in a docstring runs, and the manual names what is public."""

import doctest
import importlib.util
import inspect
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxperc

ROOT = Path(__file__).parent.parent
COMPILES_FOR_LONG = re.compile(r"^jaxperc (fit|backtest|report|price .*--events)|^mcmc.run", re.M)
PAGES = [
    pytest.param(
        page,
        id=page.stem,
        marks=[pytest.mark.slow] * bool(COMPILES_FOR_LONG.search(page.read_text())),
    )
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
]
MODULES = [
    info.name
    for info in pkgutil.walk_packages(jaxperc.__path__, "jaxperc.")
    if "__main__" not in info.name
]
PUBLIC = {
    name: getattr(package, name)
    for package in map(importlib.import_module, ("jaxperc", "jaxperc.inference", "jaxperc.report"))
    for name in package.__all__
}


def folder_of(module):
    return module.split(".")[1]


def has_examples(module):
    return ">>>" in Path(importlib.util.find_spec(module).origin).read_text()


EXAMPLES = [
    pytest.param(folder, marks=[pytest.mark.slow] * (folder in ("backtesting", "book", "report")))
    for folder in sorted({folder_of(module) for module in MODULES if has_examples(module)})
]


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, run, tmp_path):
    shutil.copytree(ROOT / "docs" / "demo", tmp_path, dirs_exist_ok=True)
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else []:
            result = run(*shlex.split(line)[1:])
            assert result.code == 0, result.err


@pytest.mark.parametrize(
    "page", [ROOT / "CHANGELOG.md", *(x.values[0] for x in PAGES)], ids=lambda x: x.stem
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-").lower() for x in headings]


@pytest.mark.parametrize("package", EXAMPLES)
def test_the_examples_in_docstrings_run(package):
    names = [name for name in MODULES if folder_of(name) == package]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_with_an_example_of_its_use(name):
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    examples = doctest.DocTestParser().get_examples(text)
    assert [example for example in examples if example.want and not example.exc_msg]


def test_the_api_page_lists_exactly_the_public_names():
    for section in (ROOT / "docs" / "api.md").read_text().split("\n## ")[1:]:
        package = importlib.import_module(section.split()[0])
        assert sorted(re.findall(r"`(\w+)`", section)) == sorted(package.__all__) == dir(package)
        assert all(getattr(package, name).__doc__ for name in package.__all__)
