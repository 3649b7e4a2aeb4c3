"""Stabilise a nonlinear PDE with State-Dependent Riccati feedback while learning its parameters.

State a `Problem`, then `run` it, or `reduce` it and drive your own plant with a `Controller`.
Names are loaded when first used, so those that need no FEniCSx work without it.
"""

import ast
import sys
from importlib import import_module
from pkgutil import get_data
from typing import Any

from fem_sdre.support.migration import OldModules

__version__ = "1.1.0"
_STUB = ast.parse(get_data(__name__, "__init__.pyi")).body
_HOME = {name.name: line.module for line in _STUB for name in getattr(line, "names", ())}
__all__ = sorted(_HOME)
sys.meta_path.append(OldModules())


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'fem_sdre' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOME[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
