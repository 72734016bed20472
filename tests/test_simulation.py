import signal
import subprocess
import sys

import numpy as np
import pytest

import gpsq

from .support import reference, system_for


@pytest.mark.parametrize("case", [c for c in reference("stationary") if c["source"] == "chain"])
def test_agrees_with_the_chain(case):
    rows = case["rows"]
    found = system_for(case).simulate([row["beta"] for row in rows], 4 * 10**6, seed=1, tail=2)
    assert (np.abs(found.value.T - [row["mean"] for row in rows]) < 2 * found.error.T).all()
    assert (found.error < 0.1 * found.value).all()
    tails = found.tail.value[:, 2].T - [row["tail"]["2"] for row in rows]
    assert (np.abs(tails) < 2 * found.tail.error[:, 2].T).all()


@pytest.mark.parametrize("family", ["poisson", "geometric", "continuous"])
def test_intervals_cover_95_percent(family):
    system = gpsq.load(family)(lam1=0.3, lam2=0.2, mu1=0.8)
    exact = system.mean(0.4, of="delay").value
    runs = [system.simulate(0.4, 50_000, seed, of="delay") for seed in range(300)]
    assert 0.91 < np.mean([np.abs(run.value - exact) <= run.error for run in runs]) < 0.98


def test_seeds_and_common_random_numbers():
    system = gpsq.load("poisson")(lam1=0.2, lam2=0.3, mu1=0.5, mu2=0.9)
    beta = np.linspace(0.5, 0.51, 11)
    found = system.simulate(beta, 10**5, seed=5).value
    assert (np.diff(found) * [[-1], [1]] > 0).all()
    np.testing.assert_array_equal(system.simulate(beta[3], 10**5, seed=5).value, found[:, 3])
    assert (system.simulate(beta[3], 10**5, seed=6).value != found[:, 3]).all()


@pytest.mark.parametrize("family", ["poisson", "continuous"])
def test_the_fast_loop_follows_the_same_path(family):
    system = gpsq.load(family)(lam1=0.3, lam2=0.4)
    fast, general = (system.simulate([0, 0.3, 1], 10**5, seed=2, tail=tail) for tail in (None, 3))
    np.testing.assert_array_equal(fast.value, general.value)


def test_a_short_run_at_high_load_warns():
    with pytest.warns(gpsq.AccuracyWarning, match="too few"):
        gpsq.load("poisson")(lam1=0.6, lam2=0.39).simulate(0.5, 10**4, seed=1)


def test_a_long_run_shows_progress_and_stops_on_ctrl_c(monkeypatch):
    monkeypatch.setenv("GPSQ_PROGRESS", "1")
    words = ["simulate", "poisson", "lam1=0.3", "lam2=0.3", "--beta", "0.5", "--slots", "1e12"]
    with subprocess.Popen(
        [sys.executable, "-m", "gpsq", *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        try:
            assert "simulating" in run.stderr.readline()
            run.send_signal(signal.SIGINT)
            assert run.wait(timeout=30) == 1
            assert "Traceback" not in run.stderr.read()
        finally:
            run.kill()


def test_rare_large_batches_need_a_long_run():
    model = gpsq.Model("0.3*(z1 - 1) + 0.3*(z2 - 1) + 1e-6*(z1^1000 - 1)", time="continuous")
    with pytest.warns(gpsq.AccuracyWarning, match="too few"):
        gpsq.build(model, order=0)().simulate(0.5, seed=2)


def test_the_advised_run_is_long_enough():
    from gpsq.simulation import sampling

    rarest = sampling.LEAST_RARE_EVENTS * sampling.BATCHES / 1.2e6
    with pytest.warns(gpsq.AccuracyWarning, match=r"use 2e\+06 or more"):
        sampling.warm_up_for(10**6, 1, rarest)
