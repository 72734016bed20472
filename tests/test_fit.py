import json

import numpy as np
import pytest

import gpsq
from gpsq.traces.read.slotted import read_trace

from . import chain
from .support import DATA, cli

COUNTS = [[1, 0], [0, 0], [0, 2], [0, 0], [1, 1]]
CLEAN = "slot,voice,data\n" + "".join(f"{i},{a},{b}\n" for i, (a, b) in enumerate(COUNTS))
EVENTS = "time,class\n0.1,1\n0.3,2\n0.39,2\n0.5,1\n0.55,2\n"
MODEL = '# Zürich\nname = "m"\npgf = "exp(a*(z1*z2 - 1))"\n[fixed]\nmu1 = 0.5\n'


def trace(tmp_path, content, **options):
    (path := tmp_path / "trace.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_trace(path, **options).counts.tolist()


@pytest.fixture(scope="module")
def independent():
    return (np.random.default_rng(3).random((100_000, 2)) < [0.4, 0.3]).astype(int)


def test_independent_slots_agree_with_the_model(independent):
    found = gpsq.check_trace(independent, beta=[0.3, 0.7])
    pairs, times = np.unique(independent, axis=0, return_counts=True)
    batches = dict(zip(map(tuple, pairs), times / len(independent), strict=True))
    np.testing.assert_allclose(
        found.model_mean[:, 0], chain.moments(chain.gps(batches, 0.3))[0], 1e-6
    )
    np.testing.assert_allclose(found.replay_mean, found.model_mean, rtol=0.02)
    assert not (found.differs or found.p99_differs)
    assert found.model_p99.tolist() == found.replay_p99.tolist()
    assert np.abs(found.autocorrelation).max() < 0.02


def test_slow_service_reaches_the_model_and_the_replay():
    counts = (np.random.default_rng(4).random((200_000, 2)) < [0.2, 0.15]).astype(int)
    found = gpsq.check_trace(counts, beta=0.3, mu=(0.8, 0.5))
    pairs, times = np.unique(counts, axis=0, return_counts=True)
    batches = dict(zip(map(tuple, pairs), times / len(counts), strict=True))
    expected = chain.moments(chain.gps(batches, 0.3, (0.8, 0.5), size=(40, 40)))[0]
    np.testing.assert_allclose(found.model_mean, expected, rtol=1e-6)
    np.testing.assert_allclose(found.replay_mean, expected, rtol=0.03)


def test_bursts_get_a_warning_and_a_model_file(independent, tmp_path):
    blocks = independent.reshape(-1, 500, 2)
    bursty = np.take_along_axis(blocks, blocks.sum(axis=2).argsort(axis=1)[..., None], 1).reshape(
        -1, 2
    )
    np.savetxt(tmp_path / "trace.csv", bursty, "%d", ",", header="a,b", comments="")
    result = cli("fit", "trace.csv", "-o", "model.toml", "--json", cwd=tmp_path)
    found = json.loads(result.stdout)
    assert "warning: the model and the trace differ" in result.stderr
    assert found["replay_mean"][0] > 2 * found["model_mean"][0]
    assert found["autocorrelation"][0][0] == pytest.approx(
        np.corrcoef(bursty[1:, 0], bursty[:-1, 0])[0, 1], 1e-3
    )
    with pytest.warns(gpsq.AccuracyWarning, match="differs from the trace"):
        stored = gpsq.read_model(tmp_path / "model.toml").model
    assert stored.pgf == gpsq.Model.from_counts(*bursty.T).pgf
    mean = json.loads(cli("mean", "model.toml", "--beta", "0.5", "--json", cwd=tmp_path).stdout)
    assert mean["value"] == found["model_mean"]


def test_rare_bursts_show_in_the_percentile_alone(tmp_path):
    """Both classes send in turn, and in every 250 slots class 2 also sends 2 for four in a row."""
    counts = np.tile([[1, 0], [0, 1]], (125, 1))
    counts[1:240:4] = 0
    counts[-20:-16] = 0, 2
    np.savetxt(tmp_path / "trace.csv", np.tile(counts, (200, 1)), "%d", ",")
    result = cli("fit", "trace.csv", "-o", "m.toml", "--beta", "1", "--json", cwd=tmp_path)
    found, queue, lengths = json.loads(result.stdout), np.zeros(2), []
    for arrivals in np.tile(counts, (2, 1)):
        queue[int(not queue[0])] -= queue.any()
        lengths.append((queue := queue + arrivals).copy())
    assert (
        found["replay_p99"] == np.quantile(lengths[250:], 0.99, 0, method="inverted_cdf").tolist()
    )
    assert found["p99_differs"]
    assert "99th percentiles of the queues" in (tmp_path / "m.toml").read_text().replace("\n", " ")


def test_timestamps_in_python():
    model = gpsq.Model.from_counts([0.1, 0.3, 0.39, 0.5, 0.55], [1, 2, 2, 1, 2], slot=0.1)
    assert model.pgf == gpsq.Model.from_counts(COUNTS).pgf


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ([[1, 1]], "unstable"),
        ([[0, 0]], "no arrivals"),
        ([[0.5, 0]], "whole"),
        ([1, 2], "two columns"),
    ],
)
def test_bad_counts(counts, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.check_trace(counts)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "Capture of link 7, 2026\n\n" + CLEAN.upper().replace(",", " ; ").replace("\n", "\n;;\n"),
        "".join(f"{a},{b}\n" for a, b in COUNTS),
        "My trace\n" + "".join(f"{a},0;{b},0\n" for a, b in COUNTS),
        "count2 count1 note\n" + "".join(f"{b} {a}\n" for a, b in COUNTS),
        ",a,b\n" + CLEAN.partition("\n")[2],
        "count2,count1,note\n" + "".join(f"{b},{a},x\n" for a, b in COUNTS),
    ],
)
def test_count_files(tmp_path, content):
    assert trace(tmp_path, content) == COUNTS


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (EVENTS, {}),
        (EVENTS.replace(",", ";").replace(".", ","), {}),
        (EVENTS.replace("\n0.", "\n1700000000."), {}),
        (EVENTS.replace("\n0.", "\n2026-03-01 12:00:07."), {}),
        (EVENTS.replace(",1", ",Voice").replace(",2", ", data"), {"classes": ("voice", "DATA")}),
        (EVENTS.replace(",2\n0.39,2", ",ü\n０．３９,u\u0308").replace(",2", ",Ü"), {}),
        ("Class,Time (s)\n2,0.55\n1,0.1\n2,0.3\n2.0,0.39\n1,0.5\n", {}),
    ],
)
def test_event_files(tmp_path, content, options):
    assert trace(tmp_path, content, slot=0.1, **options) == COUNTS


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (EVENTS, {}, "--slot"),
        (EVENTS + "0.7,3\n", {"slot": 0.1}, "line 7.*two classes"),
        (EVENTS + "soon,1\n", {"slot": 0.1}, "line 7.*not a number"),
        (EVENTS, {"slot": 1e-12}, "limit"),
        (CLEAN.replace("3,0,0\n", ""), {}, "line 5: slot jumps to 4"),
        (CLEAN.replace("1,0,0", "1,x,0"), {}, "line 3: voice is 'x'"),
        (CLEAN.replace("1,0,0", "1,-1,0"), {}, "line 3.*not a count"),
        ("a,b\n1,0\nx,y\n0,1\n0,0\n1,1\n", {}, "line 3"),
        ("a,b,c\n1,0,0\n0,1,1\n", {}, "--columns"),
    ],
)
def test_ambiguous_traces(tmp_path, content, options, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        trace(tmp_path, content, **options)


@pytest.mark.parametrize(
    "content",
    [
        MODEL.encode("utf-8-sig"),
        MODEL.replace("\n", "\r\n").encode("utf-16"),
        MODEL.replace("pgf", "  PGF")
        .replace("[fixed]", "\n[ Fixed ]")
        .replace("\n", "\r")
        .encode(),
    ],
)
def test_model_files_as_people_save_them(tmp_path, content):
    (tmp_path / "m.toml").write_bytes(content)
    model, order = gpsq.read_model(tmp_path / "m.toml")
    assert (model.name, model.parameters, order) == ("m", ("a", "mu2"), 8)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (MODEL.replace("0.5", "0,5"), "line 5.*with a point"),
        (MODEL.replace('"m"', "“m”"), "straight quotation"),
        (MODEL.replace("pgf", "pfg"), "did you mean 'pgf'"),
        ("format = 4\n" + MODEL, "upgrade"),
        ("order = 99\n" + MODEL, "order must be"),
        ('name = "m"', "key pgf"),
    ],
)
def test_bad_model_files(tmp_path, content, cause):
    (tmp_path / "m.toml").write_text(content)
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.read_model(tmp_path / "m.toml")


def test_format_1_still_opens():
    model, order = gpsq.read_model(DATA / "format1.toml")
    assert (model.name, model.quantity, model.parameters, order) == ("mixed", "work", ("a", "b"), 3)
