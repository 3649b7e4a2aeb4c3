"""What every feedback law offers."""

from typing import NamedTuple, Protocol

from fem_sdre.control.aim import Aim
from fem_sdre.core.errors import NumericalError
from fem_sdre.core.model import Model
from fem_sdre.core.ranks import Array


class Feedback(NamedTuple):
    """u = held - gain x, for states x of the law's model. A law need not have a gain."""

    held: Array
    gain: Array | None = None


class Law(Protocol):
    model: Model
    seconds: float
    failure: NumericalError | None
    """Why the last feedback is not the one that was asked for."""

    def feedback(self, x: Array, aim: Aim, now: float) -> Feedback:
        """`aim` has the target, and the parameters and setpoints at any time."""

    def close(self) -> None: ...
