"""The files of a standalone Python package, or of a C library."""

import keyword
import re
import sys
from pathlib import Path

from ...runtime.errors import InputError, one_of
from ...toolchain.flags import KERNEL_FLAGS
from ...model.model import Model
from .render import FORMAT, describe, render
from .source import checked_order, cython_source, kernel_source

# These need only NumPy and each other, so a package carries copies and behaves as gpsq does.
_CARRIED = (
    *("errors", "names", "results", "status"),
    *(
        f"runtime/{name}"
        for name in ("arrays", "arrivals", "batch", "kernel", "parallel", "series")
    ),
)
_TAKEN = {
    "package": {*keyword.kwlist, *sys.stdlib_module_names}
    | {"numpy", "scipy", "sympy", "cython", "gpsq", "setup", "setuptools", "pip", "build", "libc"},
    "c": {"math", "stddef", "stdint", "stdio", "stdlib", "string", "features", "float", "gpsq"},
}


def files_for(model: Model, order: int, target: str) -> dict[str, str]:
    one_of("target", target, ("package", "c"))
    if model.kind != "gps":
        raise InputError("only GPS models can be exported; for a correlated model use gpsq.build")
    name = model.name
    if not re.fullmatch(r"[A-Za-z](\w{0,60}[A-Za-z0-9])?", name, re.ASCII):
        raise InputError(
            f"the model's name, {name!r}, becomes an identifier: use ASCII letters, digits "
            "and inner underscores, starting with a letter. A model file sets it with the key name"
        )
    if name in _TAKEN[target] or name.lower() in ("gpsq", "numpy", "cython"):
        raise InputError(
            f"the model's name, {name!r}, belongs to a keyword or a library: rename it"
        )
    order = checked_order(model, order)
    return _package(model, order) if target == "package" else _library(model, order)


def _library(model: Model, order: int) -> dict[str, str]:
    kernel = kernel_source(model, order, "c")
    plain = [re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) for name in model.parameters]
    labels = [match[0] if match else str(i) for i, match in enumerate(plain)]
    return {
        f"{model.name}.{ending}": render(
            f"library.{ending}.j2", kernel=kernel, labels=labels, name=model.name
        )
        for ending in "hc"
    }


def _package(model: Model, order: int) -> dict[str, str]:
    name, own = model.name, Path(__file__).parent.parent
    values = {
        "name": name,
        "info": describe(model, order),
        "format": FORMAT,
        "flags": list(KERNEL_FLAGS),
    }
    templates = {
        "pyproject.toml": "package.toml.j2",
        "setup.py": "package_setup.py.j2",
        "README.md": "package.md.j2",
        f"{name}/__init__.py": "package_init.py.j2",
        f"{name}/kernel.pxd": "kernel.pxd.j2",
    }
    files = {path: render(template, **values) for path, template in templates.items()}
    files[f"{name}/kernel.pyx"] = cython_source(model, order, exported=True)
    files[f"{name}/py.typed"] = ""
    for folder in ("_support", "_support/runtime"):
        files[f"{name}/{folder}/__init__.py"] = '"""Copied from gpsq. Do not edit."""\n'
    for module in _CARRIED:
        files[f"{name}/_support/{module}.py"] = (own / f"{module}.py").read_text(encoding="utf-8")
    return files
