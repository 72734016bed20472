"""Eight lanes give the bits of four. Their logic runs here in AVX2's instructions."""

import pickle
import shutil
import sys

import numpy as np
import pytest

from gpsq.runtime import _driver
from gpsq.toolchain.compiler import SUFFIX

from .support import ROOT, python, run

pytestmark = pytest.mark.skipif(not _driver.AVX2, reason="eight lanes are for x86-64 with AVX2")

# Neither 8 nor 4 divides the number of sets, and the last is unstable.
RESULTS = """
import pickle, sys, numpy as np, gpsq
rate = np.append(np.linspace(0.05, 0.4, 20), 2)
model = gpsq.Model("lam1*(z1 - 1) + log(1 + lam2)*exp(-lam1)*(z2 - 1)", time="continuous")
results, wide = [], []
for evaluator in (gpsq.load("continuous"), gpsq.build(model)):
    system = evaluator(lam1=rate, lam2=rate[::-1] / 5, mu2=0.9, on_invalid="nan")
    mean = system.mean([[0.2], [0.7]], method="pade")
    results += [system.coefficients(0), system.coefficients(1), system.priority(1).variance]
    results += [mean.value, mean.error]
    wide.append(system._batch.kernel.module.wide is not None)
print(pickle.dumps((results, wide)).hex())
"""
ROUTES = """
import gpsq
class Refusal:
    def screen(self, *arguments):
        raise SystemExit(print("wide"))
evaluator = gpsq.load("continuous")
evaluator(lam1=0.1, lam2=0.1)._batch.kernel.module.wide = Refusal()
for count in (1, 4, 5):
    evaluator(lam1=[0.1] * count, lam2=0.1)
    print(count)
"""


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tree")
    shutil.copytree(ROOT / "gpsq", folder / "gpsq")
    shutil.copy(ROOT / "setup.py", folder)
    return folder


def build_ext(tree, *options, **settings):
    run(sys.executable, "setup.py", "-q", "build_ext", *options, cwd=tree, **settings)


def results(tree, isa):
    printed = python(RESULTS, cwd=tree, PYTHONPATH=tree, GPSQ_ISA=isa)
    return pickle.loads(bytes.fromhex(printed))


def assert_same_bits(tree, isa):
    (eight, used), (four, unused) = results(tree, isa), results(tree, "avx2")
    assert (used, unused) == ([True, True], [False, False])
    for found, expected in zip(eight, four, strict=True):
        assert np.isfinite(expected[..., :-1]).all()
        np.testing.assert_array_equal(found, expected)


def test_eight_lanes_give_the_same_bits(tree):
    build_ext(tree, "--inplace", GPSQ_ISA="wide", GPSQ_ONLY="(_driver|continuous)_wide")
    assert_same_bits(tree, "wide")


@pytest.mark.skipif(not _driver.AVX512, reason="needs AVX-512")
def test_avx512_gives_the_same_bits():
    assert_same_bits(ROOT, "")


def test_a_few_sets_stay_on_four_lanes():
    assert python(ROUTES).split() == ["1", "4", "wide"]


@pytest.mark.skipif(not shutil.which("objdump"), reason="needs objdump")
def test_a_wheel_gets_avx512_whatever_the_cpu(tree):
    build_ext(tree, "--build-lib", "lib", GPSQ_ONLY="continuous_avx512")
    library = tree / "lib" / "gpsq" / "generated" / f"continuous_avx512{SUFFIX}"
    code = run("objdump", "-d", library).stdout
    fused = [line for line in code.splitlines() if "vfmadd" in line and "pd " in line]
    assert len(fused) > 500 and all("%zmm" in line for line in fused)
    assert "<PyInit_continuous_avx512>" in code
