"""Variances and distributions of two classes, from the boundary value problem's solution."""
