"""Small dense problems of which every rank holds a copy.

On unlike processors, LAPACK returns other signs, other bases of an eigenspace and other round-off.
Ranks that each used their own answer would combine their rows wrongly, or branch apart and wait for
each other. So the first rank solves such a problem, and sends the answer to the others.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from fem_sdre.support import Ranks

T = TypeVar("T")


def from_first(ranks: Ranks, function: Callable[..., T], *arguments: object) -> T:
    """The first rank's `function(*arguments)`, or its error. The function must not communicate."""
    if ranks.size == 1:
        return function(*arguments)
    found: Any = None
    failure = None
    if ranks.rank == 0:
        try:
            found = [function(*arguments)]
        except Exception as error:
            failure = error
    # One broadcast, without the exchange of `Ranks.on_first`: a step has many such calls.
    if (found := ranks.comm.bcast(found, root=0)) is None:
        with ranks.together():
            if failure is not None:
                raise failure
    return found[0]
