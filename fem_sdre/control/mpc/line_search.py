"""The iterations of iLQR, with a line search and a bounded amount of work in each step."""

from contextlib import suppress

from fem_sdre.control.mpc import tuning
from fem_sdre.control.mpc.ilqr import Plan
from fem_sdre.control.mpc.warm_start import WarmStart
from fem_sdre.dynamics import GainSolver
from fem_sdre.support import NumericalError, Stateful


def converged(plan: Plan, share: float = 1.0) -> bool:
    """Whether that share of the step that the backward pass found would save too little."""
    return share * plan.expected_saving <= tuning.CONVERGED * abs(plan.cost)


class LineSearch(Stateful):
    """Each search starts from the last `plan`. It has `finished` if more would gain nothing."""

    STATE = ("plan", "finished", "_gains")

    def __init__(self, gains: GainSolver) -> None:
        self._gains = gains
        self.plan: Plan | None = None
        self.finished = False

    def renew(self, warm_start: WarmStart, afresh: bool) -> Plan:
        """The Riccati gain's plan competes with the last one if `afresh`, and if the last search
        did not converge. So a search that stalls is never left with a worse plan."""
        old, self.plan, self.finished = self.plan, None, False
        plan = self._best_rollout(warm_start, old, afresh or not (old is None or converged(old)))
        cut_short, share = warm_start.lost(plan), 1.0
        plan.backward_pass()
        for _ in range(tuning.TRIALS):
            if converged(plan):
                break
            saved, expected = 0.0, share * (2 - share) * plan.expected_saving
            with suppress(NumericalError):
                trial = plan.forward_pass(warm_start.system, share)
                if trial.cost < plan.cost:
                    trial.backward_pass()
                    saved, plan = plan.cost - trial.cost, trial
            share = min(share * _trust(saved / expected), 1.0)
        self.plan = plan
        if warm_start.lost(plan):
            raise NumericalError("it found no inputs that keep the model from running away")
        self.finished = converged(plan, share) and not cut_short
        return plan

    def _best_rollout(self, warm_start: WarmStart, old: Plan | None, afresh: bool) -> Plan:
        """From the old plan, from LQR or from SDRE: each is tried if those before it are lost. Of
        rollouts that are lost, the best is the one that holds out longest."""
        makers = [
            lambda: warm_start.rollout(warm_start.linear, old),
            lambda: warm_start.rollout(warm_start.linear),
            lambda: warm_start.rollout(warm_start.state_dependent(self._gains)),
        ]
        sound, lost, failure = list[Plan](), list[Plan](), NumericalError()
        for make in makers[old is None :]:
            try:
                plan = make()
                (lost if warm_start.lost(plan) else sound).append(plan)
            except NumericalError as error:
                failure = error
            if sound and not (afresh and make is makers[0]):
                return min(sound, key=lambda plan: plan.cost)
        if not lost:
            raise failure
        return max(lost, key=lambda plan: plan.steps)


def _trust(ratio: float) -> float:
    """The factor for the next share, as for a trust region, from the saving over the expected."""
    return 2.0 if ratio > 0.6 else 1.0 if ratio > 0.25 else 0.5 if ratio > 0 else 0.25
