"""The projection's products against this CPU's peak, and their counted work against the clock."""

import ctypes
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

from gpsq.toolchain.flags import HAND_WRITTEN_FLAGS, NATIVE, SAME_BITS_FLAGS

SOURCE = """
#include "dense.h"
static char workspace[1 << 22];
int lanes(void) { return gpsq_cpu_lanes(); }

double repeat(int kind, size_t times, size_t l, size_t m, size_t n,
              double *out, double *a, double *b) {
    gpsq_job job = gpsq_new_job(workspace, sizeof workspace, 1);
    job.lanes = gpsq_cpu_lanes();
    while (times--) {
        if (kind == 0) gpsq_along(&job, out, NULL, a, a, b, l, m, n);
        if (kind == 1) gpsq_multiply(&job, out, NULL, a, b, l, m, n);
        if (kind == 2) gpsq_dots(&job, out, b, a, l, m);
        if (kind == 3) gpsq_blend(&job, out, 0.5, a, 0.5, b, l);
        if (kind >= 4) memcpy(out, a, l * l * sizeof(double));
        if (kind == 4) gpsq_invert(&job, out, l);
        if (kind == 5) memcpy(out + l * l, b, l * m * sizeof(double));
        if (kind == 5) gpsq_solve_dense(&job, out, out + l * l, l, m);
    }
    return job.spent;
}
"""
# Twelve independent sums in registers keep every unit busy.
PEAK = """
#include <stddef.h>
#define EACH(f) f(1) f(2) f(3) f(4) f(5) f(6) f(7) f(8) f(9) f(10) f(11) f(12)
#define START(i) run sum##i = factor * i;
#define STEP(i) sum##i = sum##i * factor + factor;
#define ADD(i) factor += sum##i;
typedef double run __attribute__((vector_size(8 * LANES)));
double peak(size_t times, double x) {
    run factor = (run){0} + x;
    EACH(START)
    while (times--) { EACH(STEP) }
    EACH(ADD)
    for (int k = 0; k < LANES; k++) x += factor[k];
    return x;
}
"""
# The sizes of each function, in the order of its arguments.
SHAPES = {
    "along": [
        *(
            shape
            for p in (3, 6, 8, 11, 16, 30)
            for shape in ((1, p, p * p), (p, p, p), (p * p, p, 1))
        ),
        *((1, 12, 100_000), (300, 12, 300), (100_000, 12, 1), (200, 12, 3), (1, 60, 3600)),
    ],
    "multiply": [
        *((n, n, n) for n in (6, 13, 60, 200, 512, 1500)),
        *((1, 20, 1000), (1, 100, 10_000), (1, 20, 1_000_000), (1, 600, 30_000)),
    ],
    "dots": [(1, 30), (1, 1000), (20, 1000), (100, 10_000), (20, 1_000_000)],
    "blend": [(30,), (1000,), (10_000,), (200_000,), (5_000_000,)],
    "invert": [(6,), (11,), (16,), (30,), (60,), (200,), (1500,)],
    "solve_dense": [(6, 1), (16, 16), (60, 1), (60, 60), (600, 600)],
}
SECONDS_A_ROUND = 0.004
ROUNDS = 5


def compiled(folder: str, name: str, source: str, *flags: str) -> ctypes.CDLL:
    path = Path(folder, f"{name}.so")
    command = [
        "cc",
        *HAND_WRITTEN_FLAGS,
        *SAME_BITS_FLAGS,
        *flags,
        f"-I{NATIVE}",
        "-shared",
        "-fPIC",
    ]
    subprocess.run([*command, "-xc", "-", "-o", path], input=source, text=True, check=True)
    return ctypes.CDLL(str(path))


def best(function: "ctypes._NamedFuncPointer", *arguments: object) -> float:
    times = []
    for _ in range(ROUNDS):
        start = process_time()
        function(*arguments)
        times.append(process_time() - start)
    return min(times)


def multiply_adds(name: str, sizes: tuple[int, ...]) -> float:
    if name == "solve_dense":
        return sizes[0] ** 2 * (sizes[0] / 3 + sizes[1])
    more = {"along": sizes[1 % len(sizes)], "invert": sizes[0] ** 2}.get(name, 1)
    return float(np.prod(sizes)) * more


def main() -> None:
    with TemporaryDirectory() as folder:
        kernel = compiled(folder, "kernel", SOURCE, "-DPy_PYTHON_H")
        lanes = kernel.lanes()
        isa = {8: ["-mavx512f", "-mfma"], 4: ["-mavx2", "-mfma"]}.get(lanes, [])
        loop = compiled(folder, "peak", PEAK, f"-DLANES={lanes}", *isa)
    steps = 5_000_000
    peak = 12 * lanes * steps / best(loop.peak, ctypes.c_size_t(steps), ctypes.c_double(0.5))
    print(f"peak: {2 * peak / 1e9:.0f} GFLOP/s in {lanes} lanes")
    kernel.repeat.restype = ctypes.c_double
    kernel.repeat.argtypes = [ctypes.c_int, *[ctypes.c_size_t] * 7]
    arrays = [np.random.default_rng(n).random(n * 10**6 + 1024) for n in (5, 6, 20)]
    # Aligned as a job's memory is, and at different places in a page.
    places = [x.ctypes.data + -x.ctypes.data % 4096 + 1344 * i for i, x in enumerate(arrays)]
    for kind, (name, shapes) in enumerate(SHAPES.items()):
        for sizes in shapes:
            arguments = [*(*sizes, 1, 1)[:3], *places]
            counted = kernel.repeat(kind, 1, *arguments)
            times = int(SECONDS_A_ROUND / counted) + 1
            taken = best(kernel.repeat, kind, times, *arguments) / times
            share = multiply_adds(name, sizes) / taken / peak
            print(
                f"{name:11} {' x '.join(map(str, sizes)):20} {taken * 1e6:12.3f} us"
                f" {share:4.0%} of peak, counted / timed {counted / taken:.2f}"
            )
