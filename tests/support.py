import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import gpsq

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())["cases"]


def system_for(case):
    if "family" in case:
        return gpsq.load(case["family"])(case["params"])
    return gpsq.build(gpsq.Model(case["pgf"], time=case["time"]))(case["params"])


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
