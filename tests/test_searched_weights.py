"""Weights for models with buffers, against a small chain written here."""

import itertools
import json
from contextlib import suppress

import numpy as np
import pytest
from scipy import optimize

import gpsq
from gpsq.cli import main

from .support import with_buffers

RATES, PLACES = (0.45, 0.65), (6, 9)
RATES3, PLACES3 = (0.2, 0.4, 0.55), (4, 5, 4)


def chain(rates, places, weights, tiers=None):
    """Mean delays and losses of Poisson classes, with service at rate 1."""
    states = np.array(list(itertools.product(*(range(k + 1) for k in places))))
    ranks = np.where(states > 0, tiers if tiers is not None else 1, np.inf)
    claims = (states > 0) * (ranks == ranks.min(axis=1, keepdims=True)) * (np.add(weights, 1e-14))
    shares = claims / np.maximum(claims.sum(axis=1, keepdims=True), 1e-300)
    moves = np.zeros((len(states),) * 2)
    for j, most in enumerate(places):
        stride = np.prod(np.add(places[j + 1 :], 1), dtype=int)
        room = np.flatnonzero(states[:, j] < most)
        moves[room, room + stride], moves[room + stride, room] = rates[j], shares[room + stride, j]
    balance = (moves - np.diag(moves.sum(axis=1))).T
    balance[0] = 1
    masses = np.linalg.solve(balance, np.eye(len(states))[0])
    loss = masses @ (states == places)
    return masses @ states / (np.array(rates) * (1 - loss)), loss


def pair(beta, scale=1.0):
    return chain(scale * np.array(RATES), PLACES, [beta, 1 - beta])


def least(height):
    """Of a function of three weights, over a grid and then by Nelder and Mead."""

    def of_logs(x):
        return height(np.exp([*np.clip(x, -25, 25), 0]))

    start = min(itertools.product(range(-4, 5, 2), repeat=2), key=of_logs)
    return optimize.minimize(of_logs, start, method="Nelder-Mead").fun


def test_the_interval_ends_where_a_delay_and_a_loss_reach_their_targets():
    found = with_buffers(RATES, PLACES).admissible(delay=(6, None), loss=(None, 0.2))
    low = optimize.brentq(lambda x: pair(x)[0][0] - 6, 0, 1)
    high = optimize.brentq(lambda x: pair(x)[1][1] - 0.2, 0, 1)
    assert [found.low, found.high] == pytest.approx([low, high], abs=1e-4)
    assert "search" in str(found.message)
    assert found.best_loss == pytest.approx([pair(1)[1][0], pair(0)[1][1]], rel=1e-3)
    delay, loss = pair(found.best.values[0])
    assert [delay[0] / 6, loss[1] / 0.2] == pytest.approx([1 - found.margin] * 2, rel=2e-3)
    equal = optimize.brentq(lambda x: np.diff(pair(x)[0]).item(), 0, 1)
    assert found.equal_delay == pytest.approx(equal, abs=1e-5)


def test_the_largest_load_may_be_above_one():
    def slack(scale):
        beta = optimize.brentq(lambda x: pair(x, scale)[1][0] - 0.1, 0, 1)
        return pair(beta, scale)[1][1] - 0.3

    found = with_buffers(RATES, PLACES).admissible(loss=(0.1, 0.3))
    assert found.max_load == pytest.approx(1.1 * optimize.brentq(slack, 1, 1.3), abs=1e-3)
    assert with_buffers(RATES, PLACES).admissible(delay=(7, None)).max_load == np.inf


def test_targets_that_cannot_be_met_say_why():
    ours = with_buffers(RATES, PLACES)
    assert "Even on top, the loss of class 1" in str(ours.admissible(loss=(1e-4, None)).message)
    found = ours.admissible(loss=(0.05, 0.05))
    assert not found.feasible and found.best is None and "a search found no" in str(found.message)


def test_voice_is_safe_from_a_flood_once_its_share_exceeds_its_rate():
    ours = with_buffers((0.3, 1.5), (np.inf, np.inf))
    found = ours.admissible(delay=(5, None))
    assert [found.low, found.high] == pytest.approx([0.3 + 1 / 5, 1], abs=1e-4)
    assert not ours.admissible(delay=(5, 1e6)).feasible
    assert np.isnan(ours.equal_delay())
    assert ours.cost([0.2, 0.8], "d", gamma=1) == pytest.approx([np.inf, 2])
    assert ours.optimize("d", gamma=1).beta == 1
    with pytest.warns(gpsq.AccuracyWarning, match="no weights with a finite cost"):
        assert ours.optimize("d").cost == np.inf


@pytest.mark.parametrize(
    ("cost", "of"),
    [
        ("d**2", lambda d, loss: d**2),
        (lambda d: np.exp(d / 3), lambda d, loss: np.exp(d / 3)),
        ("d + 900*loss**2", lambda d, loss: d + 900 * loss**2),
        ("sqrt(d)", lambda d, loss: d**0.5),
    ],
)
def test_two_classes_get_the_least_cost(cost, of):
    def total(beta):
        return of(*pair(beta)) @ [0.6, 0.4]

    ours = with_buffers(RATES, PLACES)
    found = ours.optimize(cost, 0.6)
    grid = np.linspace(0, 1, 401)
    best = min(grid, key=total)
    assert found.cost <= total(best) * (1 + 1e-5)
    assert found.cost == pytest.approx(total(found.beta), rel=1e-5)
    assert abs(found.beta - best) <= found.beta_error + grid[1] < 0.05
    assert ours.cost(0.3, cost, 0.6) == pytest.approx(total(0.3), rel=1e-4)
    assert "search" in str(found.regime)


def test_the_search_keeps_clear_of_infinite_means():
    found = with_buffers((0.6, 0.9), (np.inf, 5)).optimize("d", 0.3)
    near = np.clip(found.beta + np.array([0, -0.02, 0.02]), 0, 1)
    costs = [chain((0.6, 0.9), (120, 5), [x, 1 - x])[0] @ [0.3, 0.7] for x in near]
    assert [found.cost, min(costs)] == pytest.approx([costs[0]] * 2, rel=1e-5)


def test_three_classes_get_the_least_cost():
    gamma = np.array([0.2, 0.4, 0.4])
    found = with_buffers(RATES3, PLACES3).optimize("d**2", gamma)
    there = chain(RATES3, PLACES3, found.best.values, found.best.tiers)[0]
    assert found.cost == pytest.approx(there**2 @ gamma, rel=1e-4)
    best = least(lambda weights: chain(RATES3, PLACES3, weights)[0] ** 2 @ gamma)
    assert found.cost == pytest.approx(best, rel=3e-4)


def test_three_classes_get_the_widest_margin():
    def used(*setting):
        delay, loss = chain(RATES3, PLACES3, *setting)
        return max(delay[0] / 4, loss[1] / 0.15, loss[2] / 0.4)

    ours = with_buffers(RATES3, PLACES3)
    found = ours.admissible(delay=(4, None, None), loss=(None, 0.15, 0.4))
    assert found.feasible and "search" in str(found.message)
    assert found.margin == pytest.approx(1 - used(found.best.values, found.best.tiers), abs=1e-3)
    assert found.margin == pytest.approx(1 - least(used), abs=1e-3)
    assert not ours.admissible(loss=(0.1, 0.1, 0.1)).feasible
    assert ours.admissible(loss=(0.05, 0.1, None)).best.tiers[2] > 1


def test_a_percentile_and_a_loss_are_met_together():
    ours = with_buffers(RATES3, PLACES3)
    found = ours.admissible(percentile=0.99, within=(14, None, None), loss=(None, 0.15, 0.4))
    used = [ours.delay_tail(found.best, 14).value[0] / 0.01]
    used += list(chain(RATES3, PLACES3, found.best.values, found.best.tiers)[1][1:] / [0.15, 0.4])
    assert used == pytest.approx([1 - found.margin] * 3, rel=1e-2)


def test_buffers_that_are_never_reached_change_no_weights():
    plain = gpsq.load("continuous")(lam1=0.3, lam2=0.4)
    ours = with_buffers((0.3, 0.4), (200, 200))
    ends = [(x.low, x.high) for x in (s.admissible(delay=(3, 4.5)) for s in (plain, ours))]
    assert ends[1] == pytest.approx(ends[0], abs=1e-4)
    assert ours.optimize("d**2", 0.6).beta == pytest.approx(
        plain.optimize("d**2", 0.6).beta, abs=2e-3
    )


def test_an_exponential_law_of_service_gets_the_weights_of_its_rate():
    laws = "m/(m + s)", "2/(2 + s)"
    model = gpsq.Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous", service=laws)
    ours = gpsq.build(model)(a=0.3, b=0.8, m=1)
    plain = gpsq.load("continuous")(lam1=0.3, lam2=0.8, mu2=2)
    found, known = (x.admissible(delay=(3, 2.5)) for x in (ours, plain))
    assert [found.low, found.high] == pytest.approx([known.low, known.high], abs=1e-4)
    assert ours.equal_delay() == pytest.approx(plain.equal_delay(), abs=1e-4)
    found, known = (x.optimize("u**2", 0.6) for x in (ours, plain))
    assert found.cost == pytest.approx(known.cost, rel=1e-5) and "search" in str(found.regime)
    with pytest.raises(gpsq.InputError, match="work"):
        ours.optimize("w")


def test_a_model_of_work_is_searched_for_its_packets_delays():
    model = gpsq.Model("1 + a*(z1 - 1) + b*(z2 - 1)", service=("z^2", "z^5"))
    ours = gpsq.build(model)(a=0.15, b=0.08)
    found = ours.admissible(delay=(4, 10.5))
    ends = ours.mean([found.low, found.high], of="delay").value
    assert ends.diagonal() == pytest.approx([4, 10.5], rel=1e-4)
    best = ours.optimize("u**2", 0.5)
    assert best.cost == pytest.approx(ours.cost(best.beta, "u**2", 0.5), rel=1e-5)
    assert best.cost_shape == "searched" and ours.optimize("w**2").cost_shape == "convex"


def test_bad_loss_targets_are_refused():
    with pytest.raises(gpsq.InputError, match="only a model with buffers"):
        gpsq.load("continuous")(lam1=0.3, lam2=0.4).admissible(loss=(0.1, 0.1))
    with pytest.raises(gpsq.InputError, match="loss"):
        with_buffers(RATES, PLACES).admissible(loss=(-0.1, 2))


def test_the_command_takes_loss_targets(capsys, monkeypatch):
    words = "admissible continuous --buffers lam1=0.45 lam2=0.65 buffer1=6 buffer2=9"
    monkeypatch.setattr("sys.argv", ["gpsq", *words.split(), "--loss", "inf", "0.2", "--json"])
    with suppress(SystemExit):
        main()
    high = optimize.brentq(lambda x: pair(x)[1][1] - 0.2, 0, 1)
    assert json.loads(capsys.readouterr().out)["high"] == pytest.approx(high, abs=1e-4)
