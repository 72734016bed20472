"""The compiled kernel at order 8, against NumPy and against itself without vector instructions."""

import shutil
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import gpsq
from gpsq.generator.emit.program import gps_program
from gpsq.generator.emit.render import describe, prepare
from gpsq.kinds import as_model
from gpsq.runtime import _exact
from gpsq.runtime.results import Array
from gpsq.toolchain.compiler import Compiler

from .timing import compare, race

SETS = 100_000
_FUNCTIONS = {
    **{
        f"v_{name}": getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "abs", "square")
    },
    "v_splat": np.float64,
    "v_pow": np.power,
    "v_min": np.minimum,
    "v_max": np.maximum,
    "v_if_less": lambda a, b, x, y: np.where(a < b, x, y),
}


def parameters(name: str, count: int) -> dict[str, Array | float]:
    load, share = np.random.default_rng(0).uniform(0.05, 0.95, (2, count))
    return {"lam1": load * share, "lam2": load * (1 - share)} | (
        {"n": 2} if name == "binomial" else {}
    )


def numpy_program(name: str, given: dict[str, Array | float]) -> Callable[[], Array]:
    """The kernel's own statements, with arrays for vectors, for the series about 0."""
    model = as_model(name)
    source = prepare(describe(model, 8), gps_program(model, 8))
    code = {
        stage.name: compile(
            "\n".join(
                f"{a.target} = ({a.value})" for chunk in stage.chunks.values() for a in chunk
            ),
            stage.name,
            "exec",
        )
        for stage in source.stages
    }
    inputs = [
        np.broadcast_to(given.get(key, 1.0), SETS).astype(float)
        for key in source.info["parameters"]
    ]

    def run() -> Array:
        s = SimpleNamespace(p=inputs, mu={}, rho={}, mean={}, v={})
        scope = {"s": s, **_FUNCTIONS}
        with np.errstate(all="ignore"):
            exec(code["start0"], scope)
            for _ in range(200):
                exec(code["newton0"], scope)
                s.h = s.h - s.step
                if (np.abs(s.step) <= 1e-9 * s.h).all():
                    break
            exec(code["expand0"], scope)
            exec(code["recursion"], scope)
        return np.array(list(s.v.values()))

    return run


def without_vectors(name: str) -> gpsq.Evaluator:
    """An exported package has its own driver, so all of it can be compiled for one lane."""
    with tempfile.TemporaryDirectory() as folder:
        gpsq.generate(name, folder)
        Compiler.find("-DGPSQ_SCALAR").compile(Path(folder, name, "kernel.pyx"))
        for solver in Path(_exact.__file__).parent.glob("*.so"):
            shutil.copy(solver, Path(folder, name, "_support", "runtime"))
        sys.path.insert(0, folder)
        return gpsq.load(import_module(name))


def family_figures(name: str) -> None:
    given, scalar = parameters(name, SETS), without_vectors(name)
    system, plain, by_numpy = gpsq.load(name)(given), scalar(given), numpy_program(name, given)
    expected = system.coefficients()[1]
    scale = np.maximum.accumulate(np.abs(expected))
    assert (np.abs(by_numpy() - expected) < 1e-9 * scale).all()
    assert (np.abs(plain.coefficients()[1] - expected) < 1e-9 * scale).all()

    slow, fast, other, unvectorised, pade = race(
        by_numpy,
        system.coefficients,
        lambda: system.coefficients(about=1),
        plain.coefficients,
        lambda: system.mean(0.3, method="pade"),
        rounds=4,
    )
    compare(f"{name}: NumPy / kernel", slow, fast)
    compare(f"{name}: no vector instructions / kernel", unvectorised, fast)
    compare(f"{name}: Padé mean / coefficients at both ends", pade, fast + other)


def scaling() -> None:
    evaluator, small, large = (
        gpsq.load("binomial"),
        *(parameters("binomial", n) for n in (SETS, 10 * SETS)),
    )

    def means(given: dict[str, Array | float]) -> gpsq.Estimate:
        return evaluator(given).mean(0.3, method="pade")

    # Ten small runs in a row meet the same noise as one large run.
    million, tenths = race(
        lambda: means(large), lambda: [means(small) for _ in range(10)], rounds=3
    )
    compare("a million sets / 100,000", million, tenths / 10)
    tracemalloc.start()
    found = means(large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    data = 2 * 8 * 10 * SETS + found.value.nbytes + found.error.nbytes
    print(f"peak allocation / inputs plus outputs: {peak / data:.2f}x")


def main() -> None:
    for name in ("binomial", "poisson", "geometric", "continuous"):
        family_figures(name)
    scaling()
