"""Objects that declare their state, so that a step can be undone and a controller be saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar


class Stateful:
    """`STATE` names the attributes that change from step to step. All others follow from the
    constructor's arguments.

    A method gives such an attribute a new value, and never changes the old one in place, unless
    that is `Stateful` itself. So the old values can be kept without copying them.
    """

    STATE: ClassVar[tuple[str, ...]] = ()


@contextmanager
def all_or_nothing(whole: Stateful) -> Iterator[None]:
    """Keeps the new state of `whole` and of its parts only if the block ends without an error."""
    parts = [whole]
    for part in parts:
        parts += [own for name in part.STATE if isinstance(own := getattr(part, name), Stateful)]
    before = [vars(part).copy() for part in parts]
    try:
        yield
    except BaseException:
        for part, attributes in zip(parts, before, strict=True):
            part.__dict__ = attributes
        raise
