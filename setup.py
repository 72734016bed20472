"""Builds the extensions. Everything else is in pyproject.toml."""

import gc
import os
import runpy
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

FLAGS = runpy.run_path("gpsq/toolchain/flags.py")
HEADERS = sorted(map(str, Path("gpsq").rglob("*.h")))


def extension(source: Path) -> Extension:
    flags = FLAGS["KERNEL_FLAGS" if source.parent.name == "generated" else "HAND_WRITTEN_FLAGS"]
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=["gpsq/native"],
        depends=HEADERS,
        extra_compile_args=list(flags),
        extra_link_args=list(FLAGS["LINK_FLAGS"]),
    )


if __name__ == "__main__":
    gc.disable()  # it would take a third of Cython's time
    jobs = min(os.cpu_count() or 1, 4)
    # While you work on one extension, GPSQ_ONLY=part-of-its-name leaves the others alone.
    sources = [p for p in Path("gpsq").rglob("*.pyx") if os.environ.get("GPSQ_ONLY", "") in str(p)]
    extensions = [extension(source) for source in sorted(sources)]
    setup(
        ext_modules=cythonize(extensions, build_dir="build/cython", nthreads=jobs),
        options={"build_ext": {"parallel": jobs}},
    )
