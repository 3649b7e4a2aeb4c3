"""The weak form: turns a problem's terms and actuators into checked UFL integrals.

It restricts each integrand to its region, finds its polynomial degree in the state, and fixes its
quadrature rule.
"""

from collections.abc import Callable, Iterator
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
from fem_sdre.full.placement import Part, Placement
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
    density: Any = 1
    """The factor of the integrand that belongs to its measure: the region's indicator function and
    the symmetry's weight."""
    others: tuple["Integral", ...] = ()
    """The summands that are integrated elsewhere, since their fields live elsewhere. An integrand
    without a test function has none."""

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
        return sum((other.form for other in self.others), self.integrand * self.measure)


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
        self._entities: dict[str, list[tuple[int, Any]]] = {"dx": [], "ds": [], "dS": []}
        self.warnings = list(space.elements.warnings)
        self._placement = Placement(space, self.warnings)
        self.inputs = len(problem.drives)
        self.terms = [part for k, term in enumerate(problem.terms) for part in self._term(k, term)]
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
                    forms.append(self.over(None, product, "the mass", exactness=degree).form)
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
        """Bilinear forms with the matrix entries that the mass may lack: one for each two-sided
        integral, and one for all cells if some fields do not live there."""
        product = self._elements.pieces(self.trial)[0] * self._elements.pieces(self.test)[0]
        parts = (*self.terms, *self.actuators)
        found = [product("+") * part.measure for part in parts if part.cover.two_sided]
        elements = self._elements
        if len(elements.homes) + len(elements.odes) == len(elements.fields):
            found.append(product * self._measure(Part(product, Cover(), 1), {}))
        return found

    def call(self, what: str, function: Callable[..., Any], *arguments: Any, **more: Any) -> Any:
        """A user's function of these arguments, and of the parameters that it names, as UFL."""
        names = self._problem.names
        keywords = {n: self.parameters[names.index(n)] for n in self._problem.inner(function)}
        value = call_user(
            lambda: call(what, function, arguments, keywords, self.space.mesh, **more)
        )
        return self.space.symmetry.require_valid(what, value)

    def _term(self, number: int, term: Term) -> Iterator[Integral]:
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
        owner = self._problem.names.index(term.name or UNIT)
        second = self._second_derivatives(label, expanded, coefficient)
        for integral, own in self._parts(term.region, form, label, coefficient):
            if integral.cover.points is not None:
                raise InputError(
                    f"The region of {label} is a Point, which only actuators and outputs take."
                )
            expanded = expand_derivatives(own)
            orders = (analysis.derivative_order(expanded, f) for f in (y, self.test))
            integral = replace(integral, owner=owner, second_derivatives=second and max(orders) > 1)
            is_bilinear = analysis.powers(expanded, y) == (1, 1) and not self.inside(expanded)
            if coefficient is not None and is_bilinear and integral.degree != 1:
                own = with_sides(label, own, y, self.test) if integral.cover.two_sided else own
                integral = replace(
                    integral, coefficient=coefficient, bilinear=integral.density * own
                )
            yield integral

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
        if integral.others:
            raise InputError(
                f"{what} reads fields that live in different regions. Give each its own actuator."
            )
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
        self,
        region: Region | None,
        integrand: Any,
        label: str,
        pointwise: bool = False,
        exactness: int | None = None,
    ) -> Integral:
        """The integral over a region, or over the whole mesh for None, as far as its fields live
        there. If `pointwise`, the vertex rule treats a box as the set of its nodes. `exactness`
        fixes the degree of the rule."""
        parts = self._parts(region, integrand, label, None, pointwise, exactness)
        first, *others = (integral for integral, _ in parts)
        return replace(first, others=tuple(others))

    def _parts(
        self,
        region: Region | None,
        form: Any,
        label: str,
        coefficient: Any,
        pointwise: bool = False,
        exactness: int | None = None,
    ) -> Iterator[tuple[Integral, Any]]:
        """The integrals of coefficient times form, one for each place where some of the form's
        summands count. Each comes with those summands."""
        what, y = label[0].upper() + label[1:], self.space.field
        factor = 1 if coefficient is None else coefficient
        cover = self._cover(region, expand_derivatives(factor * form), what)
        indicator = self._indicator(region, cover, what, pointwise)
        for part in self._placement.parts(region, cover, form, factor, what):
            integrand, density = factor * part.integrand, indicator * part.weight
            expanded = expand_derivatives(integrand)
            powers = analysis.powers(expanded, y)
            rule = self._quadrature(expanded, powers[1] > (0 if pointwise else 1), cover)
            measure = self._measure(part, {"quadrature_degree": exactness} if exactness else rule)
            if cover.two_sided:
                integrand = with_sides(what, integrand, y, self.test)
            integral = Integral(0, label, density * integrand, measure, part.cover, *powers)
            yield replace(integral, inner=self.inside(expanded), density=density), part.integrand

    def _measure(self, part: Part, rule: dict[str, Any]) -> Any:
        mesh, kind, entities = self.space.mesh, "dx", None
        if part.cover.facets is not None:
            kind, entities = "dS" if part.cover.two_sided else "ds", part.cover.facets.ravel()
        elif part.cells is not None:
            owned = mesh.topology.index_map(mesh.topology.dim).size_local
            entities = np.flatnonzero(part.cells[:owned]).astype(np.int32)
        elif not self._placement.needed:
            return ufl.Measure(kind, mesh, metadata=rule)
        known, number = self._entities[kind], None
        if entities is not None:
            known.append((number := len(known) + 1, entities))
        return ufl.Measure(
            kind, mesh, metadata=rule, subdomain_id=number or "everywhere", subdomain_data=known
        )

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
        degree = int(min(estimate, most)) + self.space.symmetry.power
        return {"quadrature_degree": degree + (0 if affine else 1)}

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
