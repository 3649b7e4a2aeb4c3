"""Turns a problem's terms, actuators and outputs into checked UFL integrals."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from fem_sdre.core.errors import InputError
from fem_sdre.full.space import Space
from fem_sdre.problem.coverage import Cover
from fem_sdre.problem.regions import Box, Region
from fem_sdre.problem.statement import Actuator, Problem, Term


@dataclass(frozen=True, eq=False)
class Integral:
    """The integral of coefficient * integrand, where only `coefficient` may hold the state.

    `owner` is the index of its parameter or actuator, and `label` names it in messages.
    """

    owner: int
    label: str
    coefficient: Any
    integrand: Any
    measure: Any
    cover: Cover
    nonlinear: bool

    @property
    def form(self) -> Any:
        return self.coefficient * self.integrand * self.measure


class Integrals:
    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self._space = problem, space
        self.trial = ufl.TrialFunction(space.functions)
        self.test = ufl.TestFunction(space.functions)
        # One list serves every facet integral, since those in one form must share their data.
        self._facets: list[tuple[int, Any]] = []
        self.mass = self._integral(0, "the mass", None, self.trial * self.test, None)
        self.terms = [self._term(term) for term in problem.terms]
        self.actuators, self.outputs = [], []
        for k, entry in enumerate(problem.actuators):
            a = entry if isinstance(entry, Actuator) else Actuator(entry)
            label = f"actuator {k + 1}"
            self.actuators.append(self._integral(k, label, a.coefficient, self.test, a.region))
        for k, region in enumerate(problem.outputs):
            self.outputs.append(self._integral(k, f"output {k + 1}", None, self.test, region))

    def _call(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The scalar that a user's function returns. It gets the position too, if it wants it."""
        try:
            inspect.signature(function).bind(*arguments)
        except TypeError:
            arguments = (*arguments, ufl.SpatialCoordinate(self._space.mesh))
        except ValueError:
            pass  # no signature to read
        try:
            value = function(*arguments)
            if not isinstance(value, ufl.Form):
                value = ufl.as_ufl(value)
        except Exception as error:
            raise InputError(
                f"{what} failed: {type(error).__name__}: {error}. It must be UFL: "
                "write ufl.exp, say, not numpy.exp."
            ) from error
        if isinstance(value, ufl.Form):
            raise InputError(f"{what} must be an integrand. Leave out dx or ds, and use region=.")
        if value.ufl_shape or value.ufl_free_indices:
            raise InputError(f"{what} must be a scalar, but has shape {value.ufl_shape}.")
        return value

    def _term(self, term: Term) -> Integral:
        label = f"term {term.name!r}"
        integrand = self._call(f"The form of {label}", term.form, self.trial, self.test)
        try:
            expanded = expand_derivatives(integrand)
            check_integrand_arity(expanded, (self.test, self.trial))
            bilinear = len(extract_arguments(expanded)) == 2
        except (ArityMismatch, ValueError):
            bilinear = False
        if not bilinear:
            raise InputError(
                f"The form of {label} is not bilinear: it must be linear in u and linear in v. "
                "Move the nonlinear part into its coefficient: y^3 is u * v with lambda y: y**2."
            )
        owner = self._problem.setting.names.index(term.name)
        return self._integral(owner, label, term.coefficient, integrand, term.region)

    def _integral(
        self,
        owner: int,
        label: str,
        function: Callable[..., Any] | None,
        integrand: Any,
        region: Region | None,
    ) -> Integral:
        y, coefficient = self._space.field, ufl.as_ufl(1.0)
        if function is not None:
            coefficient = self._call(f"The coefficient of {label}", function, y)
            if isinstance(coefficient, ufl.classes.Zero):
                coefficient = fem.Constant(self._space.mesh, 0.0)
        nonlinear = any(found is y for found in extract_coefficients(coefficient))
        options: dict[str, Any] = {"metadata": self._quadrature(coefficient * integrand, nonlinear)}
        what = label[0].upper() + label[1:]
        cover = Cover() if region is None else self._space.coverage.cover(region, what)
        if cover.facets is not None:
            self._facets.append((len(self._facets) + 1, cover.facets.ravel()))
            options |= {"subdomain_id": len(self._facets), "subdomain_data": self._facets}
        elif region is not None:
            integrand = self._indicator(region, cover, what, integrand is self.test) * integrand
        measure = ufl.Measure("dx" if cover.facets is None else "ds", self._space.mesh, **options)
        return Integral(owner, label, coefficient, integrand, measure, cover, nonlinear)

    def _quadrature(self, integrand: Any, nonlinear: bool) -> dict[str, Any]:
        """Fixed here, so that a term's matrix, action and Jacobian share one rule."""
        if self._problem.lumped:
            return {"quadrature_rule": "vertex", "quadrature_degree": 1}
        estimate = estimate_total_polynomial_degree(expand_derivatives(integrand))
        affine = self._space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        most = 4 * self._problem.degree + (0 if nonlinear else 4)
        return {"quadrature_degree": int(min(estimate, most)) + (0 if affine else 1)}

    def _indicator(self, region: Region, cover: Cover, what: str, pointwise: bool) -> Any:
        """Under the vertex rule, boxes of inputs and outputs are sets of nodes, as in the paper."""
        space = self._space
        if self._problem.lumped and pointwise and all(isinstance(p, Box) for p in region.parts):
            indicator = fem.Function(space.functions)
            indicator.x.array[:] = space.coverage.nodes(region, space.functions, what)
            space.coverage.require_some(np.count_nonzero(indicator.x.array), region, what, "node")
            return indicator
        constants = fem.functionspace(space.mesh, ("DG", 0))
        indicator = fem.Function(constants)
        indicator.x.array[constants.dofmap.list[:, 0]] = cover.shares
        return indicator
