"""A law, written out once on a mesh, so that its forms can be recognised on the next mesh."""

from collections.abc import Mapping

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type, has_type
from ufl.algorithms.signature import compute_expression_signature
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..backend.compilation.signatures import element_rules
from ..backend.compilation.terminals import with_constants_on, without_views
from ..backend.mpi.failures import together
from ..backend.mpi.ranks import on_all
from .constitutive import InverseLaw, Law, beside_zero
from .screening import Placeholder, check_law, is_same_law


class Formula:
    """The `value` of a law for a placeholder.

    Attributes:
        is_constant: Whether the law holds nothing that varies within a cell.
    """

    def __init__(self, law: Law | InverseLaw, mesh: Mesh, shape: tuple[int, ...]) -> None:
        self.law = law
        self._argument = Placeholder(mesh, np.zeros(shape))
        self._argument.value = beside_zero(self._argument)
        self._given = self._argument.lent_to(law)
        check_law(self._given, self._argument)
        self.value = with_constants_on(mesh, self._given)
        self._functions = extract_coefficients(self.value)
        self._unknown: Mapping[Expr, Expr] = {}
        self.is_constant = not has_type(self.value, ufl.classes.GeometricQuantity) and all(
            f.ufl_element().embedded_superdegree == 0 and not f.ufl_element().is_quadrature
            for f in self._functions
        )

    def bind(self, unknown: Mapping[Expr, Expr]) -> tuple[object, list[Expr], Expr | None]:
        """Let the law see the unknown as a function of V_h.

        Returns:
            What stands for the law on any mesh, all that it reads, and u if that is among it.
        """
        self.value = without_views(unknown, self.value, "The law")
        self._functions = extract_coefficients(self.value)
        self._unknown = {u: broken for u, broken in unknown.items() if u in self._functions}
        held = [*self._functions, self._argument, *extract_constants(self.value)]
        labels = sorted(extract_type(self.value, ufl.classes.Label), key=ufl.classes.Label.count)
        numbers = {item: i for i, item in enumerate([*held, *extract_domains(self.value), *labels])}
        places = tuple(numbers[u] for u in self._unknown)
        signature = compute_expression_signature(self.value, numbers)
        key = signature, element_rules(self._functions), places, self.law.is_built_in
        return (
            key,
            [unknown.get(item, item) for item in held],
            next(iter(self._unknown.values()), None),
        )

    def is_affine_in_u(self) -> bool:
        """Tell whether the unknown adds only a linear term, as a thermal strain does."""
        for u in self._unknown:
            step = ufl.Coefficient(u.ufl_function_space())
            slope = expand_derivatives(ufl.derivative(self.value, u, step))
            switches = extract_type(self.value, ufl.classes.Condition)
            if any(u in extract_coefficients(part) for part in (slope, *switches)):
                return False
            if self._argument in extract_constants(slope):
                return False
        return True

    def is_linear(self) -> bool:
        """Tell whether the tangent does not hold the gradient, whatever the Constants are."""
        if self.law.is_built_in:
            return self.law.has_fixed_p and self.law.p == 2
        domain = self._argument.ufl_domain()
        element = basix.ufl.element("DG", domain.ufl_cell().cellname, 0, shape=self.value.ufl_shape)
        A, step = (ufl.Coefficient(ufl.FunctionSpace(domain, element)) for _ in range(2))
        value = ufl.replace(self.value, {self._argument: A})
        slope = expand_derivatives(ufl.derivative(value, A, step))
        switches = extract_type(value, ufl.classes.Condition)
        return not any(A in extract_coefficients(part) for part in (slope, *switches))

    def is_outdated(self, comm: MPI.Comm) -> bool:
        """Tell on all ranks if a Python value that the law reads has changed since it was read."""
        if self.law.is_built_in:
            return False
        is_same = together(comm, lambda: is_same_law(self._given, self._argument.lent_to(self.law)))
        return not on_all(comm, is_same)

    def __call__(self, A: Expr) -> Expr:
        """Return the law's value."""
        return ufl.replace(self.value, {**self._unknown, self._argument: A})

    def at_zero(self) -> Expr:
        """Return its value at 0, where it may be 0/0, as the mean of two values beside 0."""
        if self.law.is_built_in:
            return ufl.zero(*self.value.ufl_shape)
        return (self(self._argument) + self(-self._argument)) / 2
