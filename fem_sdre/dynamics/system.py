"""A dynamical system, as the plant, the filter and the laws see it: a flow and a measurement.

    x(t1) = flow(x(t0), u, mu, t0, t1)          y = measure(x, u, mu)

Each job has one integrator. Implicit Runge-Kutta steps simulate a model of any size
(`SteppedSystem`). An exponential integrator predicts in continuous time (`ContinuousSystem`). A
Rosenbrock method serves for planning, which also needs the cost along the way (`interval`).
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from fem_sdre.dynamics.model import DenseModel, Model, Parameters
from fem_sdre.dynamics.rosenbrock import Interval, Reference, rosenbrock_step
from fem_sdre.dynamics.schedule import Inputs, pieces
from fem_sdre.support import Array, Stateful

M = TypeVar("M", bound=Model, covariant=True)


class Forcing(NamedTuple):
    """What drives a flow: the held input `u`, the parameters `mu` at each time, and a constant
    `load` that is added to the rate. The flow is differentiated in u only if `in_input`."""

    u: Array
    mu: Parameters
    load: Array | float = 0.0
    in_input: bool = False

    def partials(self, model: Model, x: Array, mu: Array, u: Array) -> Array:
        """The derivatives of the rate in the constants of a `Flow`, as columns."""
        columns = model.sensitivities(x, mu, u)
        return np.hstack([columns, model.inputs(x, mu, u)]) if self.in_input else columns


class Flow(NamedTuple):
    """The `state` at the later time, and its derivatives as dense matrices: in the earlier state
    (`transition`), in the `load`, and in the `constants`, which are the unknown parameters and
    then, if they were asked for, the inputs. `error` estimates the integrator's error."""

    state: Array
    transition: Array
    load: Array
    constants: Array
    error: float = 0.0

    def then(self, later: "Flow") -> "Flow":
        """The composition with the flow that follows, by the chain rule."""
        Phi = later.transition
        load, constants = Phi @ self.load + later.load, Phi @ self.constants + later.constants
        return Flow(later.state, Phi @ self.transition, load, constants, self.error + later.error)


class Reading(NamedTuple):
    """What sensors without noise read, and its derivatives in the state, in the unknown parameters
    and in the inputs. The derivative in the state has a column for each of this rank's rows, and
    may be sparse."""

    values: Array
    state: Any
    parameters: Array
    inputs: Array


class Sensors(Protocol):
    """The measurement function."""

    def __call__(self, x: Array, u: Array, mu: Array, /) -> Reading: ...

    def values(self, x: Array, u: Array, mu: Array, /) -> Array:
        """Without the derivatives."""


class System(Stateful, ABC, Generic[M]):
    """The equations of a `model`, which move by `substeps` of a `scheme` in each sample, or in
    continuous time. `measure` is None if the whole state is measured."""

    model: M
    measure: Sensors | None
    scheme: str
    substeps: int

    @abstractmethod
    def flow(self, x: Array, forcing: Forcing, t0: float, t1: float, scale: float = 0.0) -> Flow:
        """From x at t0 to t1. An adaptive integrator measures its error against `scale` plus the
        distance moved."""

    def flow_under(
        self, x: Array, forcing: Forcing, inputs: Inputs, t0: float, t1: float, scale: float = 0.0
    ) -> Flow:
        """As `flow`, with the `inputs` in place of the forcing's."""
        found = None
        for u, a, b in pieces(inputs, t0, t1):
            later = self.flow(x, forcing._replace(u=u), a, b, scale)
            x, found = later.state, later if found is None else found.then(later)
        assert found is not None
        return found

    @abstractmethod
    def follow(self, x: Array, forcing: Forcing, inputs: Inputs, t0: float, t1: float) -> Array:
        """Only the state of `flow_under`."""

    def close(self) -> None:
        """Releases what the steps keep. The system can still be used."""

    def interval(
        self: "System[DenseModel]", x: Array, u: Array, about: Reference, h: float
    ) -> Interval:
        """The flow over the time h under a constant input, with a quadratic model of its cost."""
        return rosenbrock_step(self.model, self.scheme, self.substeps, x, u, about, h)
