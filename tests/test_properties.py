import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import gpsq

from . import chain

FAMILIES = ["poisson", "geometric", "bernoulli", "continuous"]
families = st.sampled_from(FAMILIES)
weights = st.floats(0, 1)


@st.composite
def parameters(draw, max_load=0.99, min_mu=0.05):
    load, share = draw(st.floats(0.01, max_load)), draw(st.floats(0.001, 0.999))
    mu1, mu2 = draw(st.floats(min_mu, 1)), draw(st.floats(min_mu, 1))
    return {"lam1": load * share * mu1, "lam2": load * (1 - share) * mu2, "mu1": mu1, "mu2": mu2}


def total_work(family, lam1, lam2, mu1, mu2):
    """Pollaczek and Khinchine's formula for one queue that holds both classes."""
    lam, mu = np.array([lam1, lam2]), np.array([mu1, mu2])
    rho = (lam / mu).sum()
    if family == "continuous":
        return (lam / mu**2).sum() / (1 - rho)
    spread = {"poisson": lam, "geometric": lam * (1 + lam), "bernoulli": lam * (1 - lam)}[family]
    return rho / 2 + ((spread + lam * (1 - mu)) / mu**2).sum() / (2 * (1 - rho))


def work_in_a_chain(family, beta, lam1, lam2, mu1, mu2):
    if family == "continuous":
        batches = {(1, 0): lam1, (0, 1): lam2}
    else:
        chances = {
            "poisson": stats.poisson.pmf,
            "geometric": lambda k, lam: lam**k / (1 + lam) ** (k + 1),
            "bernoulli": stats.bernoulli.pmf,
        }[family]
        batches = chain.independent(*(chances(np.arange(30), lam) for lam in (lam1, lam2)))
    joint = chain.gps(batches, beta, (mu1, mu2), family != "continuous", size=(36, 36))
    return chain.moments(joint)[0] / [mu1, mu2]


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=5)
@given(parameters(max_load=0.4, min_mu=0.5), weights)
@example({"lam1": 0.15, "lam2": 0.18, "mu1": 0.6, "mu2": 0.9}, 0.3)
def test_work_is_conserved(family, given, beta):
    """The solver gets the sum by construction, so each class's part is checked too.

    The loads are light enough for a small chain.
    """
    system, expected = gpsq.load(family)(given), work_in_a_chain(family, beta, **given)
    assert system.load == pytest.approx(given["lam1"] / given["mu1"] + given["lam2"] / given["mu2"])
    for method in ("auto", "exact"):
        found = system.mean(beta, of="work", method=method).value
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        np.testing.assert_allclose(found.sum(), total_work(family, **given), rtol=1e-9)


@given(families, parameters(), weights)
def test_the_total_work_at_any_load(family, given, beta):
    found = gpsq.load(family)(given).mean(beta, of="work").value
    np.testing.assert_allclose(found.sum(), total_work(family, **given), rtol=1e-9)


@given(families, parameters(), weights)
def test_the_queues_are_symmetric(family, given, beta):
    mirrored = {name.translate(str.maketrans("12", "21")): x for name, x in given.items()}
    system, mirror = gpsq.load(family)(given), gpsq.load(family)(mirrored)
    np.testing.assert_allclose(
        system.mean(beta).value, mirror.mean(1 - beta).value[::-1], rtol=2e-6
    )
    np.testing.assert_allclose(system.priority(1).variance, mirror.priority(2).variance[::-1], 1e-9)


@given(families, parameters(), weights, weights)
def test_more_weight_helps_a_class_and_hurts_the_other(family, given, a, b):
    found = gpsq.load(family)(given).mean([0, *sorted([a, b]), 1])
    slack = found.error[:, 1:] + found.error[:, :-1]
    assert (np.diff(found.value) * [[-1], [1]] >= -slack).all()


@given(families, parameters(), weights)
def test_the_tail_sums_to_the_mean(family, given, beta):
    system = gpsq.load(family)(given)
    mean = system.mean(beta).value
    tail = system.tail(beta, np.arange(400 + 200 * int(mean.sum()))).value
    np.testing.assert_allclose(tail.sum(axis=1), mean, rtol=1e-5, atol=1e-7)
