"""What every feedback law offers."""

from typing import NamedTuple, Protocol

from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics import Model, System
from fem_sdre.support import Array, NumericalError


class Feedback(NamedTuple):
    """u = held - gain x, for states x of the law's model. A law need not have a gain."""

    held: Array
    gain: Array | None = None


class Law(Protocol):
    """A state feedback for a `system`. `seconds` is the time that it has spent."""

    seconds: float
    failure: NumericalError | None
    """Why the last feedback is not the one that was asked for."""

    @property
    def system(self) -> System[Model]: ...

    def feedback(self, x: Array, selector: TargetSelector, now: float) -> Feedback:
        """`selector` has the target, and the parameters and setpoints at any time."""

    def close(self) -> None: ...
