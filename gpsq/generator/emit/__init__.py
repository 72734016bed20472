"""Source text, for compilers to read."""
