"""Which hypotheses the bank holds: it starts, adds and drops them."""

import math

import numpy as np

from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.process_noise import RATIO, NoiseModel
from fem_sdre.support.ranks import Array

_QUIETEST = 22
"""The level of 2e-7 of an upset. A filter whose noise sank with its state would go deaf."""
_NEW, _DROPPED = -7.0, -11.0
"""Scores, from the best: of a change of level or an upset, which come once in a thousand steps,
and of a hypothesis that is given up."""
_MOST = 12
_ALIKE = 1 / 3
"""Of the doubt about the shape of the start: what is left where the guess is taken to be good."""


class ModelSet:
    """`floor` is the error that one reading leaves: far less process noise would not show."""

    def __init__(self, noise_model: NoiseModel, floor: float, prior: Array) -> None:
        self._noise_model, self._prior = noise_model, prior
        lowest = math.log(100 * noise_model.size / floor, RATIO) if floor else _QUIETEST
        self._quietest = int(np.clip(lowest, 6, _QUIETEST))

    def first(self, a: Array, S: Array, P: Array, shapes: Array, mean: Array) -> FilterBank:
        """Two for each level: the start is much like the guess, or it has any of those `shapes`.
        With setpoints, a few more under a load."""
        level = np.arange(2, self._quietest + 1)
        bank = FilterBank(
            a[None], S[None], P[None], mean[None], self._prior[None], np.zeros(1), level[:1]
        )
        bank = bank.take(0 * level)._replace(level=level)
        alike, other = (bank._replace(P=bank.P + share * shapes) for share in (_ALIKE**2, 1))
        if self._noise_model.load.any():
            loaded = other.take([len(level) // 2, -1])
            other = other.joined(loaded._replace(P=loaded.P + self._noise_model.load))
        return other.joined(alike)

    def disturbed(self, bank: FilterBank, common: Array) -> FilterBank:
        """After one step's process noise, and the `common` covariance."""
        noise = RATIO ** (-2.0 * bank.level)[:, None, None] * self._noise_model.process
        return bank._replace(P=bank.P + noise + common)

    def alternatives(self, bank: FilterBank, direct: Array | None, surprise: float) -> FilterBank:
        """What else could explain a surprise of the best hypothesis: more noise, an upset of some
        size, a new load, and where the step's `direct` derivative is given, new parameters."""
        best, noise_model = bank.take([int(np.argmax(bank.score))]), self._noise_model
        level, best = int(best.level[0]), best._replace(score=best.score + _NEW)
        reach = math.ceil(math.log(max(surprise, 1.0), RATIO) / 2) + 3
        louder = np.arange(max(level - reach, 1), level - 1)
        found = best.take(0 * louder)._replace(level=louder)
        sizes = 10.0 ** (1 - np.arange(int(level * math.log10(RATIO)) + 2))
        sizes = sizes[sizes < 100 * RATIO ** (reach - level)][:4]
        for covariance in (noise_model.upset + 1e-2 * noise_model.process, noise_model.load):
            if covariance.any():
                changed = best.take(np.zeros(len(sizes), dtype=int))
                found = found.joined(
                    changed._replace(P=changed.P + np.multiply.outer(sizes**2, covariance))
                )
        if direct is not None:
            spread = (best.S - direct) @ np.linalg.inv(best.R)
            fresh = best._replace(
                S=direct[None], P=best.P + spread @ spread.mT, R=self._prior[None]
            )
            found = found.joined(fresh)
        return found

    def pruned(self, bank: FilterBank, stepped: bool) -> FilterBank:
        """The likely ones, with a neighbour on each side of the best. Before a step, nothing tells
        the levels apart, and so there is no limit on their number."""
        score = bank.score - bank.score.max()
        order = np.argsort(-score, kind="stable")[: _MOST if stepped else None]
        bank = bank._replace(score=score).take(order[score[order] > _DROPPED])
        best, held = int(bank.level[0]), set(bank.level.tolist())
        wanted = [k for k in (best - 1, best + 1) if 0 < k <= self._quietest and k not in held]
        if not wanted:
            return bank
        new = bank.take([0] * len(wanted))
        return bank.joined(new._replace(level=np.array(wanted), score=new.score + _NEW))
