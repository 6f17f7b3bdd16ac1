"""A user's PETSc options: each is honoured, refused, or named in a warning."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping

from petsc4py import PETSc

from ..backend.mpi.callbacks import origin_of

# PETSc's codes for a method that it lacks, and for wrong, unsupported or missing arguments.
_UNSUITABLE = 56, 62, 63, 73, 75, 77, 83, 86, 92, 95
_SNES_TYPES = "newtonls", "ksponly"
# These would replace the Jacobian, of which the sizes and the preconditioner are a part.
_REFUSED = "snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color"
# PETSc reads these for a convergence test that is not in use.
_WITHOUT_EFFECT = (
    "snes_convergence_test",
    "snes_divergence_tolerance",
    "snes_max_funcs",
    "snes_norm_schedule",
)


class UserOptions:
    """The options that a user has `chosen` for one prefix."""

    def __init__(self, prefix: str, options: Mapping[str, object]) -> None:
        self.prefix = prefix
        self.chosen = {name.lstrip("-"): value for name, value in options.items()}
        self._unread = set(self.chosen)
        self._given: dict[str, str] = {}  # With those of PETSc's database.

    def refuse_names(self) -> None:
        """Raise if PETSc's database holds an option that cannot be honoured."""
        database = PETSc.Options(self.prefix)
        self._given = database.getAll()
        for name in _REFUSED:
            if database.getBool(name, False):
                raise ValueError(f"The option {name} is not supported: the Jacobian is exact.")

    def refuse_solver(self, snes: PETSc.SNES) -> None:
        """Raise if a SNES has been turned into one that cannot be honoured."""
        if (kind := snes.getType()) not in _SNES_TYPES:
            bounds = ", which bounds on u also select," if kind.startswith("vi") else ""
            raise ValueError(
                f"The snes_type {kind}{bounds} is not supported: the continuation and the test of "
                f"convergence need {' or '.join(_SNES_TYPES)}."
            )
        if snes.hasNPC():
            raise ValueError("A nonlinear preconditioner (npc_snes_type) is not supported.")

    @contextlib.contextmanager
    def refusing(self) -> Iterator[None]:
        """Name the user's options, if PETSc lacks a method or cannot apply it to these matrices."""
        try:
            yield
        except PETSc.Error as error:
            origin = origin_of(error)
            if not self._given or getattr(origin, "ierr", 0) not in _UNSUITABLE:
                raise
            options = ", ".join(f"{name}: {value}" for name, value in self._given.items())
            cause = re.sub(r"^\[\d+\]\s*", "", str(origin).splitlines()[-1]).rstrip(".")
            raise ValueError(f"PETSc cannot solve with the options {options}. {cause}.") from error

    def note_use(self) -> None:
        """Note which options PETSc has read, while they are in its database."""
        is_used = PETSc.Options().used  # It takes no account of a prefix.
        self._unread = {
            name
            for name in self._unread
            if name in _WITHOUT_EFFECT or not is_used(self.prefix + name)
        }

    def warn_of_unread(self, has_multigrid: bool) -> None:
        """Name, once, those that have had no effect. A small problem needs none of multigrid's."""
        names = sorted(n for n in self._unread if has_multigrid or "mg_" not in n)
        self._unread = set()
        if names:
            warnings.warn(
                f"These petsc_options have had no effect: {', '.join(names)}. Check their "
                "spelling, leave out the prefix, and see that the method they tune is in use.",
                stacklevel=2,
            )
