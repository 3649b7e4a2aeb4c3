"""The SDRE and LQR laws, u = -K x, with K from a full or a reduced model."""

import time

import numpy as np

from fem_sdre.control.law import Feedback
from fem_sdre.core.errors import NumericalError, RiccatiError
from fem_sdre.core.model import Model
from fem_sdre.core.ranks import Array
from fem_sdre.estimation.briefing import Briefing


class RiccatiLaw:
    """SDRE: K(x; mu) = R^-1 B(x)^T X M, where X solves the Riccati equation of A(x; mu).

    If `linear`, the gain at x = 0 is computed once and kept: that is LQR. Where the parameters
    are not being learnt, having no gain at all is an error.
    """

    def __init__(self, briefing: Briefing, model: Model | None, linear: bool = False) -> None:
        assert model is not None
        start = time.perf_counter()
        self.model, self._log, self._linear = model, briefing.log, linear
        self._certain = not briefing.learning and bool(model.ranks.norm(model.initial))
        self._solver, self._rest = model.gain_solver(), np.zeros(len(model.setting.control_weight))
        self._gain: Array | None = None
        self.failure: NumericalError | None = None
        self.seconds = time.perf_counter() - start

    def close(self) -> None:
        self._solver.close()

    def feedback(self, x: Array, mu: Array, now: float) -> Feedback:
        """The last good gain if this equation has no solution, if there has been one."""
        if self._linear and self._gain is not None:
            return Feedback(self._rest, self._gain)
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
        return Feedback(self._rest, self._gain)
