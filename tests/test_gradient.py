"""Derivatives of the means, against reference values, closed forms and differences of chains."""

import sys

import numpy as np
import pytest

import gpsq
from gpsq import Weights

from . import chain
from .support import ROOT, reference, run

pytestmark = pytest.mark.filterwarnings("error::gpsq.AccuracyWarning")
THREE = {"lam1": 0.2, "lam2": 0.3, "lam3": 0.35}


def differences(function, point, sides=None, step=1e-4):
    """Of second order. ``sides`` maps an input at an edge to the direction that is allowed."""
    found = {}
    for name, x in point.items():
        side = (sides or {}).get(name, 0)
        h = step * (abs(x) or 1) * (side or 1)
        stencil = {0: -1.5, 1: 2, 2: -0.5} if side else {-1: -0.5, 1: 0.5}
        terms = (c * np.array(function(**point | {name: x + k * h})) for k, c in stencil.items())
        found[name] = sum(terms) / h
    return found


def check(found, point, expected, rtol=1e-3):
    """Inputs w1, w2 ... are the weights. Errors must hold too, up to the expected values' own."""
    for name, slope in expected.items():
        if name in found.parameters:
            value, error = found.parameters[name].value, found.parameters[name].error
        else:
            value, error = (x[:, int(name[1:]) - 1] for x in vars(found.weights).values())
        scale = found.value / (abs(point[name]) or 1)
        assert (abs(value - slope) <= rtol * scale).all(), (name, value, slope)
        assert (abs(value - slope) <= error + 2e-5 * scale + 1e-5 * abs(slope)).all(), name


def lengths(batches, w1, w2, **options):
    return chain.moments(chain.gps(batches, w1 / (w1 + w2), **options))[0]


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize("case", reference("gradients"))
def test_the_reference(case, rtol):
    sources = [gpsq.Modulated(**x) if isinstance(x, dict) else x for x in case["sources"]]
    weights, classes = Weights(case["weights"]), len(case["weights"])
    model = gpsq.Model(sources, time=case["time"], classes=classes)
    system = gpsq.build(model, order=1)(case["params"])
    found = system.gradient(weights, of="delay", rtol=rtol)
    names = [f"w{k + 1}" for k in range(classes)]
    expected = case["by_parameter"] | dict(zip(names, np.transpose(case["by_weight"]), strict=True))
    point = case["params"] | dict(zip(names, case["weights"], strict=True))
    check(found, point, {name: np.array(x) for name, x in expected.items()}, rtol or 1e-3)
    np.testing.assert_allclose(found.value, case["delay"], rtol=2e-5)


@pytest.mark.parametrize("of", ["queue", "delay", "work"])
@pytest.mark.parametrize("rates", [(0.2, 0.3, 0.8), (1e-6, 0.5, 0.3), (0.1, 0.3, 1e-6)])
def test_strict_priorities_against_the_closed_form(rates, of):
    def means(**p):
        lam, mu = (np.array([p[f"{x}{j}"] for j in (1, 2, 3)]) for x in ("lam", "mu"))
        idle = 1 - np.cumsum(lam / mu)
        above = idle + lam / mu
        delay = 1 / mu / above + np.cumsum(lam / mu**2) / (idle * above)
        return delay * {"delay": 1, "queue": lam, "work": lam / mu}[of]

    point = dict(zip(THREE, rates, strict=True)) | {"mu1": 1.0, "mu2": 0.8, "mu3": 2.0}
    system = gpsq.load("continuous", classes=3)(point)
    found = system.gradient(Weights([1, 2, 3], tiers=[1, 2, 3]), of=of)
    check(found, point, differences(means, point, step=1e-6))
    assert not found.weights.value.any()


def test_the_total_at_a_high_load():
    system = gpsq.load("continuous", classes=3)(lam1=0.2, lam2=0.3, lam3=0.48)
    found = system.gradient(Weights([3, 2, 1]))
    for name in THREE:
        assert found.parameters[name].value.sum() == pytest.approx(1 / 0.02**2, rel=1e-4)
    assert abs(found.weights.value.sum(axis=0)).max() < 1e-3 * found.value.sum()
    assert (abs(found.weights.value @ [3, 2, 1]) < 1e-3 * found.value).all()


@pytest.mark.parametrize(
    ("lam1", "w1", "sides"), [(0.3, 0.3, {}), (0.3, 0.0, {"w1": 1}), (1e-5, 0.1, {})]
)
def test_slots_with_certain_service(lam1, w1, sides):
    def means(lam1, lam2, mu1, mu2, w1, w2):
        batches = chain.independent([1 - lam1, lam1], [1 - lam2, lam2])
        return lengths(batches, w1, w2, mu=(mu1, mu2), size=(30, 30))

    params = {"lam1": lam1, "lam2": 0.45, "mu1": 1.0, "mu2": 1.0}
    point = params | {"w1": w1, "w2": 1 - w1}
    expected = differences(means, point, sides | {"mu1": -1, "mu2": -1})
    check(gpsq.load("bernoulli")(params).gradient(w1), point, expected)


@pytest.mark.parametrize("lam1", [0.5, 0.6])
def test_a_whole_number_counts_as_real(lam1):
    def means(lam1, lam2, n):
        def alone(lam):
            return lam + lam**2 * (1 - 1 / n) / (2 * (1 - lam))

        return alone(lam1), alone(lam1 + lam2) - alone(lam1)

    for kind in (float, np.float32):
        point = {"lam1": lam1, "lam2": 0.25, "n": 2.0}
        system = gpsq.load("binomial")({name: kind(x) for name, x in point.items()})
        check(system.gradient(1.0), point, differences(means, point))


def test_long_bursts_that_two_classes_share():
    def means(a, b, on, off, w1, w2):
        shape = (2, 70, 70)
        phase, u1, u2 = (x.ravel() for x in np.indices(shape))
        first = (u1 > 0) * np.where(u2 > 0, w1 / (w1 + w2), 1)
        moves = [
            ((1 - phase, u1, u2), np.where(phase, off, on)),
            ((phase, u1 + 1, u2), a * phase),
            ((phase, u1, u2 + 1), b * (1 + phase)),
            ((phase, u1 - 1, u2), first),
            ((phase, u1, u2 - 1), (u2 > 0) * (1 - first)),
        ]
        targets = np.concatenate([np.ravel_multi_index(x, shape, mode="clip") for x, _ in moves])
        rates = np.concatenate([rate for _, rate in moves])
        found = chain.stationary(np.tile(np.arange(u1.size), 5), targets, rates, u1.size)
        return found @ u1, found @ u2

    source = gpsq.Modulated(
        ["b*(z2 - 1)", "a*(z1 - 1) + 2*b*(z2 - 1)"], [["-on", "on"], ["off", "-off"]]
    )
    params = {"a": 0.4, "b": 0.18, "on": 0.001, "off": 0.002}
    system = gpsq.build(gpsq.Model([source], time="continuous"))(params)
    point = params | {"w1": 1.0, "w2": 3.0}
    check(system.gradient(Weights([1, 3])), point, differences(means, point))


def test_a_tier_below_another_feels_only_its_own_weights():
    evaluator = gpsq.load("poisson", classes=3)

    def means(w1, w2, w3, **params):
        return evaluator(params).mean(Weights([w1, w2, w3], tiers=[1, 2, 2]), rtol=1e-9).value

    point = THREE | {"w1": 5.0, "w2": 1.0, "w3": 2.0}
    found = evaluator(THREE).gradient(Weights([5, 1, 2], tiers=[1, 2, 2]))
    check(found, point, differences(means, point, step=1e-3))
    assert not found.weights.value[0].any() and not found.weights.value[:, 0].any()


def test_a_formula_that_needs_more_digits():
    def system(pgf):
        return gpsq.build(gpsq.Model(pgf, time="continuous"), order=1)(a=0.3, b=0.4)

    plain = gpsq.load("continuous")(lam1=0.3, lam2=0.4).gradient(0.3, rtol=1e-5).parameters
    cancelling = system("(exp(a*(z1 - 1)/10^12) - 1)*10^12 + b*(z2 - 1)")
    expected = {"a": plain["lam1"].value, "b": plain["lam2"].value}
    check(cancelling.gradient(0.3), {"a": 0.3, "b": 0.4}, expected)


@pytest.mark.parametrize("classes", [2, 3])
def test_broadcasting_and_the_means(classes, monkeypatch):
    monkeypatch.setenv("GPSQ_THREADS", "2")
    evaluator, rest = gpsq.load("poisson", classes=classes), [2, 3][: classes - 1]
    params = dict(list(THREE.items())[:classes])
    system = evaluator(params | {"lam1": [0.1, 0.2, 5]}, on_invalid="nan")
    weights = Weights([[[1], [4]], *rest])
    found = system.gradient(weights, of="delay")
    assert found.weights.value.shape == (classes, classes, 2, 3)
    np.testing.assert_array_equal(found.value, system.mean(weights, of="delay").value)
    one = evaluator(params | {"lam1": 0.1}).gradient(Weights([4, *rest]), of="delay")
    np.testing.assert_array_equal(found.weights.value[..., 1, 0], one.weights.value)
    np.testing.assert_array_equal(found.parameters["mu2"].value[:, 1, 0], one.parameters["mu2"])
    assert np.isnan(found.weights.value[..., 2]).all()
    assert "d/d lam1" in repr(one) and "shape (2, 3)" in repr(found)


def test_only_the_ratios_of_weights_matter():
    system = gpsq.load("poisson")(lam1=0.3, lam2=0.4)
    huge = system.gradient(Weights([1e200, 3e200])).weights.value
    np.testing.assert_allclose(huge * 4e200, system.gradient(0.25).weights.value, rtol=1e-5)


def test_an_absent_class():
    system = gpsq.load("continuous", classes=3)(THREE | {"lam3": 0})
    with pytest.warns(gpsq.AccuracyWarning, match="in lam3 were not found.*absent class"):
        found = system.gradient(Weights([1, 2, 3]))
    pair = gpsq.load("continuous")(lam1=0.2, lam2=0.3).gradient(Weights([1, 2]))
    np.testing.assert_allclose(found.weights.value[:2, :2], pair.weights.value, rtol=1e-2)
    assert np.isnan(found.weights.value[2]).all()


def test_a_miss_warns_and_the_big_workspace_mends_it(monkeypatch):
    system, weights = gpsq.load("poisson", classes=3)(THREE), Weights([3, 2, 1])
    expected = system.gradient(weights).weights.value
    with pytest.warns(gpsq.AccuracyWarning, match="may miss rtol = 1e-08"):
        system.gradient(weights, rtol=1e-8)
    monkeypatch.setattr("gpsq.runtime._projection.SMALL_BYTES", 30_000)
    np.testing.assert_array_equal(system.gradient(weights).weights.value, expected)


def test_refusals():
    crowd = gpsq.load("poisson", classes=16)({f"lam{j + 1}": 0.05 for j in range(16)})
    with pytest.raises(gpsq.InputError, match=r"gradient needs the projection.*simulation"):
        crowd.gradient(Weights(np.arange(1, 17)))
    system = gpsq.load("poisson", classes=3)(THREE)
    for options in ({"of": "jitter"}, {"rtol": 0}):
        with pytest.raises(gpsq.InputError, match=next(iter(options))):
            system.gradient(Weights([1, 2, 3]), **options)
    with pytest.raises(gpsq.InputError, match="beta is for two classes"):
        system.gradient(0.5)


def test_the_example():
    assert "lam1 = 0.200, lam2 = 0.300, lam3 = 0.350" in (
        run(sys.executable, ROOT / "examples/gradients.py").stdout
    )


def test_a_load_too_near_1_is_named_as_the_cause():
    with pytest.warns(gpsq.AccuracyWarning, match="were not found.*a load very near 1"):
        found = gpsq.load("poisson")(lam1=0.5, lam2=0.4999).gradient(0.5)
    assert np.isnan(found.weights.value).all()
