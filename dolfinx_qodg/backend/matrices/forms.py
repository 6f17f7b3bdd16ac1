"""Assembly of UFL forms into arrays that exist already."""

import numpy as np
from dolfinx import fem

from ..loops.kernels import _add, kernels
from .cellwise import BlockDiagonal


def assemble_into(result: fem.Function, form: fem.Form) -> None:
    """Overwrite a function's local values with this rank's share of a linear form."""
    result.x.array[:] = 0
    fem.assemble_vector(result.x.array, form)


def set_form(matrix: BlockDiagonal, *forms: fem.Form) -> None:
    """Overwrite a matrix with the sum of some bilinear forms."""
    matrix.blocks[:] = 0
    for form in forms:
        for address, entities, w, c, points, corners in kernels(form):
            A, x = matrix.blocks, np.empty((corners.shape[1], 3))
            at = A.ctypes.data, 8 * A.shape[1] * A.shape[2], w.ctypes.data, 8 * w.shape[1]
            others = c.ctypes.data, x.ctypes.data, entities.ctypes.data
            _add(matrix.comm, address, at + others, entities, points, corners, x)
