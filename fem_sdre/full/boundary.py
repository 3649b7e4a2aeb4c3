"""Dirichlet boundary conditions: which degrees of freedom are fixed, and at what values.

A value is given data, follows a parameter, or is set by an actuator (Dirichlet boundary
control). Data that contradict each other at a node are refused.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_sdre.full.elements import Elements
from fem_sdre.mesh.nodal import at_points
from fem_sdre.problem.coverage import Coverage
from fem_sdre.problem.fields import Dirichlet
from fem_sdre.problem.regions import Boundary, Region
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError

AGREE = 1e-6
"""Boundary values count as equal if they differ by less than this share of their field's
largest."""


class BoundaryData:
    """The Dirichlet conditions at this rank's degrees of freedom.

    Those in the mask `fixed` have the values `held` + `driven` w, with w as `Setting.drive` gives
    it. `driven` has no columns unless an actuator or a parameter sets boundary data.
    """

    def __init__(self, problem: Problem, elements: Elements, coverage: Coverage) -> None:
        self._problem, self._elements, self._coverage = problem, elements, coverage
        self.fixed, self.held = np.zeros(elements.owned, dtype=bool), np.zeros(elements.owned)
        driving = problem.in_boundary or any(a.dirichlet is not None for a in problem.drives)
        self.driven = np.zeros((elements.owned, problem.setting.drives if driving else 0))
        self._hold_data()
        for k, actuator in enumerate(problem.drives):
            if actuator.dirichlet is not None and actuator.region is not None:
                label, ranks = f"actuator {k + 1}", elements.ranks
                kinds = problem.select(actuator.field, label)
                for at, values in self._place(label, actuator.region, actuator.dirichlet, kinds):
                    self.fixed[at], self.driven[at, k] = True, values
                if not ranks.norm(self.driven[:, k]):
                    raise InputError(f"The dirichlet value of {label} is zero at all its nodes.")

    def _hold_data(self) -> None:
        given, source = self._problem.dirichlet, np.zeros(len(self.fixed), dtype=int)
        placed = []
        for number, entry in enumerate([Boundary()] if given is None else given, start=1):
            entry = entry if isinstance(entry, Dirichlet) else Dirichlet(entry)
            label = f"Dirichlet region {number}"
            for name, value, gain in entry.shapes:
                kinds = self._held_kinds(name, value, label)
                places = self._place(label, entry.region, value, kinds, given is not None)
                placed += [(number, gain, *place) for place in places]
        sizes = self.sizes([(at, values) for *_, at, values in placed])
        gains = [None, *self._problem.in_boundary]
        data = np.zeros((len(self.fixed), len(gains)))
        with self._elements.ranks.together():
            for number, gain, at, values in placed:
                own = np.outer(values, [gain == name for name in gains])
                clash = self.fixed[at] & (abs(data[at] - own).max(axis=1) > AGREE * sizes[at])
                if clash.any():
                    i = at[clash][0]
                    first, other = (_spelt(row, gains) for row in (data[i], own[clash][0]))
                    raise InputError(
                        f"The Dirichlet data clash {self.where(i)}: entry {source[i]} holds it at "
                        f"{first}, and entry {number} at {other}. Make them agree where "
                        "they meet, or end one region a node earlier."
                    )
                self.fixed[at], data[at], source[at] = True, own, number
        self.held = data[:, 0].copy()
        if gains[1:]:
            self.held += data[:, 1:] @ [usual for _, usual in self._problem.setting.boundary]
            self.driven[:, len(self._problem.drives) :] = data[:, 1:]

    def _held_kinds(self, name: str | None, value: Any, label: str) -> list[int]:
        """The components that Dirichlet data hold. ODE states have no boundary."""
        problem, elements = self._problem, self._elements
        kinds = [k for k in problem.select(name, label, default_all=True) if k not in elements.odes]
        if not kinds:
            whom = "only ODE states have a capacity" if name is None else f"{name!r} is an Ode"
            raise InputError(
                f"{label} needs a field to hold, but {whom}. To prescribe an Ode, give it the "
                "capacity 0 and a term such as (value - y.z) * v.z."
            )
        fields = dict.fromkeys(elements.fields[k] for k in kinds)
        if len(fields) > 1 and value != 0:
            raise InputError(f"{label.capitalize()} needs field=, one of {', '.join(fields)}.")
        return kinds

    def sizes(self, placed: list[tuple[Array, Array]]) -> Array:
        """For each degree of freedom, the largest of the values that its field is given."""
        elements = self._elements
        field = np.array([elements.fields.index(name) for name in elements.fields])[elements.kinds]
        largest = np.zeros(len(elements.fields))
        for at, values in placed:
            np.maximum.at(largest, field[at], abs(values))
        return np.max(elements.ranks.everyones(largest), axis=0)[field]

    def where(self, dof: int) -> str:
        name = list(self._problem.components)[self._elements.kinds[dof]]
        return f"for {name} at ({', '.join(f'{x:g}' for x in self._elements.points[dof])})"

    def _place(
        self, label: str, region: Region, value: Any, kinds: list[int], needed: bool = True
    ) -> Iterator[tuple[Array, Array]]:
        """For each component: its degrees of freedom in the region, and the value there."""
        elements, what = self._elements, label[0].upper() + label[1:]
        found = 0
        for k, kind in enumerate(kinds):
            inside = self._coverage.nodes(region, elements.scalars[kind], what)
            at = np.flatnonzero(elements.marked(kind, inside))
            if needed:
                self._coverage.require_some(len(at), region, what, "node")
            at = at[~elements.absent[at]]
            found += len(at)
            points = elements.points[at]
            with elements.ranks.together():
                values = at_points(f"The value of {label}", value, points, k, len(kinds))
            if not any(elements.ranks.everyones(values is None)):
                assert values is not None
                yield at, values
        if needed and elements.homes and not elements.ranks.sum(found):
            names = " or ".join(dict.fromkeys(repr(elements.fields[kind]) for kind in kinds))
            raise InputError(
                f"{what}, {region}, lies outside the region of the field {names}. Move it, or "
                "name another field."
            )


def _spelt(factors: Array, gains: list[str | None]) -> str:
    """A boundary value, as the multiple of a parameter or of none."""
    k = int(np.argmax(abs(factors)))
    return f"{factors[k]:g}" + (f" times {gains[k]!r}" if k else "")
