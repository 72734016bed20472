"""Buffers where the projection is hard, against the chain of all their states."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

import gpsq

from .support import with_buffers

INF = np.inf


class FullChain:
    """Poisson classes with unit service rates. An unlimited class is cut at ``cut`` places."""

    def __init__(self, rates, buffers, weights, tiers, cut=0):
        self.rates = np.array(rates)
        self.shape = tuple(int(cut if size == INF else size) + 1 for size in buffers)
        self.lengths = lengths = np.indices(self.shape).reshape(len(rates), -1)
        tier = np.where(lengths > 0, np.array(tiers)[:, None], INF)
        claims = np.array(weights)[:, None] * ((lengths > 0) & (tier == tier.min(0)))
        self.shares = claims / np.maximum(claims.sum(0), 1e-300)
        self.room = lengths < np.array(self.shape)[:, None] - 1
        balance = self.generator(range(len(rates))).T.tolil()
        balance[0, 0] += 1
        found = spsolve(balance.tocsc(), np.eye(1, lengths.shape[1])[0])
        self.p = found / found.sum()
        self.queue, self.loss = lengths @ self.p, ~self.room @ self.p
        self.delay = self.queue / (self.rates * (1 - self.loss))

    def generator(self, arriving):
        total = 0
        for j in range(len(self.rates)):
            step = int(np.prod(self.shape[j + 1 :]))
            up = self.rates[j] * self.room[j] * (j in arriving)
            total += sparse.diags(
                [up[:-step], self.shares[j, step:], -up - self.shares[j]], [step, -step, 0]
            )
        return total.tocsr()

    def delay_tail(self, j, t):
        found = self.p * self.room[j]
        start = np.roll(found / found.sum(), int(np.prod(self.shape[j + 1 :])))
        others = [k for k in range(len(self.rates)) if k != j]
        return expm_multiply(self.generator(others).T * t, start) @ (self.lengths[j] > 0)


def assert_covers(found, truth, floor=1e-10):
    assert np.all(np.abs(found.value - truth) <= found.error + floor)


CASES = {
    "critical": ((0.5, 0.5), (70, 50), (1, 2), (1, 1)),
    "one place": ((0.9, 0.6), (1, 45), (1, 1), (1, 1)),
    "a rare class beside a flood": ((1e-6, 1.5), (30, 60), (1, 9), (1, 1)),
    "limited tiers": ((0.3, 0.5, 0.3), (3, 8, 35), (1, 1, 2), (1, 2, 2)),
    "an unlimited tier on top": ((0.1, 0.6, 0.4), (INF, 6, 30), (1, 1, 1), (1, 2, 3)),
    "stable by the other's losses": ((1.2, 0.3), (1, INF), (9, 1), (1, 1)),
    "stable below an overloaded tier": ((1.2, 0.1), (3, INF), (1, 1), (1, 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_answer_is_the_chains(name):
    rates, buffers, weights, tiers = CASES[name]
    chain = FullChain(*CASES[name], cut=14 if len(rates) == 3 else 250)
    system, schedule = with_buffers(rates, buffers), gpsq.Weights(weights, tiers=tiers)
    assert_covers(system.mean(schedule), chain.queue, 1e-10 * chain.queue)
    assert_covers(system.mean(schedule, of="delay"), chain.delay)
    assert_covers(system.loss(schedule), chain.loss, 1e-12)
    assert_covers(system.variance(schedule), chain.lengths**2 @ chain.p - chain.queue**2)
    assert_covers(system.tail(schedule, 2), (chain.lengths > 2) @ chain.p)
    tails = [chain.delay_tail(j, 12.0) for j in range(len(rates))]
    assert_covers(system.delay_tail(schedule, 12.0), tails)


@pytest.mark.parametrize("of", ["queue", "delay", "loss"])
@pytest.mark.parametrize("name", ["critical", "limited tiers"])
def test_the_gradient_is_the_chains(name, of):
    rates, buffers, weights, tiers = CASES[name]
    found = with_buffers(rates, buffers).gradient(gpsq.Weights(weights, tiers=tiers), of=of)
    step = 1e-5 * np.eye(len(rates))[-1]

    def slope(by_rate, by_weight):
        up, down = (
            getattr(
                FullChain(rates + side * by_rate, buffers, weights + side * by_weight, tiers), of
            )
            for side in (1, -1)
        )
        return (up - down) / 2e-5

    assert_covers(found.parameters[f"lam{len(rates)}"], slope(step, 0 * step), 1e-7)
    missed = np.abs(found.weights.value[:, -1] - slope(0 * step, step))
    assert np.all(missed <= found.weights.error[:, -1] + 1e-7)


def test_a_flooded_class_leaves_a_limited_one_its_share():
    # Class 2 would get 0.395. Class 1 is then M/M/1/2 at the rate 3/4.
    found = with_buffers((1.2, 0.4), (2, INF)).mean(0.75).value
    assert found == pytest.approx([(1.6 + 2 * 1.6**2) / (1 + 1.6 + 1.6**2), INF], rel=1e-9)


def test_tiers_below_a_flooded_class_get_nothing():
    system = with_buffers((1.2, 0.1, 0.1), (INF, 10, INF))
    schedule = gpsq.Weights((1, 1, 1), tiers=(1, 2, 3))
    assert list(system.mean(schedule).value) == [INF, 10, INF]
    assert list(system.loss(schedule).value) == [0, 1, 0]
