"""The paper's primal and mixed schemes."""
