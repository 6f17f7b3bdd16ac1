"""The nonlinear system that a list of terms makes, and its coarse spaces."""
