"""The forms as users call them: each checks its arguments, and finds its discretization in them."""

import math
import numbers
from collections.abc import Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..backend.mpi.sharing import shared_space
from ..laws.constitutive import InverseLaw, Law, power_law
from ..meshes.geometry import check_domain, check_mesh
from ..spaces.dirichlet import Condition, as_conditions
from ..spaces.discretization import Choices, Discretization
from . import statements
from .statements import Facet

_SCHEMES = "ldg", "iidg", "sip", "cr"


def gradient(
    u: Expr,
    T: Expr,
    dirichlet: Sequence[Condition] | None = None,
    *,
    quadrature_degree: int | None = None,
) -> ufl.Form:
    """Return the form (G u, T) = (∇_h u, T) - ⟨[[u ⊗ n]], {T}⟩ of the DG gradient. Collective.

    Args:
        u: A Function of a DG space, a test or a trial function, or UFL of these. A test function
            takes no data. For a trial function `ufl.lhs` and `ufl.rhs` split them off.
        T: UFL with the shape of ∇u. The formula defines G u if T runs over the broken polynomials
            of one degree less than u's.
        dirichlet: As in `PrimalProblem`: by default u = 0 on the whole boundary. A callable value
            is evaluated once, now.
        quadrature_degree: By default 2k + 2.
    """
    discrete = _discretization(u, u, dirichlet, quadrature_degree)
    _check_shape(discrete, "T", T, (*u.ufl_shape, discrete.dim))
    return statements.broken_gradient(discrete, u, T) - statements.lifting(discrete, u, T)


def penalty(
    u: Expr,
    z: Expr,
    law: Law | InverseLaw,
    shift: float | Expr = 0,
    alpha: float | Expr | None = None,
    dirichlet: Sequence[Condition] | None = None,
    *,
    scheme: str = "ldg",
    quadrature_degree: int | None = None,
) -> ufl.Form:
    """Return the shifted penalty J(u; z) = α ⟨S_β([[u ⊗ n]] / h_F), [[z ⊗ n]]⟩. Collective.

    Args:
        u: A Function of a DG space, or UFL of one. For p = 2 it may hold a trial function.
        z: UFL with the shape of u, as a rule the test function. Its degree is k.
        law: Its p and δ define S_β(A) = (δ + β + |A|)^(p-2) A.
        shift: β, as a number, a Constant or scalar UFL. The paper takes max |G u| for p > 2, and
            else 0.
        alpha: α, likewise. For a built-in law the default is 10 k². A form cannot measure a law of
            your own, so there give 10 k² times its size against the power law. Where α or β jumps,
            a facet takes the larger value.
        dirichlet: As in `gradient`.
        scheme: The scheme whose h_F to take. They differ on stretched cells only.
        quadrature_degree: By default 2k + 2.
    """
    _check_law(law)
    discrete = _discretization(u, z, dirichlet, quadrature_degree, scheme)
    _check_shape(discrete, "z", z, u.ufl_shape)
    if alpha is None and not law.is_built_in:
        raise ValueError(
            "A form cannot measure the size of your own law, which the penalty must match: pass "
            f"alpha = {statements.default_alpha(discrete.degree):g} K for a law that is about K "
            "times the power law. K may be a Constant or a Function."
        )
    alpha = statements.default_alpha(discrete.degree) if alpha is None else alpha
    weight = _scalar(discrete, "alpha", alpha)
    beta = _scalar(discrete, "shift", shift)
    p, delta = law.in_ufl(u)
    is_trial = bool(extract_arguments(u))
    if is_trial and (law.p != 2 or isinstance(p, fem.Constant)):
        raise ValueError(
            "The penalty is linear in u only if p is the number 2: pass a Function for u, and "
            "take ufl.derivative of the form."
        )

    def flux(A: Expr, F: Facet) -> Expr:
        return F.larger(weight) * (A if is_trial else power_law(A, p, delta + F.larger(beta)))

    return statements.penalty(discrete, u, z, flux)


def jump_modular(
    u: Expr,
    law: Law | InverseLaw,
    shift: float | Expr = 0,
    dirichlet: Sequence[Condition] | None = None,
    *,
    scheme: str = "ldg",
    quadrature_degree: int | None = None,
) -> ufl.Form:
    """Return the jump modular m(u) = Σ_F h_F ∫_F φ_β(|[[u]]| / h_F). Collective.

    The penalty is α times its derivative. The arguments are those of `penalty`, and the rule has
    10 degrees more than `quadrature_degree`, as in `errors`.
    """
    _check_law(law)
    discrete = _discretization(u, u, dirichlet, quadrature_degree, scheme)
    if extract_arguments(u):
        raise ValueError("The jump modular is not linear: u cannot be a test or trial function.")
    p, delta = law.in_ufl(u)
    return statements.jump_modular(discrete, u, p, delta + _scalar(discrete, "shift", shift))


def _discretization(
    u: Expr,
    z: Expr,
    dirichlet: Sequence[Condition] | None,
    quadrature_degree: int | None,
    scheme: str = "ldg",
) -> Discretization:
    """Return that of u's shape, with the degree of the test function z or else of u."""
    if scheme not in _SCHEMES:
        raise ValueError(f"scheme must be one of {', '.join(_SCHEMES)}, not {scheme!r}.")
    functions = _functions_of(u)
    if not functions or len(u.ufl_shape) > 1:
        raise TypeError(
            "u must be a scalar or vector Function, a test or trial function, or UFL of these."
        )
    mesh = functions[0].ufl_function_space().mesh
    check_mesh(mesh)
    check_domain(mesh, u, "u")
    degree = _degree(z if isinstance(z, Expr) and extract_arguments(z) else u)
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=u.ufl_shape or None)
    choices = Choices(as_conditions(dirichlet), quadrature_degree=quadrature_degree)
    # Crouzeix-Raviart has the h_F of ldg, and a form needs none of its basis.
    scheme = "ldg" if scheme == "cr" else scheme
    discrete = Discretization(shared_space(mesh, element), choices, scheme=scheme)
    discrete.boundary.read()
    return discrete


def _functions_of(value: object) -> list[Expr]:
    """Return the test and trial functions in UFL, or else its Functions."""
    if not isinstance(value, Expr):
        return []
    held = extract_arguments(value) or extract_coefficients(value)
    return [f for f in held if isinstance(f.ufl_function_space(), fem.FunctionSpace)]


def _degree(value: Expr) -> int:
    """Return their highest degree. Of a mixed space only the parts that are used count."""
    degrees = []
    for function in _functions_of(value):
        users = [node for node in unique_pre_traversal(value) if _takes(node, function)]
        by_component = _degrees(function.ufl_element())
        is_split = function.ufl_element().is_mixed and users and all(map(_picks_one, users))
        used = [int(node.ufl_operands[1][0]) for node in users] if is_split else slice(None)
        degrees.append(np.array(by_component)[used].max())
    return int(max(degrees))


def _degrees(element: basix.ufl._ElementBase) -> list[int]:
    """Return the degree of each component."""
    if element.is_mixed:
        return [degree for part in element.sub_elements for degree in _degrees(part)]
    return [element.embedded_superdegree] * element.reference_value_size


def _takes(node: Expr, operand: Expr) -> bool:
    return any(its is operand for its in node.ufl_operands)


def _picks_one(node: Expr) -> bool:
    """Tell whether a node is one component of its operand, as `ufl.split` writes it."""
    return isinstance(node, ufl.classes.Indexed) and not node.ufl_free_indices


def _check_law(law: object) -> None:
    if not isinstance(law, Law | InverseLaw):
        raise TypeError(f"law must be one such as qodg.PowerLaw(p, delta), not {law!r}.")


def _check_shape(discrete: Discretization, name: str, value: Expr, shape: tuple[int, ...]) -> None:
    if getattr(value, "ufl_shape", None) != shape:
        raise ValueError(f"{name} must be a UFL expression of the shape {shape}.")
    check_domain(discrete.mesh, value, name)


def _scalar(discrete: Discretization, name: str, value: float | Expr) -> Expr:
    """Return α or β as UFL. A number goes in a Constant, so that another compiles nothing."""
    if isinstance(value, numbers.Real):
        if not 0 <= float(value) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {value}.")
        return fem.Constant(discrete.mesh, float(value))
    if getattr(value, "ufl_shape", None) != ():
        raise TypeError(
            f"{name} must be a number, a Constant or scalar UFL, not a {type(value).__name__}. "
            "Boundary conditions go by the keyword dirichlet=."
        )
    check_domain(discrete.mesh, value, name)
    return value
