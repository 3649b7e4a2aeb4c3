"""Decides where each summand of an integrand is integrated, in a system with ODE states or with
fields on a part of the mesh.

A summand counts only where all its fields live. An integrand that holds only ODE states, and has no
region, stands as written: it is taken as its mean over one cell.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from fem_sdre.full import analysis
from fem_sdre.full.space import Space
from fem_sdre.full.summands import Leaf, in_scalars, leaves, summands
from fem_sdre.problem.coverage import Cover
from fem_sdre.problem.regions import Region
from fem_sdre.support import Array, InputError

Home = frozenset[int]
"""The cells where any of these components lives."""


class Part(NamedTuple):
    """Some summands, which are integrated over `cover` with the `weight`. If `cells` is a mask, no
    other cell may be visited, since the integrand has no value there."""

    integrand: Any
    cover: Cover
    weight: Any
    cells: Array | None = None


class _Place(NamedTuple):
    """A summand counts where all the `homes` meet. On a facet, it is read from a cell that lies in
    all the `sides`."""

    homes: frozenset[Home] = frozenset()
    sides: frozenset[Home] = frozenset()
    as_written: bool = False


class Placement:
    """Splits integrands into parts. It is `needed` unless every field lives on the whole mesh.
    Every method is collective, and `what` names the integrand in messages."""

    def __init__(self, space: Space, warnings: list[str]) -> None:
        self._space, self._elements, self._warnings = space, space.elements, warnings
        self._odes, self._homes = set(space.elements.odes), space.elements.homes
        self.needed = bool(self._odes or self._homes)
        # Fields with the same region share its mask. The first of them stands for all.
        self._first = {
            kind: min(k for k, other in self._homes.items() if other is cells)
            for kind, cells in self._homes.items()
        }

    def parts(
        self, region: Region | None, cover: Cover, integrand: Any, factor: Any, what: str
    ) -> list[Part]:
        """The parts of an integrand over `region`, which has this `cover`. The caller multiplies
        each by `factor`, whose fields count too."""
        if not self.needed or cover.points is not None:
            return [Part(integrand, cover, self._space.symmetry.weight)]
        groups: dict[_Place, list[Any]] = {}
        for place, summand in self._places(region, cover, integrand, in_scalars(factor), what):
            groups.setdefault(place, []).append(summand)
        found = []
        for place, own in groups.items():
            total = integrand if len(groups) == 1 else sum(own)
            if place.as_written:
                self._require_uniform(factor * total, what)
                found.append(self._as_written(total))
            elif part := self._restricted(region, cover, total, place, what):
                found.append(part)
        if not found:
            names = self._names({home for place in groups for home in place.homes})
            sides = " on both sides" * cover.two_sided
            raise InputError(
                f"{what} holds {names}, but its region, {region}, has no part where all that "
                f"lives{sides}. Check the regions of the fields."
            )
        return found

    def _read(self, *expressions: Any) -> list[Leaf]:
        return [r for e in expressions for r in leaves(e, self._elements.functions)]

    def _places(
        self, region: Region | None, cover: Cover, integrand: Any, factor: Any, what: str
    ) -> Iterator[tuple[_Place, Any]]:
        pieces = summands(in_scalars(integrand), lambda node: any(map(_is_test, self._read(node))))
        reads = [self._read(piece, factor) for piece in pieces]
        fields = {r.kind for read in reads for r in read} - self._odes
        is_product = any(_is_argument(r, 1) for read in reads for r in read)
        if region is None and fields and not is_product:
            self._warn_of_mixture(reads, what)
        for piece, read in zip(pieces, reads, strict=True):
            homes = self._homes_of(read)
            if read and all(r.kind in self._odes for r in read):
                if region is None and (is_product or not fields):
                    yield _Place(as_written=True), piece
                    continue
                if fields and fields <= self._homes.keys():
                    homes = frozenset({frozenset(self._first[kind] for kind in fields)})
            if cover.facets is None or cover.two_sided or not homes:
                yield _Place(homes), piece
                continue
            for part in self._by_side(piece):
                sides = self._slopes(part) | self._slopes(factor)
                if not sides and analysis.holds_normal(factor * part):
                    sides = homes
                yield _Place(homes, sides or frozenset({min(homes, key=sorted)})), part

    def _homes_of(self, read: list[Leaf]) -> frozenset[Home]:
        return frozenset(frozenset({self._first[r.kind]}) for r in read if r.kind in self._homes)

    def _slopes(self, expression: Any) -> frozenset[Home]:
        """The homes of the fields whose derivatives the expression holds."""
        return self._homes_of([r for r in self._read(expression) if r.differentiated])

    def _by_side(self, summand: Any) -> list[Any]:
        """The summand, split further if it holds the gradients of fields with different homes."""
        if len(self._slopes(summand)) < 2:
            return [summand]
        return summands(summand, lambda node: bool(self._slopes(node)))

    def _warn_of_mixture(self, reads: list[list[Leaf]], what: str) -> None:
        for kind in sorted(self._odes):
            own = [read for read in reads if any(_is_test(r) and r.kind == kind for r in read)]
            if own and all(r.kind in self._odes for read in own for r in read):
                self._warnings.append(
                    f"{what} holds a field, so all of it is integrated, also its part in the "
                    f"equation of {self._elements.fields[kind]!r}. To have that stand as written, "
                    "make it a Term of its own. If the integral is meant, give the term a region."
                )

    def _require_uniform(self, integrand: Any, what: str) -> None:
        for node in traverse_unique_terminals(integrand):
            if isinstance(node, classes.GeometricQuantity) or (
                isinstance(node, classes.Coefficient)
                and node.ufl_function_space() != self._elements.functions
            ):
                raise InputError(
                    f"{what} holds only ODE states, so it is not integrated, but it depends on "
                    "the position. Give it a region to integrate over."
                )

    def _as_written(self, integrand: Any) -> Part:
        mesh, ranks = self._space.mesh, self._space.ranks
        cells = mesh.topology.index_map(mesh.topology.dim)
        chosen = np.zeros(cells.size_local + cells.num_ghosts, dtype=bool)
        chosen[:1] = ranks.offset(cells.size_local) == 0 and cells.size_local > 0
        volume = abs(ufl.JacobianDeterminant(mesh)) * basix.cell.volume(mesh.basix_cell())
        return Part(integrand, Cover(shares=1.0 * chosen), 1 / volume, chosen)

    def _cells(self, homes: frozenset[Home]) -> list[Array]:
        ordered = sorted(homes, key=sorted)  # the same on all ranks
        return [reduce(np.logical_or, (self._homes[kind] for kind in home)) for home in ordered]

    def _names(self, homes: Any) -> str:
        kinds = [k for k, first in self._first.items() if any(first in home for home in homes)]
        return " and ".join(dict.fromkeys(repr(self._elements.fields[k]) for k in kinds))

    def _restricted(
        self, region: Region | None, cover: Cover, integrand: Any, place: _Place, what: str
    ) -> Part | None:
        """The part, or None if the region misses its place."""
        space, weight = self._space, self._space.symmetry.weight
        if not place.homes:
            return Part(integrand, cover, weight)
        masks = self._cells(place.homes)
        cells = np.all(masks, axis=0)
        if region is None or cover.facets is None:
            if not space.ranks.sum(cells.sum()):
                raise InputError(
                    f"{what} joins {self._names(place.homes)}, which share no cell. For an "
                    "exchange between them, give it the facets where they meet as its region."
                )
            shares = cells * (1.0 if cover.shares is None else cover.shares)
            part = Part(integrand, Cover(shares=shares), weight, cells)
            return part if space.ranks.sum(shares.sum()) else None
        if cover.two_sided:
            rows = cover.facets[cells[cover.facets[:, ::2]].all(axis=1)]
        else:
            side = np.all(self._cells(place.sides), axis=0)
            rows, lost = space.coverage.beside(region, what, masks, side)
            if lost:
                raise InputError(
                    f"{what} needs one side of its facets, for a normal or a product of gradients, "
                    f"but {self._names(place.sides)} live on different sides. Write the direction "
                    "as a vector, or let the normal multiply one field's gradient."
                )
        return Part(integrand, Cover(facets=rows), weight) if space.ranks.sum(len(rows)) else None


def _is_argument(leaf: Leaf, number: int) -> bool:
    return isinstance(leaf.function, classes.Argument) and leaf.function.number() == number


def _is_test(leaf: Leaf) -> bool:
    return _is_argument(leaf, 0)
