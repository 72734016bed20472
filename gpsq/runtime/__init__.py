"""Compile, cache, load and call kernels. Nothing here knows of the generator."""
