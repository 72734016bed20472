"""The mean work of a set of classes on top, against the chain of one queue."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gpsq.runtime._projection import Packed
from gpsq.runtime.traffic import Compound, Law, Source, Traffic
from gpsq.solvers.work import work_of_all_sets, work_on_top


def chain_work(traffic, size):
    """Of a traffic of one class, whose queue is cut at ``size``."""
    (generator, tables), mu, eye = traffic.joined(), traffic.mu[0], sparse.identity(size)
    phases = np.eye(len(generator))

    def steps(masses, sign):
        ends = np.clip(np.add.outer(sign * np.arange(len(masses)), np.arange(size)), 0, size - 1)
        starts = np.tile(np.arange(size), len(masses))
        moves = sparse.coo_matrix((np.repeat(masses, size), (starts, ends.ravel())), (size, size))
        return moves if traffic.discrete else moves - np.sum(masses) * eye

    served = steps([1 - mu, mu], -1)
    own = [served @ steps(x, 1) if traffic.discrete else served + steps(x, 1) for x in tables]
    then = phases + traffic.discrete * generator
    flows = sum(sparse.kron(x, np.diag(row) @ then) for x, row in zip(own, phases, strict=True))
    flows = (flows + sparse.kron(eye, -phases if traffic.discrete else generator)).T.tocsc()
    shares = np.r_[1, spsolve(flows[1:, 1:], -flows[1:, 0].toarray().ravel())]
    return np.arange(size) @ shares.reshape(size, -1).sum(axis=1) / shares.sum() / mu


def batches(queue, size, chance, discrete):
    masses = np.zeros(size + 1)
    masses[[0, size]] = discrete * (1 - chance), chance
    return Law((queue,), masses)


def on_off(law, on, off):
    return Source(np.array([[-1 / off, 1 / off], [1 / on, -1 / on]]), ((), (law,)))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(
    ("size", "chance", "on", "off"), [(1, 0.5, 5000, 5000), (20, 0.06, 1000, 4000), (3, 0.3, 4, 9)]
)
def test_bursts_of_batches(size, chance, on, off, discrete):
    source = on_off(batches(0, size, chance, discrete), on, off)
    traffic = Traffic((source,), np.array([0.7]), discrete)
    found, exact = work_on_top(Packed(traffic)), chain_work(traffic, 1000 * size)
    assert found.value == pytest.approx(exact, rel=1e-7)
    assert found.error < 1e-8 * exact


@pytest.mark.parametrize("discrete", [False, True])
def test_a_set_leaves_out_the_other_classes(discrete):
    drawn = Compound((0, 1), np.array([0.8 * discrete, 0.1, 0.1]), np.array([0.3, 0.7]))
    joint = Law((0, 1), np.array([[0.7 * discrete, 0.1], [0.15, 0.05]]))
    cycle = np.roll(np.eye(3), 1, axis=1) - np.eye(3)
    periodic = Source(cycle, ((drawn, joint), (), (batches(1, 2, 0.2, discrete),)))
    others = [on_off(batches(2, 1, 0.01, discrete), 3, 4)] * 9
    sources = periodic, on_off(joint, 20, 30), Source.plain(drawn), *others
    traffic = Traffic(sources, np.array([0.6, 0.9, 1]), discrete)
    for j in (0, 1):
        exact = chain_work(traffic.of_classes([j]), 400)
        assert work_on_top(Packed(traffic), [j]).value == pytest.approx(exact, rel=1e-10)
    assert np.isnan(Packed(traffic).work().value)


@pytest.mark.parametrize("discrete", [False, True])
def test_all_sets_follow_from_the_pairs(discrete):
    drawn = Compound((0, 1, 2), np.array([0.9 * discrete, 0, 0.1]), np.array([0.2, 0.3, 0.5]))
    sources = Source.plain(drawn), Source.plain(batches(1, 3, 0.02, discrete))
    traffic = Traffic(sources, np.array([0.6, 0.9, 0.4]), discrete)
    sets = [[j for j in range(3) if mask >> j & 1] for mask in range(8)]
    each = [work_on_top(Packed(traffic), classes).value for classes in sets]
    assert work_of_all_sets(traffic) == pytest.approx(each, rel=1e-13)
