"""From a kernel and a weight to numbers."""
