"""Loads the built-in problem or Python file that the command names, with its --set arguments."""

import ast
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from fem_sdre.problem.builtin import advection, allen_cahn
from fem_sdre.problem.statement import Problem
from fem_sdre.support import InputError, Ranks, require_choice
from fem_sdre.support.backend import MPI
from fem_sdre.support.checks import of_type

BUILT_IN: dict[str, Callable[..., Problem]] = {"allen-cahn": allen_cahn, "advection": advection}


def load_problem(name: str, settings: Sequence[str]) -> Problem:
    """`name` is a built-in problem or a Python file, and each setting reads NAME=VALUE."""
    function = BUILT_IN[name] if name in BUILT_IN else _from_file(Path(name))
    problem = function(**_arguments(function, settings))
    return of_type(f"What problem() in {name} returns", problem, Problem, "an fs.Problem")


def _from_file(path: Path) -> Callable[..., Any]:
    def read() -> bytes:
        try:
            return path.read_bytes()
        except OSError as error:
            raise InputError(
                f"Cannot read the problem file {path}: {error.strerror}. "
                f"Give a Python file, or a built-in problem: {', '.join(BUILT_IN)}."
            ) from None

    source = Ranks(MPI.COMM_WORLD).on_first(read)
    if b"\0" in source:
        raise InputError(
            f"The problem file {path} is not Python in UTF-8. Is it binary, or UTF-16?"
        )
    module = sys.modules["fem_sdre_problem"] = ModuleType("fem_sdre_problem")
    module.__file__ = str(path.resolve())
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so it finds its neighbours
    exec(compile(source, module.__file__, "exec"), module.__dict__)
    function = getattr(module, "problem", None)
    if not callable(function):
        raise InputError(f"{path} must define a function problem() that returns an fs.Problem.")
    return function


def _arguments(function: Callable[..., Any], settings: Sequence[str]) -> dict[str, Any]:
    signature, arguments = inspect.signature(function), {}
    parameters = signature.parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}.")
        if not takes_any:
            require_choice("setting", name, parameters)
        is_text = name in parameters and isinstance(parameters[name].default, str)
        arguments[name] = text if is_text else _value(text)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"problem() is {error}. Give it with --set NAME=VALUE.") from None
    return arguments


def _value(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for convert in (ast.literal_eval, float):
        try:
            return convert(text)
        except (ValueError, SyntaxError):
            continue
    return text
