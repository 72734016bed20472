"""A search that runs out of counted work ends with the best that it found, and says so."""

import numpy as np
import pytest

import gpsq
from gpsq.solvers import budget

from .test_fitting import on_off
from .test_source_weights import onoff

pytestmark = pytest.mark.filterwarnings("ignore::gpsq.AccuracyWarning")


@pytest.fixture
def allow(monkeypatch):
    """Few questions fit into the budget, though each still gets the work that it needs."""

    def seconds(total):
        monkeypatch.setattr(budget, "SEARCH_SECONDS", total)
        monkeypatch.setattr(budget, "LEAST_SHARE", 5 / total)

    return seconds


def ends_early():
    return pytest.warns(gpsq.AccuracyWarning, match=budget.OUT_OF_BUDGET)


def three():
    return gpsq.load("continuous", classes=3)(lam1=0.1, lam2=0.2, lam3=0.3)


def test_optimize_gives_the_same_weights_each_time(allow):
    allow(1e-9)
    with ends_early():
        first, second = (three().optimize("d**2", [0.3, 0.35, 0.35]) for _ in range(2))
    assert np.array_equal(first.best.values, second.best.values)
    assert first.best.values.sum() == pytest.approx(1)


def test_targets_that_can_be_met_are_never_refused(allow):
    times = three().delay_quantile(gpsq.Weights([5, 1, 2]), 0.99).value
    targets = {"percentile": 0.99, "within": 1.003 * times}
    assert three().admissible(**targets).feasible
    allow(1e-9)
    with ends_early():
        assert "not known" in three().admissible(**targets).message


def test_two_classes_that_conflict_without_the_third_get_a_certain_no():
    on_off = gpsq.Modulated(["0", "41.4*(z3 - 1)"], [["-1/20", "1/20"], ["1/10", "-1/10"]])
    sources = ["2*(z1 - 1)", "0.18*(z2/(8.6 - 7.6*z2) - 1)", on_off]
    model = gpsq.Model(sources, time="continuous", classes=3)
    found = gpsq.build(model)(mu1=58.4, mu2=10.3, mu3=34.5).admissible(
        percentile=0.99, within=(5, 40, None), overflow=(1e-3,) * 3, buffer=(1196, 210, 707)
    )
    assert not found.feasible
    assert str(found.message).startswith("no weights meet the targets: classes 2 and 3 ask")


@pytest.mark.parametrize("weights", [(1, 1, 8), (8, 1, 1), (1, 4, 4), (1, 8, 2)])
def test_classes_that_miss_only_beside_a_third_are_no_conflict(weights):
    times = three().delay_quantile(gpsq.Weights(weights), 0.99).value
    assert three().admissible(percentile=0.99, within=1.005 * times).feasible
    close = three().admissible(percentile=0.99, within=0.99 * times)
    assert not close.feasible and "alone" not in str(close.message)


def test_two_classes_get_an_inner_interval_and_a_lower_load(allow):
    system = gpsq.load("continuous")(lam1=0.3, lam2=0.4)
    targets = {"percentile": 0.99, "within": (16, 20)}
    full = system.admissible(**targets)
    load = full.max_load
    allow(1e-9)
    with ends_early():
        short = system.admissible(percentile=0.99, within=(16, None))
    assert 0 < full.low < short.low <= short.high
    with ends_early():
        assert "not known" in system.admissible(percentile=0.99, within=(10, 16)).message
    with ends_early():
        assert 0 < system.admissible(**targets).max_load < load


def test_the_error_of_beta_covers_a_short_search(allow):
    full = onoff().optimize("d**2", 0.42)
    allow(1e-9)
    with ends_early():
        short = onoff().optimize("d**2", 0.42)
    assert 0 < abs(short.beta - full.beta) <= short.beta_error


def test_a_fit_ends_with_a_model_and_its_verdict(allow):
    allow(1e-9)
    with ends_early():
        found = on_off().fit(rate=1000, weights=0.4)
    assert found.differs and np.isfinite(found.model_mean).all()
