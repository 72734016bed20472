"""A priority queue fed by another node."""
