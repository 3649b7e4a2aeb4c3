"""The public names with their arguments, and the command's flags, as plain data."""

import contextlib
import inspect
import io
import re

import fem_sdre as fs
from fem_sdre.cli import main

DOCUMENTED = {
    "Controller": "step parameters state target setpoints sensor_fields warnings",
    "ReducedModel": "rank deim_points nodes node_fields warnings notes place_sensors save",
}
"""The members of the classes whose others are internal."""
RETURNED = {"ReducedModel", "Result", "Comparison", "Inspection", "StateSpace", "Fit"}
"""Users read the fields of these, and do not make them."""


def _arguments(function):
    def default(value):
        literal = isinstance(value, bool | int | float | str | tuple | None)
        return "" if value is inspect.Parameter.empty else repr(value) if literal else "..."

    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}".strip() for p in found]


def signatures():
    """By dotted name: a callable's arguments, an error's bases, or nothing for an attribute."""
    found = {}
    for name in fs.__all__:
        thing = getattr(fs, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            found[name] = [f"{base.__name__} BASE" for base in thing.__mro__[1:]]
            continue
        found[name] = [] if name in RETURNED else _arguments(thing)
        if inspect.isclass(thing):
            bases = [base for base in thing.__mro__ if base.__module__.startswith("fem_sdre")]
            own = {*(name for base in bases for name in vars(base))}
            own |= {*getattr(thing, "__annotations__", ())}
            for member in DOCUMENTED.get(name, " ".join(sorted(own))).split():
                if member in own and not member.startswith("_"):
                    value = getattr(thing, member, None)
                    found[f"{name}.{member}"] = (
                        _arguments(value) if inspect.isfunction(value) else []
                    )
    return found


def flags():
    """By command and flag: the choices."""
    found = {}
    for command in ("run", "reduce", "compare", "inspect", "fit"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        listed = re.findall(r"^ +(--[a-z-]+)(?: \{(.*?)\})?", text.getvalue(), re.M)
        found |= {f"{command} {flag}": choices.split(",") for flag, choices in listed}
    return found
