"""The errors and the warning that the package raises."""

import sys
import warnings
from collections.abc import Collection

from fem_sdre.support.state import Stateful


class InputError(ValueError):
    """The problem, a file or an option is wrong. The command exits with status 2."""


class NumericalError(RuntimeError):
    """A solver failed on valid input. The command exits with status 1."""


class RiccatiError(NumericalError):
    """No stabilising solution of a Riccati equation was found to the accuracy asked for."""


class NotStabilisableError(RiccatiError):
    """An unstable mode is out of the actuators' reach, so no feedback can stabilise the pair."""


class Interrupted(KeyboardInterrupt):
    """A signal to stop, raised on every rank at the same step."""


class SdreWarning(UserWarning):
    """The work went on, but its result needs a second look."""


def _users_level() -> int:
    """The stack level, seen from the caller, of the first frame outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fem_sdre."):
        level, frame = level + 1, frame.f_back
    return level


class WarningLog(Stateful):
    """Collects one warning of each kind, and raises it as an `SdreWarning` if it is to `speak`.

    A kind is raised only once, even if the step that added it is undone. So a step that failed
    because warnings are errors can be repeated.
    """

    STATE = ("_messages",)

    def __init__(self, speak: bool = True) -> None:
        self._speak, self._spoken = speak, set[str]()
        self._messages: dict[str, str] = {}

    def add(self, kind: str, message: str) -> None:
        if kind not in self._messages:
            self._messages = self._messages | {kind: message}
            self.speak(kind, message)

    def speak(self, kind: str, message: str) -> None:
        """Raises the warning without keeping it."""
        if self._speak and kind not in self._spoken:
            self._spoken.add(kind)
            warnings.warn(message, SdreWarning, stacklevel=_users_level())

    @property
    def by_kind(self) -> dict[str, str]:
        return dict(self._messages)

    @property
    def messages(self) -> tuple[str, ...]:
        return tuple(self._messages.values())


def require_choice(what: str, value: object, valid: Collection[str]) -> None:
    """Refuse a name that is not among `valid`, and list those that are."""
    if not isinstance(value, str) or value not in valid:
        raise InputError(f"Unknown {what} {value!r}. Valid: {', '.join(valid) or 'none'}.")
