"""The feedback law u = -K x, with K from a full or a reduced model."""

import time

from fem_sdre.core.errors import RiccatiError, WarningLog
from fem_sdre.core.model import Model
from fem_sdre.core.ranks import Array


class RiccatiLaw:
    """SDRE: K(x; mu) = R^-1 B(x)^T X M, where X solves the Riccati equation of A(x; mu).

    If `linear`, the gain at x = 0 is computed once and kept: that is LQR. If `certain`, the
    parameters are the true ones, and having no gain at all is an error.
    """

    def __init__(self, model: Model, log: WarningLog, certain: bool, linear: bool = False) -> None:
        start = time.perf_counter()
        self.model, self._log, self._certain, self._linear = model, log, certain, linear
        self._solver = model.gain_solver()
        self._gain: Array | None = None
        self.failure: RiccatiError | None = None
        self.seconds = time.perf_counter() - start

    def close(self) -> None:
        self._solver.close()

    def gain(self, x: Array, mu: Array, now: float) -> Array | None:
        """The last good gain if this equation has no solution, and None if there has been none."""
        if self._linear and self._gain is not None:
            return self._gain
        start = time.perf_counter()
        try:
            self._gain, self.failure = self._solver.gain(0 * x if self._linear else x, mu), None
        except RiccatiError as error:
            if self._certain and self._gain is None:
                raise
            self.failure = error
            kept = "no input was applied" if self._gain is None else "the last good gain was kept"
            self._log.add(
                "gain", f"At t = {now:g} there was no Riccati solution, so {kept}. {error}"
            )
        finally:
            self.seconds += time.perf_counter() - start
        return self._gain
