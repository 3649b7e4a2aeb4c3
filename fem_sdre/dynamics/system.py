"""A dynamical system, as the plant, the filter and the laws see it: a flow and a measurement.

    x(t1) = flow(x(t0), u, mu, t0, t1)          y = measure(x, u, mu)

Each job has one integrator. Implicit Runge-Kutta steps simulate, on a model of any size. An
exponential integrator predicts in continuous time. A Rosenbrock method serves for planning, which
also needs the cost along the way.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fem_sdre.dynamics.exponential import ExponentialIntegrator
from fem_sdre.dynamics.flow import Flow
from fem_sdre.dynamics.model import DenseModel, Model, Parameters
from fem_sdre.dynamics.rosenbrock import Interval, Reference, Rosenbrock
from fem_sdre.dynamics.schemes import CONTINUOUS
from fem_sdre.dynamics.stepper import Stepper, Substep
from fem_sdre.support.pickling import record
from fem_sdre.support.ranks import Array
from fem_sdre.support.state import Stateful

M = TypeVar("M", bound=Model, covariant=True)


class Reading(NamedTuple):
    """What sensors without noise read, and its derivatives in the state and in the unknown
    parameters. The derivative in the state has a column for each of this rank's rows."""

    values: Array
    state: Array
    parameters: Array


Sensors = Callable[[Array, Array, Array], Reading]
"""The measurement function, of x, u and mu."""


class System(Stateful, Generic[M]):
    """The equations of a `model`, with their `sensors`, or with None if the state is measured.

    It moves in continuous time, which needs a `DenseModel`, or by `substeps` of one of the
    `SCHEMES` in each sample. `tolerance` is the relative error to allow in a step.
    """

    STATE = ("_stepper", "_exponential")

    def __init__(
        self,
        model: M,
        scheme: str,
        tolerance: float,
        substeps: int = 1,
        sensors: Sensors | None = None,
    ) -> None:
        self.model, self.sensors = model, sensors
        self.scheme, self.substeps = scheme, substeps
        continuous = scheme == CONTINUOUS
        self._stepper = None if continuous else Stepper(model, scheme, tolerance, substeps)
        self._exponential = ExponentialIntegrator(model, tolerance) if continuous else None  # type: ignore[arg-type]

    def close(self) -> None:
        """Releases the factorisation that the steps keep. The system can still be used."""
        if self._stepper is not None:
            self._stepper.close()

    def measure(self, x: Array, u: Array, mu: Array) -> Reading:
        assert self.sensors is not None
        return self.sensors(x, u, mu)

    def advance(
        self,
        x: Array,
        u: Array,
        mu: Parameters,
        t0: float,
        t1: float,
        gain: Array | None = None,
        centre: Array | None = None,
    ) -> list[Substep]:
        """The stages of the scheme's steps from t0 to t1, under the input u - `gain` x(t). Errors
        are measured against the distance from `centre`."""
        assert self._stepper is not None
        return self._stepper.advance(x, u, mu, t0, t1, gain, centre)

    def flow(
        self,
        x: Array,
        u: Array,
        mu: Parameters,
        t0: float,
        t1: float,
        load: Array | float = 0.0,
        scale: float = 0.0,
        inputs: bool = False,
    ) -> Flow:
        """From x at t0 to t1, under a constant input u and a constant `load` added to the rate.

        The derivatives are dense matrices. Those in the input are included if `inputs`. In
        continuous time, errors are measured against `scale` plus the distance moved.
        """
        model, integrator = self.model, self._stepper or self._exponential
        assert integrator is not None

        def both(x: Array, mu: Array, u: Array) -> Array:
            return np.hstack([model.sensitivities(x, mu, u), model.inputs(x, mu, u)])

        partials = both if inputs else model.sensitivities
        return integrator.flow(x, u, mu, t0, t1, load, scale, partials)

    def interval(
        self: "System[DenseModel]", x: Array, u: Array, reference: Reference, duration: float
    ) -> Interval:
        """The flow under a constant input, with a quadratic model of its running cost."""
        return Rosenbrock(self.model, self.scheme, self.substeps).over(duration, x, u, reference)


record(System)
