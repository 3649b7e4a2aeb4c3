"""Turns the failures of PETSc's linear solvers into errors that state what is known of them."""

from typing import Any

import numpy as np

from fem_sdre.support import InputError, NumericalError
from fem_sdre.support.backend import PETSc

_METHODS = {"gamg": "multigrid", "mg": "multigrid", "lu": "LU"}
_NO_MEMORY = 55
_NO_SUCH_METHOD = 56, 86, 92, 95
"""PETSc's error codes for: not supported, unknown type, no such factorisation, and bad input."""


def set_up_failure(error: Any, ksp: Any, overridden: bool, accepted: bool) -> Exception:
    """The error to raise for PETSc's `error`. Options are at fault only if the user has
    `overridden` some, and PETSc has not `accepted` them or has no such method."""
    reason, prefix = str(error).strip().splitlines()[-1].split("] ", 1)[-1], ksp.getOptionsPrefix()
    if error.ierr == _NO_MEMORY:
        return MemoryError(reason)
    if overridden and (not accepted or error.ierr in _NO_SUCH_METHOD):
        return InputError(f"PETSc refused the solver options -{prefix}*: {reason}")
    method, mat = ksp.getPC().getType(), ksp.getOperators()[0]
    values = mat.getValuesCSR()[2]
    mat.destroy()
    if not np.isfinite(values).all():
        return NumericalError("A linear system has entries that are not finite")
    return NumericalError(
        f"The set-up of {_METHODS.get(method, method)} failed on this matrix, with PETSc's "
        f"reason: {reason.rstrip('.')}; the option -{prefix}pc_type chooses another method"
    )


def solve_failure(ksp: Any) -> NumericalError:
    """The error for a solve that has not converged."""
    names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
    reason, prefix = ksp.getConvergedReason(), ksp.getOptionsPrefix()
    return NumericalError(
        f"A linear solve failed with PETSc's reason {names.get(reason, reason)}; "
        f"the options -{prefix}ksp_type and -{prefix}pc_type choose its method"
    )
