"""Check, before anything else is imported, that a usable DOLFINx is installed."""

import re

_ADVICE = (
    "use DOLFINx 0.11 with real, double-precision PETSc, such as conda-forge's, which "
    "`make install` or environment.yml brings; or on Linux x86-64 run `pip install '.[dolfinx]'` "
    "from this package's source in a new environment"
)
_OLDEST_PETSC4PY = 3, 23  # An older one cannot tell whether an option has been read.
_OLDEST_SCIPY = 1, 14  # An older one's triangular solver needs a stored diagonal, and errs without.
_DIRECT_SOLVERS = {"mumps", "superlu_dist"}


def check_dolfinx() -> set[str]:
    """Return which optional packages PETSc has, or raise an ImportError that says what to get."""
    try:
        # MPI has to be loaded ahead of the libraries that link to it.
        import petsc4py
        from mpi4py import MPI  # noqa: F401
        from petsc4py import PETSc

        import dolfinx
    except ImportError as error:
        raise ImportError(
            f"dolfinx_qodg cannot import DOLFINx with petsc4py ({error}): {_ADVICE}."
        ) from None
    if _series(dolfinx.__version__) != (0, 11):
        raise ImportError(f"dolfinx_qodg cannot use DOLFINx {dolfinx.__version__}: {_ADVICE}.")
    import numpy as np
    import scipy

    for name, version, oldest in [
        ("petsc4py", petsc4py.__version__, _OLDEST_PETSC4PY),
        ("SciPy", scipy.__version__, _OLDEST_SCIPY),
    ]:
        if _series(version) < oldest:
            raise ImportError(
                f"dolfinx_qodg cannot use {name} {version}: install {oldest[0]}.{oldest[1]} or a "
                "later one."
            )
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise ImportError(f"dolfinx_qodg cannot use PETSc with {scalar} scalars: {_ADVICE}.")
    packages = set(filter(PETSc.Sys.hasExternalPackage, {"hypre", *_DIRECT_SOLVERS}))
    if not packages & _DIRECT_SOLVERS:
        raise ImportError(
            "dolfinx_qodg cannot use a PETSc with neither MUMPS nor SuperLU_DIST: build it with "
            "one, as by petsc+mumps in Spack."
        )
    return packages


def _series(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


PETSC_PACKAGES = check_dolfinx()
