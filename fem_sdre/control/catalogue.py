"""The laws and the estimators by name. A new one is a file of its own and a line here."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from fem_sdre.control.mpc.constrained import ConstrainedLaw
from fem_sdre.control.mpc.law import MpcLaw
from fem_sdre.control.sdre import RiccatiLaw
from fem_sdre.dynamics import Setting
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.options import Default
from fem_sdre.estimation.strong import StrongRegression
from fem_sdre.estimation.weak import WeakRegression
from fem_sdre.support import InputError


class Entry(NamedTuple):
    """`make` returns a `Law` or an `Estimator`, from the `reduced` system or else from the full
    one. A `told` law is given the true parameters. One that `plans` has a horizon, and no gain that
    a plant could hold."""

    make: Callable[[Configuration, Any], Any]
    reduced: bool = False
    told: bool = False
    plans: bool = False


def _optimal(config: Configuration, system: Any) -> Any:
    constrained = config.setting.needs_plan or config.max_rate is not None
    return (ConstrainedLaw if constrained else MpcLaw)(config, system)


LAWS = {
    "reduced": Entry(RiccatiLaw, reduced=True),
    "full": Entry(RiccatiLaw),
    "lqr": Entry(partial(RiccatiLaw, linear=True), told=True),
    "optimal": Entry(_optimal, reduced=True, plans=True),
    "none": Entry(lambda config, system: None),
}
OWN_LOOP_LAWS = {"sdre": "reduced", "optimal": "optimal"}
"""Those that a user's `Controller` offers, by the names that it takes."""
REGRESSIONS = {
    "weak": Entry(WeakRegression, reduced=True),
    "strong": Entry(StrongRegression),
}


def law_for(setting: Setting, name: str) -> str:
    """The law of that name, or the optimal one if the name is a default and the problem needs a
    plan. A law that was asked for, and cannot honour the problem, is refused."""
    if not setting.needs_plan or name in ("optimal", "none"):
        return name
    if isinstance(name, Default):
        return "optimal"
    raise InputError(
        f"The law {name!r} does not plan ahead, so it cannot honour {setting.needs_plan}. Choose "
        "the optimal law, which is the default for this problem."
    )


def require_use(horizon: float | None, law: str) -> None:
    """Refuses a horizon that the law of that name in `LAWS` would ignore."""
    if horizon is not None and not LAWS[law].plans:
        raise InputError("Only the optimal law has a horizon. Choose that law, or leave it out.")
