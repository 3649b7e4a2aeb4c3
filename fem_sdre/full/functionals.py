"""Scalar functionals of the state, from a user's UFL: means, integrals and point values."""

from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry
from ufl.algorithms import expand_derivatives

from fem_sdre.full import analysis, guards
from fem_sdre.full.compiler import compile_form
from fem_sdre.full.integrals import Integral, Integrals
from fem_sdre.full.space import Space
from fem_sdre.full.summands import leaves
from fem_sdre.problem.coverage import Cover
from fem_sdre.problem.regions import Point
from fem_sdre.problem.sensors import Sensor
from fem_sdre.support import Array, InputError


class Functional:
    """The mean or the total of a sensor's form, at the loaded state. `integral` is its UFL."""

    def __init__(self, integrals: Integrals, sensor: Sensor, label: str) -> None:
        assert sensor.form is not None
        self._integrals, self._space = integrals, integrals.space
        space, region = integrals.space, sensor.region
        form = integrals.call(f"The form of {label}", sensor.form, integrals.y)
        if not analysis.holds(form, space.field):
            raise InputError(f"The form of {label} does not hold the state.")
        # One compiled form also gives the region's measure, under whatever weight it has.
        measuring, scale = fem.Constant(space.mesh, 1.0), fem.Constant(space.mesh, 1.0)
        integrand = ufl.conditional(ufl.gt(measuring, 0), 1.0, scale * form)
        if region is not None and isinstance(region.parts[0], Point):
            points = space.coverage.cover(region, f"The region of {label}").points
            assert points is not None
            self.integral = _at_points(integrals, points, integrand, label)
        else:
            self.integral = integrals.over(region, integrand, label, pointwise=True)
        if analysis.derivative_order(expand_derivatives(form), space.field) > 1:
            raise InputError(f"The form of {label} holds a second derivative of the state.")
        self._value = compile_form(self.integral.form, label)
        scale.value = 1.0 if sensor.total else 1 / self.value(np.zeros(len(integrals.parameters)))
        measuring.value = 0.0

    def _set(self, mu: Array) -> None:
        for j in self.integral.inner:
            self._integrals.parameters[j].value = mu[j]

    def value(self, mu: Array) -> float:
        self._set(mu)
        return float(self._space.ranks.sum(fem.assemble_scalar(self._value)))

    @cached_property
    def _gradient(self) -> Any:
        integral, y = self.integral, self._space.field
        form = guards.differentiable(integral.integrand, y) * integral.measure
        return compile_form(ufl.derivative(form, y, self._integrals.test), integral.label)

    def gradient(self, mu: Array) -> tuple[Array, Array]:
        """The derivatives in this rank's rows of the state, and in the Dirichlet inputs."""
        self._set(mu)
        whole = np.nan_to_num(self._space.elements.assemble(self._gradient), posinf=0, neginf=0)
        return self._space.restrict(whole), self._space.on_boundary(whole)[1]


def _at_points(integrals: Integrals, points: Array, integrand: Any, label: str) -> Integral:
    """The sum of the values at the points, as an integral against a reproducing kernel.

    The kernel is a polynomial in each cell, and picks out the value of any polynomial of its own
    degree. So one compiled form serves all points. Where cells meet, their values are averaged.
    """
    space, mesh = integrals.space, integrals.space.mesh
    degree = 1 + max(scalar.element.basix_element.degree for scalar in space.elements.scalars)
    orthonormal = basix.LagrangeVariant.legendre
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, lagrange_variant=orthonormal)
    kernel = fem.Function(fem.functionspace(mesh, element))
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    shares = np.zeros(cell_map.size_local + cell_map.num_ghosts)
    allowed, homes = np.ones(len(shares), bool), space.elements.homes
    for leaf in leaves(expand_derivatives(integrand), space.functions):
        allowed &= homes.get(leaf.kind, True)
    for point in points:
        cells, places = _locate(space, point, allowed)
        if not (count := space.ranks.sum(len(cells))):
            where = ", ".join(f"{x:g}" for x in point)
            raise InputError(f"The point of {label}, at ({where}), lies outside its fields.")
        for cell, place in zip(cells, places, strict=True):
            values = element.basix_element.tabulate(0, place).ravel()
            kernel.x.array[kernel.function_space.dofmap.list[cell]] += values / count
            shares[cell] = 1.0
    domains = [(1, np.flatnonzero(shares).astype(np.int32))]
    rule = {"quadrature_degree": 2 * degree + 2}
    measure = ufl.Measure("dx", mesh, subdomain_id=1, subdomain_data=domains, metadata=rule)
    expanded = expand_derivatives(integrand)
    integrand = kernel / abs(ufl.JacobianDeterminant(mesh)) * integrand
    powers, inner = analysis.powers(expanded, space.field), integrals.inside(expanded)
    return Integral(0, label, integrand, measure, Cover(shares=shares), *powers, inner)


def _locate(space: Space, point: Array, allowed: Array) -> tuple[Array, list[Array]]:
    """This rank's `allowed` cells that hold the point, and its reference coordinates in each."""
    mesh, slack = space.mesh, 1e-9 * float(space.coverage.span.max())
    x, tdim = np.pad(point, (0, 3 - len(point)))[None], mesh.topology.dim
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, tdim, padding=slack), x)
    cells = near.links(0)[near.links(0) < mesh.topology.index_map(tdim).size_local]
    gaps = geometry.squared_distance(mesh, tdim, cells, x.repeat(len(cells), axis=0))
    cells, nodes = cells[(gaps <= slack**2) & allowed[cells]], mesh.geometry.dofmaps[0]
    corners = (mesh.geometry.x[nodes[cell], : len(point)] for cell in cells)
    return cells, [mesh.geometry.cmaps[0].pull_back(point[None], own) for own in corners]
