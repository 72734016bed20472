import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import gpsq
from gpsq.toolchain.compiler import Compiler

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
# A library that was linked with fast-math flushes this to zero for the whole process.
KEEPS_TINY_NUMBERS = "import sys; assert sys.float_info.min / 2 > 0"


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())["cases"]


def system_for(case):
    if "family" in case:
        return gpsq.load(case["family"])(case["params"])
    return gpsq.build(gpsq.Model(case["pgf"], time=case["time"]))(case["params"])


def model_for(case, classes, **options):
    """Of a case that lists its sources."""
    sources = [
        x if isinstance(x, str) else gpsq.Modulated(x["pgfs"], x["transitions"])
        for x in case["sources"]
    ]
    return gpsq.Model(sources, time=case["time"], classes=classes, **options)


def by_class(name, values):
    return {f"{name}{j}": x for j, x in enumerate(values, 1)}


def family_at(family, rates, **others):
    return gpsq.load(family, classes=len(rates))(by_class("lam", rates), **others)


def with_buffers(rates, buffers):
    """Poisson classes in continuous time."""
    family = gpsq.load("continuous", classes=len(rates), buffers=True)
    return family(by_class("lam", rates) | by_class("buffer", buffers))


def labels(records, field):
    codes, names = records.fields[field]()
    return [names[code] for code in codes]


def series_error(found, expected):
    """The worst error, as a fraction of the largest coefficient so far."""
    expected = np.asarray(expected, dtype=float)[:, : np.shape(found)[1]]
    return (np.abs(found - expected) / np.maximum.accumulate(np.abs(expected), axis=1)).max()


def run(*command, ok=True, cwd=None, stdin=None, **environment):
    result = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        cwd=cwd,
        input=stdin,
        env=os.environ | {key: str(value) for key, value in environment.items()},
        timeout=900,
    )
    assert (result.returncode == 0) == ok, result.stdout + result.stderr
    return result


def python(code, **options):
    return run(sys.executable, "-c", code, **options).stdout


def cli(*arguments, **options):
    result = run(sys.executable, "-m", "gpsq", *arguments, **options)
    assert "Traceback" not in result.stderr
    return result


def limit_memory(monkeypatch, most_bytes):
    """Of both workspaces of the projection."""
    for name in ("SMALL_BYTES", "BIG_BYTES"):
        monkeypatch.setattr(f"gpsq.runtime._projection.{name}", most_bytes)


def build_in_place(package):
    """Compile an exported package's kernel. Its solvers are gpsq's, which are built already."""
    Compiler.find().compile(package / "kernel.pyx")
    support = package / "_support"
    for source in support.rglob("*.pyx"):
        for built in (ROOT / "gpsq" / source.parent.relative_to(support)).glob(
            f"{source.stem}.*so"
        ):
            if source.stem != "_driver":
                shutil.copy(built, source.parent)
