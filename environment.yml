# The FEniCS project's build of DOLFINx, and what this package needs beside it.
name: dolfinx_qodg
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=3.25.*=real_*
  - mpich=5.0
  - h5py=3.16.*=mpi_mpich_*
  - beautifulsoup4=4
  - matplotlib-base=3.11
  - meshio=5.3.5
  - numba=0.68
  - numpy=2.5
  - psutil=7
  - scipy=1.18
  - threadpoolctl=3
  - tqdm=4
  - pip
  - setuptools>=77
