"""Parameter sets that a kernel cannot check alone: those with sources, or in need of digits."""
