"""Plots of three classes, against the reference chain and the M/M/1 queue."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import gpsq
from gpsq.weights.shares import with_shares

from .commands import invoke
from .support import reference

SHARED = reference("classes")[0]
WEIGHTS = gpsq.Weights([5, 3, 2])


@pytest.fixture
def system():
    yield gpsq.load("continuous", classes=3)(lam1=0.3, lam2=0.3, lam3=0.2)
    pyplot.close("all")


def test_the_mean_against_a_share(system):
    marked, curve, *_ = gpsq.plot.mean(system, queue=1, weights=WEIGHTS).lines
    shares, means = curve.get_data()
    assert marked.get_xdata()[0] == shares[5] == 0.5
    last, first = 0.8 / 0.2 - 0.5 / 0.5, 0.3 / 0.7
    assert_allclose(means[::5].astype(float), [last, SHARED["mean"][0], first], rtol=1e-3)


def test_a_share_keeps_the_other_tiers_in_order():
    weights = gpsq.Weights([1, 2, 6, 0, 1], tiers=[1, 2, 2, 2, 3])
    line = with_shares(weights, 1, np.array([0, 0.25, 1]))
    ranks = [np.unique(tiers, return_inverse=True)[1].tolist() for tiers in line.tiers.T]
    assert ranks == [[0, 2, 1, 3, 4], [0, 1, 1, 2, 3], [0, 1, 2, 3, 4]]
    assert_allclose(line.values[:, 1], weights.values)
    with pytest.raises(gpsq.InputError, match="class 1 shares its tier with no other"):
        with_shares(weights, 0, np.array([0.5]))


def test_the_cost_against_a_share(system):
    gamma = np.array([0.375, 0.375, 0.25])
    _, curve, least = gpsq.plot.cost(system, "d**2", gamma, queue=1, weights=WEIGHTS).lines
    delays = np.array(SHARED["mean"]) / system.rates
    assert curve.get_ydata()[5] == pytest.approx(gamma @ delays**2, rel=1e-3)
    assert least.get_ydata()[0] == pytest.approx(1 / (1 - 0.8) ** 2, rel=1e-3)


def test_tails(system):
    lines = gpsq.plot.tail(system, WEIGHTS, upto=8).lines
    assert_allclose([line.get_ydata()[5] for line in lines], SHARED["above_5"], rtol=1e-3)
    assert lines[2].get_label() == "queue 3, weights 5:3:2"


def test_delays(system):
    lines = gpsq.plot.delay(system, WEIGHTS, upto=10).lines
    expected = np.array(SHARED["delay_tail"])[:, 1]
    assert_allclose([line.get_ydata()[-1] for line in lines], expected, rtol=2e-3)


def test_weights_of_two_classes(system):
    two = gpsq.load("continuous")(lam1=0.3, lam2=0.3)
    line = gpsq.plot.tail(two, gpsq.Weights([1, 1], tiers=[1, 2]), upto=4).lines[0]
    assert line.get_label() == "queue 1, β = 1"
    assert_allclose(line.get_ydata(), 0.3 ** np.arange(1, 6), rtol=1e-6)
    with pytest.raises(gpsq.InputError, match="3 weights"):
        gpsq.plot.mean(system, weights=0.5)


def test_the_command(tmp_path):
    system = "continuous --classes 3 lam1=0.1 lam2=0.1 lam3=0.2"
    invoke(f"plot {system} --kind tail --tiers 1,2,3 -o {tmp_path / 'tail.svg'}")
    assert "queue 3, weights 1:1:1 in tiers [1, 2, 3]" in (tmp_path / "tail.svg").read_text()
