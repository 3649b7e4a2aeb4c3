"""Watches the plant against each limit on its state."""

import numpy as np

from fem_sdre.full.model import FullModel
from fem_sdre.report.scene import LimitRecord
from fem_sdre.support import Array, WarningLog

_NOTABLE = 2e-3
"""A breach is worth a warning above this share of the range that the field has covered."""


class LimitWatch:
    """Of the model's limit of that `number`, from 0. Every rank must call `see`."""

    def __init__(self, model: FullModel, number: int) -> None:
        self._limit, self._band = model.limits[number], model.setting.limits[number]
        self._ranks, self._number = model.ranks, number
        self._spatial = (
            model.space.layout.select(self._band.field)[0] not in model.space.elements.odes
        )
        self._round_off = 1e-12 * model.space.coverage.span.max()
        self._ends: list[tuple[float, float]] = []
        self._worst: tuple[float, float, tuple[float, ...]] = -np.inf, 0.0, ()

    def see(self, time: float, x: Array, w: Array) -> None:
        values, points = self._limit.values(x, w), self._limit.points
        own: tuple[float, tuple[float, ...]] = -np.inf, ()
        if len(values):
            k = int(np.argmax(excess := self._band.excess(values)))
            point = points[k % len(values)]
            point = np.where(abs(point) > self._round_off, point, 0.0)
            own = float(excess[k]), tuple(point.tolist())
        ends = values.min(initial=np.inf), values.max(initial=-np.inf)
        lows, highs, worst = zip(*self._ranks.everyones((*ends, own)), strict=True)
        self._ends.append((min(lows), max(highs)))
        if max(worst)[0] > self._worst[0]:
            self._worst = max(worst)[0], time, max(worst)[1] if self._spatial else ()
            self.worst_state = x, w

    def record(self) -> LimitRecord:
        return LimitRecord(self._band, np.array(self._ends), *self._worst)

    def warn(self, log: WarningLog) -> None:
        found = self.record()
        if found.excess > _NOTABLE * np.ptp(found.extremes) + 1e-12 * abs(found.extremes).max():
            log.add(
                f"breach {self._number}",
                f"The plant breached limit {self._number + 1}, {found.band}, by "
                f"{found.excess:.3g} {found.where}.",
            )
