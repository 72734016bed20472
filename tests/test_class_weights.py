"""The best weights, and those that meet targets, for any number of classes."""

import json
import pickle
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import gpsq
from gpsq.weights import inversion, splits
from gpsq.weights.conservation import Conservation

from .support import family_at

CASES = json.loads((Path(__file__).parent / "data" / "best_weights.json").read_text())["cases"]
RATES = np.array([0.1, 0.2, 0.3])


def poisson(rates, **more):
    return family_at("continuous", rates, **more)


def priority_delays(rates, order):
    """The textbook formula for preemptive priorities at a service rate of 1."""
    loads, delays = np.cumsum(rates[list(order)]), np.empty(len(rates))
    delays[list(order)] = 1 / (1 - loads) / (1 - np.r_[0, loads[:-1]])
    return delays


@pytest.mark.parametrize("case", CASES)
def test_the_best_weights_match_the_reference(case):
    rates = [float(term.split("*")[0]) for term in case["sources"][0].split(" + ")]
    found = poisson(rates).optimize("d**2", case["gamma"])
    assert found.cost == pytest.approx(case["cost"], rel=1e-9)
    assert found.best.tiers.tolist() == case["tiers"]
    assert found.best.values == pytest.approx(case["weights"], abs=2e-4)
    assert np.isnan(found.beta) and found.cost_shape == "convex"


def test_the_rounding_cost_is_what_the_whole_weights_add():
    system, gamma = poisson(RATES), [0.3, 0.35, 0.35]
    found = system.optimize(lambda d: d**3, gamma, max_weight=3)
    rounded = system.cost(gpsq.Weights(found.weights, found.best.tiers), "d**3", gamma)
    assert found.weights.max() <= 3
    assert rounded - found.cost == pytest.approx(found.rounding_cost, rel=0.01)


@pytest.mark.parametrize(("cost", "shape"), [(lambda d: 2 * d, "linear"), (np.log, "concave")])
def test_linear_and_concave_costs_take_the_best_corner(cost, shape):
    rates, gamma = np.array([0.3, 0.05, 0.2, 0.1, 0.25]), np.array([5, 1, 2, 3, 4])
    found = poisson(rates).optimize(cost, gamma)
    costs = {x: gamma @ cost(priority_delays(rates, x)) for x in permutations(range(5))}
    assert found.cost_shape == shape
    assert found.cost == pytest.approx(min(costs.values()), rel=1e-12)
    assert tuple(np.argsort(found.best.tiers)) == min(costs, key=costs.get)


def test_sixteen_classes_follow_the_c_mu_rule():
    mu = 1 + np.random.default_rng(1).random(16)
    found = poisson([0.05] * 16, **{f"mu{j + 1}": x for j, x in enumerate(mu)}).optimize("u")
    assert np.argsort(found.best.tiers).tolist() == np.argsort(-mu).tolist()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0.02, 0.22), st.floats(0.1, 10)), min_size=3, max_size=4))
def test_the_convex_split_matches_a_general_solver(classes):
    rates, gamma = np.transpose(classes)
    count = len(rates)
    laws = Conservation(poisson(rates)._batch.traffic(0))
    work = splits.convex_split(laws, lambda j, w: (gamma[j] * w**2, 2 * gamma[j] * w))
    sets = [list(x) for k in range(1, count + 1) for x in combinations(range(count), k)]

    def slack(w):
        return np.array([w[x].sum() - rates[x].sum() / (1 - rates[x].sum()) for x in sets])

    limits = {"type": "ineq", "fun": slack}
    other = minimize(lambda w: gamma @ w**2, 10 * rates, constraints=limits, tol=1e-12)
    assert slack(work).min() > -1e-12
    assert gamma @ work**2 == pytest.approx(other.fun, rel=1e-6)


def test_any_other_cost_is_searched_and_says_so():
    found = poisson(RATES).optimize("(d - 2.2)**3")
    corners = np.array([priority_delays(RATES, x) for x in permutations(range(3))])
    mixes = np.random.default_rng(0).dirichlet([0.1] * 6, 10**5) @ corners
    lowest = ((mixes - 2.2) ** 3).mean(axis=1).min()
    assert "search" in found.regime
    assert lowest - 1e-3 < found.cost <= lowest + 1e-12


def test_arrays_broadcast_and_a_class_without_traffic_changes_nothing():
    system = poisson([0.3, [[0], [2]], 0.4], on_invalid="nan")
    found = system.optimize("d**2", [[0.5, 0.1], 7, [0.5, 0.9]])
    two = poisson([0.3, 0.4]).optimize("d**2", [0.5, 0.1])
    assert found.best.shape == found.cost.shape == (2, 2)
    assert found.cost[0] == pytest.approx(two.cost)
    assert found.best.values[::2, 0] == pytest.approx(two.best.values, abs=1e-3)
    assert found.best.tiers[::2, 0].tolist() == two.best.tiers.tolist() == [[1, 2], [1, 1]]
    assert np.isnan(found.cost[1]).all() and not found.weights[:, 1].any()
    with pytest.raises(gpsq.InputError, match="not nan"):
        poisson(RATES).mean(found.best)


def test_a_missed_split_warns(monkeypatch):
    monkeypatch.setattr(inversion, "MAX_STEPS", 0)
    with pytest.warns(gpsq.AccuracyWarning, match="miss the best means"):
        poisson(RATES).optimize("d**2", [0.2, 0.3, 0.3])


def test_bursty_classes_get_the_delays_that_were_planned():
    source = {"lam": 0.2, "peak": 0.8, "burst": 4}
    evaluator = gpsq.load("onoff", classes=3)
    system = evaluator({x: source[x.rstrip("123")] for x in evaluator.parameters if x[:2] != "mu"})
    found = system.admissible(delay=(4, 5, None), rtol=1e-3)
    delays = system.mean(found.best, of="delay", rtol=1e-3).value
    assert delays[:2] == pytest.approx((1 - found.margin) * np.array([4, 5]), rel=3e-3)


def test_the_best_weights_share_the_margin():
    system, targets = poisson([*RATES, 0.2]), np.array([2.2, 2.6, 3.0])
    found = system.admissible(delay=(*targets, None), max_weight=4)
    share = 0.6 / 0.4 / (RATES @ targets)
    assert found.feasible and found.best.tiers.tolist() == [1, 1, 1, 2]
    assert found.margin == pytest.approx(1 - share)
    assert system.mean(found.best, of="delay").value[:3] == pytest.approx(share * targets, rel=3e-4)
    rounded = system.mean(gpsq.Weights(found.weights, found.best.tiers), of="delay").value[:3]
    assert found.rounding_cost == pytest.approx(max(rounded / targets) - share, abs=3e-4)
    assert found.rounded_feasible == (rounded <= targets).all()
    assert found.max_load == pytest.approx((1 - 0.6 / (RATES @ targets)) * 0.8 / 0.6, abs=1e-8)
    assert pickle.loads(pickle.dumps(found)).message == found.message


def test_rounding_can_break_the_targets():
    found = poisson(RATES).admissible(delay=(2.0, 2.5, 2.7), max_weight=1)
    assert found.feasible and not found.rounded_feasible


def test_the_set_that_asks_too_much_is_named():
    found = poisson(RATES).admissible(delay=(1.5, 9, 1.5))
    assert not found.feasible and found.best is None
    assert "classes 1 and 3 ask too much" in found.message and "11.1% more" in found.message
    assert found.best_delay == pytest.approx(1 / (1 - RATES))
    several = poisson(RATES).admissible(delay=([1, 2], None, None))
    assert several.feasible.tolist() == [False, True] and "class 1 asks" in several.message[0]


def test_overflow_targets_are_met_or_refused():
    system, buffer = poisson(RATES), (3, 5, 7)
    found = system.admissible(overflow=(2e-3, 2e-3, 1e-2), buffer=buffer, rtol=1e-3)
    tails = np.diag(system.tail(found.best, np.array(buffer)).value)
    assert found.feasible and (tails <= (2e-3, 2e-3, 1e-2)).all()
    assert found.best_overflow == pytest.approx(RATES ** (np.array(buffer) + 1), rel=1e-5)
    alone = system.admissible(overflow=(9e-5, None, None), buffer=buffer)
    assert not alone.feasible and "class 1 asks too much. Even on top" in alone.message
    together = system.admissible(overflow=(1.2e-4, 8e-5, None), buffer=buffer, rtol=1e-3)
    assert not together.feasible and "classes 1 and 2 ask" in together.message


def test_two_classes_have_the_same_fields():
    system = poisson([0.3, 0.4])
    found = system.admissible(delay=(3, 4))
    share = 0.7 / 0.3 / (0.3 * 3 + 0.4 * 4)
    assert system.mean(found.best, of="delay").value == pytest.approx([3 * share, 4 * share])
    assert found.margin == pytest.approx(1 - share) and found.rounded_feasible
    assert system.admissible(delay=(None, 4)).best.tiers.tolist() == [2, 1]
    assert system.admissible(delay=(2, 2)).best is None
    found = system.admissible(overflow=(0.01, 0.02), buffer=(8, 8))
    assert system.tail(found.best, 8).value / [0.01, 0.02] == pytest.approx(1 - found.margin, 0.01)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda x: x.optimize("d", 0.5), "one entry for each class"),
        (lambda x: x.optimize("d", [1, 2]), "each of 3 classes"),
        (lambda x: x.optimize("d", [1, -2, 1]), "not negative"),
        (lambda x: x.optimize(["d", "u"]), "each of 3 classes"),
        (lambda x: x.optimize("log(d - 2)"), "class 1 is not finite"),
        (lambda x: x.optimize("d", method="simulation"), "only for two classes"),
        (lambda x: x.admissible(delay=(1, 2)), "3 targets"),
        (lambda x: x.admissible(overflow=[1e-9] * 3, buffer=[1] * 3).max_load, "only for two"),
    ],
)
def test_bad_input_is_named(ask, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        ask(poisson(RATES))


def test_a_system_without_traffic_has_no_largest_load():
    system = gpsq.load("poisson", classes=3)(lam1=0, lam2=0, lam3=0)
    assert np.isnan(system.admissible(delay=(2, 2, 2)).max_load)


def test_a_loose_rtol_does_not_refuse_targets_that_known_weights_meet():
    link = gpsq.load("continuous", classes=3)(lam1=0.2, lam2=0.3, lam3=0.25)
    overflow = 1.1 * link.tail(gpsq.Weights([1, 2, 4]), 8).value
    found = link.admissible(overflow=tuple(overflow), buffer=(8, 8, 8), rtol=0.1)
    assert found.feasible and (link.tail(found.best, 8).value <= overflow).all()
