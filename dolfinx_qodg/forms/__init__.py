"""The paper's operators as plain UFL, for a scheme of your own."""

from .public import gradient, jump_modular, penalty

__all__ = ["gradient", "jump_modular", "penalty"]
