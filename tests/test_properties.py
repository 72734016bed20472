import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import gpsq

families = st.sampled_from(["poisson", "geometric", "bernoulli", "continuous"])
weights = st.floats(0, 1)


@st.composite
def parameters(draw):
    load, share = draw(st.floats(0.01, 0.99)), draw(st.floats(0.001, 0.999))
    mu1, mu2 = draw(st.floats(0.05, 1)), draw(st.floats(0.05, 1))
    return {"lam1": load * share * mu1, "lam2": load * (1 - share) * mu2, "mu1": mu1, "mu2": mu2}


def total_work(family, lam1, lam2, mu1, mu2):
    """Pollaczek and Khinchine's formula for one queue that holds both classes."""
    lam, mu = np.array([lam1, lam2]), np.array([mu1, mu2])
    rho = (lam / mu).sum()
    if family == "continuous":
        return (lam / mu**2).sum() / (1 - rho)
    spread = {"poisson": lam, "geometric": lam * (1 + lam), "bernoulli": lam * (1 - lam)}[family]
    return rho / 2 + ((spread + lam * (1 - mu)) / mu**2).sum() / (2 * (1 - rho))


@given(families, parameters(), weights)
def test_work_is_conserved(family, given, beta):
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
