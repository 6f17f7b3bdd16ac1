"""One thread on each rank, unless the user has asked for more."""

import os

from mpi4py import MPI

from threadpoolctl import threadpool_limits

_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"


def limit_threads() -> None:
    """Under mpirun, keep the libraries that are loaded by now to one thread.

    BLAS would start one for each core on each rank, and these spin on the other ranks' cores.
    """
    if MPI.COMM_WORLD.size > 1 and not any(map(os.getenv, _VARIABLES)):
        threadpool_limits(1)
