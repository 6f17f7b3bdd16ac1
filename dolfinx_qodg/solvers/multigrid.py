"""Multigrid on the compact matrix, or its factorisation if it is small."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..backend.mpi.callbacks import weakly
from ..backend.requirements import PETSC_PACKAGES
from . import recipes
from .protocols import System

DIRECT_SIZE = 3000  # Up to this many unknowns, a matrix is factorised.
_PATCH_SIZE = 1500  # The unknowns of a patch, whose factors then stay cheap.
_MOST_PATCHES = 128  # On a rank. For each one PETSc goes through all of the rank's unknowns.
_PATCH_OVERLAP = 2  # In links of the matrix. One reaches only the nodes on a neighbour's facet.
_MOST_CONTRAST = 1e4  # Between the penalty's weights, for a sweep to serve.
# The unknowns that a factorisation may have if nothing else helps.
_AFFORDABLE = {2: 1_100_000, 3: 10**5}
# With the factor 1 PETSc sweeps alike rows as blocks, and takes a lone entry below 2e-14 for zero,
# in any units. A vector's matrix has been scaled, but a scalar's must avoid that path.
_ALMOST_ONE = 1 - 1e-9
_SMOOTHABLE = 1.0  # Above this Péclet number a level is better factorised than smoothed.
_STRONG_LINK = 0.02  # GAMG joins no nodes whose entry is smaller, against their diagonal.
_ALGEBRAIC = "gamg", "hypre"


def default_options(size: int, ranks: int) -> dict[str, object]:
    """Return the PETSc options of the preconditioner that suits a number of unknowns."""
    return recipes.factorization("", ranks) if size <= DIRECT_SIZE else {"pc_type": "mg"}


def algebraic_options(system: System, matrix: PETSc.Mat, chosen: str) -> dict[str, object]:
    """Return those for a scalar, symmetric matrix with no coarse spaces, and a user's `pc_type`."""
    size = matrix.getSize()[0]
    if chosen not in _ALGEBRAIC:
        if size <= DIRECT_SIZE:
            return recipes.factorization("", matrix.comm.size)
        if system.has_inclusions() and size <= _AFFORDABLE[system.dim]:
            return recipes.direct("", "cholesky")
    if _takes_hypre(chosen, suits=True):
        return recipes.boomeramg("")
    return recipes.gamg("", False, _STRONG_LINK / 2, _ALMOST_ONE) | {"mg_levels_ksp_max_it": 2}


def _takes_hypre(chosen: str, suits: bool) -> bool:
    """Tell whether a user has chosen it, or has left the choice open and it is there."""
    return chosen == "hypre" or (not chosen and suits and "hypre" in PETSC_PACKAGES)


class _Sweep:
    """A KSP that is one sweep."""

    def __init__(self, sweep: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._sweep = sweep

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._sweep(b, x)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)


class Multigrid:
    """Sets up a PCMG with Galerkin coarse matrices, and renews these on request.

    Attributes:
        has_patches: Whether the finest level is solved on patches, on the way up.
        is_new: Whether the PC has yet to be set up, and so to read its options.
    """

    def __init__(self, system: System, chosen: PETSc.Options) -> None:
        """Take the system's own sweep on the finest level, unless a user has `chosen` PETSc's."""
        self._system = system
        self._is_tuned = is_tuned = any(name.startswith("mg_levels") for name in chosen.getAll())
        self._chosen_bottom = chosen.getString("mg_coarse_pc_type", "")
        self._hierarchy = system.hierarchy(DIRECT_SIZE)
        self._prolongations = self._hierarchy.prolongations
        self._sweep = None if is_tuned or not self._prolongations else self._hierarchy.sweep
        self.finest = system.compact if self._sweep else system.sparse()
        self._matrices: dict[int, PETSc.Mat] = {}
        self.is_new = True
        self.has_patches = self._is_cut = False
        self._is_convective = self._is_swept_away = False

    def install(self, pc: PETSc.PC) -> None:
        """Make a new PC this multigrid method."""
        self._pc = pc
        self.is_new = True
        top = len(self._prolongations)
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(top + 1)
        pc.setUseAmat(False)
        for depth, prolongation in enumerate(self._prolongations):
            pc.setMGInterpolation(top - depth, prolongation)

    def options(self) -> dict[str, object]:
        """Return the PETSc options of the smoothers and of the bottom solver."""
        if self._is_swept_away and not self._prolongations:  # PETSc calls a lone level no bottom.
            return recipes.direct("mg_levels_", "lu") | {"mg_levels_ksp_type": "preonly"}
        bottom = self._prolongations[-1] if self._prolongations else self.finest
        is_symmetric = self._system.width == 1 and not self._system.may_convect
        factors = "cholesky" if is_symmetric else "lu"  # Coupling may be one-sided.
        undamped = _ALMOST_ONE if self._system.width == 1 else 1.0
        options = {"pc_mg_distinct_smoothup": True} | recipes.sweeps(undamped)
        if self._is_convective and not self._is_tuned:
            for level in range(1, len(self._prolongations)):  # The finest has no convection.
                for way in "", "up_":
                    options |= recipes.incomplete(f"mg_levels_{level}_{way}")
        bottom_options = self._bottom_options(bottom.getSize()[1], factors, undamped)
        return options | self._top_options(factors) | bottom_options

    def _top_options(self, factors: str) -> dict[str, object]:
        options: dict[str, object] = {}
        down = f"mg_levels_{len(self._prolongations)}_"
        up = f"{down}up_"
        if self._sweep:
            for level in [down] if self.has_patches else [down, up]:
                options[f"{level}ksp_type"] = "python"
                options[f"{level}pc_type"] = "none"
                # PETSc wants a norm, and takes none.
                options[f"{level}ksp_norm_type"] = "preconditioned"
        if self.has_patches:
            options[f"{up}ksp_type"] = "richardson"
            options[f"{up}pc_type"] = "asm"
            # Patches that are solved side by side disagree on the stiff facets between them.
            options[f"{up}pc_asm_local_type"] = "multiplicative"
            options[f"{up}pc_asm_overlap"] = _PATCH_OVERLAP
            patches = 1 + self.finest.getLocalSize()[0] // _PATCH_SIZE
            options[f"{up}pc_asm_local_blocks"] = min(patches, _MOST_PATCHES)
            options[f"{up}sub_pc_type"] = factors
            options[f"{up}sub_pc_factor_mat_ordering_type"] = "nd"
            options[f"{up}sub_pc_factor_zeropivot"] = 0.0
        return options

    def _bottom_options(self, size: int, factors: str, undamped: float) -> dict[str, object]:
        prefix = "mg_coarse_"
        options: dict[str, object] = {f"{prefix}ksp_type": "preonly"}
        if self._chosen_bottom not in _ALGEBRAIC:
            if size <= DIRECT_SIZE:
                return options | recipes.factorization(prefix, self.finest.comm.size)
            # An algebraic method's coarse functions would span the materials.
            is_exact = self._is_cut or self._is_swept_away or self._system.has_inclusions()
            if is_exact and size <= _AFFORDABLE[self._hierarchy.dim]:
                return options | recipes.direct(prefix, factors)
        is_soft = self._hierarchy.has_soft_modes()
        # BoomerAMG coarsens each component alone, and its sweeps diverge with strong convection.
        is_coupled = is_soft or (self._system.width > 1 and self._system.holds_u)
        if _takes_hypre(self._chosen_bottom, suits=not (is_coupled or self._is_convective)):
            return options | recipes.boomeramg(prefix)
        # Each aggregate must have room for all soft modes, or its matrix is singular.
        options |= recipes.gamg(prefix, is_soft, -1 if is_soft else _STRONG_LINK, undamped)
        if self._is_convective:  # It grows from level to level.
            options[f"{prefix}pc_gamg_coarse_eq_limit"] = DIRECT_SIZE
            options |= recipes.incomplete(f"{prefix}mg_levels_")
        return options

    def wants_patches(self) -> bool:
        """Tell whether patches are the next stronger method."""
        return self._would_gain_patches(1.0)

    def needs_patches(self) -> bool:
        """Tell whether the sweeps are sure to be slow without them."""
        return not self._is_tuned and self._would_gain_patches(_MOST_CONTRAST)

    def _would_gain_patches(self, contrast: float) -> bool:
        may = bool(self._prolongations) and not self.has_patches
        return may and self._hierarchy.penalty_contrast() > contrast

    def strengthen(self) -> bool:
        """Choose the next stronger method if there is one. It needs a new PC.

        For p < 2 and a small δ the penalty's weight varies by orders of magnitude along a facet.
        Functions that jump only where it is low escape both a sweep and the continuous spaces,
        but not exact solves on small overlapping patches. Stretched cells and anisotropic laws
        defeat the sweeps on the continuous spaces, so the first of these becomes the last.
        """
        if self.wants_patches():
            self.has_patches = True
        elif self._prolongations and not self._is_cut:
            self._is_cut = True
            self._prolongations = self._prolongations[:1]
            self._matrices = {}
        else:  # GAMG keeps its aggregates, which may no longer suit the matrix.
            return bool(self._prolongations) and self.options()["mg_coarse_pc_type"] == "gamg"
        return True

    def follow_convection(self) -> bool:
        """End at the first space whose convection defeats its smoother. Tell if a new PC is due."""
        peclets = self._hierarchy.peclets()
        if not peclets:
            return False
        before = self._is_convective, self._is_swept_away, len(self._prolongations)
        self._is_convective = True
        affordable = _AFFORDABLE[self._hierarchy.dim]
        is_swept = self._hierarchy.sweep is not None
        if not is_swept and peclets[0] > _SMOOTHABLE and self.finest.getSize()[0] <= affordable:
            self._is_swept_away = True
            self._prolongations = []
        for depth, prolongation in enumerate(self._prolongations):
            is_affordable = prolongation.getSize()[1] <= affordable
            if peclets[depth] > _SMOOTHABLE and is_affordable:
                self._is_swept_away = True
                self._prolongations = self._prolongations[: depth + 1]
                break
        return before != (True, self._is_swept_away, len(self._prolongations))

    def update(self, units: np.ndarray, anyway: bool) -> None:
        """Renew the coarse matrices if they have changed much, for components in these units."""
        top = len(self._prolongations)
        if self.is_new and self._sweep:
            down = self._pc.getMGSmootherDown(top)
            up = self._pc.getMGSmootherUp(top)
            for smoother in [down] if self.has_patches else [down, up]:
                smoother.setType(PETSc.KSP.Type.PYTHON)
                sweep = self._sweep.sweep_backward if smoother is up else self._sweep.sweep_forward
                smoother.setPythonContext(_Sweep(weakly(sweep)))
            # A sweep needs no operator, but PETSc restricts the residual of this one.
            down.setOperators(self._hierarchy.seen_from_below())
            up.setOperators(self.finest, self._system.sparse() if self.has_patches else self.finest)
        matrix = self._hierarchy.coarse_matrix(self.is_new or anyway) if top else None
        self.is_new = False
        if matrix is None:
            return
        for depth, prolongation in enumerate(self._prolongations):
            if depth:
                matrix = self._matrices[depth] = matrix.ptap(
                    prolongation, result=self._matrices.get(depth)
                )
                self._hierarchy.regularize(depth, matrix)
            level = len(self._prolongations) - 1 - depth
            if not level and self._hierarchy.has_soft_modes():
                matrix.setNearNullSpace(self._hierarchy.soft_modes(depth, units))
            self._pc.getMGSmootherDown(level).setOperators(matrix, matrix)
            if level:
                self._pc.getMGSmootherUp(level).setOperators(matrix, matrix)
