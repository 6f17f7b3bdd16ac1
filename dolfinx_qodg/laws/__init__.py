"""The laws S and D, and the family that leads to them from a linear law."""
