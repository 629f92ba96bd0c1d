"""Let a package export names whose modules are imported only on first use.

Importing JAX and Polars takes seconds, which ``import jaxperc`` and ``jaxperc --help`` should not
have to wait for. Python calls a module's own ``__getattr__`` for a name that it lacks (PEP 562), so
a package can put off each import until then.
"""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def exports(
    package: str, modules: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The ``__getattr__`` and ``__dir__`` of a package.

    ``modules`` maps each module's name, relative to ``package``, to the names that it exports.
    """
    module_of = {name: module for module, names in modules.items() for name in names}

    def getattr_(name: str) -> Any:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{module_of[name]}")
        value = getattr(module, name)
        setattr(sys.modules[package], name, value)  # later uses then find it without this call
        return value

    return getattr_, lambda: sorted(module_of)
