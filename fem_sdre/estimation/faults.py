"""Fault detection and isolation: sets doubtful readings aside, and names what is at fault.

A surprise opens an inquiry, which weighs the last steps' readings against the signatures of each
sensor, each actuator, a wrong model and a passing disturbance. A reading is set aside while its
sensor is the likeliest cause. A cause is named only once every explanation without it is ruled out.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fem_sdre.estimation import tuning
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.filter_bank import FilterBank, Observation
from fem_sdre.estimation.likelihood_ratio import Charge, Fault, LikelihoodRatioTest
from fem_sdre.estimation.outliers import deviations, outliers
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.estimation.signatures import (
    ACTUATOR,
    MODEL,
    SENSOR,
    WindowStep,
    evidence,
    refiltered,
)
from fem_sdre.estimation.square_root import root_of
from fem_sdre.estimation.stuck import RepeatTest
from fem_sdre.estimation.verdicts import Verdicts
from fem_sdre.support import Array, Stateful, WarningLog

Forces = Callable[[], tuple[Array, Array]]
"""Gives the step's derivative in a force, and the actuators' forces."""


class Screening(NamedTuple):
    """Masks of the readings to set `aside`, and of those among them that are `wild`: no state
    explains them. `test` is the likelihood ratio test, if it took one."""

    aside: Array
    wild: Array
    test: LikelihoodRatioTest | None = None


class Faults(Stateful):
    """`labels` name the sensors, and `aside` marks those that the last step did without.

    `_strikes` counts the steps for which each has been wild, and `_blamed` the steps for which one
    that was named must still agree before it is trusted. `_age` counts the steps of an inquiry,
    and `_misfit` those for which the model is still taken to be off after one.
    """

    STATE = (
        "aside",
        "_repeats_test",
        "_strikes",
        "_blamed",
        "_window",
        "_age",
        "_misfit",
        "_verdicts",
    )

    def __init__(
        self, labels: Sequence[str], config: Configuration, noise: NoiseModel, log: WarningLog
    ) -> None:
        self._noise, self._repeats_test = noise, RepeatTest(config.noise)
        self._verdicts = Verdicts(labels, config.setting.input_names, log)
        self.aside = self._none = np.zeros(len(labels), bool)
        self._strikes, self._blamed = np.zeros((2, len(labels)), int)
        self._window: tuple[WindowStep, ...] = ()
        self._age, self._misfit = 0, 0

    def stuck(self, values: Array, now: float) -> Array:
        """Marks the sensors that are taken to be stuck."""
        test = self._repeats_test
        probably, surely = test.see(values)
        if not (test.repeats.any() or self.aside.any()):
            return probably
        self._verdicts.stuck(surely, test.last, now)
        return probably | (self.aside & test.never_moved)

    def struck(self) -> list[Array]:
        """For each of the last steps, a mask of the readings that are not to be used."""
        return [np.isnan(sample.gap) for sample in self._window]

    def doubted(self, sample: WindowStep, data: Observation, stuck: Array) -> Array:
        """Marks the `stuck` sensors, and those that were named and still stick or disagree."""
        if not (stuck.any() or self._blamed.any()):
            return stuck
        known, test = np.isfinite(sample.gap), self._repeats_test
        gap, spread = self._innovation(sample, data)
        found = deviations(gap, spread, sample.variances, known & ~stuck & (self._blamed == 0))
        lasting = test.repeats >= tuning.REPEATS_NAMED
        self._verdicts.stuck(stuck & lasting & (found > tuning.OUTLIER), test.last, sample.time)
        return stuck | (known & (self._blamed > 0) & (lasting | (found > tuning.AGREES)))

    def screened(
        self, sample: WindowStep, data: Observation, doubted: Array, forces: Forces
    ) -> Screening:
        """Which readings of a surprising step to do without, beside the `doubted` ones."""
        used, (gap, spread) = np.isfinite(sample.gap) & ~doubted, self._innovation(sample, data)
        suspects, few = outliers(gap, spread, sample.variances, used), used.sum() // 3
        if not suspects.any():
            return Screening(self._none, self._none)
        loose = np.hstack([spread, data.H @ self._noise.loose_root])
        wild = outliers(gap, loose, sample.variances, used)
        values = self._repeats_test.last[suspects]
        code = len(values) > 1 and not np.ptp(values)  # as a logger writes for an error
        if code and self._window and len(values) <= tuning.FEW_SENSORS:
            wild = wild | suspects
        patient = (self._strikes < tuning.REPEATS_ASIDE) | (self._repeats_test.repeats > 0)
        if 2 * wild.sum() > used.sum() and not ((self._window or code) and patient[wild].all()):
            return Screening(self._none, self._none)  # then the model is what is off
        if not (suspects := outliers(gap, spread, sample.variances, used & ~wild)).any():
            return Screening(wild, wild)
        test = self._test(self._extended(sample, doubted | wild), data, forces)
        if test is None:
            return Screening(wild, wild)
        last = len(self._extended(sample, doubted)) - 1
        faulty = [f for f in test.best.faults if f.onset == last or not f.passing]
        blamed = np.isin(np.arange(len(gap)), [f.cause[1] for f in faulty if f.cause[0] == SENSOR])
        needs_proof = blamed.sum() > few or (self._misfit and blamed.any())
        if needs_proof and not test.rules_out(test.without(lambda cause: cause[0] == SENSOR)):
            blamed = self._none
        return Screening(wild | (blamed & used), wild, test)

    def settle(
        self,
        sample: WindowStep,
        data: Observation,
        doubted: Array,
        screening: Screening | None,
        forces: Forces,
    ) -> FilterBank | None:
        """Ends a step, which has a `screening` if it was a surprise. If readings that were used
        turn out to be faulty, returns the filter as it would be without them."""
        aside, wild, test = screening or (self._none, self._none, None)
        self.aside = doubted | aside
        if screening is not None or self._strikes.any() or self._blamed.any():
            self._follow(sample, doubted, wild, screening is None)
        self._window = window = self._extended(sample, doubted | wild)
        first, before, level = (int(window[k].prior.level[0]) for k in (0, -len(window[-2:]), -1))
        louder = level < before and first - level >= tuning.LOUDER
        if not (self._age or louder or (screening is not None and (test or not wild.any()))):
            self._misfit = max(self._misfit - 1, 0)
            return None
        self._age, mended = self._age + 1, None
        if test and test.best.faults:  # an inquiry that had found nothing begins again
            self._age = min(self._age, len(window) - min(f.onset for f in test.best.faults))
        final = self._age in tuning.HEARINGS[-2:]
        if self._age in tuning.HEARINGS and (test := test or self._test(window, data, forces)):
            with suppress(np.linalg.LinAlgError):
                verdict = test.verdict()
                few = 2 * len(self.aside) <= tuning.FEW_SENSORS
                if few and self._age < tuning.HEARINGS[-1] and any(v.rivals for v in verdict):
                    final = False
                mended = self._mended(self._announce(verdict, final), test, data)
        if final:
            self._age, self._window = 0, (self._masked(self._window[-1], self.aside),)
        return mended

    def _mended(
        self, named: list[Fault], test: LikelihoodRatioTest, data: Observation
    ) -> FilterBank | None:
        """Strikes the readings of the `named` faults from the window. If nothing else has gone
        wrong there, filters the rest again."""
        window, numbers = list(self._window), np.arange(len(self.aside))
        for (_, k), onset, passing, *_ in named:
            for step in [onset] if passing else range(onset, len(window)):
                window[step] = self._masked(window[step], numbers == k)
        self._window = tuple(window)
        alone = named and len(named) == len(test.best.faults)
        return refiltered(self._window, data, self._noise) if alone else None

    def _follow(self, sample: WindowStep, doubted: Array, wild: Array, calm: bool) -> None:
        """A wild reading is named once it is gone again, or has lasted."""
        known, test, now = np.isfinite(sample.gap), self._repeats_test, sample.time
        self._verdicts.spiked((self._strikes > 0) & known & ~self.aside & calm, now)
        self._strikes = np.where(known, (self._strikes + 1) * wild, self._strikes)
        lasting = self._strikes > tuning.REPEATS_NAMED
        self._verdicts.lasting(lasting, test.repeats, test.last, now)
        trusted = np.maximum(self._blamed - known, 0)
        again = lasting | (doubted & (self._blamed > 0))
        self._blamed = np.where(again, tuning.REPEATS_NAMED, trusted)
        self._strikes = self._strikes * ~lasting

    def _announce(self, verdict: list[Charge], final: bool) -> list[Fault]:
        """Names each cause that is established, and returns the faults of those that are sensors.
        The `final` hearing also names the causes that cannot be told apart."""
        window, repeats, verdicts = self._window, self._repeats_test, self._verdicts
        now, named = window[-1].time, []
        for cause, faults, rivals in verdict:
            (kind, k), since = cause, window[min(f.onset for f in faults)].time
            own = np.arange(len(self.aside)) == k
            if kind != SENSOR and final:
                self._misfit = tuning.UNSETTLED
            if rivals:
                if final:
                    verdicts.undecided([cause, *rivals], since)
            elif kind == SENSOR and all(f.passing and f.onset < len(window) - 1 for f in faults):
                verdicts.spiked(own, now)
                named += faults
            elif kind == SENSOR and self._age > tuning.REPEATS_NAMED:
                verdicts.lasting(own, repeats.repeats, repeats.last, now)
                self._blamed = np.where(own, tuning.REPEATS_NAMED, self._blamed)
                named += faults
            elif kind == ACTUATOR and final:
                verdicts.actuator(k, 1 + sum(f.size for f in faults), since)
            elif kind == MODEL and final:
                verdicts.model(since)
        return named

    def _extended(self, sample: WindowStep, without: Array) -> tuple[WindowStep, ...]:
        """The window with this step. It grows while an inquiry is prolonged."""
        kept = tuning.WINDOW - 1 + max(self._age + 1 - tuning.HEARINGS[-2], 0)
        before = () if sample.step is None else self._window[-kept:]
        return (*before, self._masked(sample, without))

    @staticmethod
    def _masked(sample: WindowStep, without: Array) -> WindowStep:
        if not without.any():
            return sample
        return sample._replace(gap=np.where(without, np.nan, sample.gap))

    def _test(
        self, window: tuple[WindowStep, ...], data: Observation, forces: Forces
    ) -> LikelihoodRatioTest | None:
        """None if there are no readings, or the steps are too far from linear to be joined."""
        if any(np.isfinite(sample.gap).any() for sample in window):
            with suppress(np.linalg.LinAlgError):
                found = evidence(window, data, self._noise, *forces())
                if len(found.gap) and np.isfinite(found.covariance).all():
                    return LikelihoodRatioTest(found, self._misfit > 0)
        return None

    @staticmethod
    def _innovation(sample: WindowStep, data: Observation) -> tuple[Array, Array]:
        """The best filter's innovation, and a root of its covariance without the sensors' noise."""
        a, S, P, mean, R = (part[0] for part in sample.prior[:5])
        gap = sample.gap - data.H @ (a - sample.z) - data.G @ (mean - sample.theta)
        spread = [data.H @ root_of(P), (data.H @ S + data.G) @ np.linalg.inv(R)]
        return np.nan_to_num(gap), np.hstack(spread)
