"""Two classes, by the boundary value problem."""
