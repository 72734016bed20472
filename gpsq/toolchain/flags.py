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
# The eight-lane sibling of a module, by the end of its name. See runtime/kernel.py.
WIDE_FLAGS = {
    "_avx512": ("-DGPSQ_LANES=8", "-mavx512f", "-mfma"),
    "_wide": ("-DGPSQ_LANES=8", "-mavx2", "-mfma"),
}
# Newer GCCs leave a loop's sums unfused in four lanes but not in eight, which would change bits.
SAME_BITS_FLAGS = ("--param=avoid-fma-max-bits=0",)
# A library linked with fast-math or -Ofast makes its whole process flush tiny numbers to zero.
# Clang takes the second flag as a wish for slow, trapping arithmetic, which the third withdraws.
LINK_FLAGS = ("-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-trapping-math", "-O1")
