"""Tails and percentiles of one customer's delay."""

import json
from functools import partial

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import gpsq
from gpsq.runtime._projection import Packed
from gpsq.runtime.schedule import Schedule
from gpsq.runtime.traffic import Law, Source, Traffic
from gpsq.solvers.sampled.delays import SimulatedDelays

from .support import DATA, limit_memory
from .tagged_chain import delay_tails

CASES = [x for x in json.loads((DATA / "bursts.json").read_text())["cases"] if "delay_tail" in x]
# The references are good to about this.
CHAIN = 1e-8


class Delays:
    """The projection alone, a queue at a time."""

    def __init__(self, traffic, schedule):
        self._ask = partial(Packed(traffic).delays, schedule, big=True)

    def tail(self, queue, t, rtol=0):
        return np.array(self._ask(False, t, rtol, wanted=[queue])[:2])[:, queue]

    def quantile(self, queue, q, rtol=0):
        return np.array(self._ask(True, q, rtol, wanted=[queue])[:2])[:, queue]


def table(*batches):
    """From (i, j, mass). The empty batch is left to ``traffic_of``."""
    found = np.zeros([1 + max([0, *(batch[axis] for batch in batches)]) for axis in (0, 1)])
    for i, j, mass in batches:
        found[i, j] = mass
    return found


def source_of(tables, moves, discrete):
    for masses in tables:
        masses[0, 0] = 0
        masses[0, 0] = (1 - masses.sum()) * discrete
    fed = [j for j in (0, 1) if any(masses.shape[j] > 1 for masses in tables)]
    laws = tuple(
        (Law(tuple(fed), masses.reshape([masses.shape[j] for j in fed])),) for masses in tables
    )
    return Source(np.array(moves, float) - discrete * np.eye(len(tables)), laws)


def traffic_of(case):
    def masses(pgf):
        terms = sympy.Poly(sympy.sympify(pgf), *sympy.symbols("z1 z2")).terms()
        return table(*((*powers, float(mass)) for powers, mass in terms))

    discrete = case["time"] == "discrete"
    plain = [[float(discrete)]]
    sources = [
        {"pgfs": [x], "transitions": plain} if isinstance(x, str) else x for x in case["sources"]
    ]
    sources = [source_of([*map(masses, x["pgfs"])], x["transitions"], discrete) for x in sources]
    return Traffic(tuple(sources), np.array(case["mu"], float), discrete)


def check(value, error, expected, slack=CHAIN):
    assert np.all(value >= 0)
    assert np.all(np.abs(value - expected) <= error + slack)
    assert np.all(error <= 1e-3 * np.maximum(expected, 1e-4))


@pytest.mark.parametrize("case", CASES)
def test_reference_tails(case):
    delays = Delays(traffic_of(case), Schedule(tuple(case["weights"]), (0, 0)))
    for queue, expected in enumerate(case["delay_tail"]):
        check(*delays.tail(queue, case["t"]), np.array(expected))


@pytest.mark.parametrize("rtol", [0.1, 1e-2, 1e-5])
@pytest.mark.parametrize("case", CASES[:3])
def test_a_tail_meets_its_rtol(case, rtol):
    delays = Delays(traffic_of(case), Schedule(tuple(case["weights"]), (0, 0)))
    for queue, expected in enumerate(case["delay_tail"]):
        value, error = delays.tail(queue, case["t"], rtol)
        assert np.all(np.abs(value - expected) <= error + CHAIN)
        assert np.all(error <= rtol * np.maximum(expected, 1e-4))


@pytest.mark.parametrize("rtol", [0.1, 1e-2, 1e-6])
def test_a_percentile_meets_its_rtol(rtol):
    """The chain's tail at a time gives the percentile that this time is."""
    (tables, moves, mu, _), times = SHAPES["unequal rates"], np.array([0.5, 2, 5])
    traffic = Traffic((source_of(tables, moves, False),), np.array(mu, float), False)
    delays = Delays(traffic, Schedule.of_beta(0.3))
    for queue, tail in enumerate(delay_tails(tables, moves, mu, 0.3, False, times, size=70)):
        value, error = delays.quantile(queue, 1 - tail, rtol)
        assert np.all(np.abs(value - times) <= error + CHAIN)
        assert np.all(error <= rtol * value)


def poisson_classes(*rates):
    sources = tuple(Source.plain(Law((j,), np.array([0, x]))) for j, x in enumerate(rates))
    return Traffic(sources, np.ones(len(rates)), False)


@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_three_classes_meet_an_rtol(rtol):
    """The third class is too rare to be felt, so the chain of two gives the truth."""
    times, tables = np.array([2.0, 10, 30]), [table((1, 0, 0.3), (0, 1, 0.4))]
    tail = delay_tails(tables, [[0]], (1, 1), 0.3, False, times, size=70)[0]
    delays = Delays(poisson_classes(0.3, 0.4, 1e-10), Schedule((0.3, 0.7, 0.5), (0, 0, 0)))
    for (value, error), truth in (
        (delays.tail(0, times, rtol), tail),
        (delays.quantile(0, 1 - tail, rtol), times),
    ):
        assert np.all(np.abs(value - truth) <= error + CHAIN * truth)
        assert np.all(error <= rtol * truth)


def test_a_loose_rtol_starts_no_axis_of_four_classes_too_small():
    """Curves on very small ones were seen to agree with each other, and not with the truth."""
    delays = Delays(poisson_classes(0.1, 0.1, 0.1, 0.1), Schedule((1,) * 4, (0,) * 4))
    (loose, error), (fine, doubt) = (delays.quantile(0, [0.5, 0.99], x) for x in (0.1, 1e-3))
    assert np.all(np.abs(loose - fine) <= error + doubt)
    assert np.all(error <= 0.1 * loose)


@pytest.mark.parametrize("rtol", [0.5, 0.08])
def test_a_simulation_meets_its_rtol(rtol):
    """The class on top is an M/M/1 queue."""
    delays = SimulatedDelays(poisson_classes(0.5, 0.1, 0.1), Schedule((1, 1, 1), (0, 1, 1)), [0])
    for (value, error), truth in (
        (delays.tail(np.array([6.0]), rtol), np.exp(-3)),
        (delays.quantile(np.array([0.99]), rtol), 2 * np.log(100)),
    ):
        assert abs(value - truth) <= error <= rtol * value


CYCLE = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
SHAPES = {
    "joint batches": ([table((1, 2, 0.1), (3, 0, 0.05), (1, 1, 0.05))], [[1]], (1, 0.9), True),
    "fixed batches": ([table((8, 0, 0.005), (0, 1, 0.3))], [[1]], (1, 1), True),
    "periodic": ([table((2, 0, 0.4)), table((0, 2, 0.4)), table((1, 1, 0.1))], CYCLE, (1, 1), True),
    "never queues": ([table((1, 0, 1)), table((0, 1, 1)), table()], CYCLE, (1, 1), True),
    "unequal rates": ([table((2, 1, 0.1), (1, 0, 0.3))], [[0]], (4, 0.9), False),
}


@pytest.mark.parametrize("beta", [0, 0.3, 1])
@pytest.mark.parametrize("name", SHAPES)
def test_against_a_chain(name, beta):
    tables, moves, mu, discrete = SHAPES[name]
    traffic = Traffic((source_of(tables, moves, discrete),), np.array(mu, float), discrete)
    times = [0, 1, 2, 3, 7, 8, 9, 16, 17, 30, 60]
    expected = delay_tails(tables, moves, mu, beta, discrete, times, size=70)
    delays = Delays(traffic, Schedule.of_beta(beta))
    for queue in (0, 1):
        check(*delays.tail(queue, times), expected[queue])


@pytest.mark.parametrize("load", [1e-9, 0.5, 0.99, 0.9999])
def test_the_class_with_priority_is_an_mm1_queue(load):
    system = gpsq.load("continuous")(lam1=load, lam2=(1 - load) / 2)
    delays, decay = Delays(system._batch.traffic(0), Schedule.of_beta(1)), 1 - load
    t = np.array([0, 1e-3, 0.5, 3, 9, 20, 1e9]) / decay
    check(*delays.tail(0, t), np.exp(-decay * t), slack=0)
    q = np.array([1e-3, 0.5, 0.99, 1 - 1e-6])
    value, error = delays.quantile(0, q)
    assert np.all(np.abs(value + np.log1p(-q) / decay) <= error)
    assert np.all(error <= 1e-2 * value)


def test_a_rare_class_without_priority_waits_for_busy_periods():
    """It ends the busy period of itself and a geometric number of customers ahead."""
    lam, t = 0.6, np.array([0.5, 5, 40, 120])
    n = np.arange(1, 200)

    def density(x):
        scaled = special.ive(n, 2 * x * lam**0.5) * np.exp(-x * (1 - lam**0.5) ** 2)
        return np.sum((1 - lam) * lam ** (n / 2 - 1) * n / x * scaled)

    expected = np.array([1 - integrate.quad(density, 0, x, epsabs=1e-12)[0] for x in t])
    found = gpsq.load("continuous")(lam1=lam, lam2=1e-12).delay_tail(1, t)
    check(found.value[1], found.error[1], expected, slack=1e-10)


def test_three_equal_classes_have_the_mean_of_one_queue():
    delays = Delays(poisson_classes(0.1, 0.1, 0.1), Schedule((1, 1, 1), (0, 0, 0)))
    t = np.linspace(0, 60, 1201)
    assert integrate.simpson(delays.tail(1, t)[0], x=t) == pytest.approx(1 / 0.7, rel=1e-5)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.9), st.floats(0.05, 0.95), st.sampled_from([0, 0.01, 0.3, 0.5, 0.8, 1]))
def test_invariants_and_littles_law(load, split, beta):
    system = gpsq.load("poisson")(lam1=load * split, lam2=load * (1 - split))
    tail = system.delay_tail(beta, np.arange(4000)).value
    assert np.all(tail[:, 0] == 1)
    assert np.all(tail >= 0)
    assert np.all(np.diff(tail) <= 0)
    assert tail.sum(axis=1) == pytest.approx(system.mean(beta, of="delay").value, rel=1e-5)
    q = np.array([0.1, 0.9, 0.999])
    found = system.delay_quantile(beta, q)
    assert np.all(np.abs(found.value - (tail[:, :, None] > 1 - q).sum(axis=1)) <= found.error)


def test_arguments_broadcast_and_a_slot_is_whole():
    system = gpsq.load("poisson")(lam1=[[0.2], [0.0], [2.0]], lam2=0.3, on_invalid="nan")
    found = system.delay_tail(0.4, [2, 2.9]).value
    assert found.shape == (2, 3, 2)
    assert found[0, 0, 0] == found[0, 0, 1]
    assert np.isnan(found[:, :, 0]).tolist() == [[False, True, True], [False, False, True]]


def test_a_percentile_out_of_reach_warns():
    with pytest.warns(gpsq.AccuracyWarning, match="cannot be resolved"):
        found = gpsq.load("continuous")(lam1=0.2, lam2=0.3).delay_quantile(0.5, [0.9, 1 - 1e-14])
    assert np.isnan(found.value).tolist() == [[False, True]] * 2


def test_a_basis_that_cannot_grow_warns_with_an_honest_error(monkeypatch):
    system = gpsq.load("continuous")(lam1=0.6, lam2=0.35)
    ask = partial(Packed(system._batch.traffic(0)).delays, Schedule.of_beta(0.5), False)
    # The least memory that gives any answer. The peak is no guide, as GMRES takes what there is.
    for limit in np.geomspace(1e4, 1e6, 50):
        limit_memory(monkeypatch, int(limit))
        if np.isfinite(ask(CASES[0]["t"], 0).error).all():
            break
    with pytest.warns(gpsq.AccuracyWarning, match="delay tails"):
        found = system.delay_tail(0.5, CASES[0]["t"])
    assert np.all(np.abs(found.value - CASES[0]["delay_tail"]) <= found.error)


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, "soon"])
def test_bad_arguments(bad):
    system = gpsq.load("poisson")(lam1=0.2, lam2=0.3)
    with pytest.raises(gpsq.InputError, match=r"^t "):
        system.delay_tail(0.5, bad)
    with pytest.raises(gpsq.InputError, match=r"^q "):
        system.delay_quantile(0.5, bad)


def test_a_package_that_knows_only_work_has_no_delays(monkeypatch):
    system = gpsq.load("poisson")(lam1=0.2, lam2=0.3)
    monkeypatch.setattr(system._batch.kernel, "quantity", "work")  # a real one needs a long build
    with pytest.raises(gpsq.InputError, match="knows only the work"):
        system.delay_tail(0.5, 1)


def test_large_fixed_batches_with_priority():
    """A batch of 60 finds the work of a queue that is served every slot."""
    traffic = Traffic((source_of([table((60, 0, 0.005))], [[1]], True),), np.ones(2), True)
    left = np.eye(1, 1500)[0]
    for _ in range(6000):
        left = 0.995 * left + 0.005 * np.append(np.zeros(60), left[:-60])
        left = np.append(left[1:], 0) + left[0] * np.eye(1, 1500)[0]
    expected = np.append(1, 1 - np.convolve(left, np.full(60, 1 / 60)).cumsum())[:400]
    check(*Delays(traffic, Schedule.of_beta(1)).tail(0, np.arange(400)), expected)


def test_a_workspace_too_small_for_long_stays_leaves_the_budget_to_a_larger(monkeypatch):
    tables = [table((1, 0, 0.7), (0, 1, 0.5)), table((1, 0, 0.1), (0, 1, 0.2))]
    source = source_of(tables, [[-2e-3, 2e-3], [2e-3, -2e-3]], False)
    packed = Packed(Traffic((source,), np.array([1, 1.2]), False))
    limit_memory(monkeypatch, 2 * 10**6)
    found = packed.delays(Schedule.of_beta(0.6), False, [50, 500], 0, wanted=[0], budget=2)
    assert found.cramped
    assert found.spent < 1
