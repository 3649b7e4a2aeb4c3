"""A fit together with its validations and the names of their logs: all that its report shows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fem_sdre.fitting.replay import Curve, Validation, misfits
from fem_sdre.fitting.result import Fit
from fem_sdre.support import InputError
from fem_sdre.support.checks import of_type

Validations = Validation | Sequence[Validation] | Mapping[str, Validation]


class Trial(NamedTuple):
    """The model against one log, by sensor. Its `role` is "fit" or "validation"."""

    name: str
    role: str
    curves: dict[str, Curve]

    @property
    def rms(self) -> dict[str, float]:
        return misfits([self.curves])

    def summary(self) -> dict[str, Any]:
        return {
            "log": self.name,
            "rms": self.rms,
            "readings": {name: len(curve.times) for name, curve in self.curves.items()},
            "outliers": {name: int(curve.outliers.sum()) for name, curve in self.curves.items()},
        }


class FitStudy(NamedTuple):
    """The `fitted` logs, the `validated` ones, and the `warnings` of both."""

    fit: Fit
    fitted: tuple[Trial, ...]
    validated: tuple[Trial, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit, validations: Validations, names: Sequence[str] | None) -> "FitStudy":
        """From the arguments of `write_fit`, which it checks."""
        count = len(of_type("fit", fit, Fit, "an fs.Fit, as fs.fit returns").curves)
        names = [f"log {k + 1}" for k in range(count)] if names is None else names
        names = [names] if isinstance(names, str) else of_type("names", names, Sequence, "a list")
        if len(names) != count:
            raise InputError(f"names needs one for each of the {count} fitted log(s).")
        if not isinstance(validations, Mapping):
            listed = validations if isinstance(validations, Sequence) else [validations]
            validations = {f"validation {k + 1}": own for k, own in enumerate(listed)}
        warnings = [*fit.warnings]
        for name, own in validations.items():
            of_type("A validation", own, Validation, "what Fit.validate returns")
            warnings += [f"{name}: {text}" for text in own.warnings if text not in fit.warnings]
        pairs = zip(names, fit.curves, strict=True)
        return cls(
            fit,
            tuple(Trial(str(name), "fit", curves) for name, curves in pairs),
            tuple(Trial(str(name), "validation", own.curves) for name, own in validations.items()),
            tuple(warnings),
        )

    @property
    def trials(self) -> tuple[Trial, ...]:
        return self.fitted + self.validated

    def is_dropped(self, name: str) -> bool:
        """Whether the selection has left this parameter out."""
        return self.fit.parameters[name] == (0, 0) and name not in self.fit.selected

    def estimates(self) -> list[tuple[str, str, str, str]]:
        """As text: each parameter, its estimate, its deviation, and that as a share of it."""
        rows = []
        for name, (mean, std) in self.fit.parameters.items():
            share = f"{100 * std / abs(mean):.2g}%" if std < 0.99 * abs(mean) else "100% or more"
            row = name, f"{mean:.6g}", f"{std:.2g}", share
            rows.append((name, "dropped", "", "") if self.is_dropped(name) else row)
        return rows

    def choices(self) -> list[tuple[str, str]]:
        """As text: the terms and the score of each choice, the best first. Empty without any."""
        others = [(choice.terms, f"{choice.score:+.1f}") for choice in self.fit.runners_up]
        if not others and not any(map(self.is_dropped, self.fit.parameters)):
            return []
        rows = [(self.fit.selected, "selected"), *others]
        return [(", ".join(terms) or "none", score) for terms, score in rows]

    def summary(self) -> dict[str, Any]:
        """What fit.json holds, and --json prints."""
        return self.fit.summary() | {
            "warnings": list(self.warnings),
            "logs": [trial.summary() for trial in self.fitted],
            "validations": [trial.summary() for trial in self.validated],
        }
