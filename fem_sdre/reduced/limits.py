"""The points at which a reduced model checks a limit."""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import Band, Inequalities
from fem_sdre.support import Array


class LimitPoints(NamedTuple):
    """The field's values there are `H` s + `offset`, for the extended state s. `error` and `gap`
    are as for `Inequalities`. `signature` has the extremes of H and of the offset over the whole
    region, to tell limits by."""

    H: Array
    offset: Array
    error: Array
    gap: float
    signature: Array

    def inequalities(self, band: Band, root: Array) -> Inequalities:
        """`root` is that of a typical disturbance's covariance."""
        usual = float(np.linalg.norm(self.H[:, : len(root)] @ root, axis=1).max())
        rows = np.vstack([sign * self.H for sign, _ in band.sides])
        error = np.tile(self.error, len(band.sides))
        return Inequalities(rows, band.excess(self.offset), error, self.gap, usual)
