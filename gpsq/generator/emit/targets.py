"""The files of a standalone Python package, or of a C library."""

import keyword
import re
import sys

from ...model.model import Model
from ...runtime.errors import InputError, one_of
from ...toolchain.flags import KERNEL_FLAGS, NATIVE
from .program import gps_program
from .render import FORMAT, describe, prepare, render

_TAKEN = {
    "package": {*keyword.kwlist, *sys.stdlib_module_names}
    | {"numpy", "scipy", "sympy", "cython", "gpsq", "setup", "setuptools", "pip", "build", "libc"},
    "c": {"math", "stddef", "stdint", "stdio", "stdlib", "string", "features", "float", "gpsq"},
}


def files_for(model: Model, order: int, target: str) -> dict[str, str]:
    one_of("target", target, ("package", "c"))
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
    return _package(model, order) if target == "package" else _library(model, order)


def _library(model: Model, order: int) -> dict[str, str]:
    kernel = prepare(describe(model, order), gps_program(model, order), "c")
    plain = [re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) for name in model.parameters]
    labels = [match[0] if match else str(i) for i, match in enumerate(plain)]
    return {
        f"{model.name}.{ending}": render(
            f"library.{ending}.j2", kernel=kernel, labels=labels, name=model.name
        )
        for ending in "hc"
    }


def _package(model: Model, order: int) -> dict[str, str]:
    name = model.name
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
    kernel = prepare(describe(model, order), gps_program(model, order))
    files[f"{name}/kernel.pyx"] = render("exported.pyx.j2", kernel=kernel, exported=True)
    files[f"{name}/py.typed"] = ""
    # With copies of runtime/ and native/, a package behaves as gpsq does.
    for path in sorted([*(NATIVE.parent / "runtime").iterdir(), *NATIVE.iterdir()]):
        if path.suffix in (".py", ".pyi", ".pyx", ".h"):
            files[f"{name}/_support/{path.name}"] = path.read_text(encoding="utf-8")
    return files
