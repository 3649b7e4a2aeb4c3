"""Weighted sums of the right-hand side's integrals, with their residual and Jacobian forms.

The weights are constants of the form. So one compiled form serves for all parameters, and one pass
over the cells assembles all its terms.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_sdre.full import analysis, guards
from fem_sdre.full.assembly_loop import compile_loop
from fem_sdre.full.compiler import compile_form
from fem_sdre.full.integrals import Integral, Integrals
from fem_sdre.support import Array, InputError
from fem_sdre.support.noise import point_keys


class Forces:
    """A sum of the integrals `parts`, each with its own weight. Its forms are compiled when first
    needed, into an `AssemblyLoop` where possible if they are needed `often`."""

    def __init__(
        self, label: str, parts: Sequence[Integral], integrals: Integrals, often: bool = False
    ) -> None:
        self._compile = compile_loop if often else compile_form
        self.parts, self._label = parts, label
        self._integrals, self._space = integrals, integrals.space
        self._weights = [fem.Constant(self._space.mesh, 0.0) for _ in parts]
        self.owners = np.array([part.owner for part in parts], dtype=int)

    def __bool__(self) -> bool:
        return bool(self.parts)

    def set_weights(self, weights: Iterable[float], mu: Array) -> None:
        """Sets each integral's weight, and takes the parameters inside the integrals from `mu`."""
        for constant, value in zip(self._weights, weights, strict=True):
            constant.value = value
        for j in {j for part in self.parts for j in part.inner}:
            self._integrals.parameters[j].value = mu[j]

    def isolate(self, part: Integral, mu: Array) -> None:
        """Gives `part` the weight one, and all others zero."""
        self.set_weights([float(other is part) for other in self.parts], mu)

    def _sum(self, integrands: Iterable[Any]) -> Any:
        parts = zip(self._weights, integrands, self.parts, strict=True)
        return sum(self._weighted(w, integrand) * part.measure for w, integrand, part in parts)

    def _weighted(self, weight: Any, integrand: Any) -> Any:
        """A part of weight zero must not spoil the others where it is undefined."""
        variables = self._space.field, *self._integrals.parameters
        partial = len(self.parts) > 1 and analysis.is_partial(ufl.as_ufl(integrand), *variables)
        return guards.weighted(weight, integrand, partial)

    @cached_property
    def _differentiable(self) -> Any:
        y = self._space.field
        return self._sum(guards.differentiable(part.integrand, y) for part in self.parts)

    @cached_property
    def residual(self) -> Any:
        return self._compile(self._sum(part.integrand for part in self.parts), self._label)

    @cached_property
    def jacobian(self) -> Any:
        form = ufl.derivative(self._differentiable, self._space.field, self._integrals.trial)
        return self._compile(form, f"the Jacobian of {self._label}")

    @cached_property
    def factored(self) -> Any:
        """The bilinear form of the integrals that have a coefficient, with that coefficient frozen
        at the loaded state."""
        return self._frozen(self._integrals.trial)

    @cached_property
    def _factored_action(self) -> Any:
        return self._frozen(self._direction)

    def _frozen(self, argument: Any) -> Any:
        swap = {self._space.field: argument}
        integrands = (
            0 if part.bilinear is None else part.coefficient * ufl.replace(part.bilinear, swap)
            for part in self.parts
        )
        return self._compile(self._sum(integrands), self._label)

    @cached_property
    def _direction(self) -> Any:
        return fem.Function(self._space.functions)

    @cached_property
    def _tangent(self) -> Any:
        form = ufl.derivative(self._differentiable, self._space.field, self._direction)
        return self._compile(form, f"the Jacobian of {self._label}")

    def tangent(self, e: Array, w: Array | None = None, factored: bool = False) -> Array:
        """The Jacobian at the loaded state, or the `factored` matrix, times a change e of the state
        and a change w of the Dirichlet inputs."""
        if not any(part.degree for part in self.parts):
            return np.zeros(len(e))
        self._space.load(e, w, into=self._direction, data=False)
        return self._space.vector(self._factored_action if factored else self._tangent)

    def directional(self, x: Array, mu: Array, e: Array) -> Array:
        """The derivative at x and mu in the direction e. Entries that are not finite become
        zero."""
        self._space.load(x)
        self.set_weights(mu[self.owners], mu)
        return np.nan_to_num(self.tangent(e), posinf=0, neginf=0)

    def require_balance(self, field: str, rows: Array, x: Array, mu: Array, leak: float) -> None:
        """Checks the solvability condition of a field that is fixed only up to a constant: its
        equations, in `rows`, must sum to zero, up to the share `leak` of the gross flux."""
        space, zero, inputs = self._space, 0 * x, self._integrals.inputs
        self.set_weights(mu[self.owners], mu)
        for k in range(-1, space.driven):
            space.load(x if k < 0 else zero)
            if k < 0:
                flux = space.vector(self.residual)[rows]
                space.load(zero)
                gross = space.ranks.sum(abs(space.vector(self.residual)[rows]).sum())
            else:
                flux = self.tangent(zero, np.eye(space.driven)[k])[rows]
                gross = 0.0
            # Data that move along the boundary have no flux at all: compare with data across it.
            across = self._across(k, rows)
            if abs(space.ranks.sum(flux.sum())) > leak * max(gross, across) > 0:
                whose = f"actuator {k + 1}" if 0 <= k < inputs else "the boundary data and sources"
                raise InputError(
                    f"Field {field!r} is fixed only up to a constant, so what flows in must flow "
                    f"out, but that fails for {whose}. Balance them, or leave an outflow free."
                )

    def _across(self, k: int, rows: Array) -> float:
        """The gross flux into `rows` if all components had the largest Dirichlet value wherever one
        is not zero. The values are those of input k, or the given data if k is negative."""
        space, data = self._space, self._space.boundary
        values = abs(data.held if k < 0 else data.driven[:, k])
        largest = max(space.ranks.everyones(values.max(initial=0.0)))
        self._direction.x.array[:] = 0
        keys = point_keys(space.elements.points[: len(values)], space.ranks)
        self._direction.x.array[: len(values)] = largest * np.isin(keys, keys[values > 0])
        self._direction.x.scatter_forward()
        total = space.ranks.sum(abs(space.vector(self._tangent)[rows]).sum())
        self._direction.x.array[:] = 0
        return float(total)
