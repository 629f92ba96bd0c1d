"""The source keeps its types, and a reader of the paper finds the theorems."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = [path for folder in ("jaxperc", "inference") for path in (ROOT / folder).rglob("*.py")]


def test_any_is_rare_and_not_hidden():
    text = "".join(path.read_text() for path in SOURCES)
    assert len(re.findall(r"\bAny\b", text)) <= 120
    assert not re.search(r"type: ignore|import .*\bcast\b|^\w+ = Any$", text, re.M)


def test_no_module_imports_anothers_private_name():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())))
    names = [one.name for node in nodes if isinstance(node, ast.ImportFrom) for one in node.names]
    assert len(names) > 500 and not [name for name in names if re.match("_[^_]", name)]


def test_the_map_names_files_that_exist():
    paths = re.findall(
        r"`((?:jaxperc|inference)/[\w/.]*)`", (ROOT / "docs/contributing.md").read_text()
    )
    assert len(paths) > 12 and all((ROOT / path).exists() for path in paths)
