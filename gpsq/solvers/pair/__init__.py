"""Two classes with independent slots, from the boundary value problem's solution."""
