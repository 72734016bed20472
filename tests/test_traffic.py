"""What native/model.h reads from a parameter set, against the distributions themselves."""

import numpy as np
import pytest
from scipy import stats

import gpsq
from gpsq.runtime._traffic import period, recurrent_part
from gpsq.runtime.status import Status

from .support import DATA, ROOT, family_at, run

MARGINALS = {
    "poisson": stats.poisson.pmf,
    "geometric": lambda k, lam: (lam / (1 + lam)) ** k / (1 + lam),
    "bernoulli": stats.bernoulli.pmf,
    "continuous": lambda k, lam: lam * (k == 1),
}


def batch_of(family, rates, **others):
    return family_at(family, rates, **others)._batch


def native_traffic(batch):
    assert batch.native_model
    assert batch.native_sets.all()
    return batch.traffic(0)


@pytest.mark.parametrize("family", MARGINALS)
@pytest.mark.parametrize("rates", [(0.6, 1e-12), (0.2, 0.7), (1e-12, 0.85, 1e-6, 0.1)])
def test_independent_classes_get_their_own_tables(family, rates):
    traffic = native_traffic(batch_of(family, rates))
    for j, (source, rate) in enumerate(zip(traffic.sources, rates, strict=True)):
        ((law,),) = source.phases
        truth = MARGINALS[family](np.arange(len(law.masses)), rate)
        assert law.classes == (j,)
        np.testing.assert_allclose(law.masses, truth, rtol=1e-12, atol=1e-15 * rate)
    np.testing.assert_allclose(traffic.rates, rates, rtol=2e-12)
    missed = np.abs(traffic.rates / rates - 1).max()
    assert missed - 1e-15 <= traffic.doubt < 1e-9


@pytest.mark.parametrize("rates", [(0.5, 0.3), (0.5, 1e-12), (0.2, 1e-12, 0.4), (0.1,) * 5])
def test_customers_who_draw_a_class(rates):
    traffic = native_traffic(batch_of("binomial", rates, n=4))
    ((law,),) = traffic.sources[0].phases
    chances = [*np.divide(rates, 4), 1 - sum(rates) / 4]
    for cell in np.ndindex(law.masses.shape):
        truth = stats.multinomial.pmf([*cell, 4 - sum(cell)], 4, chances) if sum(cell) <= 4 else 0
        assert law.masses[cell] == pytest.approx(truth, abs=1e-15)
    np.testing.assert_allclose(traffic.rates, rates, rtol=1e-13)


def test_bursts_have_their_chains():
    others = {f"{name}{j}": x * j for j in (1, 2, 3) for name, x in [("peak", 9), ("burst", 1e4)]}
    batch = batch_of("onoff", (0.1, 0.0, 0.3), **others)
    first, third = native_traffic(batch).sources
    for source, rate, j in [(first, 0.1, 1), (third, 0.3, 3)]:
        start, stop = rate / (9 * j - rate) / (1e4 * j), 1e-4 / j
        np.testing.assert_allclose(source.generator, [[-start, start], [stop, -stop]], rtol=1e-14)
        off, (on,) = source.phases
        assert (off, on.classes) == ((), (j - 1,))
        truth = stats.poisson.pmf(np.arange(len(on.masses)), 9 * j)
        np.testing.assert_allclose(on.masses, truth, atol=1e-15)
    np.testing.assert_allclose(batch.rates[:, 0], [0.1, 0, 0.3], rtol=1e-14)


def test_each_set_of_a_batch_gets_its_status():
    first, mu3 = [0.1, np.nan, 0.1, 0.9, -0.1, 0.1], [1, 1, 2, 1, 1, 1]
    batch = batch_of("binomial", (first, 0.2, 0.3), n=[2] * 5 + [1.5], mu3=mu3, on_invalid="nan")
    names = ["OK", "NOT_FINITE", "BAD_MU", "UNSTABLE", "NEGATIVE", "NEGATIVE"]
    assert [Status(x).name for x in batch.status] == names
    assert batch.native_sets.tolist() == [True] + [False] * 5
    assert "rho = 1.4 " in batch.reasons[3]


def test_a_table_too_large_for_c_is_left_to_python():
    bursts = {"burst1": 2, "burst2": 2, "peak1": 3e4, "peak2": 1}
    batch = batch_of("onoff", (0.1, 0.2), **bursts)
    assert not batch.native_sets.any()
    np.testing.assert_allclose(batch.traffic(0).rates, [0.1, 0.2], rtol=1e-9)


def test_a_chain_loses_the_phases_that_do_not_recur():
    matrix = np.array([[0.5, 0.5, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 1.0, 0, 0]])
    kept, generator = recurrent_part(matrix)
    assert kept == (1, 2, 3)
    np.testing.assert_array_equal(generator, matrix[1:, 1:] - np.eye(3))
    assert period(generator) == 3
    assert period(np.array([[-1, 1, 0], [0.5, -1, 0.5], [1, 0, -1]])) == 1


@pytest.fixture(scope="module")
def shared():
    """In one phase, classes 1 and 2 come in pairs, and class 2 comes with class 3 too."""
    joint = "exp(a*(z1*z2 - 1) + b*(z2*z3 - 1))"
    source = gpsq.Modulated([joint, "1 - a + a*z3"], [["1 - q", "q"], ["1/4", "3/4"]])
    return gpsq.build(gpsq.Model(source, classes=3, fixed={"mu2": 0.9}))


def test_shared_phases_with_a_joint_table(shared):
    traffic = native_traffic(shared(a=0.2, b=0.1, q=0.5)._batch)
    (source,) = traffic.sources
    (joint,), (single,) = source.phases
    i, j, k = np.indices(joint.masses.shape)
    truth = stats.poisson.pmf(i, 0.2) * stats.poisson.pmf(k, 0.1) * (j == i + k)
    np.testing.assert_allclose(joint.masses, truth, atol=1e-15)
    np.testing.assert_allclose(single.masses, [0.8, 0.2], rtol=1e-15)
    np.testing.assert_allclose(traffic.rates, np.array([0.2, 0.3, 0.5]) / 3, rtol=1e-13)
    assert traffic.mu.tolist() == [1, 0.9, 1]


def test_the_doubt_covers_a_rare_class_in_a_joint_table(shared):
    traffic = native_traffic(shared(a=1e-12, b=0.3, q=0.25)._batch)
    assert abs(traffic.rates[0] / 0.5e-12 - 1) <= traffic.doubt < 1e-2


def test_any_workspace_under_the_sanitizers(tmp_path):
    flags = ["-std=c99", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    program = tmp_path / "read"
    run("cc", *flags, "-I", ROOT / "gpsq/native", DATA / "read_traffic.c", "-lm", "-o", program)
    found = run(program, ASAN_OPTIONS="detect_leaks=0").stdout
    assert found == f"{Status.OK:d} 0.25 1 {Status.UNSTABLE:d} {Status.NEGATIVE:d}\n"
