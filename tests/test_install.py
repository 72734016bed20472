"""gpsq itself, installed outside the checkout. Run with ``make test-install``."""

import sys
import zipfile

import pytest

from .support import ROOT, run

pytestmark = pytest.mark.install

JOB = """
import pathlib, subprocess, sys, gpsq
assert (pathlib.Path(gpsq.__file__).parent / "py.typed").exists()
assert "site-packages" in gpsq.__file__
model = gpsq.Model("exp(a*(z1 - 1) + b*(z2 - 1))")
built = gpsq.build(model, order=2)(a=0.5, b=0.45).mean(0.5).value
shipped = gpsq.load("poisson")(lam1=0.5, lam2=0.45).mean(0.5).value
assert abs(built / shipped - 1).max() < 1e-6
assert gpsq.generate(model, "package", order=1) and gpsq.generate(model, "c", target="c", order=1)
subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-c", "c/model.c"], check=True)
pip = [sys.executable, "-m", "pip", "install", "--quiet"]
subprocess.run([*pip, "./package"], check=True)
exported = __import__("model").System(a=0.5, b=0.45).priority().mean
assert abs(exported[1] - (0.45 + 0.45**2 / 1.1)) < 1e-12
"""


def install_and_use(folder, requirement):
    run(sys.executable, "-m", "venv", folder / "env")
    python = folder / "env" / "bin" / "python"
    run(python, "-m", "pip", "install", "--quiet", requirement, cwd=folder)
    run(python, "-c", JOB, cwd=folder, GPSQ_CACHE_DIR=folder / "cache")
    words = ["mean", "binomial", "lam1=0.7", "lam2=0.1", "n=2", "--beta", "0.3"]
    assert "1.4679499" in run(python.with_name("gpsq"), *words, cwd=folder).stdout


def test_a_wheel_built_from_the_sdist(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(wheel).namelist()} == {
        "gpsq"
    }
    tracked = run("git", "ls-files", "gpsq", cwd=ROOT).stdout.split()
    assert not set(tracked) - set(zipfile.ZipFile(wheel).namelist())
    install_and_use(tmp_path, wheel)


def test_a_git_url(tmp_path):
    install_and_use(tmp_path, f"git+{ROOT.resolve().as_uri()}")
