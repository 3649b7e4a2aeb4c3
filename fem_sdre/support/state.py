"""Objects that declare their state, so that a step can be undone and a controller be saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar


class Stateful:
    """`STATE` names the attributes that change from step to step. All others follow from the
    constructor's arguments.

    A method gives such an attribute a new value, and never changes the old one in place, unless
    that is `Stateful` itself. So the old values can be kept without copying them.
    """

    STATE: ClassVar[tuple[str, ...]] = ()


_is_stateful: Any = Stateful.__instancecheck__


@contextmanager
def all_or_nothing(whole: Stateful) -> Iterator[None]:
    """Keeps the new state of `whole` and of its parts only if the block ends without an error."""
    parts, before = [whole], []
    for part in parts:
        before.append(vars(part).copy())
        parts += filter(_is_stateful, map(before[-1].get, part.STATE))
    try:
        yield
    except BaseException:
        for part, attributes in zip(parts, before, strict=True):
            part.__dict__ = attributes
        raise
