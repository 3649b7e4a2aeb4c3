"""Integrates an experiment on a grid that error control refines by bisection.

A grid is kept from one simulation to the next, and only grows. So the readings soon become a smooth
function of the parameters, and the steps have few lengths, whose factorisations are kept.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fem_sdre.dynamics.stepper import stage_drift
from fem_sdre.fitting.experiment import SCHEME, Experiment
from fem_sdre.fitting.stages import CaseSolver, Stage
from fem_sdre.support import Array, NumericalError

_DEEPEST = 24
"""The most bisections of one step."""
_MOST_ADDED = 1500
"""A simulation fails if it adds more steps than this to ten times those that it was given."""

Watcher = Callable[[Array, Array, Array], None]
"""Is shown the columns of states, parameters and inputs after each step."""


class TimeGrid(NamedTuple):
    """The `nodes` at which steps end. A step is halved while it bends the state by more than the
    `tolerance` times how far the state moves in the whole experiment."""

    nodes: Array
    tolerance: float
    rough: bool = False
    """Whether the steps are too long for it to pay to solve them to more than five digits."""

    def halved(self) -> "TimeGrid":
        nodes = np.sort(np.append(self.nodes, (self.nodes[:-1] + self.nodes[1:]) / 2))
        return self._replace(nodes=nodes)

    def frozen(self) -> "TimeGrid":
        """Its steps are halved only where they fail."""
        return self._replace(tolerance=np.inf)


class March:
    """One simulation of some cases, which are the columns of the states X and the parameters MU.
    `read` gives the sensors' readings of such columns, and of columns of inputs."""

    def __init__(
        self,
        model: Any,
        solver: CaseSolver,
        read: Callable[[Array, Array, Array], Array],
        experiment: Experiment,
        watch: Watcher | None = None,
    ) -> None:
        self._model, self._solver, self._read = model, solver, read
        self._experiment, self._watch = experiment, watch

    @np.errstate(all="ignore")
    def run(self, X: Array, MU: Array, grid: TimeGrid, sizes: Array) -> tuple[Array, TimeGrid]:
        """The readings at the log's times, as (readings, cases), and the grid that was used.
        `sizes` say how far each field is expected to move, and `moved` then how far it did."""
        model, experiment = self._model, self._experiment
        self._X, self._slope, self._MU, self._first = X, 0 * X, MU, X[:, 0].copy()
        floor = 1e-6 * (model.sizes(self._first) + model.bulk) + 1e-300
        self.moved, self._sizes, self._tolerance = (
            0 * floor,
            np.maximum(sizes, floor),
            grid.tolerance,
        )
        self._room = 11 * len(grid.nodes) + _MOST_ADDED
        self._nodes = [float(grid.nodes[0])]
        self._values = [self._read(X, self._columns(experiment.before), MU)]
        self._solver.begin(X, grid.rough)
        try:
            self._steps(grid.nodes, 0)
        finally:
            self._solver.close()
        nodes, values = np.array(self._nodes), np.array(self._values)
        if not np.isfinite(values).all():
            raise NumericalError("A sensor's reading is not finite.")
        return experiment.readings(nodes, values), grid._replace(nodes=nodes)

    def _columns(self, u: Array) -> Array:
        return u[:, None].repeat(self._X.shape[1], axis=1)

    def _parameters(self, known: Array) -> Array:
        if not len(known):
            return self._MU
        MU = self._MU.copy()
        MU[self._experiment.varying] = known[:, None]
        return MU

    def _steps(self, nodes: Array, depth: int) -> None:
        stages = self._experiment.stages(nodes) if len(nodes) > 1 else ((), ())
        for end, u, varying in zip(nodes[1:].tolist(), *stages, strict=True):
            start = self._nodes[-1]
            try:
                if self._step(end, self._columns(u), varying, depth < _DEEPEST):
                    continue
                why = "the solution changes too fast"
            except NumericalError as error:
                why = str(error).rstrip(".")
            self._room -= 2
            if depth == _DEEPEST or self._room < 0:
                raise NumericalError(f"The model cannot be followed beyond t = {start:g}: {why}.")
            self._steps(np.array([start, (start + end) / 2, end]), depth + 1)

    def _step(self, end: float, U: Array, varying: Array, checked: bool) -> bool:
        """Takes the step, unless it is `checked` and its error is too large."""
        model, X, dt, stages = self._model, self._X, end - self._nodes[-1], list[Array]()
        size, guess = float(self._sizes.max()), X + SCHEME.gamma * dt * self._slope
        parameters = [self._parameters(known) for known in varying]
        drift = stage_drift(model, SCHEME, [MU[:, 0] for MU in parameters])
        for MU in parameters:
            stages.append(self._solver.solve(Stage(dt, X, stages, MU, U, drift), guess, size))
            guess = guess if len(stages) > 1 else X + (stages[0] - X) / SCHEME.gamma
        new = stages[1]
        moved = np.maximum(self.moved, model.sizes(new[:, 0] - self._first))
        sizes = np.maximum(self._sizes, moved)
        if checked and self._tolerance < np.inf:  # a field at rest has the others' round-off
            allowed = self._tolerance * np.maximum(sizes, 1e-6 * sizes.max())
            if (model.sizes(new[:, 0] - guess[:, 0]) > allowed).any():
                return False
        self._X, self._slope, self.moved, self._sizes = new, (new - X) / dt, moved, sizes
        self._nodes.append(end)
        self._values.append(self._read(new, U, MU))
        if self._watch is not None:
            self._watch(new, MU, U)
        return True
