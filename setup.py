"""Builds the extensions. Everything else is in pyproject.toml."""

import copy
import gc
import os
import re
import runpy
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

FLAGS = runpy.run_path("gpsq/toolchain/flags.py")
HEADERS = sorted(map(str, Path("gpsq").rglob("*.h")))
# While you work on one extension, GPSQ_ONLY=part-of-its-path leaves the others alone.
ONLY = re.compile(os.environ.get("GPSQ_ONLY", ""))


def is_generated(source: Path) -> bool:
    return source.parent.name == "generated"


def has_lanes(source: Path) -> bool:
    return is_generated(source) and "GPSQ_SCALAR" not in source.read_text(encoding="utf-8")


def extension(source: Path) -> Extension:
    flags = FLAGS["KERNEL_FLAGS" if is_generated(source) else "HAND_WRITTEN_FLAGS"]
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=["gpsq/native"],
        depends=HEADERS,
        extra_compile_args=[*flags, *FLAGS["SAME_BITS_FLAGS"]],
        extra_link_args=list(FLAGS["LINK_FLAGS"]),
    )


def wide_suffix() -> str:
    """Which eight-lane siblings to build. A build in place skips those that this CPU cannot run."""
    if not sysconfig.get_platform().endswith("x86_64") or "arm" in os.environ.get("ARCHFLAGS", ""):
        return ""
    if not {"--inplace", "-i", "editable_wheel"} & set(sys.argv):
        return "_avx512"
    if os.environ.get("GPSQ_ISA") == "wide":
        return "_wide"
    cpu = Path("/proc/cpuinfo")
    return "" if cpu.exists() and "avx512f" not in cpu.read_text() else "_avx512"


def sibling(narrow: Extension, suffix: str) -> Extension:
    """The same C under another name. It needs a file of its own, to get an object of its own."""
    c_file = Path(narrow.sources[0])
    wrapper = c_file.with_stem(c_file.stem + suffix)
    text = f'#define PyInit_{c_file.stem} PyInit_{wrapper.stem}\n#include "{c_file.name}"\n'
    if not wrapper.exists():
        wrapper.write_text(text)
    wide = copy.copy(narrow)
    wide.name, wide.sources = narrow.name + suffix, [str(wrapper)]
    wide.depends = [*narrow.depends, str(c_file)]
    wide.extra_compile_args = [*narrow.extra_compile_args, *FLAGS["WIDE_FLAGS"][suffix]]
    return wide


def extensions(jobs: int) -> list[Extension]:
    suffix = wide_suffix()
    # The longest go first, so that the last core does not finish alone.
    sources = sorted(Path("gpsq").rglob("*.pyx"), key=lambda path: (-path.stat().st_size, path))
    narrow = [path for path in sources if ONLY.search(str(path))]
    wide = [
        path
        for path in sources
        if suffix and (has_lanes(path) or path.stem == "_driver")
        if path in narrow or ONLY.search(str(path.with_stem(path.stem + suffix)))
    ]
    wanted = {path: extension(path) for path in sources if path in narrow or path in wide}
    translated = cythonize(list(wanted.values()), build_dir="build/cython", nthreads=jobs)
    named = {module.name: module for module in translated}
    found = []
    for path, module in wanted.items():
        found += [named[module.name]] if path in narrow else []
        found += [sibling(named[module.name], suffix)] if path in wide else []
    return found


if __name__ == "__main__":
    gc.disable()  # it would take a third of Cython's time
    jobs = min(os.cpu_count() or 1, 4)
    setup(ext_modules=extensions(jobs), options={"build_ext": {"parallel": jobs}})
