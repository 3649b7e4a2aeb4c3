"""Data snooping: finds the readings that a prior and the other readings rule out.

Each reading is compared with its prediction from all others. The work is linear in their number.
"""

import numpy as np
from scipy.linalg import solve_triangular

from fem_sdre.estimation import tuning
from fem_sdre.support import Array

_ROUNDS = 40
"""Each round of trimming at least halves the largest deviation, so few are ever needed."""


def deviations(gap: Array, spread: Array, variances: Array, kept: Array) -> Array:
    """How many standard deviations each entry of `gap` is from what the `kept` others predict.

    gap = `spread` w + noise of these `variances`, for a standard normal w.
    """
    sizes = np.sqrt(np.maximum(variances, 1e-10 * np.square(spread).sum(axis=1) + 1e-300))
    A, b, n = spread / sizes[:, None], np.clip(gap / sizes, -1e100, 1e100), spread.shape[1]
    stacked = np.vstack([np.column_stack([A, b])[kept], np.eye(n, n + 1)])
    R = np.linalg.qr(stacked, mode="r")
    Q = A @ solve_triangular(R[:n, :n], np.eye(n), check_finite=False)
    leverage = np.square(Q).sum(axis=1)
    left = np.maximum(np.where(kept, 1 - leverage, 1 + leverage), 1e-12)
    return abs(b - Q @ R[:n, n]) / np.sqrt(left)


def outliers(gap: Array, spread: Array, variances: Array, used: Array) -> Array:
    """Marks those of the `used` readings without which the others agree."""
    kept = used.copy()
    for _ in range(_ROUNDS):
        found = deviations(gap, spread, variances, kept)
        if not (worst := found[kept].max(initial=0.0)) > tuning.OUTLIER:
            break
        share = 0.5 if len(gap) > tuning.FEW_SENSORS else 1.0
        kept &= found < max(share * worst, tuning.OUTLIER)
    return used & ~kept & (found > tuning.OUTLIER)
