"""Simulates the experiments on one model, full or reduced: the readings and their sensitivities."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from fem_sdre.dynamics import Sensors, SteadyStates, Target
from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.fitting.experiment import Experiment
from fem_sdre.fitting.march import March, TimeGrid, Watcher
from fem_sdre.fitting.stages import DenseCases, SparseCases
from fem_sdre.rig.instruments import rigged
from fem_sdre.rig.model import RigModel
from fem_sdre.support import Array, NumericalError

STARTS = "initial", "steady", "free"


class Trace(NamedTuple):
    """The readings of all experiments, one after another. `jacobian` has their derivatives in the
    coordinates, if they were asked for. `grids` are those that were used."""

    values: Array
    jacobian: Array | None
    grids: list[TimeGrid]


class Simulator:
    """A point has the coordinates of the parameters, and then for each experiment the weights of
    the `shapes`, which are added to its start. That is the steady state if `steady`, and otherwise
    the problem's own."""

    def __init__(
        self,
        core: Any,
        sensors: Sensors,
        experiments: Sequence[Experiment],
        steady: bool,
        shapes: Array,
    ) -> None:
        self.core, self.shapes, self._experiments, self._steady = core, shapes, experiments, steady
        self._cube, self._dense = UnitCube(core.setting), hasattr(core, "covariance_root")
        self._model, sensed = rigged(core, sensors, core.setting.sensors)
        assert sensed is not None
        self._sensors, self._sizes = sensed, dict[int, Array]()
        self._solver = DenseCases(self._model) if self._dense else SparseCases(self._model)

    def __call__(
        self,
        point: Array,
        grids: Sequence[TimeGrid],
        moved: Array | None = None,
        watch: Watcher | None = None,
    ) -> Trace:
        """With the derivatives in the coordinates of the mask `moved`."""
        count, width = len(self._cube), self.shapes.shape[1]
        steps = self._solver.step * np.where(point > 0.5, -1, 1)
        values, jacobians, used = [], [], []
        for k, (experiment, grid) in enumerate(zip(self._experiments, grids, strict=True)):
            own = np.r_[:count, count + k * width : count + (k + 1) * width]
            columns = own[:0] if moved is None else own[moved[own]]
            points = point[own] + np.vstack([0 * own, np.equal.outer(columns, own) * steps[own]])
            march = March(self._model, self._solver, self._read, experiment, watch)
            X, MU = self._starts(experiment, points)
            if k not in self._sizes and grid.tolerance < np.inf:
                self._sizes[k] = self._first_sizes(experiment, X[:, :1], MU[:, :1])
            readings, grid = march.run(X, MU, grid, self._sizes.get(k, np.zeros(1)))
            self._sizes[k] = march.moved
            jacobian = np.zeros((len(readings), len(point) * (moved is not None)))
            jacobian[:, columns] = (readings[:, 1:] - readings[:, :1]) / steps[columns]
            values.append(readings[:, 0])
            jacobians.append(jacobian)
            used.append(grid)
        return Trace(np.concatenate(values), None if moved is None else np.vstack(jacobians), used)

    def _first_sizes(self, experiment: Experiment, X: Array, MU: Array) -> Array:
        """How far each field moves, from a few long steps."""
        march, nodes = (
            March(self._model, self._solver, self._read, experiment),
            experiment.grid(False),
        )
        march.run(X, MU, TimeGrid(np.unique([*nodes[::6], nodes[-1]]), np.inf, True), np.zeros(1))
        return march.moved

    def _read(self, X: Array, U: Array, MU: Array) -> Array:
        if self._dense:
            return self._sensors.values(X, U, MU)
        return np.transpose(
            [self._sensors.values(*case) for case in zip(X.T, U.T, MU.T, strict=True)]
        )

    def parameters(self, experiment: Experiment, z: Array) -> Array:
        """All of them at the start, from the unknown ones' coordinates."""
        mu = self.core.setting.complete(self._cube.values(z), experiment.start)
        mu[experiment.varying] = experiment.known(np.array(experiment.start))
        return mu

    def _starts(self, experiment: Experiment, points: Array) -> tuple[Array, Array]:
        """The columns of the first states and of the parameters, for rows of points."""
        count, model, u = len(self._cube), self._model, experiment.before
        MU = [self.parameters(experiment, point[:count]) for point in points]
        with closing(SteadyStates(self.core, (u, u) if len(u) else None)) as steady:
            X = [self.start(experiment, mu, steady) for mu in MU]
        X = [x + self.shapes @ point[count:] for x, point in zip(X, points, strict=True)]
        if isinstance(model, RigModel):
            X = [model.settled(x, mu, u) for x, mu in zip(X, MU, strict=True)]
        return np.transpose(X), np.transpose(MU)

    def start(self, experiment: Experiment, mu: Array, steady: SteadyStates) -> Array:
        """The PDE's first state, without the shapes."""
        core, target = self.core, Target(self.core.guess, experiment.before, mu)
        if self._steady or core.relative:
            try:
                target = steady.at(mu, np.empty(0))
            except NumericalError:
                if not self.shapes.shape[1]:  # a free start may begin from the guess
                    raise
        return target.state if self._steady else core.start(target)
