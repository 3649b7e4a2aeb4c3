"""The laws and the estimators by name. A new one is a file of its own and a line here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fem_sdre.control.sdre import RiccatiLaw
from fem_sdre.estimation.briefing import Briefing
from fem_sdre.estimation.filter import WeakRegression
from fem_sdre.estimation.strong import StrongRegression


class Entry(NamedTuple):
    """`make` returns a `Law` or an `Estimator`. A `told` law is given the true parameters."""

    make: Callable[[Briefing], Any]
    reduced: bool = False
    told: bool = False


LAWS = {
    "reduced": Entry(lambda brief: RiccatiLaw(brief, brief.reduced), reduced=True),
    "full": Entry(lambda brief: RiccatiLaw(brief, brief.full)),
    "lqr": Entry(lambda brief: RiccatiLaw(brief, brief.full, linear=True), told=True),
    "none": Entry(lambda brief: None),
}
OWN_LOOP_LAWS = {"sdre": "reduced"}
"""Those that a user's `Controller` offers, by the names that it takes."""
REGRESSIONS = {
    "weak": Entry(WeakRegression, reduced=True),
    "strong": Entry(StrongRegression),
}
