"""How far a run has brought a plant of several fields to its target, whatever their units.

A norm over all fields adds metres to metres per second. Here each field is measured against its own
sizes in the run.
"""

from collections.abc import Callable

import numpy as np

from fem_sdre.support import Array

_STIRRED = 2.0
"""What a field gains from the others counts this many times in its yardstick. So one that they have
filled, and that drains slowly, does not outweigh their decay."""
_ROUND_OFF = 1e-9  # a field this close to its target, relative to the target's size, is on it


class FieldDistances:
    """Records each field's distance from the target. `lengths` gives the norm of each field of a
    state. The run begins at that `deviation` from that `target`."""

    def __init__(self, lengths: Callable[[Array], Array], deviation: Array, target: Array) -> None:
        self._lengths, self._floors = lengths, _ROUND_OFF * lengths(target)
        self._history = [lengths(deviation)]
        self._challenge, self._last_move = self._history[0], 0

    def add(self, deviation: Array) -> None:
        """Records the end of a step."""
        self._history.append(self._lengths(deviation))

    def push(self, change: Array, deviation: Array) -> None:
        """A disturbance has changed the state after the last step."""
        self._challenge = self._challenge + self._lengths(change)
        self._history[-1] = self._lengths(deviation)

    def move(self, change: Array) -> None:
        """The target changes in the coming step."""
        self._challenge = self._challenge + self._lengths(change)
        self._last_move = len(self._history)

    def _weights(self) -> Array:
        """One over each field's yardstick: what disturbed it, and how far it then swung. The swing
        counts until half way from the target's last move to the end, and what follows is growth."""
        peaks = np.max(self._history[: (self._last_move + len(self._history)) // 2 + 1], axis=0)
        sizes = self._challenge + _STIRRED * np.maximum(peaks - self._challenge, 0.0)
        return 1 / np.where(sizes > self._floors, sizes, np.inf)

    def norms(self) -> Array:
        """The weighted distance at each time."""
        return np.linalg.norm(self._history * self._weights(), axis=1)

    def remainder(self) -> float:
        """The last distance, over the first plus all that has moved the plant or its target."""
        challenge = np.linalg.norm(self._challenge * self._weights())
        return float(self.norms()[-1] / (challenge or 1.0))
