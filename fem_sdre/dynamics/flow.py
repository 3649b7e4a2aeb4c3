"""The flow of a system from one time to another, with its first-order sensitivities."""

from collections.abc import Callable
from typing import NamedTuple

from fem_sdre.support.ranks import Array

Partials = Callable[[Array, Array, Array], Array]
"""From x, mu and u: the derivatives of the rate F in some constants, as columns."""


class Flow(NamedTuple):
    """The `state` at the later time, and its derivatives: in the earlier state (`transition`), in
    a constant `force` added to the rate, and in the `constants`, which are the unknown parameters
    and then, if they were asked for, the inputs. `error` estimates the integrator's error."""

    state: Array
    transition: Array
    force: Array
    constants: Array
    error: float = 0.0

    def then(self, later: "Flow") -> "Flow":
        """The composition with the flow that follows, by the chain rule."""
        Phi = later.transition
        force, constants = Phi @ self.force + later.force, Phi @ self.constants + later.constants
        return Flow(later.state, Phi @ self.transition, force, constants, self.error + later.error)
