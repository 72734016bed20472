"""Call a kernel. It needs NumPy only, so an exported package carries a copy."""
