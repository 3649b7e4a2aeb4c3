"""Pickles as a versioned state of plain data, which does not depend on the package's layout.

An object of the package is saved as a record: a dict of its fields, with its class's name under the
key None. The fields of a `Stateful` class are its `STATE`. Those of any other are the arguments of
its constructor, which it must have as attributes. Beside records, the state holds only arrays,
built-in values, `Versioned` objects and the user's functions. See docs/formats.md.
"""

import sys
from functools import cache
from inspect import signature
from typing import Any

from fem_sdre.support.errors import InputError
from fem_sdre.support.migration import from_version_1
from fem_sdre.support.ranks import Ranks, rejoined

VERSION = 2


@cache
def _maker(name: str) -> Any:
    """No two classes of the package share a name, and the public class has imported its parts."""
    homes = {key: vars(m).get(name) for key, m in [*sys.modules.items()] if "fem_sdre." in key}
    found = next(cls for key, cls in homes.items() if getattr(cls, "__module__", None) == key)
    return rejoined if found is Ranks else found


@cache
def _fields(name: str) -> tuple[str, ...]:
    return getattr(_maker(name), "STATE", None) or tuple(signature(_maker(name)).parameters)


def packed(value: Any) -> Any:
    """With a record in place of each object of the package."""
    kind = type(value)
    if kind.__module__.startswith("fem_sdre.") and not isinstance(value, Versioned):
        names = _fields(kind.__name__)
        return {None: kind.__name__} | {n.lstrip("_"): packed(getattr(value, n)) for n in names}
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
    make = _maker(value[None])
    if not hasattr(make, "STATE"):
        return make(**{n: unpacked(value[n]) for n in _fields(value[None]) if n in value})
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
    """A public class that is pickled as the arguments of its constructor. One that an older pickle
    lacks takes its default."""

    def __getstate__(self) -> dict[str, Any]:
        names = signature(type(self)).parameters
        return {"version": VERSION} | {name: packed(getattr(self, name)) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        cls, state = type(self), present(type(self).__name__, state)
        names = [name for name in signature(cls).parameters if name in state]
        cls.__init__(self, **{name: unpacked(state[name]) for name in names})
