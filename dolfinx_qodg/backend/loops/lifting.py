"""The map a ∇_h - b R from V_h to Σ_h, its transpose, and their products with a tangent K.

The normal of facet f is along the slope of the barycentric coordinate λ_f: |F| n / |K| = -d ∇λ_f.
So at node i of Σ_h both parts of the map are sums over these slopes:

    Σ_f (Σ_j derivatives[f, i, j] u_j + share · Σ_j liftings[f, i, j] [[u]]_j) ∇λ_f

`slopes` holds ∇λ_f by cell. The two tables are those of the reference cell, with a and b in them,
and `liftings` is None for b = 0. The λ_f with f ≥ 1 are the reference coordinates, so a derivative
has no term in ∇λ_0.
"""

import numpy as np

from ..compilation.loop import inlined, twin_of
from .compact import row_times
from .indices import (
    SideTables,
    Sizes,
    entry,
    gradient_entry,
    in_cell,
    in_vector,
    is_dirichlet,
    outside,
    read_jumps,
)
from .scratch import clear, scratch
from .twins import lifting as twins


@twin_of(twins.apply)
def apply(
    sizes: Sizes,
    sides: SideTables,
    slopes: np.ndarray,
    derivatives: np.ndarray,
    liftings: np.ndarray | None,
    data: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the image of u, whose jump on Γ_D is u less the `data` by slot, node and component."""
    jumps = scratch(sizes.side_entries)
    image = scratch(sizes.gradient_entries)
    for c in range(len(slopes)):
        clear(image)
        for f in range(sizes.facets):
            if liftings is not None:
                read_jumps(sizes, sides, c, f, u, jumps)
                for j in range(sizes.facet_nodes):
                    for a in range(sizes.width):
                        jumps[entry(sizes, j, a)] -= data[sides.slots[c, f], j, a]
            _add_image(sizes, sides, slopes, derivatives, liftings, c, f, u, jumps, image)
        for k in range(sizes.gradient_entries):
            out[in_vector(c, sizes.gradient_entries, k)] = image[k]


@twin_of(twins.add_transpose)
def add_transpose(
    sizes: Sizes,
    sides: SideTables,
    slopes: np.ndarray,
    derivatives: np.ndarray,
    liftings: np.ndarray | None,
    sigma: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the transpose times σ to a vector with its ghosts."""
    own = scratch(sizes.cell_entries)
    flux = scratch(sizes.gradient_entries)
    along = scratch((sizes.gradient_nodes, sizes.width))
    for c in range(len(slopes)):
        clear(own)
        for k in range(sizes.gradient_entries):
            flux[k] = sigma[in_vector(c, sizes.gradient_entries, k)]
        for f in range(sizes.facets):
            _along_slope(sizes, slopes, c, f, flux, along)
            _add_preimage(sizes, sides, derivatives, liftings, c, f, along, own, out)
        for k in range(sizes.cell_entries):
            out[in_vector(c, sizes.cell_entries, k)] += own[k]


@twin_of(twins.add_jacobian)
def add_jacobian(
    sizes: Sizes,
    sides: SideTables,
    slopes: np.ndarray,
    derivatives: np.ndarray,
    liftings: np.ndarray,
    trial_liftings: np.ndarray | None,
    K: np.ndarray,
    B: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add Gᵀ K g + Σ_sides traceᵀ B [[u]], where g is the image of u by the `trial_liftings`."""
    own = scratch(sizes.cell_entries)
    jumps = scratch(sizes.side_entries)
    g = scratch(sizes.gradient_entries)
    flux = scratch(sizes.gradient_entries)
    along = scratch((sizes.gradient_nodes, sizes.width))
    for c in range(len(slopes)):
        clear(own)
        clear(g)
        for f in range(sizes.facets):
            read_jumps(sizes, sides, c, f, u, jumps)
            _add_image(sizes, sides, slopes, derivatives, trial_liftings, c, f, u, jumps, g)
            for k in range(sizes.side_entries):
                own[in_cell(sizes, f, k)] += row_times(sizes, B, c, f, k, jumps)
        clear(flux)
        for k in range(sizes.gradient_entries):
            for s in range(sizes.gradient_entries):
                flux[k] += K[c, k, s] * g[s]
        for f in range(sizes.facets):
            _along_slope(sizes, slopes, c, f, flux, along)
            _add_preimage(sizes, sides, derivatives, liftings, c, f, along, own, out)
        for k in range(sizes.cell_entries):
            out[in_vector(c, sizes.cell_entries, k)] += own[k]


@twin_of(twins.sandwich)
def sandwich(
    sizes: Sizes, slopes: np.ndarray, derivatives: np.ndarray, K: np.ndarray, out: np.ndarray
) -> None:
    """Write ∇_hᵀ K ∇_h, with a block for each cell as K has."""
    gradients = scratch((sizes.nodes, sizes.gradient_nodes, sizes.dim))
    row = scratch(sizes.gradient_entries)
    for c in range(len(K)):
        _basis_gradients(sizes, slopes, derivatives, c, gradients)
        for i in range(sizes.nodes):
            for a in range(sizes.width):
                _row_of_product(sizes, gradients, K, c, i, a, row)
                for j in range(sizes.nodes):
                    for b in range(sizes.width):
                        total = 0.0
                        for node in range(sizes.gradient_nodes):
                            for x in range(sizes.dim):
                                s = gradient_entry(sizes, node, b, x)
                                total += row[s] * gradients[j, node, x]
                        out[c, entry(sizes, i, a), entry(sizes, j, b)] = total


@inlined
def _share(sides: SideTables, c: int, f: int) -> float:
    """Return the weight of a cell in the average {T} on its side."""
    return 1.0 if is_dirichlet(sides, c, f) else 0.5


@inlined
def _add_image(
    sizes: Sizes,
    sides: SideTables,
    slopes: np.ndarray,
    derivatives: np.ndarray,
    liftings: np.ndarray | None,
    c: int,
    f: int,
    u: np.ndarray,
    jumps: np.ndarray,
    image: np.ndarray,
) -> None:
    """Add the term in ∇λ_f to a cell's image, for the jumps on that side."""
    for a in range(sizes.width):
        for i in range(sizes.gradient_nodes):
            total = 0.0
            if f > 0:
                for j in range(sizes.nodes):
                    value = u[in_vector(c, sizes.cell_entries, entry(sizes, j, a))]
                    total += derivatives[f, i, j] * value
            if liftings is not None:
                for j in range(sizes.facet_nodes):
                    total += _share(sides, c, f) * liftings[f, i, j] * jumps[entry(sizes, j, a)]
            for x in range(sizes.dim):
                image[gradient_entry(sizes, i, a, x)] += total * slopes[c, f, x]


@inlined
def _add_preimage(
    sizes: Sizes,
    sides: SideTables,
    derivatives: np.ndarray,
    liftings: np.ndarray | None,
    c: int,
    f: int,
    along: np.ndarray,
    own: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the transpose of that term: to the cell's `own` entries, and across the side to `out`."""
    if f > 0:
        for a in range(sizes.width):
            for i in range(sizes.gradient_nodes):
                for j in range(sizes.nodes):
                    own[entry(sizes, j, a)] += derivatives[f, i, j] * along[i, a]
    if liftings is not None:
        for j in range(sizes.facet_nodes):
            for a in range(sizes.width):
                total = 0.0
                for i in range(sizes.gradient_nodes):
                    total += _share(sides, c, f) * liftings[f, i, j] * along[i, a]
                k = entry(sizes, j, a)
                own[in_cell(sizes, f, k)] += total
                if not is_dirichlet(sides, c, f):
                    out[outside(sizes, sides, c, f, k)] -= total


@inlined
def _along_slope(
    sizes: Sizes, slopes: np.ndarray, c: int, f: int, sigma: np.ndarray, along: np.ndarray
) -> None:
    """Write σ · ∇λ_f by node and component, for a cell's σ."""
    for i in range(sizes.gradient_nodes):
        for a in range(sizes.width):
            total = 0.0
            for x in range(sizes.dim):
                total += sigma[gradient_entry(sizes, i, a, x)] * slopes[c, f, x]
            along[i, a] = total


@inlined
def _basis_gradients(
    sizes: Sizes, slopes: np.ndarray, derivatives: np.ndarray, c: int, gradients: np.ndarray
) -> None:
    """Write the gradient of each scalar basis function j of V_h, at each node i of Σ_h."""
    for j in range(sizes.nodes):
        for i in range(sizes.gradient_nodes):
            for x in range(sizes.dim):
                total = 0.0
                for f in range(1, sizes.facets):
                    total += derivatives[f, i, j] * slopes[c, f, x]
                gradients[j, i, x] = total


@inlined
def _row_of_product(
    sizes: Sizes, gradients: np.ndarray, K: np.ndarray, c: int, i: int, a: int, row: np.ndarray
) -> None:
    """Write the row of ∇_hᵀ K for component a at node i."""
    clear(row)
    for node in range(sizes.gradient_nodes):
        for x in range(sizes.dim):
            k = gradient_entry(sizes, node, a, x)
            for s in range(sizes.gradient_entries):
                row[s] += gradients[i, node, x] * K[c, k, s]
