"""The exact solver in exports: reference values, statuses, sanitizers, threads and linking."""

import ctypes
import json
import sys

import numpy as np
import pytest

import gpsq

from .support import build_in_place, reference, run

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
OK, UNVERIFIED, NOT_FINITE, UNSTABLE, BAD_BETA, MISSED, TOO_SMALL = 0, 1, 2, 7, 8, 10, 11
CASES = reference("stationary")
CALLER = """
from binomial.kernel cimport WORKSPACE, solve
cdef char[WORKSPACE] workspace

def means(given, double beta):
    cdef double[5] params = [given.get(name, 1) for name in ("lam1", "lam2", "n", "mu1", "mu2")]
    cdef double[2] value, error
    with nogil:
        status = solve(params, beta, 1e-6, workspace, WORKSPACE, value, error)
    assert status <= 1
    return [value[0], value[1]]
"""
# Threads solve the same points, each in an unaligned workspace that ends where its memory does.
THREADS = r"""
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "continuous.h"
#include "batches.h"

enum { THREADS = 4, POINTS = 12 };
static double found[THREADS][POINTS][2];

static void *solve_all(void *row) {
    double (*value)[2] = row, error[2];
    for (int i = 0; i < POINTS; i++) {
        size_t bytes = i < 6 ? CONTINUOUS_WORKSPACE : (size_t)1 << (2 * i - 4);
        char *memory = malloc(bytes + 1);
        double two[] = {0.6, i % 3 ? 0.39 : 0.399, 1, 1}, one[] = {0.05, 0.4, 1, 1};
        memset(memory, i % 2 ? 0xff : (int)(size_t)row, bytes + 1);
        if (i % 2)
            continuous_solve(two, 0.6, 1e-7, memory + 1, bytes, value[i], error);
        else
            batches_solve(one, i / 11.0, i ? 1e-9 : 1e-17, memory + 1, bytes, value[i], error);
        free(memory);
    }
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    for (int t = 0; t < THREADS; t++) pthread_create(threads + t, NULL, solve_all, found[t]);
    for (int t = 0; t < THREADS; t++) pthread_join(threads[t], NULL);
    for (int t = 1; t < THREADS; t++)
        if (memcmp(found[0], found[t], sizeof found[0])) return 1;
    printf("%.2f %.2f\n", found[0][1][0], found[0][1][1]);
    return 0;
}
"""


@pytest.fixture(scope="module")
def solver(tmp_path_factory):
    """From a case to its export's solve. One library holds them all, so they must link."""
    folder, models = tmp_path_factory.mktemp("solvers"), {}
    for case in CASES:
        key = case.get("family") or case["pgf"]
        if key not in models:
            name = case.get("family", f"own{len(models)}")
            model = case.get("family") or gpsq.Model(key, time=case["time"], name=name)
            gpsq.generate(model, folder, target="c", order=2)
            models[key] = name, (gpsq.load(key) if "family" in case else model).parameters
    sources = [f"{name}.c" for name, _ in models.values()]
    # Each holds the whole projection too, which is slow to optimise and is not called here.
    run("cc", *STRICT, "-O0", "-fPIC", "-shared", *sources, "-lm", "-o", "all.so", cwd=folder)
    library = ctypes.CDLL(str(folder / "all.so"))
    usual = int(
        (folder / sources[0]).with_suffix(".h").read_text().split("_WORKSPACE ")[1].split()[0]
    )

    def solve(case, beta, rtol=1e-7, size=usual):
        name, parameters = models[case.get("family") or case["pgf"]]
        params = np.array([case["params"].get(key, 1) for key in parameters], float)
        workspace, value, error = np.empty(size, np.uint8), np.empty(2), np.empty(2)
        status = getattr(library, f"{name}_solve")(
            params.ctypes,
            *map(ctypes.c_double, (beta, rtol)),
            workspace.ctypes,
            ctypes.c_size_t(size),
            value.ctypes,
            error.ctypes,
        )
        return status, value, error

    return solve


@pytest.mark.parametrize("case", CASES)
def test_reference_means(solver, case):
    for row in case["rows"]:
        status, value, error = solver(case, row["beta"], 1e-6)
        assert status in (OK, UNVERIFIED)
        assert (error <= 1e-6 * value).all()
        np.testing.assert_allclose(value, row["mean"], rtol=1e-6)


def test_statuses_say_why_a_tolerance_was_missed(solver):
    heavy = {"family": "continuous", "params": {"lam1": 0.6, "lam2": 0.39}}
    truth = np.array([70.49, 28.51])
    for options, expected in (({"rtol": 1e-17}, MISSED), ({"size": 64}, TOO_SMALL)):
        status, value, error = solver(heavy, 0.6, **options)
        assert status == expected
        assert (np.abs(value - truth) <= error + 0.005).all()
        assert np.isfinite(error).all()
    unstable = {"family": "continuous", "params": {"lam1": 0.6, "lam2": 0.4}}
    for arguments, expected in (
        ((heavy, 1.5), BAD_BETA),
        ((heavy, 0.5, np.nan), NOT_FINITE),
        ((unstable, 0.5), UNSTABLE),
    ):
        status, value, _ = solver(*arguments)
        assert status == expected
        assert np.isnan(value).all()


def test_two_exports_on_threads_under_the_sanitizers(tmp_path):
    batches = gpsq.Model("exp(a*(z1**8 - 1))*(1 - b + b*z2)", name="batches")
    for model in ("continuous", batches):
        gpsq.generate(model, tmp_path, target="c", order=2)
    (tmp_path / "main.c").write_text(THREADS)
    sanitize = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-pthread"]
    sources = ["main.c", "continuous.c", "batches.c"]
    run("cc", *STRICT, "-O0", *sanitize, *sources, "-lm", "-o", "main", cwd=tmp_path)
    # Nothing in an export allocates, and the leak checker needs ptrace.
    assert run(tmp_path / "main", ASAN_OPTIONS="detect_leaks=0").stdout == "70.49 28.51\n"


def test_a_package_and_its_cython_interface_meet_rtol_at_any_load(tmp_path):
    gpsq.generate("binomial", tmp_path, order=1)
    cases = [case for case in CASES if case.get("family") == "binomial"]
    asked = [(case["params"], [row["beta"] for row in case["rows"]]) for case in cases]
    (tmp_path / "caller.pyx").write_text(CALLER)
    build_in_place(tmp_path / "binomial")
    run(sys.executable, "-m", "Cython.Build.Cythonize", "-3", "-i", "caller.pyx", cwd=tmp_path)
    code = f"""
import sys
sys.modules.update(dict.fromkeys(["gpsq", "scipy", "sympy"]))
import binomial, caller
print([
    [binomial.System(p).mean(betas).value.T.tolist(), [caller.means(p, b) for b in betas]]
    for p, betas in {asked}
])
"""
    found = json.loads(run(sys.executable, "-W", "error", "-c", code, cwd=tmp_path).stdout)
    for both, case in zip(found, cases, strict=True):
        np.testing.assert_allclose(both, [[row["mean"] for row in case["rows"]]] * 2, rtol=1e-6)
