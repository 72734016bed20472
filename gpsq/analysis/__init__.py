"""What is computed from a kernel, or beside it."""
