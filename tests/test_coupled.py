import numpy as np
import pytest
from scipy import stats

import gpsq

from .support import reference


@pytest.mark.parametrize("case", reference("heavy_tails"))
def test_reference(case):
    services = [stats.pareto(**case[f"pareto{j}"]) for j in (1, 2)]
    model = gpsq.CoupledProcessors(case["lam1"], case["lam2"], *services, speed=case["speed"])
    tail = model.tail(case["t"])
    np.testing.assert_allclose(tail[0], case["tail1"], rtol=1e-8)
    assert model.protected == case["protected"]
    np.testing.assert_allclose(np.log10(tail[:, 0] / tail[:, 1]) / 3, model.index)
    rho2 = case["lam2"] * services[1].mean()
    assert model.effective_speed == pytest.approx(rho2 + 2 * (1 - rho2))


@pytest.mark.parametrize("speed", [1.5, 3])
def test_one_huge_job_in_queue_2_explains_both_tails(speed):
    """Each tail is the rate of such jobs, times the time that one keeps the workload above t."""
    lam2, rho1, rho2, t, job = 0.1, 1.2, 0.3, 1000, stats.pareto(1.2, scale=0.5)

    def mean_excess(level):
        return level * job.sf(level) / (1.2 - 1)

    # Queue 1 grows while queue 2 drains, and then drains at its effective speed.
    growth, drain = rho1 - 1, rho2 + (1 - rho2) * speed - rho1
    peak = growth / (1 - rho2)
    first = lam2 * peak * mean_excess(t / peak) * (1 / growth + 1 / drain)
    second = lam2 * mean_excess(t) / (1 - rho2)
    found = gpsq.CoupledProcessors(0.4, lam2, stats.pareto(1.5), job, speed=speed).tail(t)
    np.testing.assert_allclose(found, [first, second], rtol=1e-9)


def test_three_ways_to_give_a_service_time():
    lomax = stats.lomax(1.5, 0, 2)
    same = [lomax, stats.pareto(1.5, loc=-2, scale=2), (lomax.mean(), 1.5, lomax.sf(1e14) * 1e21)]
    tails = [gpsq.CoupledProcessors(0.1, 0.1, b, b).tail(100) for b in same]
    np.testing.assert_allclose(tails, [tails[0]] * 3, rtol=1e-9)


@pytest.mark.parametrize("service", [stats.lomax(1.8), (2, 1.8, 1), (0.6, 1.8, 1)])
def test_the_simulation_approaches_the_asymptote(service):
    model = gpsq.CoupledProcessors(0.3, 0.2, service, service)
    t = np.array([1e-9, 1, 100])
    found = model.simulate(t, 5 * 10**6, seed=1).value
    assert found[1, 0] == pytest.approx(model.loads[1], rel=0.02)
    ratio = found / model.tail(t)
    np.testing.assert_allclose(ratio[:, 2], 1, atol=0.3)
    assert (np.abs(np.log(ratio[:, 2])) < np.abs(np.log(ratio[:, 1]))).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lam1": 1 / 3}, "rho1 = 1"),
        ({"lam1": 0.6}, "unstable.*K = 1.7"),
        ({"lam2": 0.4}, "unstable: rho2"),
        ({"speed": 0.5}, "at least 1"),
        ({"service1": stats.pareto(2.5)}, "do not cover"),
        ({"service1": stats.pareto(0.9)}, "mean is infinite"),
        ({"service2": stats.expon()}, "do not cover expon"),
        ({"service2": stats.pareto(1.5, loc=-3)}, "negative"),
    ],
)
def test_outside_the_theorems(change, cause):
    good = {"lam1": 0.2, "lam2": 0.1, "service1": stats.pareto(1.5), "service2": stats.pareto(1.5)}
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.CoupledProcessors(**good | change)
