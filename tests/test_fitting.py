"""Models fitted to traffic whose law is known."""

import json
import re
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import brentq
from scipy.special import factorial

import gpsq
from gpsq.cli import gpsq as command
from gpsq.traces.units import show_time


def poisson(rates, sizes, duration=100_000):
    rng = np.random.default_rng(1)
    classes = np.repeat(range(len(rates)), rng.poisson(np.multiply(rates, duration)))
    return gpsq.Trace(rng.uniform(0, duration, len(classes)), classes + 1, np.take(sizes, classes))


def on_off(slots=200_000):
    """Class 1 is Poisson at 0.9 in stays of mean 100, between pauses of mean 200."""
    rng = np.random.default_rng(2)
    stays = rng.geometric([1 / 200, 1 / 100], (slots // 100, 2)).ravel()
    on = np.repeat(np.arange(len(stays)) % 2, stays)[:slots]
    first, second = (np.repeat(range(slots), rng.poisson(x, slots)) for x in (0.9 * on, 0.35))
    times = np.concatenate([first, second]) + rng.random(len(first) + len(second))
    return gpsq.Trace(times / 1000, np.repeat(["calls", "data"], [len(first), len(second)]))


@pytest.mark.parametrize("rates", [(0.3, 0.3), (0.2, 0.2, 0.2)])
def test_poisson_traffic_gets_one_phase_and_the_delay_of_pollaczek_and_khinchine(rates):
    found = poisson(rates, [500] * len(rates)).fit(rate="4kbit")
    assert found.phases == (1,) * len(rates)
    assert found.slot == 1
    assert not found.differs and not found.p99_differs
    assert found.model_mean == pytest.approx(1 + 0.6 / (2 * 0.4), rel=0.05)


def test_the_percentiles_of_poisson_traffic_are_those_of_erlangs_formula():
    # The second class is so rare, and so low, that the first is all but alone in an M/D/1 queue.
    def waits_at_most(t):
        x = 0.6 * (np.arange(int(t) + 1) - t)
        return 0.4 * (x ** np.arange(len(x)) / factorial(np.arange(len(x))) * np.exp(-x)).sum()

    delay = 1 + brentq(lambda t: waits_at_most(t) - 0.99, 1, 10)
    trace = poisson((0.6, 0.002), (500, 500))
    found = trace.fit(rate="4kbit", weights=gpsq.Weights([1, 1], tiers=[1, 2]))
    assert found.replay_p99[0] == pytest.approx(delay, rel=0.05)
    assert found.model_p99[0] == pytest.approx(delay, abs=found.slot)


def test_percentiles_that_differ_are_reported_and_kept_though_the_means_match(
    tmp_path, monkeypatch
):
    # Large packets of one size are geometric in the model, which lengthens their tail.
    trace = poisson((0.05, 0.005), (200, 1500))
    monkeypatch.setattr("gpsq.cli.trace_input.read_files", lambda *_: trace)
    words = ["fit", "log.csv", "--rate", "1000", "--scheduler", "gps", "--beta", "0.7"]
    path, said = tmp_path / "link.toml", r"fitted to: the 99th percentiles .* in the replay"
    with pytest.warns(gpsq.AccuracyWarning, match=said):
        table = CliRunner().invoke(command, [*words, "-o", str(path)]).stdout
    with pytest.warns(gpsq.AccuracyWarning, match=said):
        found = json.loads(CliRunner().invoke(command, [*words, "--json"]).stdout)
    assert found["p99_differs"] and not found["differs"]
    replayed = trace.replay(0.7, rate=1000, scheduler="gps")
    assert found["replay_p99"] == replayed.quantile(0.99).tolist()
    shown = [show_time(found[key][1]) for key in ("model_p99", "replay_p99")]
    assert re.search(r"model p99 +replay p99", table) and re.search(" +".join(shown), table)

    assert tomllib.loads(path.read_text())["format"] == 2
    with pytest.warns(gpsq.AccuracyWarning, match=said):
        gpsq.read_model(path)


def test_a_percentile_out_of_reach_is_said_and_leaves_the_model(monkeypatch):
    def refuse(*_):
        raise gpsq.InputError("too large")

    monkeypatch.setattr("gpsq.solvers.interface.Solver.delay_quantiles", refuse)
    with pytest.warns(gpsq.AccuracyWarning, match="was not compared"):
        found = poisson((0.3, 0.3), (1, 1), 10_000).fit(rate=1)
    assert np.isnan(found.model_p99).all() and not found.p99_differs


def test_sizes_keep_their_load():
    trace = poisson((0.5, 0.02), (200, 1500))
    with pytest.warns(gpsq.AccuracyWarning, match="fitted to: the 99th percentiles"):
        found = trace.fit(rate=1000, weights=0.7)
    assert found.load == pytest.approx([0.1, 0.03], rel=0.05)
    assert [float(mu) for mu in found.model.mu] == pytest.approx(found.slot / np.array([0.2, 1.5]))


def test_an_on_off_source_is_recovered_and_its_file_gives_the_reported_means(tmp_path, monkeypatch):
    monkeypatch.setattr("gpsq.cli.trace_input.read_files", lambda *_: on_off())
    words = ["fit", "log.csv", "--rate", "1000", "--beta", "0.4", "--json"]
    path = tmp_path / "link.toml"
    found = json.loads(
        CliRunner().invoke(command, [*words, "-o", str(path)], catch_exceptions=False).stdout
    )
    assert found["phases"][0] > 1
    assert found["phases"][1] == 1
    assert "A slot is 0.001 s; class 1 is calls, class 2 is data" in path.read_text()
    assert "verdict" not in tomllib.loads(path.read_text())

    fitted = gpsq.build(gpsq.read_model(path).model)()
    delays = fitted.mean([0.4, 0.6], of="delay", rtol=1e-4).value
    assert delays[:, 0] * found["slot"] == pytest.approx(found["model_mean"], rel=1e-3)
    slots = fitted.delay_quantile(0.4, 0.99, rtol=1e-2).value
    assert slots * found["slot"] == pytest.approx(found["model_p99"], rel=0.1)
    calls = gpsq.Modulated(["1", "exp(0.9*(z1 - 1))"], [[0.995, 0.005], [0.01, 0.99]])
    true = gpsq.build(gpsq.Model([calls, "exp(0.35*(z2 - 1))"]))()
    ratio = delays / true.mean([0.4, 0.6], of="delay", rtol=1e-4).value
    assert abs(np.log(ratio)).max() < np.log(1.5)


def test_bursts_in_the_sizes_alone_are_found():
    even = poisson((0.3, 0.3), (1, 1), 40_000)
    sizes = np.where(even.classes == 1, np.where(even.times % 2000 < 400, 4, 0.25), 1)
    # The second class's services are fixed, and the model's are geometric.
    with pytest.warns(gpsq.AccuracyWarning, match="fitted to: the 99th percentiles"):
        found = gpsq.Trace(even.times, even.classes, sizes).fit(rate=1)
    assert found.phases[0] > 1
    assert not found.differs
    assert found.load == pytest.approx(0.3, rel=0.05)


def test_a_model_cannot_have_the_short_delays_of_a_clock(tmp_path, monkeypatch):
    trace = gpsq.Trace(np.arange(2000), np.arange(2000) % 2 + 1, np.tile([1, 8], 1000))
    with pytest.warns(gpsq.AccuracyWarning, match="in the model, but .* in the replay"):
        assert trace.fit(rate=5, scheduler="gps").differs
    monkeypatch.setattr("gpsq.cli.trace_input.read_files", lambda *_: trace)
    with pytest.warns(gpsq.AccuracyWarning):
        CliRunner().invoke(command, ["fit", "log.csv", "--rate", "5", "-o", str(tmp_path / "m")])
    with pytest.warns(gpsq.AccuracyWarning, match="mean delays at .* in the replay"):
        gpsq.read_model(tmp_path / "m")


@pytest.mark.parametrize(
    ("classes", "given", "message"),
    [
        ([1, 2, 1], {"rate": 0.1}, "unstable"),
        ([1, 1, 1], {"rate": 9}, "two or more classes"),
        ([1, 3, 1], {"rate": 9}, "'2' has no traffic"),
        ([1, 2, 3], {"rate": 9, "weights": 0.5}, "give 3 weights"),
        ([1, 2, 1], {"rate": 9, "weights": [[1, 2], [3, 4]]}, "one setting"),
        ([1, 2, 1], {"rate": 1e15}, "is the rate right"),
    ],
)
def test_what_cannot_be_fitted_is_refused(classes, given, message):
    with pytest.raises(gpsq.InputError, match=message):
        gpsq.Trace([0, 1, 2], classes).fit(**given)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--rate", "1", "--slot", "1"], "--slot does not go with --rate"),
        (["--class", "a=1"], "--class needs --rate"),
        (["b.csv"], "several files need --rate"),
    ],
)
def test_the_two_kinds_of_fit_keep_their_options_apart(words, message):
    assert message in CliRunner().invoke(command, ["fit", "a.csv", *words]).output
