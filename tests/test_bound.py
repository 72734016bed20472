import numpy as np
import pytest

import gpsq

from .support import reference


@pytest.mark.parametrize("case", reference("bound"))
def test_reference(case):
    bound = gpsq.ProductFormBound(rates=case["rates"], loads=case["loads"])
    found = {
        "empty": bound.pmf([0] * bound.classes),
        "mean": bound.mean(),
        "joint_tail_at_2": bound.joint_tail([2] * bound.classes),
        "first_class_above_4": bound.tail(1, 4),
        "total_above_6": bound.total_tail(6),
    }
    for name, value in found.items():
        np.testing.assert_allclose(value, case[name], rtol=1e-8)


def test_closed_forms_against_the_balance_function():
    rates, loads = np.array([0.3, 0.5, 0.2]), np.array([0.06, 0.15, 0.05])
    table = gpsq.balance_function(lambda x: rates / (rates @ np.sign(x)), upto=(22, 28, 25))
    states = np.moveaxis(np.indices(table.shape), 0, -1)
    joint = table * (loads**states).prod(axis=-1)
    joint /= joint.sum()
    bound = gpsq.ProductFormBound(rates, loads)
    np.testing.assert_allclose(bound.pmf(states), joint, rtol=1e-10)
    corners = [[0, 0, 0], [0, 2, 0], [3, 0, 1]]
    expected = [joint[a:, b:, c:].sum() for a, b, c in corners]
    np.testing.assert_allclose(bound.joint_tail(corners), expected, rtol=1e-10)
    k = [5, 0, 1, 2, 9]
    np.testing.assert_allclose(
        bound.total_tail(k), [joint[states.sum(-1) > x].sum() for x in k], 1e-9
    )
    np.testing.assert_allclose(bound.tail(3, k), [joint[..., x + 1 :].sum() for x in k], rtol=1e-8)


def test_above_the_exact_two_class_tails():
    bound, k = gpsq.ProductFormBound([0.7, 0.3], [0.4, 0.2]), np.arange(25)
    exact = gpsq.load("continuous")(lam1=0.4, lam2=0.4, mu2=2).tail(0.7, k).value
    assert (np.array([bound.tail(1, k), bound.tail(2, k)]) > exact).all()


def test_above_a_three_class_simulation():
    bound, k = gpsq.ProductFormBound([0.8, 1, 1.2], [0.5, 0.5, 0.5]), np.arange(7)
    found = bound.simulate(3 * 10**6, seed=1, tail=6)
    limits = [*(bound.tail(queue, k) for queue in (1, 2, 3)), bound.total_tail(k)]
    assert (found.tail.value + found.tail.error < limits).all()
    assert (np.abs(found.tail.value[-1] - 0.5 ** (k + 1)) < 2 * found.tail.error[-1]).all()


def test_the_n_class_simulator_against_the_exact_solver():
    found = gpsq.ProductFormBound([0.7, 0.3], [0.4, 0.2]).simulate(
        3 * 10**6, seed=2, sizes=[1, 0.5]
    )
    exact = gpsq.load("continuous")(lam1=0.4, lam2=0.4, mu2=2).mean(0.7).value
    assert (np.abs(found.value[:2] - exact) < 2 * found.error[:2]).all()


def test_twenty_classes():
    rates = np.random.default_rng(0).uniform(1, 2, 20)
    bound = gpsq.ProductFormBound(rates, 0.2 * rates)
    assert bound.total_tail(np.arange(70)).sum() == pytest.approx(bound.mean().sum(), rel=1e-9)


@pytest.mark.parametrize(
    ("rates", "loads", "cause"),
    [
        ([1, 0.5, 1], [0.5, 0.5, 0.5], "does not exist: class 2"),
        ([1] * 23, [0.5] * 23, "limit of 22"),
        ([1, 1], [0.5], "same length"),
        ([1, -1], [0.5, 0.5], "positive"),
    ],
)
def test_bad_input(rates, loads, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.ProductFormBound(rates, loads)


def test_a_server_that_is_not_monotonic():
    with pytest.raises(gpsq.InputError, match="not monotonic"):
        gpsq.balance_function(lambda x: np.divide(x, sum(x)), upto=(3, 3))
