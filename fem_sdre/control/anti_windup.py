"""Keeps a Riccati gain from winding up an input that can change only slowly.

A gain that asks for more than the rate allows gets its input late, overshoots, and may oscillate
for ever. So the clipped linear loop is simulated at several shares of the gain, and the cheapest
acts (a rollout policy). That share is still on offer in the next step, so the cost to go falls.
"""

import numpy as np
from scipy.linalg import block_diag

from fem_sdre.dynamics import Frozen, InputRange, System
from fem_sdre.dynamics.zero_order_hold import discretised
from fem_sdre.support import Array

_SHARES = 0.5 ** np.arange(0, 8, 0.5)
_MOST_STEPS, _STRIDE = 2000, 16
_SETTLED = 1e-3
"""The simulation ends once the cheapest loop has this share of its cost left."""


class ClippedLoop:
    """The `frozen` system under the sampled gain K, whose cost to go is X."""

    def __init__(self, system: System, frozen: Frozen, K: Array, X: Array) -> None:
        setting, (r, m) = system.model.setting, frozen.B.shape
        M = block_diag(frozen.A, np.zeros((m, m)))
        M[:r, r:] = frozen.B
        S, self._G = discretised(M, frozen.weights, setting.dt, system.scheme, system.substeps)
        self.coordinates, self._S, self._K, self._X = frozen.coordinates, S[:r], K, X
        self._steps = min(max(setting.steps, 200), _MOST_STEPS)

    def best_share(self, e: Array, held: Array, inputs: InputRange) -> float:
        """From the state e and the input `held`. They and the `inputs` are measured from the
        target. It is 1 wherever the rate does not hold the whole gain back."""
        r, columns = len(e), InputRange(*(part[:, None] for part in inputs))
        Z = np.tile(np.append(e, held)[:, None], len(_SHARES))
        spent, slowed = np.zeros(len(_SHARES)), False
        with np.errstate(all="ignore"):
            for step in range(1, self._steps + 1):
                wanted = np.clip(-_SHARES * (self._K @ Z[:r]), columns.lower, columns.upper)
                Z[r:] = columns.clip(wanted, Z[r:])
                slowed = slowed or bool((Z[r:, 0] != wanted[:, 0]).any())
                spent += (Z * (self._G @ Z)).sum(axis=0)
                Z[:r] = self._S @ Z
                if step % _STRIDE == 0 or step == self._steps:
                    rest = abs((Z[:r] * (self._X @ Z[:r])).sum(axis=0))
                    best = int(np.argmin(np.nan_to_num(spent + rest, nan=np.inf)))
                    if rest[best] <= _SETTLED * spent[best]:
                        break
        return float(_SHARES[best]) if slowed else 1.0
