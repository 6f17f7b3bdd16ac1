"""V_h, Σ_h and W_k on a mesh, with its boundary, facet sizes and quadrature."""
