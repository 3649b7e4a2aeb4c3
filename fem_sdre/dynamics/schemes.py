"""Singly diagonally implicit Runge-Kutta (SDIRK) schemes, and the running cost that each sums."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fem_sdre.dynamics.setting import NUDGE
from fem_sdre.support import Array


class Scheme(NamedTuple):
    """Each stage solves M (Y - base) = gamma dt F(Y), with the parameters at its entry of `times`.
    The last stage is the new state."""

    gamma: float
    times: tuple[float, ...]
    weights: tuple[float, ...]

    def base(self, x: Array, earlier: Sequence[Array]) -> Array:
        """The explicit part of the stage that follows the `earlier` ones of a step from x."""
        return x + self.carry * (earlier[0] - x) if earlier else x

    @property
    def carry(self) -> float:
        """What the first stage stores, times this, is the explicit part of the second."""
        return self.weights[0] / self.gamma

    def stiff_loss(self, loss: Callable[[Array], float], x: Array, stages: list[Array]) -> float:
        """What the stages' weighted sum misses of the mean `loss` over a second-order step.

        With it the sum over all steps is exact for a mode that decays at any rate, and for its
        product with a slow one. Without it, a rough start leaves the order 3/2.
        """
        ratio = self.carry
        first = stages[0] - x
        second = (stages[1] - x - (1 + ratio) * first) / ratio
        a, b = first + second, 2 * ratio * first + ratio**2 * second
        return -self.gamma / 8 * (loss(2 * a + b / 2) - loss(2 * a - b / 2))


CONTINUOUS = "continuous"
"""In place of a scheme: the system moves as its differential equation says."""
_GAMMA = 1 - 0.5**0.5  # of Alexander's L-stable scheme with two stages
SCHEMES = {
    "euler": Scheme(1.0, (0.0,), (1.0,)),  # the paper's: parameters as the step begins
    "second-order": Scheme(_GAMMA, (_GAMMA, 1 - NUDGE), (1 - _GAMMA, _GAMMA)),
}
