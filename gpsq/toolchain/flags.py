"""Compiler flags, shared with setup.py and exported packages.

They follow the user's CC, CFLAGS and LDFLAGS, and so override fast-math and its parts. What they
cannot override, native/compiler.h refuses.
"""

from pathlib import Path

NATIVE = Path(__file__).resolve().parent.parent / "native"

# Straight-line code gains nothing from -O2 but compile time. GCC needs the second flag to fuse
# multiplications with additions.
KERNEL_FLAGS = (
    "-fno-fast-math",
    "-O1",
    "-fexpensive-optimizations",
    "-g0",
    "-ffp-contract=fast",
    "-fno-tree-vectorize",
    "-Wno-psabi",
)
HAND_WRITTEN_FLAGS = ("-fno-fast-math", "-O2", "-g0", "-Wno-psabi")
# A library linked with fast-math or -Ofast makes its whole process flush tiny numbers to zero.
# Clang takes the second flag as a wish for slow, trapping arithmetic, which the third withdraws.
LINK_FLAGS = ("-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-trapping-math", "-O1")
