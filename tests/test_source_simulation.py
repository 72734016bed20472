import json
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import gpsq
from gpsq.runtime.schedule import Schedule
from gpsq.runtime.traffic import Law, Source, Traffic
from gpsq.simulation import arrivals, delays, sampling, sources
from gpsq.simulation.simulate import mean_lengths
from gpsq.simulation.sources import TrafficSimulator

from . import chain
from .commands import invoke

DATA = Path(__file__).parent / "data"
BURSTS, CLASSES = (
    json.loads((DATA / f"{name}.json").read_text())["cases"] for name in ("bursts", "classes")
)
ALONE = [Schedule((1.0,), (0,))]


def traffic_of(case):
    discrete, z = case["time"] == "discrete", sympy.symbols(f"z1:{len(case['mu']) + 1}")

    def law(text):
        terms = sympy.Poly(sympy.sympify(text), *z).as_dict() or {(0,) * len(z): 0}
        masses = np.zeros(np.max(list(terms), axis=0) + 1)
        for cell, mass in terms.items():
            masses[cell] = max(mass, 0)
        return Law(tuple(range(len(z))), masses)

    def source(stated):
        if isinstance(stated, str):
            return Source.plain(law(stated))
        generator = np.array(stated["transitions"]) - discrete * np.eye(len(stated["pgfs"]))
        return Source(generator, tuple((law(text),) for text in stated["pgfs"]))

    return Traffic(tuple(map(source, case["sources"])), np.array(case["mu"], float), discrete)


def schedule_of(case):
    return Schedule(tuple(case["weights"]), tuple(case.get("tiers", [0] * len(case["mu"]))))


def poisson(rates, mu):
    laws = (Law((j,), np.array([0, rate])) for j, rate in enumerate(rates))
    return Traffic(tuple(map(Source.plain, laws)), np.array(mu, float), False)


def simulator(traffic, slots, seed=1):
    return TrafficSimulator(traffic, slots, sampling.streams(seed, 3))


def agrees(found, exact, widest):
    """Within two half-widths, which must be narrow enough to mean something."""
    value, error = (np.reshape(x, np.shape(exact)) for x in (found.value, found.error))
    assert (abs(value - exact) <= 2 * error).all(), (value, error, exact)
    assert (error <= widest * np.maximum(exact, 0.02)).all(), (error, exact)


@pytest.mark.parametrize("case", [x for x in BURSTS + CLASSES if x["source"] == "chain"])
def test_against_a_chain(case):
    traffic, exact = traffic_of(case), np.array(case["delay_tail"])
    common = exact.min(axis=0) > 1e-3
    times = np.array(case["t"])[common]
    found = simulator(traffic, 10**7)([schedule_of(case)], tail=5, delays=times)
    agrees(found.mean, case["mean"], 0.1)
    agrees(found.variance, case["variance"], 0.3)
    agrees(gpsq.Estimate(found.tail.value[:, 5], found.tail.error[:, 5]), case["above_5"], 0.1)
    agrees(found.delay_tail, exact[:, common], 0.2)
    agrees(found.delay, case["mean"] / traffic.rates, 0.1)
    assert found.delay.value[:, 0] == pytest.approx(found.mean.value[:, 0] / traffic.rates, 0.01)


def test_eight_classes():
    case = CLASSES[-1]
    agrees(simulator(traffic_of(case), 10**7)([schedule_of(case)]).mean, case["mean"], 0.06)


def test_sixteen_tiers_are_preemptive_priority():
    order = np.random.default_rng(0).permutation(16)
    above = 0.04 * np.arange(17)
    exact = np.diff(above / (1 - above))[order]
    schedules = [Schedule((1.0,) * 16, tuple(order)), Schedule((1.0,) * 16, (0,) * 16)]
    found = simulator(poisson([0.04] * 16, [1] * 16), 4 * 10**6)(schedules).mean
    agrees(found, np.column_stack([exact, np.full(16, 0.04 / 0.36)]), 0.05)


def test_half_widths_cover_with_long_bursts():
    case = BURSTS[2]
    traffic, schedule, exact = traffic_of(case), schedule_of(case), np.array(case["delay_tail"])
    # P(delay > 10) is known, so 10 is a known percentile.
    truth = [case["mean"], case["variance"], exact[:, 1], 10]
    hits = []
    for seed in range(100):
        found = simulator(traffic, 400_000, seed)([schedule], None, [10], 1 - exact[:, 1])
        quantile = found.delay_quantile
        own = gpsq.Estimate(np.diag(quantile.value[..., 0]), np.diag(quantile.error[..., 0]))
        measures = zip((found.mean, found.variance, found.delay_tail, own), truth, strict=True)
        hits.append([abs(x.value.ravel() - y) <= x.error.ravel() for x, y in measures])
    covered = np.mean(hits, axis=(0, 2))
    assert ((covered > 0.88) & (covered < 0.995)).all(), covered


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_delays_are_true_times(scale):
    """In M/M/1 the delay is exponential."""
    q, t = np.array([0.01, 0.5, 0.99]), np.array([2, 0.01, 0.5, 2])
    found = simulator(poisson([scale], [2 * scale]), 3 * 10**6)(ALONE, None, t / scale, q)
    agrees(found.delay_tail, np.exp(-t), 0.03)
    value, error = found.delay_quantile.value * scale, found.delay_quantile.error * scale
    agrees(gpsq.Estimate(value, error), -np.log1p(-q), 0.03)


def test_a_periodic_source_is_exact():
    """Three customers every four slots wait 1, 2 and 3 slots."""
    laws = (Law((0,), np.eye(4)[3]),), (), (), ()
    cycle = Source(np.roll(np.eye(4), 1, axis=1) - np.eye(4), laws)
    found = simulator(Traffic((cycle,), np.ones(1), True), 80_000)(ALONE, 2, [1, 2.5], [0.3, 0.5])
    assert found.mean.value.item() == 1.5
    assert found.tail.value.ravel().tolist() == [0.75, 0.5, 0.25]
    assert found.delay_tail.value.ravel() == pytest.approx([2 / 3, 1 / 3])
    assert found.delay_quantile.value.ravel().tolist() == [1, 2]


def test_long_whole_delays_fall_in_wider_bins():
    delay = np.arange(1, 30_001)
    counts = np.bincount(np.searchsorted(delays.EDGES, delay, "right") - 1)
    value, error, _ = delays.Binned(np.tile(counts, (20, 1)), True).percentile(0.70001)
    assert value == 21_001
    assert 0 < error < 0.002 * value


@pytest.mark.parametrize("discrete", [True, False])
def test_a_count_of_parts_is_its_dense_table(monkeypatch, discrete):
    """Up to two parts, each one customer of class 1 or one of both classes."""
    z = "(0.75*z1 + 0.25*z1*z2)"
    text = f"{int(discrete)} + 0.1*({z} - 1) + 0.15*({z}^2 - 1)"
    time = "discrete" if discrete else "continuous"
    traffic = traffic_of({"time": time, "mu": [1, 1], "sources": [text]})
    dense = sources.time_scales(traffic)
    counts, sizes = np.array([0.75 * discrete, 0.1, 0.15]), np.array([[1, 0], [1, 1]])
    parts = arrivals.Parts((0, 1), counts, np.array([0.75, 0.25]), sizes)
    monkeypatch.setattr(arrivals, "parts_of", lambda law: parts)
    assert sources.time_scales(traffic) == pytest.approx(dense)
    batches = dict(np.ndenumerate(traffic.sources[0].phases[0][0].masses))
    exact = chain.moments(chain.gps(batches, 0.3, discrete=discrete, size=(50, 30)))[0]
    agrees(simulator(traffic, 10**6)([Schedule.of_beta(0.3)]).mean, exact, 0.03)


@given(st.lists(st.floats(0.01, 1), min_size=3, max_size=3), st.permutations([0, 0, 1]))
def test_schedules_share_their_random_numbers(weights, tiers):
    run = simulator(poisson([0.2, 0.1, 0.2], [1, 1, 1]), 20_000)
    first, second = Schedule(tuple(weights), tuple(tiers)), Schedule((1.0,) * 3, (2, 1, 0))
    both = run([first, second]).mean.value
    assert both[:, 0].sum() == pytest.approx(both[:, 1].sum(), rel=1e-12)
    assert run([second], tail=3, delays=[1]).mean.value[:, 0] == pytest.approx(both[:, 1], 1e-13)


def test_several_passes_give_the_same_run(monkeypatch):
    run = simulator(traffic_of(BURSTS[3]), 400_000)
    schedules = [Schedule.of_beta(beta) for beta in (0, 0.4, 1)]
    together = run(schedules, percentiles=[0.9]).delay_quantile
    monkeypatch.setattr(sources, "PASS_SCHEDULES", 2)
    assert (run(schedules, percentiles=[0.9]).delay_quantile.value == together.value).all()


def test_long_bursts_need_a_long_run():
    with pytest.warns(gpsq.AccuracyWarning, match="too few"):
        simulator(traffic_of(BURSTS[7]), 10**6)
    # So rare that a run may well see none, though the chain forgets quickly.
    rare = {"pgfs": ["0.1*(z1 - 1)", "5*(z1 - 1)"], "transitions": [[-1e-6, 1e-6], [0.01, -0.01]]}
    with pytest.warns(gpsq.AccuracyWarning, match="too few"):
        simulator(traffic_of({"time": "continuous", "mu": [1], "sources": [rare]}), 10**7)


@pytest.mark.parametrize("asked", [{"percentiles": 1 - 1e-7}, {"delays": 1000}])
def test_delays_that_were_hardly_seen_warn(asked):
    with pytest.warns(gpsq.AccuracyWarning, match="longest delays"):
        gpsq.load("poisson")(lam1=0.3, lam2=0.3).simulate(0.5, 10**5, 1, **asked)


def test_a_system_gives_delays_for_each_set_and_weight():
    system = gpsq.load("continuous")(lam1=[[0.5], [0], [2]], lam2=0.2, on_invalid="nan")
    found = system.simulate([1, 0], seed=1, of="delay", tail=1, delays=[1, 3, 4], percentiles=0.9)
    assert found.tail.value.shape == (2, 2, 3, 2)
    assert found.delay_tail.value.shape == (2, 3, 3, 2)
    quantile = found.delay_quantile.value[:, 0]
    assert quantile[[0, 1], 0, [0, 1]] == pytest.approx(np.log(10) / np.array([0.5, 0.8]), 0.03)
    assert np.isnan(quantile[0, 1]).all()
    assert np.isnan(quantile[:, 2]).all()
    assert found.value[0, 0, 0] == pytest.approx(2, 0.03)


@pytest.mark.parametrize(
    "asked", [{"percentiles": 99}, {"percentiles": [[0.5]]}, {"delays": -1}, {"delays": np.nan}]
)
def test_bad_points_are_refused(asked):
    with pytest.raises(gpsq.Error, match=f"{next(iter(asked))} must be"):
        gpsq.load("poisson")(lam1=0.3, lam2=0.3).simulate(0.5, **asked)


def test_the_command_takes_percentiles():
    line = "simulate continuous lam1=0.5 lam2=0.2 --beta 1 --slots 1e6 --seed 1 --percentile 50"
    found = json.loads(invoke(f"{line} --percentile 99 --json"))["delay_quantile"]
    assert found["value"][0] == pytest.approx(2 * np.log([2, 100]), 0.04)
    assert "percentile" in invoke(f"{line} --beta 0.5")
    with pytest.raises(gpsq.Error, match="below 100"):
        invoke(f"{line} --percentile 100")


def test_a_model_with_sources_is_simulated():
    case = BURSTS[3]
    voice, data = case["sources"]
    model = gpsq.Model([gpsq.Modulated(voice["pgfs"], voice["transitions"]), data])
    system = gpsq.build(model)()
    found = system.simulate(0.6, 4 * 10**6, 1)
    agrees(found, case["mean"], 0.05)
    searched = mean_lengths(system._batch, 0, 4 * 10**6, sampling.streams(1, 3))
    assert (searched(0.6)[:, 0] == found.value).all()


def test_sixteen_classes_are_served_by_their_weights():
    """Eight classes of the reference, spread among eight without traffic."""
    case, rates, weights = CLASSES[-1], np.zeros(16), np.full(16, 5.0)
    rates[1::2], weights[1::2] = traffic_of(case).rates, case["weights"]
    found = simulator(poisson(rates, [1] * 16), 10**7)([Schedule(tuple(weights), (0,) * 16)]).mean
    agrees(gpsq.Estimate(found.value[1::2], found.error[1::2]), case["mean"], 0.06)
    assert not found.value[::2].any()
