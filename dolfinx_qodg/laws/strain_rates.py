"""The family of laws for a flow, whose members see the strain rate sym A alone."""

import dataclasses
from collections.abc import Mapping

import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .formula import Formula
from .relaxation import Relaxation
from .traits import Traits


class FlowRelaxation(Relaxation):
    """That family. All components of a velocity have one unit and one norm."""

    def __init__(
        self, mesh: Mesh, formula: Formula, unknown: Mapping[Expr, Expr], width: int
    ) -> None:
        super().__init__(mesh, formula, unknown, width)
        self.key = "strain rate", self.key

    def learn(self, traits: Traits) -> None:
        """Take what these traits say of the law at rest. No rotation ever costs anything."""
        turning = tuple(range(self._width))
        one_vector = traits.as_one_vector()
        super().learn(dataclasses.replace(one_vector, turning=turning, is_geometric=False))

    def _strain(self, A: Expr) -> Expr:
        return ufl.sym(A)

    def _has_one_norm(self) -> bool:
        return True
