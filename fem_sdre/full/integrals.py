"""The weak form: turns a problem's terms and actuators into checked UFL integrals.

It restricts each integrand to its region, finds its polynomial degree in the state, and fixes its
quadrature rule.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_arguments
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fem_sdre.dynamics import UNIT
from fem_sdre.full import analysis
from fem_sdre.full.space import Space
from fem_sdre.full.two_sided import with_sides
from fem_sdre.full.user_forms import argument_names, as_ufl, call, capacity_field, require_shape
from fem_sdre.problem.coverage import Cover
from fem_sdre.problem.regions import Box, Region
from fem_sdre.problem.statement import Problem
from fem_sdre.problem.terms import Actuator, Term
from fem_sdre.support import InputError
from fem_sdre.support.lockstep import call_user

_BY_PARTS = "Integrate by parts, and give a higher derivative a field without capacity."


@dataclass(frozen=True, eq=False)
class Integral:
    """One integral of the weak form. Its `integrand` is linear in v, and holds the powers `lowest`
    to `degree` of y.

    `owner` is the index of its parameter or actuator, `label` names it in messages, and `inner` has
    the indices of the parameters inside it. Where the user has factored it, it is `coefficient`
    times the `bilinear` integrand of y and v.
    """

    owner: int
    label: str
    integrand: Any
    measure: Any
    cover: Cover
    lowest: float = 0
    degree: float = 0
    inner: tuple[int, ...] = ()
    coefficient: Any = None
    bilinear: Any = None
    kinds: tuple[int, ...] = ()
    """The components that an actuator acts on."""
    second_derivatives: bool = False

    @property
    def is_affine(self) -> bool:
        """Whether it is affine in y and holds no parameter, so that one assembly serves."""
        return self.degree <= 1 and not self.inner

    @property
    def is_constant(self) -> bool:
        """Whether it holds neither y nor a parameter."""
        return not (self.degree or self.inner)

    @property
    def form(self) -> Any:
        return self.integrand * self.measure


class Integrals:
    """The integrals of a problem's `terms`, and of those `actuators` that set no Dirichlet value.
    `parameters` are the constants that stand for parameters inside a form, and `y` is the state as
    the user's functions take it."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self.space, self._elements = problem, space, space.elements
        self.trial = ufl.TrialFunction(space.functions)
        self.test = ufl.TestFunction(space.functions)
        self.parameters = [fem.Constant(space.mesh, 0.0) for _ in problem.names]
        self.y, self._v = space.elements.view(space.field), space.elements.view(self.test)
        self._degree = max(field.degree for field in problem.system.values())
        # One list serves all integrals of a measure, since those in one form must share their data.
        self._facets: dict[str, list[tuple[int, Any]]] = {"ds": [], "dS": []}
        self.warnings: list[str] = []
        self.inputs = len(problem.drives)
        self.terms = [self._term(k, term) for k, term in enumerate(problem.terms)]
        self.actuators = [
            self._actuator(k, actuator)
            for k, actuator in enumerate(problem.drives)
            if actuator.dirichlet is None
        ]

    def product(self, kinds: list[int], gradients: bool = False) -> Any:
        """The sum of trial times test function, over some components."""
        u, v = (self._elements.pieces(argument) for argument in (self.trial, self.test))
        if gradients:
            return sum(ufl.inner(ufl.grad(u[k]), ufl.grad(v[k])) for k in kinds)
        return sum(u[k] * v[k] for k in kinds)

    def mass(self) -> Any:
        """The form of M, with 1 for each capacity that varies."""
        problem, forms = self._problem, []
        for name, field in problem.system.items():
            product, capacity = self.product(problem.select(name, "")), field.capacity
            if callable(capacity):
                degree = 0 if problem.lumped else 2 * field.degree + 2
                what = "The capacity" + (f" of field {name!r}" if problem.fields else "")
                product *= capacity_field(what, capacity, self.space, degree, self._state_names())
                if degree:
                    forms.append(product * ufl.dx(self.space.mesh, degree=degree))
                    continue
            elif capacity != 1 and not field.varies:
                product *= fem.Constant(self.space.mesh, float(capacity))
            forms.append(self.over(None, product, "the mass").form)
        return sum(forms)

    def _state_names(self) -> set[str]:
        """What the user calls the state: the fields, and the first argument of each form."""
        forms = (term.form for term in self._problem.terms)
        return {*self._problem.system, *(name for f in forms for name in argument_names(f)[:1])}

    def couplings(self) -> list[Any]:
        """A bilinear form for each two-sided integral, with the matrix entries that it may fill."""
        product = self._elements.pieces(self.trial)[0] * self._elements.pieces(self.test)[0]
        parts = (*self.terms, *self.actuators)
        return [product("+") * part.measure for part in parts if part.cover.two_sided]

    def call(self, what: str, function: Callable[..., Any], *arguments: Any, **more: Any) -> Any:
        """A user's function of these arguments, and of the parameters that it names, as UFL."""
        names = self._problem.names
        keywords = {n: self.parameters[names.index(n)] for n in self._problem.inner(function)}
        return call_user(lambda: call(what, function, arguments, keywords, self.space.mesh, **more))

    def _term(self, number: int, term: Term) -> Integral:
        label, y = f"term {term.name or number + 1!r}", self.space.field
        form = self.call(f"The form of {label}", term.form, self.y, self._v)
        try:
            expanded = expand_derivatives(form)
            check_integrand_arity(remove_complex_nodes(expanded), (self.test,))
            linear = len(extract_arguments(expanded)) == 1
        except (ArityMismatch, ValueError):
            expanded, linear = form, False
        if isinstance(expanded, ufl.classes.Zero):
            raise InputError(
                f"The form of {label} is zero. Leave it out, or set its parameter to 0."
            )
        if not linear:
            raise InputError(
                f"The form of {label} must be linear in v: each of its summands holds v once, as "
                "in (1 + y**3) * v."
            )
        coefficient = None
        if term.coefficient is not None:
            what = f"The coefficient of {label}"
            coefficient = self._nonzero(self.call(what, term.coefficient, self.y))
        integrand = form if coefficient is None else coefficient * form
        integral = self.over(term.region, integrand, label)
        if integral.cover.points is not None:
            raise InputError(
                f"The region of {label} is a Point, which only actuators and outputs take."
            )
        second = self._second_derivatives(label, expanded, coefficient)
        owner = self._problem.names.index(term.name or UNIT)
        integral = replace(integral, owner=owner, second_derivatives=second)
        is_bilinear = analysis.powers(expanded, y) == (1, 1) and not self.inside(expanded)
        if coefficient is None or not is_bilinear or integral.degree == 1:
            return integral
        bilinear = self._indicator(term.region, integral.cover, label, False) * form
        if integral.cover.two_sided:
            bilinear = with_sides(label, bilinear, y, self.test)
        return replace(integral, coefficient=coefficient, bilinear=bilinear)

    def _second_derivatives(self, label: str, form: Any, coefficient: Any) -> bool:
        """Whether the form holds second derivatives. Continuous elements have them only inside each
        cell, which is right for stabilisation alone, so other uses raise or warn."""
        y = self.space.field
        linear = coefficient is not None and self._degree == 1
        if linear and analysis.derivative_order(expand_derivatives(coefficient), y) > 1:
            raise InputError(
                f"The coefficient of {label} holds a second derivative of y, which vanishes "
                "on elements of degree 1. Give that derivative a field without capacity."
            )
        orders = [analysis.derivative_order(form, function) for function in (y, self.test)]
        if max(orders) > 1 and not analysis.holds_cell_size(form):
            what = f"The form of {label} holds a second derivative, of which continuous elements "
            what += "have only the part inside each cell: on linear ones it vanishes. "
            if orders[1] != 1:
                raise InputError(what + _BY_PARTS)
            self.warnings.append(f"{what}That is right for stabilisation alone. {_BY_PARTS}")
        return max(orders) > 1

    def _actuator(self, number: int, actuator: Actuator) -> Integral:
        label, given = f"actuator {number + 1}", actuator.coefficient
        kinds, v = self._problem.select(actuator.field, label), self._elements.pieces(self.test)
        shape, what = (len(kinds),) * (len(kinds) > 1), f"The coefficient of {label}"
        if callable(given):
            coefficient = self.call(what, given, self.y, shape=shape)
        else:
            coefficient = require_shape(what, as_ufl(1.0 if given is None else given), shape)
        factors = [*coefficient] if shape else [coefficient]
        if analysis.holds_sides(coefficient):
            v = [piece("+") for piece in v]
        integrand = sum(self._nonzero(c) * v[k] for c, k in zip(factors, kinds, strict=True))
        integral = self.over(actuator.region, integrand, label, pointwise=True)
        if integral.cover.points is not None and not integral.is_constant:
            raise InputError(
                f"{what} depends on the state or on a parameter, which at a Point it cannot. "
                "Use gain=, or a small Box."
            )
        return replace(integral, owner=number, coefficient=coefficient, kinds=tuple(kinds))

    def _nonzero(self, coefficient: Any) -> Any:
        """Replaces a literal zero by a constant: UFL would drop it, and the test function with
        it."""
        is_zero = isinstance(coefficient, ufl.classes.Zero)
        return fem.Constant(self.space.mesh, 0.0) if is_zero else coefficient

    def inside(self, integrand: Any) -> tuple[int, ...]:
        """The positions of the parameters that an integrand holds."""
        return tuple(j for j, c in enumerate(self.parameters) if analysis.holds(integrand, c))

    def over(
        self, region: Region | None, integrand: Any, label: str, pointwise: bool = False
    ) -> Integral:
        """The integral over a region, or over the whole mesh for None. If `pointwise`, the vertex
        rule treats a box as the set of its nodes."""
        expanded, what = expand_derivatives(integrand), label[0].upper() + label[1:]
        lowest, degree = analysis.powers(expanded, self.space.field)
        cover = self._cover(region, expanded, what)
        rule = self._quadrature(expanded, degree > (0 if pointwise else 1), cover)
        options: dict[str, Any] = {"metadata": rule}
        if cover.two_sided:
            integrand = with_sides(what, integrand, self.space.field, self.test)
        kind = "dx"
        if cover.facets is not None:
            kind = "dS" if cover.two_sided else "ds"
            known = self._facets[kind]
            known.append((len(known) + 1, cover.facets.ravel()))
            options |= {"subdomain_id": len(known), "subdomain_data": known}
        integrand = self._indicator(region, cover, what, pointwise) * integrand
        measure = ufl.Measure(kind, self.space.mesh, **options)
        return Integral(0, label, integrand, measure, cover, lowest, degree, self.inside(expanded))

    def _cover(self, region: Region | None, integrand: Any, what: str) -> Cover:
        if not analysis.holds_sides(integrand):
            return Cover() if region is None else self.space.coverage.cover(region, what)
        if region is None:
            raise InputError(
                f'{what} reads both sides of a facet, by avg, jump, ("+") or ("-"), so it needs a '
                "region: inner facets, or cells for all the facets between them."
            )
        return self.space.coverage.both_sides(region, what)

    def _quadrature(self, integrand: Any, nonlinear: bool, cover: Cover) -> dict[str, Any]:
        """The rule's metadata. It is fixed here, so that a term's matrix, action and Jacobian share
        one rule."""
        mesh = self.space.mesh
        if self._problem.lumped and (cover.facets is None or mesh.topology.dim > 1):
            return {"quadrature_rule": "vertex", "quadrature_degree": 1}
        estimate = estimate_total_polynomial_degree(integrand)
        affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        most = 4 * self._degree + (0 if nonlinear else 4)
        return {"quadrature_degree": int(min(estimate, most)) + (0 if affine else 1)}

    def _indicator(self, region: Region | None, cover: Cover, what: str, pointwise: bool) -> Any:
        """The indicator function of the region, as the covered share of each cell. Under the vertex
        rule, boxes of inputs and outputs are sets of nodes, as in Alla and Pacifico (2024)."""
        space, nodal = self.space, self._elements.scalars[0]
        if region is None or cover.shares is None:
            return 1
        if self._problem.lumped and pointwise and all(isinstance(p, Box) for p in region.parts):
            indicator = fem.Function(nodal)
            indicator.x.array[:] = space.coverage.nodes(region, nodal, what)
            space.coverage.require_some(np.count_nonzero(indicator.x.array), region, what, "node")
            return indicator
        constants = fem.functionspace(space.mesh, ("DG", 0))
        indicator = fem.Function(constants)
        indicator.x.array[constants.dofmap.list[:, 0]] = cover.shares
        return indicator
