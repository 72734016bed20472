"""Truncated series as straight-line programs of named sympy steps."""
