"""The model set of a variable-structure multiple-model filter: it starts, adds and drops filters.

At level k, the process noise of each step is LEVEL_RATIO^-k of a typical disturbance.
"""

import math

import numpy as np

from fem_sdre.estimation import tuning
from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.support import Array, length


class ModelSet:
    """`resolution` is the error that one reading leaves. Far less process noise would not show."""

    def __init__(self, noise: NoiseModel, resolution: float) -> None:
        self._noise = noise
        ratio = tuning.BELOW_NOISE * noise.size / resolution if resolution else math.inf
        self._quietest = int(np.clip(math.log(ratio, tuning.LEVEL_RATIO), 6, tuning.QUIETEST))

    def first(self, a: Array, S: Array, e: Array, batch: bool = False) -> FilterBank:
        """From a guess at the distance e from the target. Each level has two filters: the start is
        close to the guess, or has any shape of an upset. With setpoints, two more assume a load."""
        # Snapshots may have grown far beyond the start, and a start lost in doubt teaches nothing.
        scale = length(e) / self._noise.size
        scale = scale if 0 < scale < 1 else 1.0
        shapes = (tuning.GUESS_SHAPE * scale) ** 2 * self._noise.upset
        level, p = np.arange(2, self._quietest + 1), S.shape[1]
        height = tuning.GUESS_HEIGHT * np.pad(e, (0, len(a) - len(e)))
        parts = a, S, np.outer(height, height), np.zeros(p), np.eye(p), 0.0, 0
        bank = FilterBank(*(np.array([part]) for part in parts))
        bank = bank.take(0 * level)._replace(level=level)
        close = tuning.BATCH_START if batch else tuning.CLOSE_GUESS
        alike = bank._replace(P=bank.P + close**2 * shapes)
        other = bank._replace(P=bank.P + shapes)
        if self._noise.load.any():
            loaded = other.take([len(level) // 2, -1])
            other = other.joined(loaded._replace(P=loaded.P + self._noise.load))
        return other.joined(alike)

    def disturbed(self, bank: FilterBank, common: Array | None, samples: float) -> FilterBank:
        """After the process noise of so many `samples`, and the `common` covariance, if there was a
        step."""
        if common is None:
            return bank
        variances = samples * tuning.LEVEL_RATIO ** (-2.0 * bank.level)
        noise = variances[:, None, None] * self._noise.process
        return bank._replace(P=bank.P + noise + common)

    def alternatives(self, bank: FilterBank, direct: Array | None, excess: float) -> FilterBank:
        """Filters for what could explain an innovation of the best one, whose square is `excess`
        times too large: more noise, an upset of some size, a new load, and where the step's
        `direct` derivative is given, new parameters."""
        best, noise = bank.take([int(np.argmax(bank.score))]), self._noise
        level, best = int(best.level[0]), best._replace(score=best.score + tuning.NEW_SCORE)
        reach = math.ceil(math.log(max(excess, 1.0), tuning.LEVEL_RATIO) / 2) + tuning.EXTRA_LEVELS
        louder = np.arange(max(level - reach, 1), level - 1)
        found = best.take(0 * louder)._replace(level=louder)
        sizes = 10.0 ** (1 - np.arange(int(level * math.log10(tuning.LEVEL_RATIO)) + 2))
        sizes = sizes[sizes < 100 * tuning.LEVEL_RATIO ** (reach - level)][: tuning.UPSET_SIZES]
        for covariance in (noise.upset + tuning.UPSET_NOISE * noise.process, noise.load):
            if covariance.any():
                P = best.P + np.multiply.outer(sizes**2, covariance)
                found = found.joined(best.take([0] * len(sizes))._replace(P=P))
        if direct is not None:
            spread = (best.S - direct) @ np.linalg.inv(best.R)
            P, prior = best.P + spread @ spread.mT, np.eye(direct.shape[1])
            found = found.joined(best._replace(S=direct[None], P=P, R=prior[None]))
        return found

    def pruned(self, bank: FilterBank, stepped: bool) -> FilterBank:
        """The likely filters, with a level on each side of the best. Before a step nothing tells
        the levels apart, and so there is no limit on their number."""
        score = bank.score - bank.score.max()
        order = np.argsort(-score, kind="stable")[: tuning.MOST_FILTERS if stepped else None]
        bank = bank._replace(score=score).take(order[score[order] > tuning.DROPPED_SCORE])
        best, held = int(bank.level[0]), set(bank.level.tolist())
        wanted = [k for k in (best - 1, best + 1) if 0 < k <= self._quietest and k not in held]
        if not wanted:
            return bank
        new = bank.take([0] * len(wanted))
        return bank.joined(new._replace(level=np.array(wanted), score=new.score + tuning.NEW_SCORE))
