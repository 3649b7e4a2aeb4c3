"""Carries what an earlier run has learnt into the prior of the next."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fem_sdre.dynamics import Setting
from fem_sdre.support import Array, InputError, require_choice
from fem_sdre.support.checks import finite, not_negative, of_type

_WIDER = 2.0
"""The deviations are so much wider than they were given, since their correlations are lost."""
_NARROWEST = 1e-4
"""The least deviation, as a share of the bounds' half-width."""


def prior_of(given: Any, setting: Setting) -> tuple[Array, Array] | None:
    """The mean and the deviation of each unknown parameter, from the option `prior`. One that it
    leaves out has the middle and the half-width of its bounds."""
    if given is None:
        return None
    if isinstance(given, str | PathLike):
        given = _read(Path(given))
    wanted = "a result, a controller, a summary.json or a dict of (mean, std)"
    estimates = of_type("prior", getattr(given, "parameters", given), Mapping, wanted)
    names = [setting.names[j] for j in setting.unknown]
    mean, half = (setting.lower + setting.upper) / 2, (setting.upper - setting.lower) / 2
    std = half.copy()
    for name, pair in estimates.items():
        require_choice("parameter in prior:", name, setting.shown)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"The prior of {name!r} must be (mean, std), not {pair!r}.")
        if name in names:
            j, (low, high) = names.index(name), setting.bounds[name]
            mean[j] = finite(f"The prior mean of {name!r}", pair[0])
            std[j] = _WIDER * not_negative(f"The prior std of {name!r}", pair[1])
            if not low - 1e-9 * half[j] <= mean[j] <= high + 1e-9 * half[j]:
                raise InputError(
                    f"The prior mean of {name!r}, {mean[j]:g}, lies outside its bounds, "
                    f"({low:g}, {high:g}). Widen them, and reduce again."
                )
    return mean, np.clip(std, _NARROWEST * half, half)


def _read(path: Path) -> dict[str, Any]:
    path = path / "summary.json" if path.is_dir() else path
    try:
        found = json.loads(path.read_text())["parameters"]
        return {name: (own["mean"], own["std"]) for name, own in found.items()}
    except OSError as error:
        raise InputError(f"Cannot read the prior {path}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is not the summary.json of a complete run.") from None
