"""The generalised likelihood ratio test of Willsky and Jones, for several faults at once.

A fault's sizes are Gaussian, and the likelihood is maximised over their deviation and over its
onset. So a signature with many columns pays for its freedom. Faults are added one by one, for as
long as one more is worth its prior improbability.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_sdre.estimation import tuning
from fem_sdre.estimation.consistency import chi_squared_limit
from fem_sdre.estimation.signatures import ACTUATOR, DISTURBANCE, MODEL, SENSOR, Cause, Evidence
from fem_sdre.estimation.square_root import inverses, times
from fem_sdre.support import Array

_KINDS = DISTURBANCE, MODEL, ACTUATOR, SENSOR
_RATIOS = 10.0 ** np.arange(0, 14.1, 0.5)
"""The ratios of signal to noise that are tried, as variances."""


class Fault(NamedTuple):
    """It adds `gain` to the log-likelihood. `size` is the estimate for its first column, and the
    `root` is of the covariance that it adds to the readings."""

    cause: Cause
    onset: int
    passing: bool
    gain: float
    size: float
    root: Array


Several = tuple[Fault, ...]
Banned = Callable[[Cause], bool]


class Explanation(NamedTuple):
    """Some faults, and the log of their posterior odds against a healthy rig."""

    faults: tuple[Fault, ...] = ()
    score: float = 0.0

    @property
    def causes(self) -> list[Cause]:
        return list(dict.fromkeys(fault.cause for fault in self.faults))


class Charge(NamedTuple):
    """The `faults` of one `cause`. It is established unless it has `rivals`, which would explain
    the readings about as well."""

    cause: Cause
    faults: list[Fault]
    rivals: list[Cause]


class LikelihoodRatioTest:
    """`best` is the likeliest explanation of the evidence that has been found. If the model is
    known to `misfit`, that cause is no longer improbable."""

    def __init__(self, evidence: Evidence, misfit: bool = False) -> None:
        self._evidence, self._misfit = evidence, misfit
        self._next: dict[tuple[object, ...], list[Fault]] = {}
        self._whitening: dict[tuple[int, ...], tuple[Array, float]] = {}
        self.best = Explanation()
        if self._is_doubtful():
            self.without(lambda cause: False)

    def _is_doubtful(self) -> bool:
        """Whether the whole search is worth its time. It is not if the readings fit as they are, or
        if one disturbance explains them, leaves nothing over, and beats every single fault."""
        count = len(self._evidence.gap)
        if self._squares(()) < count + 2 * tuning.ESTABLISHED:
            return False
        calm = self._grown((), (DISTURBANCE,), lambda cause: False)
        self.best = Explanation(calm, self._score(calm))
        if len(calm) > 1 or self._squares(calm) > chi_squared_limit(count):
            return True
        rivals = [f for kind in _KINDS[1:] for f in self._candidates((), kind)]
        if any(f.gain + self._prior((), f) > self.best.score for f in rivals):
            return True
        return self._grown(calm, _KINDS, lambda cause: False, len(calm) + 1) is not calm

    def _squares(self, given: Several) -> float:
        return float(np.square(self._whitened(given)[0] @ self._evidence.gap).sum())

    def without(self, banned: Banned) -> Explanation:
        """The likeliest explanation that has none of these causes. A search begins with each kind
        alone, or a flexible cause would always stand in for the second of several sensors."""
        found = Explanation()
        for kind in _KINDS:
            if faults := self._grown((), (kind,), banned):
                faults = self._grown(self._revised(faults, kind, banned), _KINDS, banned)
                if (score := self._score(faults)) > found.score:
                    found = Explanation(faults, score)
        self.best = max(self.best, found, key=lambda each: each.score)
        return found

    def rules_out(self, other: Explanation) -> bool:
        return self.best.score - other.score > tuning.ESTABLISHED

    def verdict(self) -> list[Charge]:
        """The causes of the best explanation, but for any that a passing disturbance, or nothing,
        could replace."""
        if all(kind == DISTURBANCE for kind, _ in self.best.causes):
            return []
        if not self.rules_out(self.without(lambda cause: cause[0] != DISTURBANCE)):
            return []
        for cause in self.best.causes:  # these searches may find a better explanation
            self.without(cause.__eq__)
        best, found = self.best, []
        for cause in (cause for cause in best.causes if cause[0] != DISTURBANCE):
            faults, rival = [f for f in best.faults if f.cause == cause], self.without(cause.__eq__)
            others = [other for other in rival.causes if other not in best.causes]
            if self.rules_out(rival):
                found.append(Charge(cause, faults, []))
            elif others and all(kind != DISTURBANCE for kind, _ in others):
                found.append(Charge(cause, faults, others))
        return found

    def _grown(
        self,
        faults: Several,
        kinds: tuple[str, ...],
        banned: Banned,
        most: int = tuning.FEW_SENSORS,
    ) -> Several:
        """With more faults of these kinds, for as long as one is worth it."""
        while len(faults) < most:
            allowed = [f for k in kinds for f in self._candidates(faults, k) if not banned(f.cause)]
            new = max(allowed, key=lambda f: f.gain + self._prior(faults, f), default=None)
            if new is None or new.gain + self._prior(faults, new) <= 0:
                break
            faults = (*faults, new)
        return faults

    def _revised(self, faults: Several, kind: str, banned: Banned) -> Several:
        """Each fault is chosen again, or dropped, now that the others are known."""
        for _ in faults if len(faults) > 1 else ():
            faults = self._grown(faults[1:], (kind,), banned, len(faults))
        return faults

    def _score(self, faults: Several) -> float:
        prior = sum(self._prior(faults[:k], fault) for k, fault in enumerate(faults))
        return float(self._whitened(faults)[1] - self._whitened(())[1] + prior)

    def _whitened(self, given: Several) -> tuple[Array, float]:
        """The matrix that whitens the readings under these faults, and their log-likelihood."""
        if (key := tuple(map(id, given))) not in self._whitening:
            gap, covariance, _ = self._evidence
            covariance = covariance + sum(fault.root @ fault.root.T for fault in given)
            covariance = covariance + np.diag(1e-12 * covariance.diagonal())
            W = inverses(np.linalg.cholesky(covariance)[None], lower=True)[0]
            self._whitening[key] = W, np.log(W.diagonal()).sum() - np.square(W @ gap).sum() / 2
        return self._whitening[key]

    def _candidates(self, given: Several, kind: str) -> list[Fault]:
        """The best further fault of each cause of that kind."""
        if (key := (kind, *map(id, given))) not in self._next:
            self._next[key] = self._search(self._whitened(given)[0], kind)
        return self._next[key]

    def _search(self, whiten: Array, kind: str) -> list[Fault]:
        gap = whiten @ self._evidence.gap
        best: dict[Cause, Fault] = {}
        for causes, onsets, shapes, largest, passing in self._evidence.signatures():
            if not causes or causes[0][0] != kind:
                continue
            F = whiten @ shapes
            powers, V = np.linalg.eigh(F.mT @ F)
            powers, matches = np.maximum(powers, 0)[:, None], times(V.mT, gap @ F)[:, None]
            variances = np.minimum(_RATIOS / np.maximum(powers[..., -1], 1e-200), largest**2)
            growth = 1 + variances[..., None] * powers
            sizes = variances[..., None] * matches / growth
            gains = (sizes * matches - np.log(growth)).sum(axis=2) / 2
            scales, tops = gains.argmax(axis=1), gains.max(axis=1)
            for i in np.argsort(-tops, kind="stable").tolist():
                if (cause := causes[i]) not in best or tops[i] > best[cause].gain + 1e-6:
                    size, root = V[i, 0] @ sizes[i, scales[i]], variances[i, scales[i]] ** 0.5
                    found = int(onsets[i]), passing, float(tops[i]), float(size), root * shapes[i]
                    best[cause] = Fault(cause, *found)
        return list(best.values())

    def _prior(self, given: Several, new: Fault) -> float:
        """Its log-probability. Sensors that fail at the same step may well have one reason."""
        kind, before = new.cause[0], [(old.cause[0], old.onset) for old in given]
        if kind == MODEL and self._misfit and all(old.cause != new.cause for old in given):
            return 0.0
        shared = kind == SENSOR and (kind, new.onset) in before
        return tuning.SHARED_SCORE if shared else tuning.NEW_SCORE
