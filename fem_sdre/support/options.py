"""Declares options as dataclass fields.

An option's keyword argument, command-line flag, check and help text all derive from that one
declaration.
"""

import inspect
import textwrap
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

from fem_sdre.support.errors import require_choice

F = TypeVar("F", bound=Callable[..., Any])


class Option(NamedTuple):
    """The metadata of one option, as given to `option`."""

    about: str
    check: Callable[[str, Any], object] | None
    choices: Collection[str]
    flag: type | None


def option(
    default: Any,
    about: str,
    check: Callable[[str, Any], object] | None = None,
    *,
    choices: Collection[str] = (),
    flag: type | None = None,
) -> Any:
    """Declares a field of an `Options` class, with the help text `about`.

    `check` is called with the field's name and value. The command has a flag for the option if
    there are `choices`, or if `flag` gives the type to read.
    """
    about += f". Default: {default}" if default not in (None, False) else ""
    return field(default=default, metadata={"option": Option(about, check, choices, flag)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of option classes. It checks each field's value as its declaration says."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, declared = getattr(self, entry.name), entry.metadata["option"]
            if value is None and entry.default is None:
                continue
            if declared.check is not None:
                declared.check(entry.name, value)
            elif declared.choices:
                require_choice(entry.name, value, declared.choices)

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {entry.name: entry.metadata["option"] for entry in fields(cls)}


def takes(kind: type[Options], first: str = "") -> Callable[[F], F]:
    """A decorator that lists the options of `kind` in a function's signature and docstring.

    They replace its ``**options``, and the option named `first` leads the list.
    """

    def spell_out(function: Any) -> Any:
        own, declared = inspect.signature(function), kind.declared()
        keywords = sorted(
            inspect.signature(kind).parameters.values(), key=lambda p: p.name != first
        )
        function.__signature__ = own.replace(parameters=[*own.parameters.values()][:-1] + keywords)
        lines = [f"{p.name}: {declared[p.name].about}." for p in keywords]
        listing = "\n".join(textwrap.fill(line, 96, subsequent_indent="    ") for line in lines)
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\n{listing}"
        return function

    return spell_out
