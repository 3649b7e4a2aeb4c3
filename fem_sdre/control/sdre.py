"""State-dependent Riccati equation (SDRE) feedback, and the linear-quadratic regulator (LQR)."""

import time

from fem_sdre.control.anti_windup import ClippedLoop
from fem_sdre.control.gain_monitor import GainMonitor
from fem_sdre.control.law import Feedback
from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics import InputRange, Model, System, Target
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.linalg.replicated import from_first
from fem_sdre.riccati.dense.sampled import SampledRiccati
from fem_sdre.support import Array, NumericalError, RiccatiError, Stateful

_REMEDY = 'Try the optimal law: --controller optimal, or Controller(law="optimal").'


class RiccatiLaw(Stateful):
    """u = u* - K (x - x*). Under SDRE, K comes from the Riccati equation of A(x) and B(x) about the
    target. That is the sampled equation, unless the configuration has the plant hold the gain.

    If `linear`, the gain is that at the target, and is kept until the target moves: that is LQR.
    Where the parameters are not being learnt, having no gain at all is an error. Where the
    inputs' rates are limited, only the share of the gain acts that does not wind them up.
    """

    STATE = ("solver", "_sampled", "_gain", "_about", "_monitor")

    def __init__(self, config: Configuration, system: System[Model], linear: bool = False) -> None:
        start, model = time.perf_counter(), system.model
        self.system, self._model, self._log, self._linear = system, model, config.log, linear
        self._certain, self.solver = not config.learning, model.gain_solver()
        self._holds_gain, self._fixed = config.holds_gain, config.fixed_inputs
        self._sampled = SampledRiccati(config.setting.dt, system.scheme, system.substeps)
        self._gain: Array | None = None
        self._inputs = None if config.max_rate is None else config.input_range
        self._loop: ClippedLoop | None = None
        self._monitor = GainMonitor(model)
        self._about: Target | None = None
        self.failure: NumericalError | None = None
        self.seconds = time.perf_counter() - start

    def close(self) -> None:
        self.solver.close()

    def feedback(self, x: Array, selector: TargetSelector, now: float) -> Feedback:
        """With the last good gain if this equation has no solution, if there has been one."""
        target, about = selector.at(now), self._about
        if not (self._linear and about and (target is about or (target.zero and about.zero))):
            self._renew(target.state if self._linear else x, target, now, x)
        K = self._gain
        if K is not None and self._inputs is not None and self._loop is not None:
            lower, upper, change = self._inputs
            about_target = InputRange(lower - target.input, upper - target.input, change)
            at = (
                self._loop.coordinates(x - target.state),
                selector.held - target.input,
                about_target,
            )
            K = K * from_first(self._model.ranks, self._loop.best_share, *at)
        if K is None or target.zero:
            return Feedback(target.input, K)
        return Feedback(target.input + self._model.ranks.sum(K @ target.state), K)

    def _solved(self, x: Array, target: Target) -> Array:
        if self._holds_gain:
            return self.solver.gain(x, target)
        self._loop, frozen = None, self.solver.frozen(x, target)
        frozen = frozen.without(self._fixed) if self._fixed.any() else frozen
        K, X = from_first(self._model.ranks, lambda: self._sampled.solve(frozen)[:2])
        if self._inputs is not None:
            self._loop = ClippedLoop(self.system, frozen, K, X)
        return frozen.lifted(K)

    def _renew(self, at: Array, target: Target, now: float, x: Array) -> None:
        start = time.perf_counter()
        try:
            self._gain, self._about, self.failure = self._solved(at, target), target, None
        except RiccatiError as error:
            if self._certain and self._gain is None and self._model.norm(x - target.state):
                raise
            self.failure = error
            kept = "there was no feedback" if self._gain is None else "the last good gain was kept"
            remedy = "" if self._linear or self._gain is None else f" {_REMEDY}"
            self._log.add(
                "gain", f"At t = {now:g} there was no Riccati solution, so {kept}. {error}{remedy}"
            )
        else:
            if not self._linear and self._monitor.jumped(at, self._gain, target):
                self._log.add(
                    "erratic",
                    f"At t = {now:g} SDRE's gain jumped while the state hardly moved: A(x) is near "
                    "a matrix that these actuators cannot stabilise. The inputs may be erratic, "
                    f"and cost more than plain LQR's. {_REMEDY}",
                )
        finally:
            self.seconds += time.perf_counter() - start
