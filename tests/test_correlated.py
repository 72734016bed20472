import pickle

import numpy as np
import pytest

import gpsq

from . import chain
from .support import reference

CHAINS = {
    "general": [[0.8, 0.05, 0.15], [0.4, 0.4, 0.2], [0.3, 0.3, 0.4]],
    "equal entries to state 1": [[0.8, 0.1, 0.1], [0.4, 0.5, 0.1], [0.5, 0.1, 0.4]],
    "no memory": [[0.7, 0.2, 0.1]] * 3,
    "state 1 never visited": [[0.8, 0, 0.2], [0.3, 0.3, 0.4], [0.5, 0, 0.5]],
    "state 2 never visited": [[0.8, 0.2, 0], [0.5, 0.5, 0], [0.2, 0.3, 0.5]],
    "no internal stream": [[1, 0, 0]] * 3,
    "periodic": [[0, 0, 1], [1, 0, 0], [1, 0, 0]],
}


def check_against_chain(system, batches, transitions, high):
    joint = chain.correlated(batches, transitions, high, size=(50, 50))
    found = system.priority(high)
    for value, expected in zip(
        (found.mean, found.variance, found.covariance), chain.moments(joint), strict=True
    ):
        np.testing.assert_allclose(value, expected, rtol=1e-8, atol=1e-11)
    k = np.arange(12)
    np.testing.assert_allclose(system.tail(k, high=high).value, chain.tails(joint, 12), atol=1e-9)
    buffers = (chain.tails(joint, 50) > 1e-4).sum(axis=1)
    np.testing.assert_array_equal(system.buffer_size(1e-4, high=high).value, buffers)
    total = np.bincount(np.indices(joint.shape).sum(axis=0).ravel(), joint.ravel())
    np.testing.assert_allclose(system.pmf(k, high=high, total=True).value, total[:12], atol=1e-9)
    lengths = np.arange(total.size)
    assert found.total_variance == pytest.approx(total @ lengths**2 - found.total_mean**2, abs=1e-8)


@pytest.mark.parametrize("case", reference("correlated"))
def test_reference(case):
    system = gpsq.load("correlated")(
        lam1=case["lam1"], lam2=case["lam2"], transitions=case["transitions"]
    )
    found = pickle.loads(pickle.dumps(system)).priority(high=1)
    for name in ("mean", "variance", "covariance"):
        np.testing.assert_allclose(getattr(found, name), case[name], rtol=1e-8)
    simulated = system.simulate(2 * 10**6, seed=1)
    assert (np.abs(simulated.value - case["mean"]) < 2 * simulated.error).all()


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("high", [1, 2])
@pytest.mark.parametrize("lam1", [0.08, 0])
def test_special_chains(name, high, lam1):
    system = gpsq.load("correlated")(lam1=lam1, lam2=0.1, transitions=CHAINS[name])
    check_against_chain(system, {(0, 0): 0.9 - lam1, (1, 0): lam1, (0, 1): 0.1}, CHAINS[name], high)


def test_a_users_own_pgf():
    evaluator = gpsq.build(gpsq.CorrelatedModel("(1 + a/n*(z1 - 1) + b/n*(z2 - 1))^n"))
    system = evaluator(a=0.06, b=0.08, n=3, transitions=CHAINS["general"])
    for high in (1, 2):
        check_against_chain(system, chain.binomial(0.06, 0.08, 3), CHAINS["general"], high)


def test_closed_forms_have_one_implicit_constant():
    case, derivation = reference("correlated")[2], gpsq.derive("correlated")
    values = {"lam1": case["lam1"], "lam2": case["lam2"]}
    values |= dict(
        zip(map(str, derivation.transitions), np.ravel(case["transitions"]), strict=True)
    )
    assert derivation.mean(2).root.symbol == derivation.Y2
    assert float(derivation.mean(2).evaluate(values)) == pytest.approx(case["mean"][1], rel=1e-8)
    assert float(derivation.covariance().evaluate(values)) == pytest.approx(
        case["covariance"], rel=1e-8
    )


def test_rates_and_residence_times():
    system = gpsq.load("correlated")(
        lam1=0.15, lam2=0.15, internal=(0.3, 0.3), residence=np.array([2, 5])
    )
    cases = reference("correlated")[:2]
    np.testing.assert_allclose(system.transitions, [case["transitions"] for case in cases])
    np.testing.assert_allclose(
        system.priority().mean.T, [case["mean"] for case in cases], rtol=1e-8
    )
    np.testing.assert_allclose(system.rates, 0.45)
    unvisited = gpsq.load("correlated")(lam1=0.1, lam2=0.1, internal=(0, 0.2), residence=(8, 1, 2))
    np.testing.assert_allclose(unvisited.rates, [0.1, 0.3])


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (
            {"internal": (0.3, 0.3), "residence": (9, 2, 2)},
            r"infeasible: e0\(2\) would be negative",
        ),
        ({"internal": (0.05, 0.05), "residence": 5}, r"infeasible: e1\(2\) would be negative"),
        ({"internal": (0.3, 0.3), "residence": 0.5}, "at least 1 slot"),
        ({"internal": (0.4, 0.4), "residence": 5}, "unstable.*1.1"),
        ({"transitions": np.eye(3)}, "closed sets"),
        ({"transitions": np.full((3, 3), 0.3)}, "sum of each row"),
        ({"transitions": np.eye(2)}, "3 by 3"),
        ({"internal": (0.3, 0.3)}, "give either"),
    ],
)
def test_bad_streams(stream, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.load("correlated")(lam1=0.15, lam2=0.15, **stream)


def test_closed_forms_refuse_classes_that_are_unstable():
    derivation = gpsq.derive("correlated")
    point = dict(zip(map(str, derivation.transitions), [0.2, 0.4, 0.4] * 3, strict=True))
    point |= {"lam1": 0.4, "lam2": 0.4}
    # Class 1 is two independent coins of chance 0.4, so its second factorial moment is 0.32.
    assert float(derivation.mean(1).evaluate(point)) == pytest.approx(0.8 + 0.32 / 0.4)
    for form, lam1 in ((derivation.mean(2), 0.1), (derivation.mean(1), 0.7)):
        with pytest.raises(gpsq.InputError, match="unstable"):
            form.evaluate(point | {"lam1": lam1})
