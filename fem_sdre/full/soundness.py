"""Checks that an assembled problem is well posed.

It refuses terms that are not finite or that vanish, and equations that leave a field undetermined.
"""

from contextlib import closing

import numpy as np

from fem_sdre.full.constraints import Constraints
from fem_sdre.full.discretisation import Discretisation
from fem_sdre.full.forces import Forces
from fem_sdre.full.integrals import Integral
from fem_sdre.support import InputError
from fem_sdre.support.noise import uniform


def require_sound(model: Discretisation) -> None:
    _require_finite(model)
    for forces in (model.affine.forces, model.varying):
        for term in forces.parts:
            # Only the elements or the Dirichlet data can make a term vanish.
            if term.second_derivatives or term.cover.facets is not None:
                _require_effect(model, forces, term)
    if model.constrained:
        at = model.guess, model.typical, np.zeros(model.setting.inputs)
        with closing(Constraints(model, *at)) as constraints:
            constraints.require_regular()


def _require_finite(model: Discretisation) -> None:
    space, ranks = model.space, model.ranks

    def is_finite(forces: Forces, part: Integral) -> bool:
        forces.isolate(part, model.typical)
        return np.isfinite(ranks.norm(space.vector(forces.residual)))

    states = {"the guess steady" if ranks.norm(model.guess) else "y = 0": model.guess}
    if not model.relative:
        states["the initial state"] = model.initial
    for where, x in states.items():
        space.load(x)
        hint = "" if x is model.initial else " Give a state near the target as steady."
        for forces in (model.varying, model.actuation):
            for part in forces.parts:
                if is_finite(forces, part):
                    continue
                # A weight of zero does not silence all NaN, so a failure needs the part alone.
                if not is_finite(Forces(part.label, [part], model.integrals), part):
                    raise InputError(f"The values of {part.label} are not finite at {where}.{hint}")


def _require_effect(model: Discretisation, forces: Forces, term: Integral) -> None:
    """Raises if the term vanishes at a random state with random boundary values."""
    space, ranks, elements = model.space, model.ranks, model.space.elements
    size = max(ranks.everyones(np.abs([model.guess, model.initial]).max(initial=0.0))) or 1.0
    keys = np.arange(elements.owned, dtype=np.uint64) + np.uint64(ranks.offset(elements.owned))
    forces.isolate(term, model.typical)
    values = space.load(model.guess).x
    values.array[: elements.owned] += 0.1 * size * uniform(keys, 0)
    values.scatter_forward()
    whole = elements.assemble(forces.residual)
    values.array[:] = 0
    everywhere, inside = ranks.norm(whole), ranks.norm(space.restrict(whole))
    if everywhere and inside <= 1e-12 * everywhere:
        raise InputError(
            f"{term.label.capitalize()} vanishes: it touches only nodes that are held by Dirichlet "
            "data, which by default cover the whole boundary. Leave its part out of dirichlet."
        )
    if not everywhere and term.second_derivatives:
        raise InputError(
            f"{term.label.capitalize()} vanishes: its second derivatives are zero on these "
            "elements. Integrate by parts, and give a higher derivative a field without capacity."
        )
