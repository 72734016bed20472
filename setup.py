"""Builds the extensions. Everything else is in pyproject.toml."""

import gc
import os
import runpy
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNEL_FLAGS = runpy.run_path("gpsq/runtime/flags.py")["KERNEL_FLAGS"]


def extension(source: Path) -> Extension:
    flags = (
        list(KERNEL_FLAGS) if source.parent.name == "generated" else ["-O2", "-g0", "-Wno-psabi"]
    )
    return Extension(
        ".".join(source.with_suffix("").parts), [str(source)], extra_compile_args=flags
    )


if __name__ == "__main__":
    gc.disable()  # it would take a third of Cython's time
    jobs = min(os.cpu_count() or 1, 4)
    extensions = [extension(source) for source in sorted(Path("gpsq").rglob("*.pyx"))]
    setup(
        ext_modules=cythonize(extensions, build_dir="build/cython", nthreads=jobs),
        options={"build_ext": {"parallel": jobs}},
    )
