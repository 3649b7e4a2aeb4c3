"""Samples the state on the plotting meshes during a run, and collects the samples in a `Scene`."""

from dataclasses import replace

import numpy as np

from fem_sdre.mesh.layout import MULTIPLIER, Layout
from fem_sdre.report.scene import LimitRecord, Picture, Scene, vorticity
from fem_sdre.report.sheets import sheets
from fem_sdre.support import Array

Nodal = tuple[Array, Array]
"""A full state, and the inputs that act on its Dirichlet data."""
_MOST_SLICES = 6
"""The slices of a 3D domain to share among the components. Each gets at least one."""


class Camera:
    """Records the frames of a run.

    Every method is collective. The plotting meshes are of bounded size, so the memory does not grow
    with the mesh.
    """

    def __init__(self, layout: Layout, start: Nodal) -> None:
        self._layout, components = layout, layout.components
        slices = max(1, _MOST_SLICES // (sum(not c.grid.is_uniform for c in components) or 1))
        self._views = [
            (component.name, *view)
            for component in components
            for view in sheets(component.grid, len(layout.nodes), layout.ranks, slices)
        ]
        self._start = self._values(start)
        self._times: list[float] = []
        self._frames: list[list[Array]] = [[] for _ in self._views]
        self.odes = {name: probe for name, sheet, probe in self._views if not sheet.axes}
        self._courses: dict[str, list[list[float]]] = {name: [] for name in self.odes}

    def _values(self, nodal: Nodal) -> list[Array]:
        (state, w), ranks = nodal, self._layout.ranks
        return [
            ranks.sum(weights @ state) + offset + feed @ w
            for _, _, (weights, offset, feed) in self._views
        ]

    def shoot(self, time: float, state: Nodal, target: Nodal) -> None:
        """Adds a frame with the state and its deviation from the target."""
        self._times.append(time)
        pairs = zip(self._frames, self._values(state), self._values(target), strict=True)
        for frames, now, wanted in pairs:
            frames.append(np.array([now, now - wanted], dtype=np.float32))

    def trace(self, time: float, state: Array, target: Array) -> None:
        """Adds the values of the ODE states. They are cheap, so they are kept at every step."""
        for name, probe in self.odes.items():
            values = self._layout.ranks.sum([probe.weights @ x for x in (state, target)])
            self._courses[name].append([time, *np.ravel(values)])

    def scene(self, end: Nodal, target: Nodal) -> Scene:
        """The recorded frames, with the final state and target, and the vorticity of any flow."""
        layout, pictures = self._layout, dict[str, tuple[Picture, ...]]()
        stills = zip(self._start, self._values(target), self._values(end), strict=True)
        for (name, sheet, _), still, frames in zip(self._views, stills, self._frames, strict=True):
            film = np.array(frames, dtype=np.float32).reshape(-1, 2, len(sheet.points))
            picture = Picture(sheet, (name,), *still, film[:, 0], film[:, 1])
            pictures[name] = (*pictures.get(name, ()), picture)
        vectors = {
            field: tuple(layout.components[k].name for k in layout.select(field))
            for field in layout.fields
            if field not in pictures
        }
        if layout.playing(MULTIPLIER):  # a vector beside a pressure is a flow
            pictures |= self._vorticities(pictures, vectors)
        courses = {name: np.array(rows).reshape(-1, 3) for name, rows in self._courses.items()}
        return Scene(pictures, np.array(self._times), vectors, courses=courses or None)

    def with_limits(self, scene: Scene, worst: list[tuple[LimitRecord, Nodal]]) -> Scene:
        """From each limit's record and worst state. A field with several shows the worst limit."""
        pictures, layout = dict(scene.pictures), self._layout
        for record, state in sorted(worst, key=lambda pair: pair[0].excess):
            views = [*zip(self._views, self._values(state), strict=True)]
            for name in (layout.components[k].name for k in layout.select(record.band.field)):
                stills = [values for view, values in views if view[0] == name]
                pairs = zip(pictures[name], stills, strict=True)
                pictures[name] = tuple(replace(p, limit=record, worst=still) for p, still in pairs)
        return replace(scene, pictures=pictures, limits=tuple(record for record, _ in worst))

    def _vorticities(
        self, pictures: dict[str, tuple[Picture, ...]], vectors: dict[str, tuple[str, ...]]
    ) -> dict[str, tuple[Picture, ...]]:
        """The vorticity of each vector field. In 3D, each slice has the component normal to it."""
        found = {}
        for field, names in vectors.items():
            grid = self._layout.components[self._layout.select(field)[0]].grid
            if not 1 < grid.reference.shape[1] == grid.points.shape[1]:
                return {}
            plain = len(vectors) == 1 and "vorticity" not in self._layout.fields
            curls = []
            for k, picture in enumerate(pictures[names[0]]):
                first, second = (pictures[names[axis]][k] for axis in picture.sheet.axes)
                curls.append(vorticity(first, second))
            found["vorticity" if plain else f"vorticity of {field}"] = tuple(curls)
        return found
