"""Models fitted to traffic whose law is known."""

import json
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

import gpsq
from gpsq.cli import gpsq as command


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
    assert not found.differs
    assert found.model_mean == pytest.approx(1 + 0.6 / (2 * 0.4), rel=0.05)


def test_sizes_keep_their_load():
    trace = poisson((0.5, 0.02), (200, 1500))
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
    calls = gpsq.Modulated(["1", "exp(0.9*(z1 - 1))"], [[0.995, 0.005], [0.01, 0.99]])
    true = gpsq.build(gpsq.Model([calls, "exp(0.35*(z2 - 1))"]))()
    ratio = delays / true.mean([0.4, 0.6], of="delay", rtol=1e-4).value
    assert abs(np.log(ratio)).max() < np.log(1.5)


def test_bursts_in_the_sizes_alone_are_found():
    even = poisson((0.3, 0.3), (1, 1), 40_000)
    sizes = np.where(even.classes == 1, np.where(even.times % 2000 < 400, 4, 0.25), 1)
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
