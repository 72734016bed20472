"""The files of a standalone Python package.

It holds a kernel, and copies of the parts of gpsq that answer questions, in their own layout.
"""

from typing import Any

from ...model.model import Model
from ...toolchain.flags import HAND_WRITTEN_FLAGS, KERNEL_FLAGS, LINK_FLAGS, NATIVE
from .laws import laws_source
from .program import gps_program
from .render import describe, outline, prepare, render, sources_in_words

_GPSQ = NATIVE.parent
# All of this must run with NumPy alone.
_COPIED = (
    "native/*",
    "runtime/*",
    "simulation/*",
    "solvers/**/*",
    *(f"batches/{name}.py" for name in ("__init__", "law_pgf", "laws", "source_batch")),
    "compiled.py",
    "system.py",
)
_SOURCE_SUFFIXES = (".py", ".pyi", ".pyx", ".pxd", ".h")
# A kernel with a series includes the driver, and no other needs one.
_DRIVER = "runtime/_driver.pyx"


def package_files(model: Model, order: int, calls: dict[str, Any]) -> dict[str, str]:
    """``calls`` is what kernel.pxd documents."""
    name, support = model.name, _support()
    has_series = model.has_series
    has_packets = model._has_packets
    extensions = [path for path in support if path.endswith(".pyx") and path != _DRIVER]
    values = calls | {
        "name": name,
        "info": outline(model, order) | {"classes": model.classes},
        "sources": sources_in_words(model),
        "has_series": has_series,
        "has_packets": has_packets,
        "has_service": bool(model.service),
        # The longest go first, so that the last core does not finish alone.
        "extensions": sorted(extensions, key=lambda path: -len(support[path])),
        "flags": list(KERNEL_FLAGS),
        "solver_flags": list(HAND_WRITTEN_FLAGS),
        "link_flags": list(LINK_FLAGS),
    }
    templates = {
        "pyproject.toml": "package.toml.j2",
        "setup.py": "package_setup.py.j2",
        "README.md": "package.md.j2",
        f"{name}/__init__.py": "package_init.py.j2",
    } | ({f"{name}/kernel.pxd": "kernel.pxd.j2"} if has_series else {})
    files = {path: render(template, **values) for path, template in templates.items()}
    files[f"{name}/kernel.pyx"] = _with_series(model, order) if has_series else laws_source(model)
    if has_packets:
        files[f"{name}/packets.pyx"] = laws_source(model._packets)
    files[f"{name}/py.typed"] = ""
    return files | {f"{name}/_support/{path}": text for path, text in support.items()}


def _with_series(model: Model, order: int) -> str:
    kernel = prepare(describe(model, order), gps_program(model, order))
    return render("exported.pyx.j2", kernel=kernel, exported=True)


def _support() -> dict[str, str]:
    paths = sorted(path for pattern in _COPIED for path in _GPSQ.glob(pattern))
    return {"__init__.py": '"""Copies of the parts of gpsq that this package runs on."""\n'} | {
        path.relative_to(_GPSQ).as_posix(): path.read_text(encoding="utf-8")
        for path in paths
        if path.suffix in _SOURCE_SUFFIXES
    }
