import ctypes
import importlib
import json
import shutil
import sys

import numpy as np
import pytest

import gpsq
from gpsq.toolchain.compiler import Compiler

from . import chain
from .support import DATA, KEEPS_TINY_NUMBERS, cli, reference, run, series_error

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
CASE = reference("coefficients")[10]
MODEL_FILE = 'name = "links"\ntime = "continuous"\npgf = "lam1*(z1 - 1) + lam2*(z2 - 1)"\n'
PROGRAM = """
#include <stdio.h>
#include "poisson.h"
int main(void) {
    double params[POISSON_PARAMETERS] = {0.3, 0.3, 1, 1}, out[18];
    if (poisson_coefficients(params, 0, out) != GPSQ_OK) return 1;
    for (int i = 0; i < 18; i++) printf("%.17g\\n", out[i]);
    return 0;
}
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    gpsq.generate("poisson", folder, target="c")
    run("cc", "-std=c99", *STRICT, "-O2", "-fPIC", "-c", "poisson.c", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    """A generated package, installed in an environment that has NumPy and nothing else."""
    folder = tmp_path_factory.mktemp("package")
    (folder / "links.toml").write_text(MODEL_FILE)
    cli("generate", "links.toml", "-o", "source", cwd=folder)
    run(sys.executable, "-m", "venv", folder / "env")
    # It must override these. One build serves that check too, as a build takes a minute.
    careless = {"CFLAGS": "-ffast-math", "LDFLAGS": "-Ofast -funsafe-math-optimizations"}
    run(folder / "env/bin/python", "-m", "pip", "install", "--quiet", folder / "source", **careless)
    return folder


def test_a_c_program_reproduces_the_reference(library):
    (library / "main.c").write_text(PROGRAM)
    compilers = [["cc", "-std=c99"]] + [["c++", "-x", "c++"]] * bool(shutil.which("c++"))
    for compiler in compilers:
        run(
            *compiler,
            *STRICT,
            "main.c",
            "-x",
            "none",
            "poisson.o",
            "-lm",
            "-o",
            "main",
            cwd=library,
        )
        found = np.array(run(library / "main").stdout.split(), float).reshape(2, 9)
        assert series_error(found, reference("coefficients")[6]["about0"]) < 1e-9


def test_c_agrees_with_cython_and_keeps_no_state(library):
    symbols = [line.split() for line in run("nm", library / "poisson.o").stdout.splitlines()]
    assert not [s for s in symbols if s[-2] in "bBC" or s[-1].endswith("alloc")]
    run("cc", "-shared", "poisson.o", "-lm", "-o", "poisson.so", cwd=library)
    c = ctypes.CDLL(str(library / "poisson.so"))
    c.poisson_message.restype = ctypes.c_char_p

    def call(function, params, argument, *sizes):
        outputs = [np.empty(size) for size in sizes]
        return function(
            np.array(params, float).ctypes, argument, *(x.ctypes for x in outputs)
        ), *outputs

    for params in [(0.2, 0.3, 0.7, 0.9), (1e-4, 0.6, 1, 1), (0, 0.5, 1, 1)]:
        system = gpsq.load("poisson")(
            dict(zip(("lam1", "lam2", "mu1", "mu2"), params, strict=True))
        )
        status, value, _ = call(c.poisson_mean, params, ctypes.c_double(0.3), 2, 2)
        assert status == 0
        np.testing.assert_allclose(value, system.mean(0.3, method="pade").value, rtol=1e-10)
        found, moments = call(c.poisson_priority, params, 1, 5)[1], system.priority(1)
        np.testing.assert_allclose(
            found, [*moments.mean, *moments.variance, moments.covariance], 1e-12
        )
    for params, beta, cause in [
        ((0.6, 0.6, 1, 1), 0.5, b"unstable"),
        ((0.1, 0.1, 1, 1), 2, b"beta"),
    ]:
        status, value, _ = call(c.poisson_mean, params, ctypes.c_double(beta), 2, 2)
        assert cause in c.poisson_message(status)
        assert np.isnan(value).all()


@pytest.mark.parametrize("order", [0, 1, 2])
def test_awkward_models_compile_cleanly(tmp_path, order):
    import sympy

    z1, z2, odd = sympy.Symbol("z1"), sympy.Symbol("z2"), sympy.Symbol('*/ #error "\n??/')
    pgf = (1 + odd * (z1 - 1)) ** sympy.Symbol("λ") * (1 + z2 * sympy.Symbol("int")) / 2
    models = [gpsq.Model(pgf), gpsq.Model("0.8 + z1*z2/5", fixed={"mu1": 1, "mu2": 0.5})]
    gpsq.generate(models[order % 2], tmp_path, target="c", order=order)
    run("cc", "-std=c99", *STRICT, "-O2", "-c", "model.c", cwd=tmp_path)


def test_the_package_lives_without_gpsq(package):
    code = f"""
import importlib.util, pickle, warnings, links
assert not any(map(importlib.util.find_spec, ["gpsq", "sympy", "scipy", "Cython"]))
warnings.simplefilter("error")
system = pickle.loads(pickle.dumps(links.System({CASE["params"]})))
print([system.coefficients().tolist(), system.mean(0.01).value.tolist()])
assert abs(system.priority(2).mean[1] - 1 / 9) < 1e-14
assert abs(system.mean(0.01).value.sum() - 4) < 1e-12
heavy = links.System(lam1=0.6, lam2=0.39)
assert (heavy.mean(0.6, "delay", 1e-8).value == heavy.mean(0.6, "delay", rtol=1e-8).value).all()
# Class 1 on top is an M/M/1 queue.
light, top = links.System(lam1=0.5, lam2=0.2), links.Weights([1, 1], tiers=[1, 2])
assert abs(light.tail(top, 2).value[0] - 0.5**3) < 1e-9
assert abs(light.delay_quantile(top, 0.5).value[0] / 1.386294361 - 1) < 1e-3
assert abs(light.gradient(top, "delay").parameters["lam1"].value[0] / 4 - 1) < 1e-3
for ask, expected in (
    (lambda: heavy.mean(0.6, rtol=1e-17), links.AccuracyWarning),
    (lambda: links.System(lam1=0.6, lam2=0.6), ValueError),
):
    try:
        ask()
    except expected:
        continue
    raise SystemExit(expected)
{KEEPS_TINY_NUMBERS}
"""
    found, mean = json.loads(run(package / "env/bin/python", "-I", "-c", code, cwd=package).stdout)
    assert series_error(np.array(found), CASE["about0"]) < 1e-9
    np.testing.assert_allclose(mean, CASE["about0"] @ 0.01 ** np.arange(13), rtol=1e-9)


def test_the_package_splits_the_mean_between_the_queues(package):
    code = """
import links
system = links.System(lam1=0.3, lam2=0.2, mu2=0.8)
found = [system.mean([0.01, 0.3, 0.9], of, rtol=1e-8) for of in ("queue", "delay", "work")]
print([[x.value.tolist(), x.error.tolist()] for x in found])
"""
    found = json.loads(
        run(package / "env/bin/python", "-I", "-W", "error", "-c", code, cwd=package).stdout
    )
    joints = [
        chain.gps({(1, 0): 0.3, (0, 1): 0.2}, beta, (1, 0.8), discrete=False, size=(60, 60))
        for beta in (0.01, 0.3, 0.9)
    ]
    queues = np.array([chain.moments(joint)[0] for joint in joints])
    for (value, error), unit in zip(found, (1, [0.3, 0.2], [1, 0.8]), strict=True):
        np.testing.assert_allclose(value, (queues / unit).T, rtol=1e-8)
        assert (np.abs(value - (queues / unit).T) <= np.add(error, 1e-11)).all()


def test_gpsq_and_cython_can_use_the_package(package, tmp_path, monkeypatch):
    (installed,) = (package / "env").glob("lib/python*/site-packages/links")
    shutil.copytree(installed, tmp_path / "links")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("links")
    found = gpsq.load(module)(lam1=0.6, lam2=0.39).mean(0.6)
    assert found.method == "exact"
    np.testing.assert_allclose(
        found.value, gpsq.load("continuous")(lam1=0.6, lam2=0.39).mean(0.6).value
    )

    (tmp_path / "caller.pyx").write_text(
        "from links.kernel cimport mean\n"
        "cdef double[4] params = [0.25, 0.5, 1, 1]\n"
        "cdef double[2] value, error\n"
        "cdef int status\n"
        "with nogil:\n"
        "    status = mean(params, 0, value, error)\n"
        "print(status, value[1])\n"
    )
    run(sys.executable, "-m", "Cython.Build.Cythonize", "-3", "-i", "caller.pyx", cwd=tmp_path)
    assert run(sys.executable, "-c", "import caller", cwd=tmp_path).stdout == "0 1.0\n"

    monkeypatch.setattr(
        module.kernel, "INFO", module.kernel.INFO.replace('"format": 1', '"format": 99')
    )
    with pytest.raises(gpsq.InputError, match="format 99"):
        gpsq.load(module)
    with pytest.raises(gpsq.InputError, match="not generated by gpsq"):
        gpsq.load(json)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("target", ["package", "c"])
def test_same_bytes_and_staleness(tmp_path, target):
    (tmp_path / "m.toml").write_text(MODEL_FILE + "order = 2\n")
    words = ["generate", "m.toml", "--target", target, "-o"]
    for seed in ("1", "2"):
        cli(*words, seed, cwd=tmp_path, PYTHONHASHSEED=seed)
    before = contents(tmp_path / "1")
    assert before == contents(tmp_path / "2")
    assert "up to date" in cli(*words, "1", "--check", cwd=tmp_path).stdout
    (tmp_path / "m.toml").write_text(MODEL_FILE + "order = 3\n")
    assert "stale" in cli(*words, "1", "--check", cwd=tmp_path, ok=False).stderr
    assert contents(tmp_path / "1") == before
    cli(*words, "1", cwd=tmp_path)
    assert contents(tmp_path / "1") != before


def test_users_files_are_never_overwritten(tmp_path):
    (tmp_path / "setup.py").write_text("mine")
    with pytest.raises(gpsq.InputError, match="setup.py was not written by gpsq"):
        gpsq.generate("continuous", tmp_path, order=1)
    assert [path.name for path in tmp_path.iterdir()] == ["setup.py"]

    gpsq.generate("continuous", tmp_path, target="c", order=1)
    with (tmp_path / "continuous.c").open("a") as file:
        file.write("/* my edit */")
    before = contents(tmp_path)
    with pytest.raises(gpsq.InputError, match="edited"):
        gpsq.generate("continuous", tmp_path, target="c", order=2)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["../up", "my model", "class", "json", "numpy", ""])
def test_names_that_cannot_be_imported(tmp_path, name):
    with pytest.raises(gpsq.InputError, match="name"):
        gpsq.generate(gpsq.Model("0.8 + z1*z2/5", name=name), tmp_path)


def test_a_format_1_kernel_still_loads(tmp_path, monkeypatch):
    Compiler.find().compile(shutil.copy(DATA / "format1_kernel.pyx", tmp_path / "format1.pyx"))
    monkeypatch.syspath_prepend(tmp_path)
    old, new = (
        gpsq.load(source)(lam1=0.6, lam2=0.3)
        for source in (importlib.import_module("format1"), "continuous")
    )
    np.testing.assert_allclose(old.coefficients(), new.coefficients()[:, :3], rtol=1e-10)
    for ask in (lambda s: s.mean(0.4), lambda s: s.variance(0.4), lambda s: s.tail(0.4, 3)):
        np.testing.assert_allclose(ask(old).value, ask(new).value, rtol=2e-6)


@pytest.mark.parametrize(("target", "page"), [("c", "model.h"), ("package", "README.md")])
def test_an_export_states_its_transitions_and_fixed_values(target, page, tmp_path):
    voice = gpsq.Modulated(["1", "z1"], transitions=[["1 - a", "a"], ["b", "1 - b"]])
    model = gpsq.Model([voice, "exp(c*(z2 - 1))"], fixed={"mu2": 0.5})
    gpsq.generate(model, tmp_path, target=target)
    text = (tmp_path / page).read_text()
    assert "z1 from source 1 in phase 2, with the transitions (b, 1 - b)" in text
    assert "exp(c*(z2 - 1)) from source 2" in text and "mu2 is fixed at 0.5." in text


def test_the_message_for_a_bad_service_rate_covers_every_class(tmp_path):
    model = gpsq.Model("a*(z1 + z2 + z3 - 3)", time="continuous", classes=3)
    gpsq.generate(model, tmp_path, target="c")
    assert 'GPSQ_BAD_MU: return "one of mu1 to mu3 is' in (tmp_path / "model.c").read_text()
