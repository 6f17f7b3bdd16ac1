"""Check, before anything else is imported, that a usable DOLFINx is installed."""

_ADVICE = (
    "use DOLFINx 0.11 with real, double-precision PETSc (conda-forge, Spack or the official "
    "images), or on Linux x86-64 run `pip install '.[dolfinx]'` from this package's source "
    "in a new environment"
)


def check_dolfinx() -> None:
    """Raise an ImportError that says what to install, unless DOLFINx is fit for use."""
    try:
        # MPI has to be loaded ahead of the libraries that link to it.
        from mpi4py import MPI  # noqa: F401
        from petsc4py import PETSc

        import dolfinx
    except ImportError as error:
        raise ImportError(
            f"dolfinx_qodg cannot import DOLFINx with petsc4py ({error}): {_ADVICE}."
        ) from None
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"dolfinx_qodg cannot use DOLFINx {dolfinx.__version__}: {_ADVICE}.")
    import numpy as np

    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise ImportError(f"dolfinx_qodg cannot use PETSc with {scalar} scalars: {_ADVICE}.")


check_dolfinx()
