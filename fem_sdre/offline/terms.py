"""Hyper-reduction of the terms and actuators that cannot be assembled once.

A term with a coefficient keeps its factored form where the expansion is about zero, and is
interpolated by DEIM. Otherwise a quadratic term is projected exactly, onto a third-order tensor,
and any other integrand is interpolated by DEIM at quadrature points.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from dolfinx import fem

from fem_sdre.full import analysis, guards
from fem_sdre.full.forces import Forces
from fem_sdre.full.integrals import Integral
from fem_sdre.full.translation import translate
from fem_sdre.offline.deim import OutsideDomainError, interpolate, row_deim
from fem_sdre.offline.frame import Frame
from fem_sdre.offline.modes import BasisChoice
from fem_sdre.offline.options import Offline
from fem_sdre.offline.sampling import PointSampler
from fem_sdre.offline.training import Training, training_set, varied
from fem_sdre.reduced.coefficient import Coefficient
from fem_sdre.reduced.parts import Interpolant, Part, Quadratic, Sampled
from fem_sdre.support import Array, InputError, WarningLog, length

_WILD = 100.0
"""A made-up state is left out if its weighted values are so many times the snapshots'."""
_KINK, _STEEP = 1e-2, 100.0
"""A root is steep if the term's Jacobian and a difference quotient differ by this share at the
origin, or if its slope at a snapshot is so many times that of its secants."""
_ROUNDING = 1e-3
"""A steep root is rounded off below this share of its argument's size."""
T = TypeVar("T")
Projected = tuple[Array, Array, Part | None]
"""A term's value at the origin, its linear part, and the rest."""


def is_quadratic(term: Integral) -> bool:
    return term.degree <= 2 and not term.inner


class TermProjector:
    """Splits a term or an actuator into its projected value at the origin, its linear part, and a
    rest that is evaluated without the mesh."""

    def __init__(
        self, frame: Frame, choice: BasisChoice, options: Offline, log: WarningLog
    ) -> None:
        self._frame, self._model, self._choice = frame, frame.model, choice
        self._options, self._log = options, log
        self._zero = np.zeros(frame.trial.shape[1])
        self._about_zero = not (frame.model.space.lifted or frame.model.ranks.norm(frame.origin))

    def _at(self, forces: Forces, integral: Integral, s: Array, mu: Array) -> Forces:
        forces.isolate(integral, mu)
        self._frame.load(s)
        return forces

    def _value(self, forces: Forces, integral: Integral, s: Array, mu: Array) -> Array:
        form = self._at(forces, integral, s, mu).residual
        return self._frame.vector(self._model.space.vector(form))

    def _at_origin(self, forces: Forces, integral: Integral) -> Array:
        value = self._value(forces, integral, self._zero, self._frame.reference)
        if not np.isfinite(value).all():
            inputs = " with the Dirichlet inputs at zero" * bool(self._model.space.driven)
            raise OutsideDomainError(
                f"The values of {integral.label} are not finite at the target{inputs}, about "
                "which the reduced model is expanded. Make it defined there, with max_value, say."
            )
        return value

    def _continued(self, integral: Integral) -> tuple[Forces, Integral] | None:
        """The integral with its roots continued by zero, or None if it has none to continue."""
        y = self._model.space.field
        integrand = guards.continued(integral.integrand, y)
        if integrand is integral.integrand:
            return None
        integral = replace(integral, integrand=integrand)
        if integral.bilinear is not None:
            integral = replace(integral, coefficient=guards.continued(integral.coefficient, y))
        return Forces(integral.label, [integral], self._model.integrals), integral

    def term(self, term: Integral) -> Projected:
        return self._within_domain(self._term, self._model.varying, term)

    def actuator(self, actuator: Integral) -> tuple[Array, Sampled | None]:
        return self._within_domain(self._actuator, self._model.actuation, actuator)

    def _within_domain(
        self, project: Callable[[Forces, Integral], T], forces: Forces, integral: Integral
    ) -> T:
        """Projects the integral as it is, or else with its roots continued."""
        try:
            return project(forces, integral)
        except OutsideDomainError:
            if (continued := self._continued(integral)) is None:
                raise
        return project(*continued)

    def _screened(
        self, integral: Integral, candidates: Coefficient, training: Training
    ) -> Training:
        """The training set without the made-up states near a pole of the integrand, whose values
        would drown all others. Raises if a snapshot needs a root to be continued."""
        y = self._model.space.field
        if not analysis.is_partial(integral.integrand, y):
            return training
        with np.errstate(all="ignore"):
            sizes = abs(candidates(training.states, training.parameters)).max(axis=0)
        real = sizes[training.real]
        if (
            np.isnan(real).any()
            and guards.continued(integral.integrand, y) is not integral.integrand
        ):
            raise OutsideDomainError(f"A snapshot is outside the domain of {integral.label}.")
        largest = real[np.isfinite(real)].max(initial=0.0) or np.inf
        return training.only(~(training.weights * sizes > _WILD * largest) | training.real)

    def _is_steep(self, forces: Forces, integral: Integral, slope: Array) -> bool:
        """Whether a root of zero leaves the term without a derivative at the origin, or at some
        snapshot."""
        if guards.differentiable(integral.integrand, self._model.space.field) is integral.integrand:
            return False
        states, mu, h = self._choice.states, self._frame.reference, 1e-4
        s = states[:, np.argmax(np.linalg.norm(states, axis=0))]
        far, ahead, behind = (self._value(forces, integral, t * s, mu) for t in (1, h, -h))
        error = length((ahead - behind) / (2 * h) - slope @ s)
        if error > _KINK * length(far - ahead):
            return True
        translation = translate(integral, self._model.integrals)
        c = PointSampler(self._model.space, integral, translation).candidates(self._frame)
        states = states[:, varied(states, 20)]
        slopes = [c.derivative(state[:, None], np.ones(1), mu) @ s for state in states.T]
        return bool(np.max(np.abs(slopes)) > _STEEP * abs(c(states, mu[:, None])).max())

    def _rounded(self, term: Integral) -> tuple[Forces, Integral]:
        """The term with a finite slope at the zeros of its roots. An infinite one would magnify the
        interpolation error without bound."""
        model, frame = self._model, self._frame
        states = self._choice.states[:, varied(self._choice.states, 20)]

        def width(base: Any) -> Any:
            translation = translate(replace(term, integrand=base), model.integrals)
            own = PointSampler(model.space, term, translation).candidates(frame)
            sizes = abs(own(states, frame.reference[:, None]) + own.at_origin[:, None])
            largest = sizes[np.isfinite(sizes)].max(initial=0.0) or 1.0
            return fem.Constant(model.space.mesh, _ROUNDING * largest)

        term = replace(term, integrand=guards.rounded(term.integrand, model.space.field, width))
        return Forces(term.label, [term], model.integrals), term

    def _term(self, forces: Forces, term: Integral) -> Projected:
        if term.bilinear is not None and self._about_zero:
            return self._factored(forces, term)
        value = self._at_origin(forces, term)
        slope = self._frame.slope(forces)
        if is_quadratic(term):
            return value, slope, self._quadratic(term, slope)
        if not (smooth := not self._is_steep(forces, term, slope)):
            forces, term = self._rounded(term)
            value = self._at_origin(forces, term)
        sampled, linear = self._sampled(forces, term, value, slope, smooth)
        return value, linear, sampled

    def _actuator(self, forces: Forces, actuator: Integral) -> tuple[Array, Sampled | None]:
        value = self._at_origin(forces, actuator)
        return value, self._sampled(forces, actuator, value, None, False)[0]

    def _factored(self, forces: Forces, term: Integral) -> Projected:
        frame, model, wanted = self._frame, self._model, self._options.deim_points

        def matrix(s: Array, mu: Array) -> Array:
            return frame.slope(self._at(forces, term, s, mu), factored=True)

        linear = matrix(self._zero, frame.reference)
        if not np.isfinite(linear).all():
            raise InputError(f"The values of {term.label} are not finite at y = 0.")
        sampler = PointSampler(model.space, term, translate(term, model.integrals, factored=True))
        training, part = training_set(frame, self._choice, term.inner, tangents=False), None
        if self._options.deim == "rows" and term.cover.facets is None:
            if term.inner or model.space.driven or len(model.space.layout.components) > 1:
                raise InputError(
                    f"deim='rows' cannot serve {term.label}: it is for one scalar field, without "
                    "Dirichlet inputs or parameters inside the coefficient. Leave deim out."
                )
            states = training.states[:, np.linalg.norm(training.states, axis=0) > 0]
            part = row_deim(frame, sampler, states, wanted, self._log)
        elif found := interpolate(
            candidates := sampler.candidates(frame),
            0,
            self._screened(term, candidates, training),
            lambda s, mu: matrix(s, mu) - linear,
            None,
            (wanted, 40 + len(linear)),
            term.label,
            self._log,
            self._frame.model.ranks,
        ):
            part = Interpolant(term.owner, *found)
        return np.zeros(len(linear)), linear, part

    def _quadratic(self, term: Integral, slope: Array) -> Quadratic:
        """The term's tensor, from differences of its Jacobian. That is affine in the state, so
        large steps are exact and keep round-off out."""
        frame, forces = self._frame, self._model.varying
        sizes, rows = abs(self._choice.states), len(frame.basis.scales)
        steps = np.full(len(self._zero), max(sizes[:rows].max(), abs(frame.basis.shift).max()))
        steps[rows:] = sizes[rows:].max(initial=0.0) or 1.0
        slopes = (frame.slope(self._at(forces, term, s, frame.reference)) for s in np.diag(steps))
        tensor = np.array([(J - slope) / (2 * h) for J, h in zip(slopes, steps, strict=True)])
        return Quadratic(term.owner, (tensor + tensor.transpose(2, 1, 0)) / 2)

    def _sampled(
        self, forces: Forces, integral: Integral, value: Array, slope: Array | None, smooth: bool
    ) -> tuple[Sampled | None, Array]:
        """The DEIM interpolant of the integrand, and the linear part less what the interpolant
        already has of it. Only a `smooth` term keeps its exact linear part."""
        frame, model = self._frame, self._model
        translation = translate(integral, model.integrals)
        candidates = PointSampler(model.space, integral, translation).candidates(frame)
        training = training_set(frame, self._choice, integral.inner, tangents=slope is not None)
        training = self._screened(integral, candidates, training)
        scales = abs(candidates.modes @ training.states[:, :50]).max(axis=(1, 2))
        candidates, origin = candidates.scaled(scales), (self._zero[:, None], np.ones(1))
        linear = np.zeros((len(value), len(self._zero))) if slope is None or not smooth else slope
        found = interpolate(
            candidates,
            len(translation.tests),
            training,
            lambda s, mu: self._value(forces, integral, s, mu) - value - linear @ s,
            candidates.derivative(*origin, frame.reference) if smooth else None,
            (self._options.deim_points, 100 + 6 * len(value)),
            integral.label,
            self._log,
            self._frame.model.ranks,
        )
        if found is None:
            return None, linear
        part = Sampled(integral.owner, found[0], np.ascontiguousarray(found[1].T))
        return part, linear - part.slope(*origin, frame.reference) if smooth else linear
