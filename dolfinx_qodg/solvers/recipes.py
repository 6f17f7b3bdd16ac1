"""The PETSc options of the smoothers and the bottom solvers that multigrid is made of."""

from ..backend.requirements import PETSC_PACKAGES
from .replicated import Replicated

_FEW = 4  # Up to this many ranks, PETSc's own way to gather a matrix takes few messages.
_LEAST_SHARE = 100  # GAMG moves a level with fewer unknowns a rank onto fewer ranks.
_DAMPING = 0.8  # Across ranks a sweep is Jacobi's, and undamped it only flips the sign of a jump.
_INTERPOLATED = 4  # The most coarse nodes for a fine one, as hypre advises.
_SPARE = 200  # Percent of room for MUMPS. On many ranks it outgrows its own estimate.


def gamg(prefix: str, is_soft: bool, threshold: float, omega: float) -> dict[str, object]:
    """Coarsen algebraically, with room for rigid motions if it `is_soft`, and smooth by SOR."""
    options = {
        "pc_type": "gamg",
        "pc_gamg_process_eq_limit": _LEAST_SHARE,
        "pc_gamg_reuse_interpolation": True,
        "pc_gamg_threshold": threshold,
        "pc_gamg_aggressive_coarsening": 1 if is_soft else 0,
        "mg_coarse_sub_pc_factor_zeropivot": 0.0,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_levels_pc_sor_omega": omega,
    }
    return {prefix + name: value for name, value in options.items()}


def boomeramg(prefix: str) -> dict[str, object]:
    """Coarsen by hypre's BoomerAMG, with few entries in a coarse row and one sweep each way."""
    options = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": _INTERPOLATED,
        "no_CF": True,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
    }
    tuning = {f"{prefix}pc_hypre_boomeramg_{name}": value for name, value in options.items()}
    return {f"{prefix}pc_type": "hypre"} | tuning


def direct(prefix: str, factors: str, spare: int = _SPARE) -> dict[str, object]:
    """Factorise in parallel: by MUMPS with `spare` percent of room, or else by SuperLU_DIST."""
    if "mumps" in PETSC_PACKAGES:
        options = {
            "pc_type": factors,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": spare,
        }
    else:
        options = {
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "superlu_dist",
            # It chooses its pivots beforehand. The Krylov method makes up for a replaced one.
            "mat_superlu_dist_replacetinypivot": True,
        }
    return {prefix + name: value for name, value in options.items()}


def factorization(prefix: str, ranks: int) -> dict[str, object]:
    """Factorise on every rank. PETSc's threshold for a zero pivot would depend on the units."""
    if ranks <= _FEW:
        return {f"{prefix}pc_type": "redundant", f"{prefix}redundant_pc_factor_zeropivot": 0.0}
    context = f"{Replicated.__module__}.{Replicated.__name__}"
    return {f"{prefix}pc_type": "python", f"{prefix}pc_python_type": context}


def sweeps(undamped: float) -> dict[str, object]:
    """Smooth by Gauss-Seidel: forward on the way down, and backward on the way up."""
    return {
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": "sor",
        "mg_levels_pc_sor_local_forward": True,
        "mg_levels_pc_sor_omega": _DAMPING,
        "mg_levels_up_ksp_type": "richardson",
        "mg_levels_up_ksp_max_it": 1,
        "mg_levels_up_pc_type": "sor",
        "mg_levels_up_pc_sor_local_backward": True,
        "mg_levels_up_pc_sor_omega": undamped,
    }


def incomplete(prefix: str) -> dict[str, object]:
    """Smooth by two steps of GMRES with ILU. With convection a sweep can diverge."""
    options = {
        "ksp_type": "gmres",
        "ksp_max_it": 2,
        "pc_type": "bjacobi",
        "sub_pc_factor_zeropivot": 0.0,
    }
    return {prefix + name: value for name, value in options.items()}
