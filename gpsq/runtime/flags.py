"""Compiler flags for generated kernels, shared with setup.py."""

KERNEL_FLAGS = ("-O2", "-g0", "-ffp-contract=fast", "-fno-tree-vectorize", "-Wno-psabi")
