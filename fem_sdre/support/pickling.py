"""Pickles as a versioned state of plain data, which does not depend on the package's layout.

A record is a dict of fields, with the name of its kind under the key None. Beside records, the
state holds only arrays, built-in values, public objects and the user's functions. See
docs/formats.md.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any

from fem_sdre.support.errors import InputError
from fem_sdre.support.migration import from_version_1
from fem_sdre.support.ranks import Ranks, rejoined
from fem_sdre.support.state import Stateful

VERSION = 2
_MAKERS: dict[str, Callable[..., Any]] = {}
FIELDS: dict[type, tuple[str, ...]] = {}


def record(*classes: type, make: Callable[..., Any] | None = None) -> None:
    """Lets these classes be saved as records. The fields are the `STATE` of a `Stateful` class.
    Of any other they are the arguments of its constructor, or of `make`, which it must have as
    attributes."""
    for cls in classes:
        _MAKERS[cls.__name__] = make or cls
        arguments = cls.STATE if issubclass(cls, Stateful) else signature(make or cls).parameters
        FIELDS[cls] = tuple(arguments)


def packed(value: Any) -> Any:
    """With a record in place of each object that can be saved as one."""
    kind = type(value)
    if kind in FIELDS:
        fields = {name.lstrip("_"): packed(getattr(value, name)) for name in FIELDS[kind]}
        return {None: kind.__name__, **fields}
    if kind is dict:
        return {key: packed(entry) for key, entry in value.items()}
    return kind(map(packed, value)) if kind in (tuple, list) else value


def unpacked(value: Any, into: Any = None) -> Any:
    """The reverse of `packed`. The record of a `Stateful` object goes `into` a new one that the
    caller has made, which keeps its own value of any field that the record lacks."""
    kind = type(value)
    if kind is not dict:
        return kind(map(unpacked, value)) if kind in (tuple, list) else value
    if None not in value:
        return {key: unpacked(entry) for key, entry in value.items()}
    make = _MAKERS[value[None]]
    if not (isinstance(make, type) and issubclass(make, Stateful)):
        return make(**{name: unpacked(value[name]) for name in signature(make).parameters})
    found = into if type(into) is make else make.__new__(make)
    for name in make.STATE:
        if (key := name.lstrip("_")) in value:
            setattr(found, name, unpacked(value[key], getattr(found, name, None)))
    return found


def present(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """The pickled state of the public class `kind`, in the present version."""
    if "version" not in state:
        return from_version_1(kind, state)
    if state["version"] > VERSION:
        raise InputError(
            f"This {kind} was pickled in format version {state['version']}, which is newer than "
            f"the version {VERSION} that this fem_sdre reads. Upgrade fem_sdre."
        )
    return state


class Versioned:
    """A public class that is pickled as the arguments of its constructor."""

    def __getstate__(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in signature(type(self)).parameters}
        return {"version": VERSION, **packed(fields)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        cls = type(self)
        state = present(cls.__name__, state)
        cls.__init__(self, **{name: unpacked(state[name]) for name in signature(cls).parameters})


record(Ranks, make=rejoined)
