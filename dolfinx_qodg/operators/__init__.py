"""The paper's operators: the smoother E, the gradient G, the penalty J and the load f."""
