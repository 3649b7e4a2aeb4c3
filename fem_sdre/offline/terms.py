"""Hyper-reduction of the terms and actuators that cannot be assembled once.

A term with a coefficient keeps its factored form where the expansion is about zero, and is
interpolated by DEIM. Otherwise a quadratic term is projected exactly, onto a third-order tensor,
and any other integrand is interpolated by DEIM at quadrature points.
"""

import numpy as np

from fem_sdre.full.forces import Forces
from fem_sdre.full.integrals import Integral
from fem_sdre.offline.deim import interpolate, row_deim
from fem_sdre.offline.frame import Frame
from fem_sdre.offline.modes import BasisChoice
from fem_sdre.offline.options import Offline
from fem_sdre.offline.sampling import PointSampler
from fem_sdre.offline.training import training_set
from fem_sdre.offline.translation import translate
from fem_sdre.reduced.parts import Interpolant, Part, Quadratic, Sampled
from fem_sdre.support import Array, InputError, WarningLog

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

    def term(self, term: Integral) -> Projected:
        frame, forces = self._frame, self._model.varying
        if term.bilinear is not None and self._about_zero:
            return self._factored(term)
        value = self._value(forces, term, self._zero, frame.reference)
        slope = frame.slope(forces)
        if is_quadratic(term):
            return value, slope, self._quadratic(term, slope)
        sampled, linear = self._sampled(forces, term, value, slope)
        return value, linear, sampled

    def actuator(self, actuator: Integral) -> tuple[Array, Sampled | None]:
        forces = self._model.actuation
        value = self._value(forces, actuator, self._zero, self._frame.reference)
        return value, self._sampled(forces, actuator, value, None)[0]

    def _factored(self, term: Integral) -> Projected:
        frame, model, wanted = self._frame, self._model, self._options.deim_points

        def matrix(s: Array, mu: Array) -> Array:
            return frame.slope(self._at(model.varying, term, s, mu), factored=True)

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
            sampler.candidates(frame),
            0,
            training,
            lambda s, mu: matrix(s, mu) - linear,
            None,
            (wanted, 40 + len(linear)),
            term.label,
            self._log,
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
        self, forces: Forces, integral: Integral, value: Array, slope: Array | None
    ) -> tuple[Sampled | None, Array]:
        """The DEIM interpolant of the integrand, and the linear part less what the interpolant
        already has of it."""
        frame, model = self._frame, self._model
        translation = translate(integral, model.integrals)
        candidates = PointSampler(model.space, integral, translation).candidates(frame)
        training = training_set(frame, self._choice, integral.inner, tangents=slope is not None)
        scales = abs(candidates.modes @ training.states[:, :50]).max(axis=(1, 2))
        candidates, origin = candidates.scaled(scales), (self._zero[:, None], np.ones(1))
        linear = np.zeros((len(value), len(self._zero))) if slope is None else slope
        found = interpolate(
            candidates,
            len(translation.tests),
            training,
            lambda s, mu: self._value(forces, integral, s, mu) - value - linear @ s,
            None if slope is None else candidates.derivative(*origin, frame.reference),
            (self._options.deim_points, 100 + 6 * len(value)),
            integral.label,
            self._log,
        )
        if found is None:
            return None, linear
        part = Sampled(integral.owner, found[0], np.ascontiguousarray(found[1].T))
        return part, linear - part.slope(*origin, frame.reference)
