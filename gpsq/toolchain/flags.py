"""Compiler flags for generated kernels, shared with setup.py."""

from pathlib import Path

NATIVE = Path(__file__).resolve().parent.parent / "native"

# Straight-line code gains nothing from -O2 but compile time. GCC needs the second flag to fuse
# multiplications with additions.
KERNEL_FLAGS = (
    "-O1",
    "-fexpensive-optimizations",
    "-g0",
    "-ffp-contract=fast",
    "-fno-tree-vectorize",
    "-Wno-psabi",
)
