"""How far a solution is from the true one."""
