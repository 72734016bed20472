"""native/product.h and native/dense.h against NumPy, in every width of vector."""

import ctypes
import itertools
import platform

import numpy as np
import pytest

from gpsq.toolchain.flags import NATIVE

from .support import run

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{NATIVE}"]
AS_EXTENSION = "-DPy_PYTHON_H"
LIBRARY = """
#include "dense.h"
#define N size_t
typedef double *P;
static char workspace[1 << 22];
static gpsq_job job;
int start(N lanes, N bytes) {
    memset(workspace, 0xff, bytes);
    job = gpsq_new_job(workspace, bytes, 1);
    job.lanes = (int)lanes;
    return gpsq_cpu_lanes();
}
double spent(void) { return job.spent; }
int used(void) { return (int)job.used; }
int cramped(void) { return job.cramped; }
void multiply(P out, P base, P a, P b, N r, N k, N c) {
    gpsq_multiply(&job, out, base, a, b, r, k, c);
}
void along(P out, P base, P m, P t, P x, N before, N size, N after) {
    gpsq_along(&job, out, base, m, t, x, before, size, after);
}
void dots(P out, P v, P x, N count, N size) { gpsq_dots(&job, out, v, x, count, size); }
double inner(P x, P y, N n) { return gpsq_inner(&job, x, y, n); }
void blend(P out, P x, P y, N n) { gpsq_blend(&job, out, 2, x, -3, y, n); }
void entrywise(P out, P x, P y, N n) { gpsq_entrywise(&job, out, x, y, n); }
void transpose(P out, P a, N r, N c) { gpsq_transpose(out, a, r, c); }
void identity(P out, N n) { gpsq_identity(out, n); }
int solve(P a, P b, N n, N c) { return gpsq_solve_dense(&job, a, b, n, c); }
int invert(P a, N n) { return gpsq_invert(&job, a, n); }
int polynomial(P out, P c, N count, P a, N n) { return gpsq_polynomial(&job, out, c, count, a, n); }
"""
# Every array ends where its memory does.
SANITIZED = """
#include <stdlib.h>
static P filled(N size) {
    P x = malloc(size * sizeof(double));
    for (N i = 0; i < size; i++) x[i] = rand() / (double)RAND_MAX - 0.5;
    return x;
}
int main(void) {
    const N sizes[] = {1, 2, 3, 7, 8, 13, 17, 33, 99};
    for (N lanes = 2; (int)lanes <= start(lanes, sizeof workspace) || lanes == 2; lanes *= 2)
        for (N i = 0; i < 9 * 9 * 9; i++) {
            const N r = sizes[i % 9], k = sizes[i / 9 % 9], c = sizes[i / 81];
            P out = filled(r * c), a = filled(r * k), b = filled(k * c), square = filled(k * k);
            multiply(out, i % 2 ? out : NULL, a, b, r, k, c);
            blend(out, out, out, r * c);
            entrywise(out, out, out, r * c);
            if (r == 1 && !(invert(square, k) && solve(square, b, k, c))) return 1;
            free(out), free(a), free(b), free(square);
        }
    return 0;
}
"""
GUARD = 12345.0


class Native:
    def __init__(self, path):
        self.library = ctypes.CDLL(str(path))
        self.library.inner.restype = self.library.spent.restype = ctypes.c_double

    def __getattr__(self, name):
        def word(x):
            return ctypes.c_void_p(x.ctypes.data if isinstance(x, np.ndarray) else x)

        return lambda *arguments: getattr(self.library, name)(*map(word, arguments))


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    folder, built = tmp_path_factory.mktemp("product"), {}
    (folder / "library.c").write_text(LIBRARY)

    def library(*flags):
        if flags not in built:
            path = folder / f"{len(built)}.so"
            run("cc", *STRICT, *flags, "-shared", "-fPIC", "library.c", "-o", path, cwd=folder)
            built[flags] = Native(path)
        return built[flags]

    return library


@pytest.fixture(params=[1, 2, 4, 8])
def lanes(request):
    return request.param


@pytest.fixture
def native(build, lanes):
    found = build("-O1", "-U__SSE2__") if lanes == 1 else build("-O2", AS_EXTENSION)
    if found.start(lanes, 1 << 22) < lanes:
        pytest.skip("this CPU has fewer lanes")
    return found


def whole(*shape):
    """Small whole numbers, whose sums of products are exact in any order."""
    return np.random.default_rng(shape).integers(-9, 10, shape).astype(float)


def check_with_every_base(call, product):
    base = whole(*product.shape) + 1
    for kind in ("none", "apart", "in place"):
        memory = np.full(product.size + 18, GUARD)
        out = memory[9:-9].reshape(product.shape)
        out[...] = base if kind == "in place" else np.nan
        call(out, {"none": None, "apart": base, "in place": out}[kind])
        assert np.array_equal(out, product + (kind != "none") * base), (product.shape, kind)
        assert (memory[:9] == GUARD).all()
        assert (memory[-9:] == GUARD).all()


def test_products_of_every_edge_shape(native):
    small = itertools.product(range(9), (0, 1, 9), [*range(36), 41, 67])
    blocked = [
        (1, 21, 24601),
        (3, 171, 769),
        (197, 5, 33),
        (101, 197, 771),
        (5, 97, 2),
        (99, 0, 40),
    ]
    for shape in [*small, *blocked, (7, 131, 1)]:
        a, b = whole(*shape[:2]), whole(*shape[1:]) + 1
        check_with_every_base(
            lambda out, base, a=a, b=b, shape=shape: native.multiply(out, base, a, b, *shape), a @ b
        )


def test_a_matrix_along_each_axis(native):
    for shape in itertools.product((0, 1, 3), (1, 3, 6, 13, 99), (1, 2, 3, 13, 37)):
        matrix, x = whole(shape[1], shape[1]), whole(*shape)
        arguments = (matrix, matrix.T.copy(), x, *shape)
        check_with_every_base(
            lambda out, base, rest=arguments: native.along(out, base, *rest), matrix @ x
        )


def test_vectors(native):
    for size in [*range(70), 1001]:
        vectors, x = whole(6, size), whole(size) + 1
        y, out = vectors[1], np.empty(6)
        native.dots(out, vectors, x, 6, size)
        assert np.array_equal(out, vectors @ x)
        assert native.inner(x, y, size) == x @ y
        for call, expected in ((native.blend, 2 * x - 3 * y), (native.entrywise, x * y)):
            for place in range(3):
                arrays = [np.append(values, GUARD) for values in (x, y, x * np.nan)]
                call(arrays[place], *arrays[:2], size)
                assert np.array_equal(arrays[place], [*expected, GUARD])


@pytest.mark.parametrize("n", [1, 2, 5, 8, 15, 16, 17, 33, 60, 101, 259, 771])
def test_systems_and_inverses(native, n):
    a = np.random.default_rng(n).normal(size=(n, n))
    a[0, 0] = n == 1
    inverse, expected = a.copy(), np.linalg.inv(a)
    assert native.invert(inverse, n)
    assert abs(inverse - expected).max() <= 1e-15 * np.linalg.cond(a) * abs(expected).max()
    for columns in (1, 3, 37):
        b = whole(n, columns)
        x = b.copy()
        assert native.solve(a.copy(), x, n, columns)
        assert abs(a @ x - b).max() <= 1e-14 * n * abs(x).max()
    assert native.used() == 0


@pytest.mark.parametrize("n", [3, 40])
def test_singular_and_infinite_matrices_are_refused(native, n):
    for bad, row, column in itertools.product((np.nan, np.inf), (0, 1, -1), (0, 1, -1)):
        a = np.eye(n)
        a[row, column] = bad
        assert not native.solve(a.copy(), np.ones(n), n, 1)
        assert not native.invert(a, n)
    a = whole(n, n)
    a[:, -2] = 0
    assert not native.solve(a.copy(), np.ones(n), n, 1)
    assert not native.invert(a, n)
    assert native.used() == 0


def test_polynomials_in_any_room(native, lanes):
    a, out = whole(11, 11) / 20, np.empty((11, 11))
    for count, room in itertools.product(range(28), (2300, 4000, 1 << 16)):
        native.start(lanes, room)
        terms = whole(count)
        assert native.polynomial(out, terms, count, a, 11)
        expected = sum(c * np.linalg.matrix_power(a, k) for k, c in enumerate(terms))
        assert abs(out - expected).max() <= 1e-13 * np.max(np.abs(expected))
        assert native.used() == 0
    for call in (lambda: native.polynomial(out, terms, 5, a, 11), lambda: native.invert(a, 11)):
        native.start(lanes, 500)
        assert not call()
        assert native.cramped()


def test_transposes_and_identities(native):
    a, out = whole(4, 9), np.empty(36)
    native.transpose(out, a, 4, 9)
    assert np.array_equal(out, a.T.ravel())
    native.identity(out, 6)
    assert np.array_equal(out, np.eye(6).ravel())


def test_the_count_of_work_does_not_depend_on_the_lanes(build):
    native, counts = build("-O2", AS_EXTENSION), set()
    for lanes in {2, native.start(2, 0)}:
        native.start(lanes, 1 << 20)
        a = whole(45, 45)
        native.multiply(np.empty_like(a), None, a, a, 45, 45, 45)
        native.invert(a, 45)
        counts.add(native.spent())
    assert len(counts) == 1
    assert counts.pop() > 0


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are for x86-64")
def test_an_export_has_fused_vectors_and_does_not_ask_the_cpu(tmp_path):
    (tmp_path / "library.c").write_text(LIBRARY)
    flags = ["-O1", "-DGPSQ_SCALAR", "-mavx2", "-mfma", "-S", "-o", "-"]
    assembly = run("cc", *STRICT, *flags, "library.c", cwd=tmp_path).stdout
    assert any("vfmadd" in line and "ymm" in line for line in assembly.splitlines())
    assert "__cpu_model" not in assembly


def test_under_the_sanitizers(tmp_path):
    (tmp_path / "main.c").write_text(LIBRARY + SANITIZED)
    sanitize = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    run("cc", *STRICT, AS_EXTENSION, *sanitize, "main.c", "-lm", "-o", "main", cwd=tmp_path)
    run(tmp_path / "main", ASAN_OPTIONS="detect_leaks=0")
