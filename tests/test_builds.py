"""Whatever the compiler is told, the numbers are right or the build stops and says why."""

import ctypes
import platform
import shutil
import warnings

import numpy as np
import pytest

import gpsq
from gpsq.toolchain.flags import HAND_WRITTEN_FLAGS, KERNEL_FLAGS, LINK_FLAGS, NATIVE

from .support import KEEPS_TINY_NUMBERS, python, reference, run, series_error

FAST_MATH = [
    "-ffast-math",
    "-Ofast",
    "-funsafe-math-optimizations",
    "-ffinite-math-only",
    "-freciprocal-math",
    "-fassociative-math -fno-signed-zeros -fno-trapping-math",
]
POISSON = reference("coefficients")[6]
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="these are GCC's flags")


def small(name="small"):
    return gpsq.Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous", name=name)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    gpsq.generate(small(), folder, target="c", order=0)
    return folder


@needs_gcc
@pytest.mark.parametrize("flags", FAST_MATH)
def test_the_c_library_refuses_fast_math(library, flags):
    command = ["gcc", "-E", "small.c", *flags.split()]
    assert "fast-math" in run(*command, cwd=library, ok=False).stderr
    run(*command, "-O2", "-fno-fast-math", cwd=library)


@needs_gcc
def test_constants_in_single_precision_are_refused():
    command = ["gcc", "-fsyntax-only", "-fsingle-precision-constant", NATIVE / "vector.h"]
    assert "single_precision" in run(*command, ok=False).stderr


@needs_gcc
@pytest.mark.parametrize("flags", FAST_MATH)
def test_our_flags_override_fast_math(flags):
    for ours in (KERNEL_FLAGS, HAND_WRITTEN_FLAGS):
        run("gcc", *flags.split(), *ours, "-fsyntax-only", NATIVE / "compiler.h")
    link = run("gcc", "-###", "-shared", *flags.split(), "-x", "c", "-", *LINK_FLAGS)
    assert "crtfastmath" not in link.stderr


def test_the_cache_under_fast_math():
    code = f"import gpsq; print(*gpsq.build('poisson', 2)({POISSON['params']}).coefficients().flat)"
    compiler = "cc -ffast-math -funsafe-math-optimizations"
    found = python(f"{code}; {KEEPS_TINY_NUMBERS}", CC=compiler).split()
    assert series_error(np.array(found, float).reshape(2, 3), POISSON["about0"]) < 1e-9


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ('gcc "', "CC is .* no closing quotation"),
        ("g++", r"is a C\+\+ compiler"),
        ("gcc -fcx-limited-range", "-fcx-limited-range"),
    ],
)
def test_a_compiler_that_cannot_serve(command, cause, tmp_path, monkeypatch):
    if not shutil.which(command.split()[0]):
        pytest.skip(f"needs {command.split()[0]}")
    monkeypatch.setenv("GPSQ_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CC", command)
    with pytest.raises(gpsq.BuildError, match=cause):
        gpsq.build(small(), order=0)


def test_the_exact_solver_on_the_baseline_instruction_set():
    code = """
import gpsq
from gpsq.runtime import _exact
from gpsq.toolchain.compiler import Compiler
assert not _exact.AVX2 and "-mavx2" not in Compiler.find().flags
print(*gpsq.load("continuous")(lam1=0.3, lam2=0.3).mean(0.5, method="exact").value)
"""
    # By symmetry each queue holds half of an M/M/1 queue.
    found = np.array(python(code, GPSQ_ISA="baseline").split(), float)
    np.testing.assert_allclose(found, 0.6 / 0.4 / 2, rtol=1e-6)


@needs_gcc
@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX2 is x86's")
def test_the_baseline_overrides_the_compilers_own_choice():
    code = "from gpsq.toolchain.compiler import Compiler as C; print(*C.find().flags)"
    flags = python(code, GPSQ_ISA="baseline").split()
    assert "__AVX" not in run("gcc", "-march=haswell", *flags, "-dM", "-E", "-", stdin="").stdout


@pytest.mark.parametrize("name", ["time", "limits", "errno", "Signal"])
def test_a_header_that_hides_the_systems(name, tmp_path):
    with pytest.warns(UserWarning, match=f"{name}.h can hide the system's <{name.lower()}.h>"):
        gpsq.generate(small(name), tmp_path, target="c", order=0)
    run("cc", "-fsyntax-only", tmp_path / f"{name}.c")


def test_an_ordinary_name_gets_no_warning(tmp_path):
    with warnings.catch_warnings(action="error"):
        assert gpsq.generate(small("uplink"), tmp_path, target="c", order=0)


def test_c_names_a_bad_class_or_end(library):
    run("cc", "-shared", "-fPIC", "small.c", "-lm", "-o", "small.so", cwd=library)
    c = ctypes.CDLL(str(library / "small.so"))
    c.small_message.restype = ctypes.c_char_p
    params, out = np.array([0.2, 0.3, 1, 1]), np.zeros(5)
    for function, argument, cause in [
        (c.small_priority, 0, b"high is not 1 or 2"),
        (c.small_coefficients, 2, b"about is not 0 or 1"),
    ]:
        status = function(params.ctypes, argument, out.ctypes)
        assert status == 8
        assert cause in c.small_message(status)


@pytest.mark.skipif(not shutil.which("clang"), reason="needs Clang")
def test_clang_has_no_warning_for_the_c_library(library):
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    run("clang", *strict, "-fsyntax-only", "small.c", cwd=library)
