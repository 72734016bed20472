"""The files of a standalone Python package, or of a C library."""

import keyword
import re
import sys
from pathlib import Path
from typing import Any

from ...model.model import Model
from ...model.singular import is_defined
from ...runtime.errors import InputError, one_of, warn
from ...runtime.status import C_MEANINGS, SHORTFALL_MEANINGS
from ...toolchain.flags import NATIVE
from ..algebra.factors import independent_factors
from .library import library_files
from .package import package_files

# Beyond these gpsq turns to simulation, which exports lack.
MOST_CLASSES, MOST_JOINT_CLASSES = 6, 3
_TAKEN = {
    "package": {*keyword.kwlist, *sys.stdlib_module_names}
    | {"numpy", "scipy", "sympy", "cython", "gpsq", "setup", "setuptools", "pip", "build", "libc"},
    "c": {"math", "stddef", "stdint", "stdio", "stdlib", "string", "features", "float", "gpsq"},
}
# Those of ISO C and POSIX, and others that the usual C libraries have.
_SYSTEM_HEADERS = """
    aio alloca ar assert byteswap complex cpio ctype dirent dlfcn elf endian err errno error
    execinfo fcntl features fenv float fmtmsg fnmatch ftw getopt glob grp iconv ifaddrs immintrin
    inttypes io iso646 langinfo libgen libintl limits link locale malloc math memory monetary mqueue
    ndbm netdb nl_types omp paths poll process pthread pty pwd regex resolv sched search semaphore
    setjmp signal spawn stdalign stdarg stdatomic stdbit stdbool stdckdint stddef stdint stdio
    stdlib stdnoreturn string strings stropts syscall sysexits syslog tar termios tgmath threads
    time trace uchar ucontext ulimit unistd utime utmp utmpx values wait wchar wctype windows
    wordexp
"""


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
    _require_exportable(model)
    if target == "package":
        return package_files(model, order, _calls())
    _warn_of_hidden_header(name)
    return library_files(model, order, _calls())


def _require_exportable(model: Model) -> None:
    if model.classes > MOST_CLASSES:
        raise InputError(
            f"an export has at most {MOST_CLASSES} classes, not {model.classes}: "
            "more need simulation, so use gpsq.build"
        )
    variables = model.variables
    pgfs = [pgf for source in model.sources for pgf in source.brought(variables)]
    if model.singular or (model.modulated and not all(is_defined(f, variables) for f in pgfs)):
        raise InputError(
            "this formula is 0/0 where z is 0 or 1, which needs more digits than exported code "
            "has: fix its exponents at whole numbers, or write it as a sum, or use gpsq.build"
        )
    if model.classes <= MOST_JOINT_CLASSES:
        return
    shared = [
        [j for j, z in enumerate(variables) if any(f.has(z) for f in source.formulas)]
        for source in model.sources
        if source.modulated
    ]
    joint = [list(x) for pgf in pgfs for x in independent_factors(pgf, variables, model.discrete)]
    for tie, groups in {"share phases": shared, "have a joint pgf": joint}.items():
        if tied := next((group for group in groups if len(group) > 1), None):
            raise InputError(
                f"classes {', '.join(str(j + 1) for j in tied)} {tie}, and an export of more than "
                f"{MOST_JOINT_CLASSES} classes needs them independent: use gpsq.build"
            )


def _warn_of_hidden_header(name: str) -> None:
    lower = name.lower()  # some file systems ignore case
    if lower in _SYSTEM_HEADERS.split() or Path("/usr/include", f"{name}.h").is_file():
        warn(
            f"{name}.h can hide the system's <{lower}.h> when its folder is given with -I: "
            f'rename the model, or use -iquote and #include "{name}.h"',
            UserWarning,
        )


def _calls() -> dict[str, Any]:
    """What the C and Cython interfaces of an export document."""
    meanings = dict([*C_MEANINGS.items(), *SHORTFALL_MEANINGS.items()])
    usual = re.search(r"define GPSQ_USUAL_WORKSPACE (\d+)", (NATIVE / "exact.h").read_text())
    assert usual is not None
    return {"statuses": list(meanings), "meanings": meanings, "workspace": int(usual[1])}
