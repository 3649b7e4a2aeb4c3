"""The collective work of a fit: simulations of the full model, and the reduced model from them.

The search itself is small and serial. The first rank leads it, and calls all ranks to this work.
So no two ranks can decide differently, and then wait for each other.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from contextvars import copy_context
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fem_sdre.dynamics import Progress, SteadyStates, Target, no_progress
from fem_sdre.fitting.experiment import Experiment
from fem_sdre.fitting.march import TimeGrid
from fem_sdre.fitting.simulator import Simulator, Trace
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.model import FullModel
from fem_sdre.full.shapes import smooth_shapes, usual_count
from fem_sdre.offline.options import Offline
from fem_sdre.offline.projection import Reducer
from fem_sdre.offline.snapshots import Snapshots
from fem_sdre.offline.store import Store
from fem_sdre.problem.statement import Problem
from fem_sdre.reduced.sensors import ReducedSensors
from fem_sdre.support import Array, InputError, NumericalError
from fem_sdre.support.lockstep import alone

T = TypeVar("T")

_SHARED = NumericalError, InputError
"""Collective work raises these on all ranks."""
_STORED, _SENSITIVITY = 1e-7, 1e-2
"""The tolerance of the snapshots, and the weight of the sensitivities among them. The basis then
holds the states to six digits, and their sensitivities to four."""
_STATES = 60
"""About so many states of a simulation are stored, and at every fourth the sensitivities."""
_SMALL, _SKETCH = 2000, 20
"""With more unknowns than the first, a sketch of an experiment has so many steps."""
_FINEST = 400_000
"""The most unknowns, after their degree is raised, for which the mesh's error is estimated."""


class Workshop:
    """`start` is one of `STARTS`. A free start is the problem's own plus `shapes`."""

    def __init__(
        self,
        problem: Problem,
        model: FullModel,
        experiments: Sequence[Experiment],
        start: str,
        progress: Progress,
    ) -> None:
        self._problem, self._model, self._experiments = problem, model, experiments
        self._steady, self._progress, self._ranks = start == "steady", progress, model.ranks
        self.full = self._simulator(model)
        self._store: Store | None = None
        self._context = copy_context()

    def _simulator(self, model: FullModel) -> Simulator:
        shapes = np.zeros((model.space.size, 0))
        return Simulator(model, model.sensors(), self._experiments, self._steady, shapes)

    def lead(self, work: Callable[[], T]) -> T:
        """Runs `work` on the first rank, while the others serve its `call`s. All get its result."""
        ranks, found, failure = self._ranks, None, None
        if ranks.size == 1:
            return work()
        if ranks.rank == 0:
            try:
                with alone():
                    found = work()
            except (Exception, KeyboardInterrupt) as error:
                failure = error
            ranks.comm.bcast(None)
        while ranks.rank and (order := ranks.comm.bcast(None)) is not None:
            try:
                getattr(self, order[0])(*order[1])
            except (Exception, KeyboardInterrupt) as error:  # if the first has it too, it decides
                if not (isinstance(error, _SHARED) or hasattr(error, "on_all_ranks")):
                    raise
        ranks.raise_any(failure)
        return ranks.comm.bcast(found)

    def call(self, method: Callable[..., T], *arguments: Any) -> T:
        """One of the methods below, on all ranks."""
        if self._ranks.size > 1:
            self._ranks.comm.bcast((method.__name__, arguments))
        return self._context.run(method, *arguments)

    def show(self, stage: str, done: int, total: int) -> None:
        self._progress(stage, done, total)

    def sketched(self, grids: Sequence[TimeGrid]) -> list[TimeGrid]:
        """Grids for snapshots and for the mesh's error, which need not follow every detail. A large
        model takes few steps, of one length, since each length costs it a factorisation."""
        if self._model.space.unknowns <= _SMALL:
            return list(grids)
        return [
            TimeGrid(np.linspace(g.nodes[0], g.nodes[-1], _SKETCH + 1), np.inf, True) for g in grids
        ]

    def _first_state(self, z: Array) -> tuple[Array, Array, Array]:
        """With its parameters and inputs, for the first experiment."""
        experiment = self._experiments[0]
        mu, u = self.full.parameters(experiment, z), experiment.before
        with closing(SteadyStates(self._model, (u, u) if len(u) else None)) as steady:
            return self.full.start(experiment, mu, steady), mu, u

    def free_the_start(self, z: Array, misses: Array) -> int:
        """Chooses the shapes, and returns their number. Each field's are as large as its values, or
        as it takes to change the first readings by the `misses` of the sensors."""
        model, layout = self._model, self._model.space.layout
        self.full.shapes = np.zeros((model.space.size, 1))
        x, mu, u = self._first_state(z)
        H, blocks = model.sensors()(x, u, mu).state, []
        for field, shapes in smooth_shapes(model, usual_count(model)).items():
            if model.constrained:
                with closing(Constraints(model, x, mu, u)) as constraints:
                    shapes = constraints.represent(model.mass(shapes))
            own = abs(x[layout.rows(layout.select(field))])
            seen = np.linalg.norm(model.ranks.sum(H @ shapes), axis=1)
            needed = misses[seen > 0] / seen[seen > 0]
            size = needed.max() if len(needed) else max(model.ranks.everyones(own.max(initial=0.0)))
            blocks.append((size or 1.0) * shapes)
        self.full.shapes = np.hstack(blocks)
        return self.full.shapes.shape[1]

    def simulate(
        self, point: Array, grids: Sequence[TimeGrid], moved: Array | None, keep: bool = False
    ) -> Trace:
        """As a `Simulator`. It may `keep` the states and their sensitivities as snapshots."""
        steps, taken = sum(len(grid.nodes) for grid in grids), 0
        if keep and self._store is None:
            self._store = self._new_store(point[: len(self._model.setting.unknown)])

        def watch(X: Array, MU: Array, U: Array) -> None:
            nonlocal taken
            if taken % max(steps // 20, 1) == 0:
                self._progress("Full model", min(taken, steps), steps)
            if keep and (taken < 4 or taken % -(-steps // _STATES) == 0):
                slopes = taken < 2 or taken % -(-4 * steps // _STATES) == 0
                self._keep(X[:, : None if slopes else 1], MU[:, 0], U[:, 0])
            taken += 1

        return self.full(point, grids, moved, watch)

    def _new_store(self, z: Array) -> Store:
        model, (x, mu, u) = self._model, self._first_state(z)
        lifts = np.zeros((model.space.size, model.space.driven))
        if model.constrained and model.space.driven:
            with closing(Constraints(model, x, mu, u)) as constraints:
                lifts = constraints.input_response()
        store = Store(model, x - lifts @ model.boundary_inputs(mu, u), lifts, _STORED)
        for shape in self.full.shapes.T:
            store.add(shape, weight=_SENSITIVITY)
        return store

    def _keep(self, X: Array, mu: Array, u: Array) -> None:
        model, store, X = self._model, self._store, X[: self._model.space.size].T.copy()
        assert store is not None
        origin = store.origin + store.lifts @ model.boundary_inputs(mu, u)
        store.add_state(X[0], u, Target(origin, u, mu))
        moves = X[1:] - X[0]
        sizes = [model.norm(move) for move in moves]
        least = 1e-4 * model.norm(X[0] - store.origin)  # smaller ones show the solver's errors
        for move, size in zip(moves, sizes, strict=True):
            store.add(move, weight=_SENSITIVITY * min(size / (least or 1.0), 1.0))

    def reduce(self) -> Simulator:
        """The POD-DEIM model of the snapshots so far."""
        store, model = self._store, self._model
        if store is None or not any(store.peaks.values()):
            raise NumericalError("There are no snapshots.")
        snapshots = Snapshots(self._problem, store, None, (), ())
        reduced = Reducer(model).reduce(snapshots, Offline(), no_progress)
        shapes = model.ranks.dot(reduced.basis.duals, self.full.shapes)
        return Simulator(reduced, ReducedSensors(reduced), self._experiments, self._steady, shapes)

    def mesh_error(self, z: Array, grids: Sequence[TimeGrid]) -> Array | None:
        """What elements of one degree more would add to the readings. None if they are too many."""
        model, dimension = self._model, self._model.space.mesh.topology.dim
        if model.space.unknowns * 2**dimension > _FINEST:
            return None
        grids = [grid.frozen() for grid in grids]
        coarse = self._simulator(model)(z, grids)
        with FullModel(self._problem.with_higher_degree()) as finer:
            finer.setting = replace(model.setting)
            return self._simulator(finer)(z, coarse.grids).values - coarse.values
