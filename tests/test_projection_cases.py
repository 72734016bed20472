"""Rare classes, weights far apart and loads near 1: systems that are hard to project."""

import warnings

import mpmath as mp
import numpy as np
import pytest

import gpsq
from benchmarks.accuracy import hard_truth

from .support import family_at

FAR_APART = (1, 1e-9, 1e-18)
LEVELS = (0, 1, 3, 10, 30)


def three(rates, family="continuous"):
    return family_at(family, rates)


def assert_honest(found, truth, rtol, doubt=0, of=slice(None)):
    miss = np.abs(found.value[of] - truth)
    assert (miss <= rtol * np.abs(truth) + doubt).all(), (found, truth)
    assert (miss <= found.error[of] + doubt).all(), (found, truth)


def perhaps_warned(ask):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gpsq.AccuracyWarning)
        return ask(), bool(caught)


def test_the_variance_of_a_rare_class():
    found = three((0.1, 1e-6, 0.5)).variance(gpsq.Weights([10, 1, 1]))
    assert_honest(found, 1.87679327e-6, 1e-4, doubt=1e-13, of=1)


def test_the_mean_of_a_rare_class_needs_no_warning():
    found = three((0.3, 1e-6, 0.6)).mean(gpsq.Weights([10, 1, 1]))
    assert_honest(found, 3.11094237e-6, 1e-5, doubt=1e-13, of=1)


@pytest.mark.parametrize(
    ("family", "rates", "weights", "long"),
    [
        ("continuous", (0.1, 1e-7, 0.3), (10, 1, 1), 2),
        ("continuous", (1e-8, 0.8, 0.15), (0.1, 1, 5), 1),
        ("continuous", (1e-8, 1e-5, 0.99), (1, 3, 1), 2),
        ("poisson", (0.3, 1e-6, 0.6), (10, 1, 1), 2),
        ("bernoulli", (0.7, 0.2, 1e-7), (1, 4, 0.3), 0),
        ("geometric", (0.1, 1e-8, 0.5), (10, 1e-6, 1), 2),
    ],
)
def test_rare_classes_against_a_chain(family, rates, weights, long):
    known = hard_truth.solve(hard_truth.Case(family, rates, weights, long), LEVELS)
    system, weights = three(rates, family), gpsq.Weights(weights)
    assert_honest(system.mean(weights), known.mean.value, 1e-5, known.mean.doubt)
    assert_honest(system.variance(weights), known.variance.value, 1e-4, known.variance.doubt)


def on_off(*classes):
    names = ("lam", "peak", "burst")
    params = {f"{x}{j + 1}": own[i] for j, own in enumerate(classes) for i, x in enumerate(names)}
    return gpsq.load("onoff", classes=len(classes))(params)


def test_long_bursts_above_a_class_of_next_to_no_weight():
    system = on_off((0.181, 0.492, 1000), (0.648, 0.972, 100), (0.161, 1, 1000))
    found, _ = perhaps_warned(lambda: system.mean(gpsq.Weights([0.2, 1, 1e-12])))
    assert_honest(found, [121.20634, 12.935213], 1e-5, np.array([5e-6, 5e-7]), of=slice(2))


@pytest.mark.parametrize("least", [1e-10, 1e-15])
def test_a_class_of_next_to_no_weight_leaves_the_others_alone(least):
    upper = (0.2, 0.9, 200), (0.5, 1.1, 30)
    known = on_off(*upper).mean(0.25, rtol=1e-7)
    system = on_off((0.25, 1.5, 300), *upper)
    found, _ = perhaps_warned(lambda: system.mean(gpsq.Weights([least, 1, 3])))
    assert_honest(found, known.value, 1e-5, 1e-7 * known.value, of=slice(1, 3))


@pytest.mark.parametrize("family", ["continuous", "poisson"])
@pytest.mark.parametrize("rates", [(0.3495, 0.2975, 0.343), (0.6, 0.1, 0.25)])
def test_tails_at_weights_far_apart_are_those_of_priorities(family, rates):
    # A class sees all those above it as one.
    pair = gpsq.load(family)
    upper = pair(lam1=rates[0], lam2=rates[1]).tail(1, LEVELS).value
    last = pair(lam1=rates[0] + rates[1], lam2=rates[2]).tail(1, LEVELS).value[1]
    found = three(rates, family).tail(gpsq.Weights(FAR_APART), LEVELS)
    miss = np.abs(found.value - [*upper, last])
    assert (miss <= np.minimum(1e-5, found.error + 1e-8)).all()


def percentile_under_priority(above, own, near):
    """The delay is the exponential work that is found and brought, with the busy periods above."""
    spare, root = 1 - above - own, mp.sqrt(above)

    def tail_transform(s):
        radical = mp.sqrt(s + (1 - root) ** 2) * mp.sqrt(s + (1 + root) ** 2)
        stretched = (s + above - 1 + radical) / 2
        return stretched / (spare + stretched) / s

    def excess(t):
        return mp.log(100 * mp.invertlaplace(tail_transform, t))

    return float(mp.findroot(excess, (near, 1.1 * near), tol=1e-16))


@pytest.mark.parametrize("rates", [(0.3114, 0.4354, 0.2522), (0.5, 0.2, 0.2999), (0.2, 0.3, 0.4)])
def test_one_hard_class_does_not_spoil_the_percentiles_of_the_others(rates):
    above = np.cumsum([0, *rates])
    near = np.log(100) / (1 - above[:-1]) / (1 - above[1:])
    known = np.array(list(map(percentile_under_priority, above, rates, near)))
    assert known[0] == pytest.approx(np.log(100) / (1 - rates[0]))
    system = three(rates)
    found, warned = perhaps_warned(lambda: system.delay_quantile(gpsq.Weights(FAR_APART), 0.99))
    assert found.value[0] == pytest.approx(known[0], rel=2e-5)
    assert_honest(found, known[:2], 1e-3, 1e-7 * known[:2], of=slice(2))
    assert_honest(found, known[2], np.inf if warned else 1e-3, 1e-7 * known[2], of=2)
