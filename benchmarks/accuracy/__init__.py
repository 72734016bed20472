"""Is any number wrong in silence? Seeded random formulas against an independent truth."""

from .runner import main

__all__ = ["main"]
