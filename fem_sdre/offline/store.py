"""The snapshot store: an incremental POD for each field, so that small fields survive too.

A state is stored as its deviation from its target, and a target as its deviation from the origin.
Each is weighted so that the solvers' round-off does not enter the basis.
"""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import Target
from fem_sdre.full.model import FullModel
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.mesh.layout import DYNAMIC, MULTIPLIER
from fem_sdre.offline.pod import IncrementalPod
from fem_sdre.support import Array

ROUGH = 3e-3
"""The relative accuracy to which the basis holds the snapshots of upsets."""
_RESOLVED = 1e-4
"""A deviation below this share of the target's norm shows the solvers' round-off, and gets less
weight."""
_SMALL_MOVE = 1e-2
"""A target that is nearer to the origin than this share of a field's peak gets less weight."""


class SnapshotEntry(NamedTuple):
    """What is recorded with a snapshot. It is `main`, or else of an upset. If it is a state's
    deviation from its target, `centre` is the number of that target's snapshot. `inputs` are the
    Dirichlet inputs that go with it."""

    main: bool
    centre: int | None
    inputs: Array


class Store:
    """The snapshots of all fields but the multipliers.

    `origin` is the state whose reduced coordinates are zero, and `bulks` has the norm of each field
    there. `peaks` has each field's largest distance from a target in the main runs. `lifts` say how
    far the Dirichlet inputs move a state at once.
    """

    def __init__(self, model: FullModel, origin: Array, lifts: Array, tolerance: float) -> None:
        self._model, self.origin, self.lifts, self.tolerance = model, origin, lifts, tolerance
        layout, self.records = model.space.layout, list[SnapshotEntry]()
        self.roles = {name: role for name, role in layout.fields.items() if role != MULTIPLIER}
        self.rows = {name: np.flatnonzero(layout.rows(layout.select(name))) for name in self.roles}
        self.pods: dict[str, IncrementalPod] = {}
        for name, rows in self.rows.items():
            matrix = model.M if self.roles[name] == DYNAMIC else model.gram
            product = FieldProduct(matrix, rows, len(origin))
            self.pods[name] = IncrementalPod(product, len(rows), model.ranks, tolerance)
        self.bulks, self.peaks = self.lengths(origin), dict.fromkeys(self.roles, 0.0)
        self._floors = self.bulks
        self._centre: tuple[Target | None, int] = None, 0

    def _part(self, name: str, x: Array) -> Array:
        return x if len(self.rows[name]) == len(x) else x[self.rows[name]]

    def lengths(self, x: Array) -> dict[str, float]:
        return {name: pod.length(self._part(name, x)) for name, pod in self.pods.items()}

    def add(self, x: Array, main: bool = True, weight: float = 1.0) -> float:
        """Adds a direction that the basis must hold. Returns the share of it that was new."""
        return self._add(x, SnapshotEntry(main, None, np.zeros(self.lifts.shape[1])), weight)

    def add_target(self, target: Target) -> int:
        """Adds a target unless it is the last one again. Returns the number of its snapshot."""
        last = self._centre[0]
        if target is not last and not (target.zero and last is not None and last.zero):
            w = self._model.boundary_inputs(target.parameters, target.input)
            self._floors = self.lengths(target.state)
            offset = target.state - self.origin - self.lifts @ w
            self._add(offset, SnapshotEntry(True, None, w), 1.0, True)
            self._centre = target, len(self.records) - 1
        return self._centre[1]

    def add_state(self, x: Array, u: Array, target: Target, main: bool = True) -> float:
        """Adds the deviation of x, under the input u, from its target. Returns the share that was
        new."""
        centre = self.add_target(target)
        w = self._model.boundary_change(target.parameters, u - target.input)
        e = x - target.state
        if len(w):
            e -= self.lifts @ w
        return self._add(e, SnapshotEntry(main, centre, w), 1.0, True)

    def _add(self, x: Array, record: SnapshotEntry, weight: float, measured: bool = False) -> float:
        """Weights a snapshot and adds it. A `measured` one has the size of the plant's states, and
        their round-off."""
        parts = {name: self._part(name, x) for name in self.pods}
        known = {name: pod.measure(parts[name]) for name, pod in self.pods.items()}
        lengths = {name: length for name, (length, _) in known.items()}
        if record.main and record.centre is not None:
            self.peaks = {name: max(peak, lengths[name]) for name, peak in self.peaks.items()}
        shares = {
            n: size / (max(self.peaks[n], size * measured) or size or 1)
            for n, size in lengths.items()
        }
        largest = max(shares.values()) or 1
        weight *= (1.0 if record.main else self.tolerance / (0.1 * ROUGH)) / largest
        floors = {n: _RESOLVED * measured * max(self._floors[n], self.bulks[n]) for n in lengths}
        # One field's round-off reaches the others, also one that is zero at the target.
        noise = max((f / self.peaks[n] for n, f in floors.items() if f < self.peaks[n]), default=0)
        self.records.append(record)
        new = 0.0
        for name, pod in self.pods.items():
            own = lengths[name] / floors[name] if floors[name] else 1.0
            share = weight * shares[name] * min(own, largest / noise if noise else 1.0, 1.0)
            new = max(new, pod.add(parts[name], share, known[name]))
        return new if record.main else new / self.tolerance * 0.1 * ROUGH

    def discount_targets(self) -> None:
        """Lowers the weight of targets close to the origin. Call it last, when the peaks are
        known."""
        for k in {record.centre for record in self.records if record.centre is not None}:
            for name, pod in self.pods.items():
                pod.limit(k, _SMALL_MOVE * self.peaks[name])

    def outside(self, x: Array, level: float) -> float:
        """The largest share of a field of x that the leading modes leave out."""
        lengths = self.lengths(x)
        return max(
            pod.outside(self._part(name, x), level)
            for name, pod in self.pods.items()
            if self.roles[name] == DYNAMIC and (lengths[name] or len(self.pods) == 1)
        )


class FieldProduct:
    """Multiplies by the diagonal block of a mass matrix that belongs to one field's `rows`."""

    def __init__(self, matrix: Sparse, rows: Array, size: int) -> None:
        self._matrix, self._rows, self._whole = matrix, rows, np.zeros(size)

    def __call__(self, x: Array) -> Array:
        if len(x) == len(self._whole):
            return self._matrix @ x
        self._whole[self._rows] = x
        return (self._matrix @ self._whole)[self._rows]
