"""The simulator, and simulation as a solver, with buffers, overload and laws of service."""

import json
from dataclasses import replace

import numpy as np
import pytest

import gpsq
from gpsq.runtime.errors import AccuracyWarning
from gpsq.runtime.schedule import Schedule
from gpsq.runtime.service import ServiceLaw, ServiceTerm
from gpsq.simulation import sampling
from gpsq.simulation.overload import regime_of
from gpsq.simulation.sources import TrafficSimulator
from gpsq.solvers.sampled.delays import SimulatedDelays
from gpsq.solvers.sampled.queues import Control, Sampled

from .test_source_simulation import DATA, schedule_of, traffic_of

BUFFERS, SIZES = (
    json.loads((DATA / f"{x}.json").read_text())["cases"] for x in ("buffers", "sizes")
)
ALONE, EQUAL, RANKED = Schedule((1.0,), (0,)), Schedule((1, 1), (0, 0)), Schedule((1, 1), (0, 1))
pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def law(*terms):
    return ServiceLaw(tuple(ServiceTerm(*term) for term in terms))


def fixed(size):
    return law((1, size, ()))


def slots(k):
    return ServiceLaw(slots=np.eye(k + 1)[k])


# Those of sizes.json, in its order.
LAWS = [
    (law((1, 0, (2, 2))), law((1, 0, (3, 3, 3)))),
    (slots(2), slots(5)),
    (fixed(1), fixed(1)),
    (fixed(0.143), law((7 / 12, 0.04, ()), (4 / 12, 0.384, ()), (1 / 12, 1, ()))),
    (fixed(0.2), law((0.9, 0, (2,)), (0.1, 0, (0.2,))), law((1, 0.5, (2,)))),
]


def sized(case, laws):
    case = case | {"mu": [1 / x.mean for x in laws]}
    return replace(traffic_of(case), service=laws), schedule_of(case)


def limited(case):
    return replace(traffic_of(case), buffers=tuple(x or np.inf for x in case["buffers"]))


def poisson(rates, buffers=None, laws=None):
    text = " + ".join(f"{rate}*(z{j + 1} - 1)" for j, rate in enumerate(rates))
    mu = [1 / x.mean for x in laws] if laws else [1] * len(rates)
    traffic = traffic_of({"time": "continuous", "sources": [text], "mu": mu})
    return replace(traffic, buffers=buffers, service=laws)


def run(traffic, schedule, steps=10**6, **asked):
    return TrafficSimulator(traffic, steps, sampling.streams(1, 3))([schedule], **asked)


def agrees(found, expected, within=0.1, slack=0.0):
    value, error = found.value[..., 0], found.error[..., 0]
    expected = np.array(expected, float)
    finite = np.isfinite(expected)
    assert (value[~finite] == np.inf).all() and not error[~finite].any()
    value, error, expected = value[finite], error[finite], expected[finite]
    assert (abs(value - expected) <= 2 * error + 1e-9).all(), (value, error, expected)
    assert (error <= within * expected + slack).all(), (error, expected)


@pytest.mark.parametrize("case", BUFFERS)
def test_buffers_match_their_chains(case):
    found = run(limited(case), schedule_of(case), 4 * 10**6, percentiles=[0.5])
    agrees(found.mean, case["mean"], 0.25)
    agrees(found.flows.delay, case["delay"], 0.25)
    agrees(found.delay, case["delay"], 0.25)
    agrees(found.flows.loss, [x or 0 for x in case["loss"]], 0.1, 0.1)


@pytest.mark.parametrize(("case", "laws"), [*zip(SIZES, LAWS, strict=True)])
def test_sizes_match_the_reference(case, laws):
    found = run(*sized(case, laws), 2 * 10**6, percentiles=[0.99])
    agrees(found.flows.delay, case["delay"])
    agrees(found.delay, case["delay"])
    if "p99" in case:
        agrees(found.delay_quantile, np.array(case["p99"])[:, None], 0.25)


@pytest.mark.parametrize("laws", [None, (law((1, 0, (1,))),)])
@pytest.mark.parametrize("rate", [0.7, 1, 3])
def test_one_class_is_mm1k(rate, laws):
    k = np.arange(6)
    chances = rate**k / (rate**k).sum()
    found = run(poisson([rate], (5,), laws), ALONE, tail=5)
    agrees(found.mean, [mean := chances @ k], 0.02)
    agrees(found.flows.work, [mean], 0.02)
    agrees(found.variance, [chances @ (k - mean) ** 2], 0.03)
    agrees(found.flows.loss, chances[-1:], 0.03)
    agrees(found.tail, [1 - chances.cumsum()], 0.03, 1e-9)


def test_one_class_is_md1():
    found = run(poisson([0.2], laws=(fixed(3),)), ALONE, delays=[2.99, 3, 4.5])
    agrees(found.flows.delay, [3 + 0.2 * 9 / 0.8], 0.02)
    agrees(found.flows.work, [0.2 * 9 / 0.8], 0.03)
    agrees(found.delay_tail, [[1, 0.6, 1 - 0.4 * np.exp(0.2 * 1.5)]], 0.02)


def test_one_place_loses_as_erlang_says_whatever_the_sizes():
    found = run(poisson([2], (1,), (law((0.99, 0.01, ()), (0.01, 49.01, ())),)), ALONE)
    agrees(found.flows.loss, [0.5], 0.05)
    agrees(found.flows.delay, [0.5], 0.05)


def test_a_burst_of_departures_may_outnumber_a_block():
    case = {"time": "continuous", "sources": ["0.01*(z1^1000 - 1)"], "weights": [1]}
    found = run(*sized(case, (fixed(0.05),)), 4 * 10**6, delays=[1])
    agrees(found.delay, [0.05 * 1001 / 2 + 25])
    tiny = law((0.9999, 1e-6, ()), (0.0001, 100, ()))
    found = run(*sized(case | {"sources": ["5e-4*(z1^50000 - 1)"]}, (tiny,)), 10**7, delays=[1])
    assert found.delay.value == pytest.approx(found.flows.delay.value, rel=1e-2)


def test_in_slots_the_work_is_that_of_the_units():
    units = {"time": "discrete", "sources": ["1 + 0.15*(z1^2 - 1) + 0.08*(z2^5 - 1)"], "mu": [1, 1]}
    expected = run(traffic_of(units), EQUAL, 2 * 10**7, tail=3)
    found = run(*sized(SIZES[1], LAWS[1]), tail=3)
    agrees(found.mean, expected.mean.value[:, 0])
    agrees(found.tail, expected.tail.value[..., 0])


def test_a_buffer_that_is_never_reached_changes_no_run():
    plain, roomy = (run(poisson([0.3, 0.4], x), EQUAL) for x in (None, (10**5, np.inf)))
    assert roomy.mean.value == pytest.approx(plain.mean.value, rel=1e-3)
    assert not roomy.flows.loss.value.any() and 0 < roomy.flows.loss.error[0, 0] < 1e-3


def test_a_large_overloaded_buffer_starts_full():
    found = run(poisson([0.25, 0.8], (np.inf, 10**5)), EQUAL, percentiles=[0.5])
    agrees(found.flows.loss, [0, 0.05 / 0.8], 0.2)
    assert found.mean.value[1, 0] == pytest.approx(10**5, abs=100)
    assert found.delay_quantile.value[1, 0, 0] == pytest.approx(10**5 / 0.75, rel=0.01)


@pytest.mark.parametrize(("rate", "keeps_up"), [(0.55, True), (0.65, False)])
def test_what_a_limited_class_carries_decides_who_keeps_up(rate, keeps_up):
    # One place at the rate 2/3 with priority takes 0.4 of the server.
    regime = regime_of(poisson([2 / 3, rate], (1, np.inf)), RANKED)
    assert regime.endless.tolist() == [False, not keeps_up] and not regime.undecided.any()


def test_a_class_on_the_edge_gets_no_number():
    with pytest.warns(AccuracyWarning, match="cannot tell"):
        found = run(poisson([2 / 3, 0.6], (1, np.inf)), RANKED)
    assert np.isnan(found.mean.value[1, 0]) and found.mean.error[1, 0] == np.inf
    assert found.mean.value[0, 0] == pytest.approx(0.4, rel=0.02)


def test_a_class_under_an_endless_one_starves():
    found = run(poisson([1.5, 0.1], (np.inf, 7)), RANKED, delays=[5])
    agrees(found.mean, [np.inf, 7], 0, 1e-9)
    agrees(found.flows.delay, [np.inf, np.inf])
    agrees(found.flows.loss, [0, 1], 0)
    agrees(found.delay_tail, [[1], [1]], 0)


@pytest.mark.parametrize("case", [BUFFERS[0], BUFFERS[3], BUFFERS[4], BUFFERS[-1]])
def test_the_solver_covers_its_errors(case):
    sampled, rtol = Sampled(limited(case)), np.full(len(case["mu"]), 0.05)
    misleading = [Control([0, 1], 1.0, 0.0)]
    for name, (value, error) in {
        "mean": sampled.means(schedule_of(case), rtol, 0.3, misleading),
        "delay": sampled.mean_delays(schedule_of(case), rtol, 0.3),
        "loss": sampled.losses(schedule_of(case), rtol, 0.3),
    }.items():
        endless = 0 if name == "loss" else np.inf
        expected = np.array([endless if x is None else x for x in case[name]])
        assert value.tolist() == [
            pytest.approx(x, abs=e) for x, e in zip(expected, error, strict=True)
        ]
        assert (error <= 0.2 * expected + 0.01).all()


def test_the_solver_gives_delays_beside_a_flood():
    delays = SimulatedDelays(poisson([0.25, 2], (np.inf, np.inf)), EQUAL, [0, 1])
    (voice, data), (error, none) = delays.quantile(np.array([0.99]))[..., 0]
    assert abs(voice - 4 * np.log(100)) <= error < 0.1 * voice and (data, none) == (np.inf, 0)
    assert delays.tail(np.array([4.0]))[:, 1, 0].tolist() == [1, 0]


def test_a_system_measures_the_delay_of_those_it_admits():
    system = gpsq.load("poisson", buffers=True)(lam1=0.25, lam2=[1.5, 3], buffer2=10)
    found = system.simulate(0.5, seed=1, of="delay")
    assert found.loss.value == pytest.approx(np.array([[0, 0], [0.5, 0.75]]), abs=3e-3)
    assert found.value == pytest.approx(system.mean(0.5, of="delay").value, rel=0.02)
    assert gpsq.load("poisson")(lam1=0.2, lam2=0.2).simulate(0.5, seed=1).loss is None


def test_a_model_of_work_is_simulated_by_its_packets():
    model = gpsq.Model("1 + a*(z1 - 1) + b*(z2 - 1)", service=("z^2", "z^5"))
    system = gpsq.build(model, order=1)(a=0.15, b=0.08)
    expected = np.array(SIZES[1]["delay"])
    assert system.simulate(0.5, seed=1, of="delay").value == pytest.approx(expected, rel=0.03)
    assert system.simulate(0.5, seed=1).value == pytest.approx(expected * [0.15, 0.08], rel=0.03)
    timed = system.simulate(0.5, seed=1, of="work", delays=1.5)
    assert timed.value == pytest.approx(system.mean(0.5, of="work").value, rel=0.03)
    assert timed.delay_tail.value.tolist() == [[1], [1]]
