"""The primal and the mixed schemes, and the nonlinear system that they make up."""
