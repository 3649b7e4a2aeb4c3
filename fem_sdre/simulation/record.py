"""Keeps what a run's result needs, step by step."""

import math
from array import array
from dataclasses import replace

import numpy as np

from fem_sdre.dynamics import Target
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.measurement import State
from fem_sdre.estimation.options import any_level
from fem_sdre.mesh.layout import Sites
from fem_sdre.problem.statement import Problem
from fem_sdre.report.camera import Camera, Nodal
from fem_sdre.report.marks import Shapes, find_marks
from fem_sdre.report.result import Context, Result, Row
from fem_sdre.report.scene import Scene
from fem_sdre.simulation.breaches import LimitWatch
from fem_sdre.simulation.options import RunOptions
from fem_sdre.simulation.plant import Plant
from fem_sdre.support import Array

_FRAMES_OF_A_LINE, _FRAMES_OF_A_FILM = 400, 80


class Record:
    """A step adds a few numbers. Frames are taken only for the files, and at most a few hundred."""

    def __init__(
        self, problem: Problem, plant: Plant, config: Configuration, options: RunOptions
    ) -> None:
        self._problem, self._plant, self._config = problem, plant, config
        self._options, self._full = options, plant.full
        self._columns = [array("d") for _ in (*Row._fields, "truth", "setpoints")]
        self._watches = [LimitWatch(plant.full, k) for k in range(len(plant.full.limits))]
        self._states: list[Array] = []
        self.rows, self._stride = 0, 0
        if options.out is not None and (options.animate or problem.dimension == 1):
            most = _FRAMES_OF_A_LINE if problem.dimension == 1 else _FRAMES_OF_A_FILM
            self._stride = math.ceil(self._full.setting.steps / most)

    def add(self, row: Row, state: State) -> None:
        plant, setting = self._plant, self._full.setting
        wanted = (setting.references_at if setting.batch else setting.setpoints_at)(row.time)
        entries = (*row, plant.target.parameters[: len(row.mean)], wanted)
        for column, entry in zip(self._columns, entries, strict=True):
            column.frombytes(np.asarray(entry, dtype=float).tobytes())
        w = plant.boundary_inputs
        self._last = state, w, plant.target
        for watch in self._watches:
            watch.see(row.time, state.full, w)
        if not self.rows:
            self._camera = Camera(self._full.space.layout, (state.full, w))
        if self._stride and self.rows % self._stride == 0:
            self._camera.shoot(row.time, (state.full, w), self._nodal(plant.target))
        if self._camera.odes:
            self._camera.trace(row.time, state.full, self._nodal(plant.target)[0])
        if self._options.keep_states:
            self._states.append(state.full)
        self.rows += 1

    def warn_of_breaches(self) -> None:
        for watch in self._watches:
            watch.warn(self._config.log)

    def _nodal(self, target: Target) -> Nodal:
        at = target.parameters, target.input
        return self._plant.view(target.state, *at).full, self._full.boundary_inputs(*at)

    def result(self, seconds: dict[str, float]) -> Result:
        """The result of the steps so far. It ends the record."""
        full, reduced, (state, w, target) = self._full, self._plant.reduced, self._last
        times, costs, norms, inputs, outputs, means, stds, *aimed, readings, truth, setpoints = (
            np.array(column).reshape(self.rows, -1) for column in self._columns
        )
        layout, aim = full.space.layout, self._nodal(target)
        if self._stride and (self.rows - 1) % self._stride:
            self._camera.shoot(times[-1, 0], (state.full, w), aim)
        scene = self._camera.scene((state.full, w), aim)
        worst = [(watch.record(), watch.worst_state) for watch in self._watches]
        scene = replace(self._camera.with_limits(scene, worst), batch=full.setting.batch)
        if self._options.out is not None:
            scene = self._marked(scene, replace(target, state=aim[0]))
        problem, distances = self._problem, self._plant.distances
        kinds = [kind for output in problem.means for kind in problem.select(output.field, "")]
        sensors = self._config.sensor_names
        context = Context(
            caption=self._caption(),
            costs=costs[:, 0],
            control_weight=full.setting.control_weight,
            truth=truth,
            bounds=dict(full.setting.bounds),
            setpoints=setpoints,
            output_fields=tuple(layout.components[kind].field for kind in kinds),
            limits=self._config.limits,
            signals=tuple(signal.name for signal in full.setting.signals),
            max_rate=self._config.max_rate,
            rate_weight=full.setting.rate_weight,
        )
        return Result(
            *(float(costs[-1, 0]), full.setting.shown, times[:, 0], norms[:, 0], inputs[1:]),
            *(outputs, means, stds),
            unknowns=full.space.unknowns,
            rank=None if reduced is None else reduced.rank,
            seconds=full.ranks.everyones(seconds)[0],
            warnings=self._config.log.messages,
            nodes=layout.nodes,
            final_state=state.full,
            states=np.array(self._states) if self._options.keep_states else None,
            node_fields=layout.labels,
            target_state=aim[0],
            target_outputs=aimed[0],
            target_inputs=aimed[1],
            notes=() if reduced is None else reduced.notes,
            scene=scene,
            context=context,
            ranks=full.ranks,
            unitless_norms=distances.norms()[: self.rows] if distances else None,
            actuator_names=full.setting.input_names,
            readings=dict(zip(sensors, readings.T, strict=True)) if sensors else None,
        )

    def _marked(self, scene: Scene, target: Target) -> Scene:
        sites = self._config.sites
        if sites is not None:
            drawn = np.isfinite(sites.points).all(axis=1)
            sites = Sites(sites.points[drawn], np.maximum(sites.kinds[drawn], 0))
        marks = find_marks(self._problem, self._full, sites, target)
        hull = Shapes(self._full).hull() if scene.dimension == 3 else None
        return replace(scene, marks=marks, hull=hull)

    def _caption(self) -> str:
        options, sites, noise = self._options, self._config.sites, self._options.sensor_noise
        seen = "the whole state" if sites is None else f"{len(sites.points)} sensor(s)"
        if np.ndim(noise) or isinstance(noise, dict):
            seen += " with noise" * any_level(noise)
        elif noise:
            seen += f" with noise {noise:g}"
        return f"controller: {options.controller};  plant: {options.plant};  measured: {seen}"
