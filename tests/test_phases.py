"""Two classes with Markov-modulated sources."""

import json
from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import gpsq
from benchmarks.accuracy import bursts, bursts_truth
from benchmarks.accuracy.tally import RIGHT
from gpsq.runtime.traffic import Law, Source, Traffic
from gpsq.solvers.phases import solver
from gpsq.solvers.phases.solver import PhaseSolver
from gpsq.solvers.work import work_and_error

from . import chain
from .support import ROOT

CASES = json.loads((ROOT / "tests/data/bursts.json").read_text())["cases"]


def law(batches, discrete, classes=(0, 1)):
    """From the chances or rates of the batches that are not empty."""
    masses = np.zeros(np.max([(0,) * len(classes), *batches], axis=0) + 1)
    for batch, mass in batches.items():
        masses[batch] = mass
    masses.flat[0] = 0
    masses.flat[0] = discrete * max(1 - masses.sum(), 0)
    return Law(classes, masses)


def source(phases, moves, discrete):
    moves = np.array(moves, float) * (1 - np.eye(len(phases)))
    return Source(moves - np.diag(moves.sum(axis=1)), tuple((law(x, discrete),) for x in phases))


def traffic(phases, moves, mu=(1, 1), discrete=True):
    return Traffic((source(phases, moves, discrete),), np.array(mu, float), discrete)


def stated(case):
    """A reference case as Traffic, which spares it a build."""
    discrete, sources = case["time"] == "discrete", []
    for x in case["sources"]:
        pgfs, moves = ([x], [[0]]) if isinstance(x, str) else (x["pgfs"], x["transitions"])
        phases = [sympy.Poly(sympy.sympify(f), *sympy.symbols("z1 z2")).as_dict() for f in pgfs]
        sources.append(source(phases, moves, discrete))
    return Traffic(tuple(sources), np.array(case["mu"], float), discrete)


def joint(phases, moves, beta, mu=(1, 1), discrete=True, size=(48, 48)):
    """The distribution of both queues, from a truncated chain."""
    shape = (len(phases), *size)
    phase, u1, u2 = (x.ravel() for x in np.indices(shape))
    first = mu[0] * (u1 > 0) * np.where(u2 > 0, beta, 1)
    second = mu[1] * (u2 > 0) * np.where(u1 > 0, 1 - beta, 1)
    services = [(-1, 0, first), (0, -1, second)]
    tables = [dict(np.ndenumerate(law(x, discrete).masses)) for x in phases]
    batches = [(*b, np.array([t.get(b, 0) for t in tables])[phase]) for b in set().union(*tables)]
    turns = list(enumerate(np.array(moves, float)[phase].T))
    if discrete:
        services.append((0, 0, 1 - first - second))
        steps = [
            (new, i + a, j + b, p * q * r)
            for new, r in turns
            for i, j, p in batches
            for a, b, q in services
        ]
    else:
        steps = [(phase, *x) for x in services + batches] + [(new, 0, 0, r) for new, r in turns]
    targets = np.concatenate(
        [np.ravel_multi_index((new, u1 + i, u2 + j), shape, mode="clip") for new, i, j, _ in steps]
    )
    rates, sources = np.concatenate([x[3] for x in steps]), np.tile(np.arange(u1.size), len(steps))
    kept = rates > 0
    found = chain.stationary(sources[kept], targets[kept], rates[kept], u1.size)
    return found.reshape(shape).sum(axis=0)


@pytest.mark.parametrize("case", CASES)
def test_the_reference_values(case):
    found, beta = PhaseSolver(stated(case)), case["weights"][0] / sum(case["weights"])
    value, error = found.means(beta, 1e-6)
    assert value == pytest.approx(case["mean"], rel=1e-6)
    assert (error <= 1e-6 * value).all()
    work = np.sum(np.divide(case["mean"], case["mu"]))
    assert work_and_error(stated(case))[0] == pytest.approx(work, rel=1e-7)
    if "variance" in case:
        assert found.second_moments(beta, 1e-6)[0][:2] == pytest.approx(case["variance"], rel=1e-6)
        tails = found.tails(beta)
        assert [tail.values[5] for tail in tails] == pytest.approx(case["above_5"], abs=1e-9)
        assert max(tail.error for tail in tails) < 1e-9


QUIET, MIXED = {(1, 0): 0.1, (0, 1): 0.05}, {(1, 0): 0.3, (0, 2): 0.1, (1, 1): 0.1}
# Phase 0 can meet an empty system in each, as the chain of the tests needs.
AWKWARD = {
    "periodic": ([MIXED, {}], [[0, 1], [1, 0]]),
    "periodic, with even batches": ([{}, {(1, 1): 0.3, (2, 0): 0.2}], [[0, 1], [1, 0]]),
    "a cycle of six": ([QUIET, MIXED, {}, {(0, 1): 1}, {}, {}], np.roll(np.eye(6), 1, axis=1)),
    "singular": ([{}, MIXED, QUIET], [[0.2, 0.5, 0.3]] * 3),
    "overloading": ([QUIET, {(1, 1): 1}], [[0.95, 0.05], [0.7, 0.3]]),
    "long stays": ([QUIET, {(1, 0): 0.3, (0, 1): 0.2}], [[0.9999, 1e-4], [2e-4, 0.9998]]),
    "slow service": ([QUIET, {(1, 1): 0.1}], [[0.9, 0.1], [0.2, 0.8]], (0.4, 0.9)),
    "continuous": ([{}, MIXED], [[0, 0.3], [0.4, 0]], (0.7, 2.5), False),
    "a rare class": ([{(1, 0): 1e-5}, {(0, 1): 0.4, (0, 2): 0.2}], [[0.8, 0.2], [0.3, 0.7]]),
    "an absent class": ([{}, {(0, 1): 0.4, (0, 2): 0.2}], [[0.8, 0.2], [0.3, 0.7]]),
    "light": ([{(1, 0): 1e-5}, {(1, 2): 1e-5}], [[0.8, 0.2], [0.3, 0.7]]),
}


@pytest.mark.parametrize("beta", [0, 0.3, 1])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_chains(name, beta):
    phases, moves, *rest = AWKWARD[name]
    truth, found = joint(phases, moves, beta, *rest), PhaseSolver(traffic(phases, moves, *rest))
    means, variances, covariance = chain.moments(truth)
    value, error = found.means(beta, 1e-6)
    assert value == pytest.approx(means, rel=1e-6, abs=1e-14)
    assert (error <= 1e-6 * value).all()
    value, error = found.second_moments(beta, 1e-6)
    assert value[:2] == pytest.approx(variances, rel=1e-6, abs=1e-13)
    assert value[2] == pytest.approx(covariance, rel=1e-6, abs=1e-9)
    tails = np.array([tail.above(np.arange(12))[0] for tail in found.tails(beta)])
    assert tails == pytest.approx(chain.tails(truth, 12), abs=1e-9)


@pytest.mark.parametrize("rate", [1e-7, 1e-10, 1e-13])
def test_a_faint_class_without_a_share_is_within_its_error(rate):
    """Its tail divides by its rate, and so loses digits."""
    arguments = [{(1, 0): rate}, {(1, 2): rate}], [[0.8, 0.2], [0.3, 0.7]]
    truth, found = joint(*arguments, 0, size=(9, 9)), PhaseSolver(traffic(*arguments))
    value, error = found.tails(0)[0].above(np.arange(4))
    assert (abs(value - chain.tails(truth, 4)[0]) <= error).all()
    assert found.means(0, 1e-6)[0] == pytest.approx(chain.moments(truth)[0], rel=1e-6, abs=0)


def test_a_share_that_equals_its_load():
    arguments = [{}, {(1, 0): 0.5, (0, 1): 0.25, (1, 1): 0.125}], [[0.75, 0.25], [0.25, 0.75]]
    truth, found = joint(*arguments, 0.3125), PhaseSolver(traffic(*arguments))
    assert found.means(0.3125, 1e-6)[0] == pytest.approx(chain.moments(truth)[0], rel=1e-6)
    assert found.tails(0.3125)[0].values[:9] == pytest.approx(chain.tails(truth, 9)[0], abs=1e-9)


def test_no_traffic():
    found = PhaseSolver(traffic([{}, {}], [[0, 1], [1, 0]]))
    assert not np.any(found.means(0.3, 1e-6))
    assert not np.any(found.second_moments(0.3, 1e-6))
    assert not any(tail.values.any() for tail in found.tails(0.3))


@pytest.mark.parametrize("phases", [1, 2, 5])
def test_equal_phases_are_independent_slots(phases):
    plain = gpsq.load("binomial")(lam1=0.4, lam2=0.3, n=2, mu1=0.8, mu2=0.9)
    moves = np.full((phases, phases), 0.01)
    found = PhaseSolver(traffic([chain.binomial(0.4, 0.3, 2)] * phases, moves, (0.8, 0.9)))
    assert found.means(0.4, 1e-8)[0] == pytest.approx(plain.mean(0.4, rtol=1e-9).value, rel=1e-8)
    assert found.second_moments(0.4, 1e-6)[0][:2] == pytest.approx(plain.variance(0.4).value)


def test_three_phases_under_priority_are_the_correlated_family():
    moves = [[0.8, 0.1, 0.1], [0.3, 0.6, 0.1], [0.15, 0.05, 0.8]]
    paper = gpsq.load("correlated")(lam1=0.1, lam2=0.12, transitions=moves).priority(high=1)
    bursty = source([{}, {(1, 0): 1}, {(0, 1): 1}], moves, True)
    steady = Source.plain(law({(1, 0): 0.1, (0, 1): 0.12}, True))
    found = PhaseSolver(Traffic((bursty, steady), np.ones(2), True))
    assert found.means(1, 1e-6)[0] == pytest.approx(paper.mean, rel=1e-11)
    second = np.append(paper.variance, paper.covariance)
    assert found.second_moments(1, 1e-8)[0] == pytest.approx(second, rel=1e-8)


def test_the_work_of_three_classes():
    """Classes with one service rate can be merged, so two queues give the work of three."""
    moves, mu = [[0, 0.1], [0.3, 0]], np.array([0.8, 0.5, 0.8])
    busy = law({(1, 0, 1): 0.1, (0, 1, 1): 0.05, (0, 0, 1): 0.2}, True, (0, 1, 2))
    three = replace(
        source([{}, {}], moves, True), phases=((law({(1,): 0.1}, True, (1,)),), (busy,))
    )
    merged = [{(0, 1): 0.1}, {(2, 0): 0.1, (1, 1): 0.05, (1, 0): 0.2}]
    means = chain.moments(joint(merged, [[0.9, 0.1], [0.3, 0.7]], 0.5, mu[:2]))[0]
    assert work_and_error(Traffic((three,), mu, True))[0] == pytest.approx(
        means @ (1 / mu[:2]), rel=1e-9
    )


def test_a_basis_that_cannot_grow_owns_up(monkeypatch):
    monkeypatch.setattr(solver, "MAX_UNKNOWNS", 0)
    value, error = PhaseSolver(stated(CASES[3])).means(0.6, 1e-9)
    assert (abs(value - CASES[3]["mean"]) <= error).all()
    assert (error > 1e-9 * value).all()


@pytest.mark.parametrize(
    ("name", "beta"), [("continuous", 0.6), ("long stays", 0.05), ("long stays", 0.4)]
)
def test_the_errors_of_the_smallest_basis_cover_the_truth(name, beta):
    """At these weights the fits agree best with each other, for their distance from the truth."""
    phases, moves, *rest = AWKWARD[name]
    means, variances, covariance = chain.moments(joint(phases, moves, beta, *rest))
    found = PhaseSolver(traffic(phases, moves, *rest))
    value, error = np.hstack([found.means(beta, 1e-2), found.second_moments(beta, 1e-2)])
    assert (abs(value - [*means, *variances, covariance]) <= error).all()


def test_the_doubt_of_the_traffic_is_part_of_the_error():
    value, error = PhaseSolver(replace(stated(CASES[2]), doubt=1e-3)).means(0.4, 1e-6)
    assert (error >= 1e-3 * value).all()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.1, 0.97), st.floats(1, 1e4), st.floats(0.01, 0.99), st.booleans())
def test_means_conserve_work_lie_between_the_priorities_and_mirror(load, stay, beta, discrete):
    phases = [{(0, 1): 0.2 * load}, {(2, 0): 0.4 * load, (1, 1): 0.4 * load}]
    moves, mu = [[0, 1 / stay], [1 / stay, 0]], (1, 0.75)
    system = traffic(phases, moves, mu, discrete)
    found = PhaseSolver(system)
    value = found.means(beta, 1e-6)[0]
    assert value @ (1 / system.mu) == pytest.approx(work_and_error(system)[0], rel=1e-6)
    assert found.means(1, 1e-6)[0][0] < value[0] < found.means(0, 1e-6)[0][0]
    mirrored = [{batch[::-1]: x for batch, x in phase.items()} for phase in phases]
    other = PhaseSolver(traffic(mirrored, moves, mu[::-1], discrete)).means(1 - beta, 1e-6)[0]
    assert other[::-1] == pytest.approx(value, rel=2e-6)


def test_the_truth_of_the_study_is_the_chain_of_the_tests():
    phases, moves, mu = AWKWARD["slow service"]
    weights = np.array([[0.1, 0.05, 0], [0, 0, 0.1]])
    own = bursts_truth.Source(((1, 0), (0, 1), (1, 1)), weights, moves * (1 - np.eye(2)))
    known = bursts_truth.solve([own], 0.3, np.array(mu), True, (0,))
    assert known.mean.value == pytest.approx(chain.moments(joint(phases, moves, 0.3, mu))[0])


def test_a_part_of_the_accuracy_study():
    """Systems of one model, as each model costs a build."""
    assert bursts.study(range(2, 44, len(bursts.MODELS)), seed=1).total(RIGHT) == 4 * 6
