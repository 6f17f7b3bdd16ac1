import itertools
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, la, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.compilation.compiler import Compiler
from dolfinx_qodg.backend.mpi.ranks import lasting_comm

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
COMPILE = "dolfinx_qodg.backend.compilation.compiler.load"  # Every form goes through it.
SCHEMES = ["ldg", "iidg", "sip", "cr", "mixed-ldg", "mixed-iidg"]


def grid(dim, n, perturb=0.2):
    """Points and cells of the unit square or cube, with the inner points moved at random."""
    index = np.array(list(itertools.product(range(n + 1), repeat=dim)))
    strides = (n + 1) ** np.arange(dim)[::-1]
    cells = [
        corner + np.cumsum([0, *strides[list(order)]])
        for corner in np.flatnonzero((index < n).all(axis=1))
        for order in itertools.permutations(range(dim))
    ]
    inner = ((index > 0) & (index < n)).all(axis=1, keepdims=True)
    noise = np.random.default_rng(0).uniform(-perturb, perturb, index.shape)
    return (index + inner * noise) / n, np.array(cells)


def make_mesh(points, cells, comm=COMM, ghost_mode=mesh.GhostMode.shared_facet):
    dim = points.shape[1]
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    if comm.rank:
        points, cells = points[:0], cells[:0]
    partitioner = mesh.create_cell_partitioner(graph.partitioner_scotch(), ghost_mode, 2)
    return mesh.create_mesh(comm, cells, element, points, partitioner)


def shuffled_mesh(dim, n, seed=1, comm=COMM, scale=1.0):
    """One perturbed mesh, with points, cells and the points of each cell in a random order."""
    rng = np.random.default_rng(seed)
    points, cells = grid(dim, n)
    order = rng.permutation(len(points))
    cells = rng.permuted(rng.permutation(np.argsort(order)[cells]), axis=1)
    return make_mesh(scale * points[order], cells, comm)


def space(msh, k=1, shape=(), scheme="ldg"):
    return fem.functionspace(
        msh, ("CR", 1, shape) if (scheme, k) == ("cr", 1) else ("DG", k, shape)
    )


def pose(V, scheme, p, delta, L, **options):
    if scheme.startswith("mixed"):
        law = qodg.InversePowerLaw(p, delta)
        return qodg.MixedProblem(V, law, L, scheme=scheme.removeprefix("mixed-"), **options)
    return qodg.PrimalProblem(V, qodg.PowerLaw(p, delta), L, scheme=scheme, **options)


def random_function(V, seed=2):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(seed + COMM.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    return u


def conforming_function(V, values=None):
    """A continuous function in V that vanishes on the boundary."""
    msh, dim = V.mesh, V.mesh.topology.dim
    C = fem.functionspace(msh, ("P", V.ufl_element().embedded_superdegree, V.value_shape))
    c = random_function(C)
    if values is not None:
        c.interpolate(values)
    fixed = fem.locate_dofs_topological(C, dim - 1, boundary(msh))
    c.x.array.reshape(-1, C.dofmap.bs)[fixed] = 0
    c.x.scatter_forward()
    u = fem.Function(V)
    u.interpolate(c)
    u.x.scatter_forward()
    return u


def boundary(msh, where=lambda x: np.full(x.shape[1], True)):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, where)


def left(x):
    return np.isclose(x[0], 0, atol=1e-12)


def compiled(form):
    """Do as `fem.form`, in a fraction of its time."""
    return Compiler(lasting_comm(form.ufl_domain().ufl_cargo().comm)).form(form)


def integral(form):
    functional = compiled(form)
    return functional.mesh.comm.allreduce(fem.assemble_scalar(functional))


def owned(u):
    return u.x.array[: u.x.index_map.size_local * u.x.block_size]


def vector(form):
    """The owned entries of a linear form."""
    b = fem.assemble_vector(compiled(form))
    b.scatter_reverse(la.InsertMode.add)
    return b.array[: b.index_map.size_local * b.block_size].copy()


def largest(values):
    assert np.isfinite(values).all()
    return COMM.allreduce(np.abs(values).max(initial=0.0), op=MPI.MAX)


def outer(u, n):
    return ufl.outer(u, n) if u.ufl_shape else u * n


def run(*arguments, ranks=1, cwd=ROOT, check=True, **environment):
    """Run Python, under the mpirun beside it if there is one."""
    environment = {**os.environ, **environment}
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT / "tests"), os.getenv("PYTHONPATH", "")])
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), environment["PATH"]])
    command = ["mpirun", "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def unit_load(V):
    return ufl.inner(fem.Constant(V.mesh, np.ones(V.value_shape)), ufl.TestFunction(V)) * ufl.dx


def mean(u):
    return integral(u * ufl.dx)


def assert_small(error, size, bound):
    """Every bound on rounding goes through here. MARGINS=file lists those under a hundredfold."""
    if "MARGINS" in os.environ and 100 * error > bound * size:
        with open(os.environ["MARGINS"], "a") as file:
            print(os.getenv("PYTEST_CURRENT_TEST"), f"{error / size:.1e} of {bound}", file=file)
    assert error <= bound * size, f"a relative error of {error / size:.1e}"


def assert_same(values, reference, bound=1e-10):
    """Compare Functions, arrays or numbers, against the largest entry of the reference."""
    a, b = (owned(v) if isinstance(v, fem.Function) else np.array(v) for v in (values, reference))
    assert_small(largest(a - b), largest(b), bound)


def assert_same_field(field, reference, bound=1e-10, measure=ufl.dx):
    """Compare UFL expressions in the L² norm."""
    error, size = (integral(e**2 * measure) ** 0.5 for e in (field - reference, reference))
    assert_small(error, size, bound)


def scaled(V, scheme, K, p, delta, L, **options):
    """The problem for K times the power law, as a user's own."""
    if scheme.startswith("mixed"):
        D = qodg.InverseLaw(lambda s: qodg.InversePowerLaw(p, delta)(s / K), p, delta)
        return qodg.MixedProblem(V, D, L, scheme=scheme.removeprefix("mixed-"), **options)
    S = qodg.Law(lambda A: K * qodg.PowerLaw(p, delta)(A), p, delta)
    return qodg.PrimalProblem(V, S, L, scheme=scheme, **options)


def conforming_solution(msh, S, f, degree=2):
    """Lagrange elements in plain DOLFINx, with u = 0 on the boundary."""
    C = fem.functionspace(msh, ("P", degree))
    u, v, share = fem.Function(C), ufl.TestFunction(C), fem.Constant(msh, 0.0)
    F = (ufl.inner(S(ufl.grad(u)), ufl.grad(v)) - share * f * v) * ufl.dx(degree=2 * degree + 2)
    walls = fem.locate_dofs_topological(C, msh.topology.dim - 1, boundary(msh))
    options = {"ksp_type": "preonly", "pc_type": "lu", "snes_linesearch_type": "bisection"}
    problem = NonlinearProblem(
        F, u, bcs=[fem.dirichletbc(0.0, walls, C)], petsc_options_prefix="c_", petsc_options=options
    )
    for share.value in 1e-3, 0.01, 0.1, 0.3, 1.0:
        problem.solve()
    assert problem.solver.getConvergedReason() > 0
    return u


def rectangle(width, height, nx, ny):
    return mesh.create_rectangle(COMM, [[0, 0], [width, height]], [nx, ny])


def wall(msh, axis, place):
    """The boundary facets on which one coordinate has this value."""
    size = largest(msh.geometry.x)
    return boundary(msh, lambda x: abs(x[axis] - place) < 1e-9 * size)


def ds_on(msh, *facets):
    facets = np.unique(np.concatenate(facets))
    return ufl.ds(1, subdomain_data=mesh.meshtags(msh, msh.topology.dim - 1, facets, 1))


def unknown_in(V, guess=0.0):
    """u at a constant guess, and the test function."""
    u = fem.Function(V)
    u.x.array.reshape(-1, u.x.block_size)[:] = guess
    return u, ufl.TestFunction(V)


def at(u, *point):
    return qodg.evaluate(u, [point])[0]
