"""Weights, sweeps, commands and plots for a model with sources, and targets on percentiles."""

import json
import re
from functools import cache

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import gpsq
from gpsq.solvers.phases.solver import PhaseSolver

from . import chain
from .commands import invoke
from .support import ROOT, python, reference

VALUES = {"lam1": 0.1, "peak1": 0.4, "burst1": 3, "lam2": 0.15, "peak2": 0.5, "burst2": 2}
ONOFF = "onoff " + " ".join(f"{name}={value}" for name, value in VALUES.items())
GAMMA = 0.42
RATES = np.array([0.1, 0.15])
PLAIN, _, _, BURSTY = reference("bursts")[:4]
CONTINUOUS = "continuous lam1=0.6 lam2=0.35"


def onoff(scale=1):
    return gpsq.load("onoff")(VALUES | {"lam1": 0.1 * scale, "lam2": 0.15 * scale})


@cache
def joint(beta, scale=1, size=22):
    """The queues of ``onoff(scale)``, from a truncated chain."""
    shape = 2, 2, size, size
    on1, on2, u1, u2 = (x.ravel() for x in np.indices(shape))
    first = (u1 > 0) * np.where(u2 > 0, beta, 1)
    steps = []
    for j, (on, u) in enumerate(((on1, u1), (on2, u2))):
        lam, peak, burst = RATES[j] * scale, VALUES[f"peak{j + 1}"], VALUES[f"burst{j + 1}"]
        flip = np.where(on, 1, lam / (peak - lam)) / burst
        masses = [stats.poisson.pmf(k, peak * on) for k in range(9)]
        changes = (on, 1 - flip), (1 - on, flip)
        steps.append([(new, u + k, p * q) for new, p in changes for k, q in enumerate(masses)])
    moves = [
        (np.ravel_multi_index((a, b, i - s1, j - s2 * (u2 > 0)), shape, mode="clip"), p * q * r)
        for s1, s2, r in ((1, 0, first), (0, 1, 1 - first))
        for a, i, p in steps[0]
        for b, j, q in steps[1]
    ]
    targets, rates = map(np.concatenate, zip(*moves, strict=True))
    sources = np.tile(np.arange(u1.size), len(moves))
    return chain.stationary(sources, targets, rates, u1.size).reshape(shape).sum(axis=(0, 1))


def delays(beta, scale=1):
    return np.array(chain.moments(joint(float(beta), scale))[0]) / (RATES * scale)


@pytest.fixture
def solves(monkeypatch):
    calls, means = [], PhaseSolver.means
    monkeypatch.setattr(PhaseSolver, "means", lambda *a: calls.append(a) or means(*a))
    yield calls
    pyplot.close("all")


def test_the_best_weight_and_its_cost(solves):
    best = onoff().optimize("d**2", GAMMA)
    assert 0.1 < best.beta < 0.9
    assert len(solves) < 15
    before, at, after = (delays(best.beta + x) ** 2 @ [GAMMA, 1 - GAMMA] for x in (-0.01, 0, 0.01))
    assert abs(before - after) < 0.02 * (before + after - 2 * at)
    assert_allclose([best.cost, onoff().cost(best.beta, "d**2", GAMMA)], at, rtol=1e-6)


def test_targets_on_means_and_overflow():
    overflow = chain.tails(joint(0.7), 4)[1][3]
    found = onoff().admissible((delays(0.3)[0], None), overflow=(None, overflow), buffer=(None, 3))
    assert_allclose([found.low, found.high], [0.3, 0.7], atol=1e-5)
    assert_allclose(*delays(found.equal_delay), rtol=1e-6)


def test_the_largest_load_leaves_the_bursts_as_they_are():
    assert_allclose(onoff(0.5).admissible(delays(0.3)).max_load, 0.25, rtol=1e-5)
    overflow = [tail[3] for tail in chain.tails(joint(0.3), 4)]
    found = onoff(0.5).admissible(overflow=overflow, buffer=(3, 3))
    assert_allclose(found.max_load, 0.25, atol=2e-4)


def test_invalid_sets_get_no_weight():
    system = gpsq.load("onoff")(VALUES | {"burst1": [3, 0.5]}, on_invalid="nan")
    assert np.isnan(system.optimize("d**2").beta).tolist() == [False, True]
    assert system.admissible(percentile=0.9, within=20).feasible.tolist() == [True, False]


def test_many_weights_share_a_curve(solves):
    found = onoff().mean(np.linspace(0, 1, 1001), of="delay")
    assert len(solves) < 60
    assert_allclose(found.value[:, [300, 700]].T, [delays(0.3), delays(0.7)], rtol=1e-6)


def test_targets_on_percentiles_with_phases():
    sources = [gpsq.Modulated(**x) if isinstance(x, dict) else x for x in BURSTY["sources"]]
    system = gpsq.build(gpsq.Model(sources))()
    met = 1 - np.array(BURSTY["delay_tail"])[:, 2]
    assert_allclose(system.admissible(percentile=(met[0], None), within=50).low, 0.6, atol=1e-3)


def test_percentiles_on_the_command_line():
    level = 100 * (1 - PLAIN["delay_tail"][1][1])
    line = f"admissible {CONTINUOUS} --percentile {level} --within inf 10 --delay 100 inf --json"
    found = json.loads(invoke(line))
    assert_allclose([found["low"], found["high"]], [0, 0.5], atol=1e-3)
    # With priority, class 2 is an M/M/1 queue, whose delay is exponential.
    assert_allclose(found["best_percentile"][1], -np.log(1 - level / 100) / 0.65, rtol=1e-3)


def test_the_largest_load_for_a_percentile():
    system = gpsq.load("continuous")(lam1=0.2, lam2=0.1)
    found = system.admissible(percentile=0.99, within=(5, None))
    assert not found.feasible
    assert "class 1 would miss" in found.message
    assert_allclose(found.max_load, 1.5 * (1 - np.log(100) / 5), atol=1e-3)


def test_a_percentile_past_the_accuracy_warns():
    with pytest.warns(gpsq.AccuracyWarning, match="unreliable"):
        onoff().admissible(percentile=1 - 1e-13, within=(200, None))


@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        ({"percentile": 99, "within": 5}, "such as 0.99"),
        ({"percentile": 0.9}, "go together"),
        ({"percentile": 0.9, "within": (1, 2, 3)}, "pair"),
        ({"percentile": 0.9, "within": -1}, "positive"),
    ],
)
def test_bad_percentiles(targets, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        onoff().admissible(**targets)


def test_the_delay_command():
    tails = np.array(PLAIN["delay_tail"])
    found = json.loads(invoke(f"delay {CONTINUOUS} --beta 0.5 -t 1 -t 10 --json"))
    assert_allclose(found["value"], tails[:, :2], rtol=1e-3)
    line = f"delay {CONTINUOUS} --beta 0.5 --percentile {100 - 100 * tails[0, 2]} --json"
    assert_allclose(json.loads(invoke(line))["value"][0], 50, rtol=1e-3)
    rows = invoke(f"delay {ONOFF} --beta 0 --beta 1").splitlines()[2:]
    assert [row.split()[1] for row in rows] == ["50", "90", "99", "99.9"] * 2


def test_the_plot_of_delays(solves, tmp_path):
    ax = gpsq.plot.delay(gpsq.load("continuous")(lam1=0.6, lam2=0.1), beta=1)
    t, tail = ax.lines[0].get_data()
    assert_allclose(tail[t < 20], np.exp(-0.4 * t[t < 20]), rtol=1e-3)
    invoke(f"delay {ONOFF} --beta 0.5 --plot {tmp_path / 'd.svg'}")
    assert "delay &gt; t" in (tmp_path / "d.svg").read_text()


def test_plots_take_few_solves(solves):
    assert_allclose(
        gpsq.plot.mean(onoff(), of="delay").lines[0].get_ydata()[60], delays(0.3)[1], 1e-3
    )
    curve = gpsq.plot.cost(onoff(), "d**2").lines[0].get_ydata()
    assert_allclose(curve[60], (delays(0.3) ** 2).mean(), rtol=1e-5)
    gammas, betas = gpsq.plot.best_beta(onoff(), "d**2").lines[0].get_data()
    assert len(solves) < 120
    assert_allclose(
        np.interp(GAMMA, gammas, betas), onoff().optimize("d**2", GAMMA).beta, atol=1e-4
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_a_sweep(tmp_path, workers):
    (tmp_path / "rows.csv").write_text("beta,burst1\n0.3,3\n0.3,0.5\n0.7,3\n")
    others = ONOFF.removeprefix("onoff").replace("burst1=3", "")
    text = invoke(f"sweep onoff {tmp_path / 'rows.csv'} {others} --of delay --workers {workers}")
    _, first, bad, last = (row.split(",") for row in text.splitlines())
    assert_allclose(np.array([first[2:4], last[2:4]], float), [delays(0.3), delays(0.7)], rtol=1e-6)
    assert "burst >= 1" in ",".join(bad)


def test_a_file_with_sources_as_a_model():
    found = json.loads(invoke(f"mean {ROOT}/tests/data/format2.toml p=0.8 q=0.3 --beta 1 --json"))
    # At most one packet of class 1 comes in a slot, so with priority none waits.
    assert_allclose(found["value"][0], 0.8 * 0.1 / 0.35, rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "what"),
    [
        ("derive onoff", "closed forms"),
        (f"transient {ONOFF} --beta 0.5", "transient"),
        (f"mean {ONOFF} --beta 0.5 --method pade", "Padé"),
        (f"plot {ONOFF} --pade 2/1 -o out.png", "Padé"),
    ],
)
def test_what_is_not_available_says_so(line, what, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(gpsq.InputError, match=f"{re.escape(what)}.* not available"):
        invoke(line)
    assert not list(tmp_path.iterdir())


def test_onoff_needs_no_generator():
    # These are barred, and not sought afterwards, as scipy itself imports Cython where it can.
    python(
        "import sys; sys.modules |= dict.fromkeys(['sympy', 'jinja2', 'Cython', 'setuptools'])\n"
        f"import gpsq; s = gpsq.load('onoff')({VALUES}); s.mean(0.5); s.delay_quantile(0.5, 0.9)"
    )
