"""Exported packages answer as gpsq does, in a process that has NumPy and no other library."""

import importlib
import pickle
import shutil
import sys

import numpy as np
import pytest

import gpsq
from gpsq.solvers.phases import factors
from gpsq.toolchain.compiler import Compiler

from .support import DATA, build_in_place, reference, run

ON_OFF = gpsq.Modulated(["low*(z1 - 1)", "high*(z1 - 1)"], [["-on", "on"], ["off", "-off"]])
SECOND = gpsq.Modulated(["0", "peak*(z2 - 1)"], [["-up", "up"], ["down", "-down"]])
BURSTS = dict(low=0.1, high=0.9, on=0.02, off=0.06, peak=1.2, up=0.05, down=0.15)
THREE = dict(lam1=0.3, lam2=0.3, lam3=0.2)
ALONE = """
import importlib, pickle, sys, warnings
sys.modules.update(dict.fromkeys(["gpsq", "scipy", "sympy", "mpmath", "Cython", "jinja2", "tqdm"]))
warnings.simplefilter("error")
import numpy as np
package = importlib.import_module(sys.argv[1])
System, Weights = package.System, package.Weights

def plain(found):
    return [np.asarray(x) for x in (found.value, found.error)]

def refusal(ask):
    try:
        ask()
    except (package.InputError, package.AccuracyWarning) as error:
        return type(error).__name__, str(error)

with open("found", "wb") as file:
    pickle.dump(eval(sys.argv[2]), file)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    bursty = gpsq.Model([ON_OFF, SECOND], time="continuous", name="bursty")
    gpsq.generate(bursty, folder / "a")
    gpsq.generate("continuous", folder / "b", classes=3)
    for package in (folder / "a/bursty", folder / "b/continuous"):
        build_in_place(package.rename(folder / package.name))
    return folder


@pytest.fixture
def importable(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    return importlib.import_module


def alone(folder, name, expression):
    run(sys.executable, "-c", ALONE, name, expression, cwd=folder)
    return pickle.loads((folder / "found").read_bytes())


@pytest.mark.parametrize(
    ("name", "given", "cases", "number"),
    [
        ("bursty", BURSTS, "bursts", 2),
        ("continuous", THREE, "classes", 0),
        ("continuous", dict(lam1=0.2, lam2=0.6, lam3=0.1, mu2=2, mu3=0.5), "classes", 1),
    ],
)
def test_against_the_reference(folder, name, given, cases, number):
    case = reference(cases)[number]
    asked = f"""[
        s := pickle.loads(pickle.dumps(System({given}))),
        w := Weights({case["weights"]}, {case.get("tiers")}),
        plain(s.mean(w)), plain(s.variance(w)), plain(s.tail(w, 5)),
        plain(s.delay_tail(w, {case["t"]})), plain(s.mean(w, "delay")), s.rates,
        plain(s.delay_quantile(w, 1 - np.array({case["delay_tail"]})[:, 1])),
    ][2:]"""
    mean, variance, tail, late, delay, rates, times = alone(folder, name, asked)
    np.testing.assert_allclose(mean[0], case["mean"], rtol=1e-5)
    assert (abs(mean[0] - case["mean"]) <= mean[1] + 1e-7).all()
    np.testing.assert_allclose(delay[0], case["mean"] / rates, rtol=1e-5)
    np.testing.assert_allclose(variance[0], case["variance"], rtol=1e-4)
    np.testing.assert_allclose(tail[0], case["above_5"], atol=1e-5)
    np.testing.assert_allclose(late[0], case["delay_tail"], rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(times[0].diagonal(), case["t"][1], rtol=1e-3)


def test_shapes_refusals_and_warnings_are_those_of_gpsq(folder):
    asked = f"""[
        plain(System(lam1=[[0.1], [0.9]], lam2=0.2, lam3=0.1, on_invalid="nan").mean(
            Weights([1, [1, 2, 3], 2]))),
        plain(System({THREE}).mean(Weights([1, 2, 3]), method="simulation", rtol=0.1)),
        refusal(lambda: System(lam1=0.5, lam2=0.5, lam3=0.5)),
        refusal(lambda: System(lam1=-0.1, lam2=0.5, lam3=0.1)),
        refusal(lambda: System(lam1=0.1, lam2=0.5)),
        refusal(lambda: System({THREE}).mean(Weights([1, 2]))),
        refusal(lambda: System({THREE}).delay_quantile(Weights([1, 2, 3]), 1)),
        refusal(lambda: System({THREE}).buffer_size(Weights([1, 1, 1], [1, 2, 3]), 1e-300)),
    ]"""

    def refusal(ask):
        with pytest.raises((gpsq.InputError, gpsq.AccuracyWarning)) as raised:
            ask()
        return raised.type.__name__, str(raised.value)

    names = {"System": gpsq.load("continuous", 3), "Weights": gpsq.Weights, "refusal": refusal}
    expected = eval(asked, names | {"plain": lambda found: [found.value, found.error]})
    found = alone(folder, "continuous", asked)
    assert found[0][0].shape == (3, 2, 3)
    for ours, theirs in zip(found[:2], expected, strict=False):
        np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-9)
    # A family has a source for each class, and its Model, which was exported, has one for all.
    assert found[2:] == [(kind, x.replace("class 1:", "source 1:")) for kind, x in expected[2:]]


def test_a_chain_that_is_refused_needs_no_more_digits(folder):
    kind, words = alone(folder, "bursty", f"refusal(lambda: System({BURSTS | {'on': -0.1}}))")
    assert kind == "InputError" and words.startswith("source 1")


def test_gpsq_gives_a_package_the_whole_interface(importable):
    package, case = importable("continuous"), reference("classes")[0]
    system = pickle.loads(pickle.dumps(gpsq.load(package)(THREE)))
    for weights in (gpsq.Weights(case["weights"]), package.Weights(case["weights"])):
        np.testing.assert_allclose(system.mean(weights).value, case["mean"], rtol=1e-5)
    limits = 1.01 * np.array(case["mean"]) / system.rates
    assert (system.mean(system.admissible(delay=limits).best, "delay").value <= limits).all()
    bursty = gpsq.load(importable("bursty"))(BURSTS)
    np.testing.assert_allclose(bursty.mean(0.4).value, reference("bursts")[2]["mean"], rtol=1e-6)


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_factors_without_scipy(monkeypatch, size):
    monkeypatch.setattr(factors, "linalg", None)
    normal = np.random.default_rng(size).standard_normal
    basis = np.linalg.qr(normal((size, size)) + 1j * normal((size, size)))[0]
    defective = basis @ (np.eye(size) / 2 + np.eye(size, k=1)) @ basis.conj().T
    matrices = np.array([defective, 0 * basis, basis, normal((size, size))])
    turn = factors.schur_vectors(matrices)
    back = turn.conj().swapaxes(1, 2)
    assert abs(back @ turn - np.eye(size)).max() < 1e-13
    assert abs(np.tril(back @ matrices @ turn, -1)).max() < 1e-13
    system = normal((3 * size, size + 1))
    factor = factors.triangle_of(system.copy(), 1)
    found = factors.back_substituted(factor[:size, :size], factor[:size, -1:])
    np.testing.assert_allclose(found, np.linalg.lstsq(system[:, :-1], system[:, -1:], None)[0])


def assert_is_the_gradient(by_parameter, by_weight, case):
    delay = np.array(case["delay"])
    for name, expected in case["by_parameter"].items():
        assert (abs(by_parameter[name] - expected) * case["params"][name] <= 1e-3 * delay).all()
    assert (abs(by_weight - case["by_weight"]) * case["weights"] <= 1e-3 * delay[:, None]).all()


def test_gradients_against_the_reference(folder):
    case, names = reference("gradients")[2], {"lam1": "a", "lam2": "b", "lam3": "c"}
    given = {name: case["params"][own] for name, own in names.items()}
    asked = f"""[
        found := System({given}).gradient(Weights({case["weights"]}), of="delay"),
        {{name: x.value for name, x in found.parameters.items()}}, found.weights.value,
    ][1:]"""
    by_parameter, by_weight = alone(folder, "continuous", asked)
    assert_is_the_gradient({names.get(k, k): x for k, x in by_parameter.items()}, by_weight, case)


def test_a_format_2_kernel_still_loads(tmp_path, monkeypatch):
    Compiler.find().compile(shutil.copy(DATA / "format2_kernel.pyx", tmp_path / "format2.pyx"))
    monkeypatch.syspath_prepend(tmp_path)
    case = reference("gradients")[1]
    system = gpsq.load(importlib.import_module("format2"))(case["params"])
    np.testing.assert_allclose(system.mean(0.5, "delay").value, case["delay"], rtol=2e-6)
    found = system.gradient(gpsq.Weights(case["weights"]), of="delay")
    by_parameter = {name: x.value for name, x in found.parameters.items()}
    assert_is_the_gradient(by_parameter, found.weights.value, case)


def test_a_format_3_kernel_still_loads(tmp_path, monkeypatch):
    Compiler.find().compile(shutil.copy(DATA / "format3_kernel.pyx", tmp_path / "format3.pyx"))
    monkeypatch.syspath_prepend(tmp_path)
    system = gpsq.load(importlib.import_module("format3"))(b=0.4, buffer2=[np.inf, 1])
    np.testing.assert_allclose(system.rates[:, 0], [0.3, 0.4])
    np.testing.assert_allclose(system.load, 0.5)
    # On top, class 2 is M/D/1/1, whose loss is Erlang's.
    np.testing.assert_allclose(system.loss(0, rtol=0.03).value[1], [0, 0.2 / 1.2], rtol=0.03)
