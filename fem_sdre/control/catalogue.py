"""The laws and the estimators by name. A new one is a file of its own and a line here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fem_sdre.control.optimal import OptimalLaw
from fem_sdre.control.sdre import RiccatiLaw
from fem_sdre.core.errors import InputError
from fem_sdre.estimation.briefing import Briefing
from fem_sdre.estimation.filter import WeakRegression
from fem_sdre.estimation.strong import StrongRegression


class Entry(NamedTuple):
    """`make` returns a `Law` or an `Estimator`. A `told` law is given the true parameters.
    One that `plans` has a horizon, and no gain that a plant could hold."""

    make: Callable[[Briefing], Any]
    reduced: bool = False
    told: bool = False
    plans: bool = False


LAWS = {
    "reduced": Entry(lambda brief: RiccatiLaw(brief, brief.reduced), reduced=True),
    "full": Entry(lambda brief: RiccatiLaw(brief, brief.full)),
    "lqr": Entry(lambda brief: RiccatiLaw(brief, brief.full, linear=True), told=True),
    "optimal": Entry(OptimalLaw, reduced=True, plans=True),
    "none": Entry(lambda brief: None),
}
OWN_LOOP_LAWS = {"sdre": "reduced", "optimal": "optimal"}
"""Those that a user's `Controller` offers, by the names that it takes."""
REGRESSIONS = {
    "weak": Entry(WeakRegression, reduced=True),
    "strong": Entry(StrongRegression),
}


def require_use(horizon: float | None, law: str) -> None:
    """Refuses a horizon that the law of that name in `LAWS` would ignore."""
    if horizon is not None and not LAWS[law].plans:
        raise InputError("Only the optimal law has a horizon. Choose that law, or leave it out.")
