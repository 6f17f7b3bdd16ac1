"""The L-shape's energy to 1e-6 with NGSolve (`pip install ngsolve`), as JSON.

Conforming elements, Newton with a sparse Cholesky factorisation, an estimator by gradient recovery,
and Dörfler marking. A first run counts the meshes that the energy needs, and a second is timed.
"""

import argparse
import json
import time

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry

ENERGY = -7.960275


def solve(degree: int, share: float, last: int | None = None) -> tuple[int, int]:
    """Refine to the `last` mesh or the right energy. Return the numbers of unknowns and meshes."""
    geometry = SplineGeometry()
    corners = [geometry.AppendPoint(*x) for x in [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]]
    for start, end in zip(corners, corners[1:] + corners[:1], strict=True):
        geometry.Append(["line", start, end], bc="wall")
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.3))
    V, fluxes = ng.H1(mesh, order=degree, dirichlet="wall"), ng.VectorH1(mesh, order=degree)
    u, recovered, old = ng.GridFunction(V), ng.GridFunction(fluxes), ng.GridFunction(V, nested=True)
    w, v = V.TnT()
    dx, g = ng.dx(bonus_intorder=2), ng.grad(u)
    size = ng.sqrt(g * g + 1e-20)
    tangent = size * ng.grad(w) * ng.grad(v) + (g * ng.grad(w)) * (g * ng.grad(v)) / size
    a = ng.BilinearForm(tangent.Compile() * dx, symmetric=True)
    f = ng.LinearForm((size * g * ng.grad(v) + 10 * v).Compile() * dx)
    laplace = ng.BilinearForm(ng.grad(w) * ng.grad(v) * ng.dx).Assemble()
    u.vec.data -= 0.5 * laplace.mat.Inverse(V.FreeDofs()) * f.Assemble().vec
    for meshes in range(1, 60):
        step = u.vec.CreateVector()
        for _ in range(30):
            step.data = a.Assemble().mat.Inverse(V.FreeDofs(), "sparsecholesky") * f.Assemble().vec
            u.vec.data -= step
            if ng.InnerProduct(step, f.vec) < 1e-7:
                break
        density = size**3 / 3 + 10 * u
        if meshes == last or (
            not last and abs(ng.Integrate(density, mesh, order=2 * degree + 4) - ENERGY) < 1e-6
        ):
            return V.ndof, meshes
        recovered.Set(ng.sqrt(size) * g)
        gap = ng.sqrt(size) * g - recovered
        squares = ng.Integrate(gap * gap, mesh, order=2 * degree, element_wise=True).NumPy()
        falling = np.sort(squares)[::-1]
        least = falling[np.searchsorted(falling.cumsum(), share * falling.sum())]
        mesh.ngmesh.Elements2D().NumPy()["refine"] = squares >= least
        old.vec.data = u.vec
        mesh.Refine()
        for updated in V, fluxes, u, recovered, old:
            updated.Update()
        u.vec.data = old.vec
    raise RuntimeError("The energy was not reached.")


def main() -> None:
    """Measure."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("degree", type=int)
    parser.add_argument("share", type=float)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    ng.SetNumThreads(args.threads)
    with ng.TaskManager():
        _, meshes = solve(args.degree, args.share)
        started = time.perf_counter()
        dofs, meshes = solve(args.degree, args.share, meshes)
    print(json.dumps({"seconds": time.perf_counter() - started, "dofs": dofs, "meshes": meshes}))


if __name__ == "__main__":
    main()
