import mpmath
import numpy as np
import pytest

import gpsq

from . import chain
from .support import reference, system_for

BETA = np.linspace(0, 1, 41)


def binomial(lam1, lam2, n=2):
    return gpsq.load("binomial")(lam1=lam1, lam2=lam2, n=n)


def denominator_and_numerator(at_zero, at_one, top, bottom):
    """Equation (19) as printed, solved in 60 digits."""
    rows, targets = [], []
    for point, series in ((0, at_zero), (1, [c * (-1) ** m for m, c in enumerate(at_one)])):
        for m in range((top + bottom + 1) // 2):

            def power(k, i, point=point):
                return mpmath.binomial(k, i) * point ** (k - i) if i <= k else 0

            shifted = [
                sum(power(k, i) * series[m - i] for i in range(m + 1)) for k in range(1, bottom + 1)
            ]
            rows.append([power(k, m) for k in range(top + 1)] + [-x for x in shifted])
            targets.append(series[m])
    solution = list(mpmath.lu_solve(mpmath.matrix(rows), mpmath.matrix(targets)))
    return [*solution[:top:-1], 1], solution[top::-1]


@pytest.mark.parametrize(
    ("top", "bottom"), [(0, 1), (1, 0), (0, 7), (2, 5), (5, 2), (7, 0), (9, 8), (8, 9), (0, 17)]
)
def test_approximants_against_high_precision(top, bottom):
    case = reference("coefficients")[0]
    approximant = system_for(case).pade(top, bottom)
    for queue in (0, 1):
        with mpmath.workdps(60):
            series = ([mpmath.mpf(x) for x in case[f"about{end}"][queue]] for end in (0, 1))
            q, p = denominator_and_numerator(*series, top, bottom)
            expected = [float(mpmath.polyval(p, b) / mpmath.polyval(q, b)) for b in BETA]
        np.testing.assert_allclose(approximant(BETA)[queue], expected, rtol=1e-7)
        if 0 < bottom < 8:
            poles = np.sort_complex(np.roots([float(x) for x in q]))
            np.testing.assert_allclose(approximant.poles[queue], poles, rtol=1e-7)


def test_truncations():
    case = reference("coefficients")[0]
    system = system_for(case)
    for about, x in ((0, BETA), (1, 1 - BETA)):
        expected = [np.polyval(row[3::-1], x) for row in case[f"about{about}"]]
        np.testing.assert_allclose(system.truncation(3, about)(BETA), expected, atol=1e-12)


def test_the_compiled_mean_is_the_near_diagonal_approximant():
    system = binomial([0.7, 0.2], 0.1)
    found = system.mean(BETA[:, None], method="pade").value
    np.testing.assert_allclose(found, system.pade(9, 8)(BETA[:, None]), rtol=1e-9)


@pytest.mark.parametrize("rates", [(0.7, 0.1), (0.45, 0.45), (0.6, 0.35), (0.6, 0.39), (1e-5, 0.8)])
def test_the_estimate_covers_the_error(rates):
    system = binomial(*rates)
    found, exact = system.mean(BETA, method="pade"), system.mean(BETA, method="exact", rtol=1e-7)
    assert (np.abs(found.value - exact.value) <= found.error + exact.error).all()


def test_the_estimate_owns_up_at_high_load():
    found = binomial(0.6, 0.39).mean(0.6, method="pade")
    assert (found.error > 0.3 * found.value).all()
    assert (binomial(0.2, 0.1).mean(0.6, method="pade").error < 1e-10).all()


def test_singular_systems():
    symmetric, constant = binomial(0.3, 0.3), binomial(0.3, 0.4, n=1)
    exact = symmetric.mean(BETA, method="exact").value
    for order in range(3, 9):
        approximant = symmetric.pade(order + 1, order)
        if order % 2:
            # Symmetry forces a pole at one half.
            assert np.nanmin(np.abs(approximant.poles - 0.5), axis=1).max() < 1e-4
        else:
            np.testing.assert_allclose(approximant(BETA), exact, rtol=1e-3)
    found = symmetric.mean(BETA, method="pade")
    assert (np.abs(found.value - exact) <= found.error + 1e-6).all()
    for degrees in [(0, 7), (4, 3), (9, 8), (7, 0)]:
        np.testing.assert_allclose(constant.pade(*degrees)(BETA).T, [[0.3, 0.4]] * 41, rtol=1e-12)
        assert np.isnan(constant.pade(*degrees).poles).all()
    np.testing.assert_allclose(constant.mean(BETA, method="pade").value.T, [[0.3, 0.4]] * 41, 1e-12)


def test_poles_inside_the_range_are_reported():
    system = binomial(0.6, 0.39)
    flagged = [a for n in range(8) if (a := system.pade(7 - n, n)).has_pole_in_range[1]]
    assert flagged
    for approximant in flagged:
        pole = next(p.real for p in approximant.poles[1] if p.imag == 0 and 0 < p.real < 1)
        before, after = approximant([pole - 1e-9, pole + 1e-9])[1]
        assert before * after < -1e4


@pytest.mark.parametrize("degrees", [(4, 4), (10, 9), (-1, 2)])
def test_bad_degrees(degrees):
    with pytest.raises(gpsq.InputError, match="L"):
        binomial(0.3, 0.3).pade(*degrees)


def test_measures():
    system = gpsq.load("bernoulli")(lam1=0.2, lam2=0.3, mu1=0.5, mu2=0.8)
    queue = system.mean(0.3, method="pade")
    for of, divisor in (("delay", [0.2, 0.3]), ("work", [0.5, 0.8])):
        found = system.mean(0.3, of=of, method="pade")
        np.testing.assert_allclose(found.value, queue.value / divisor)
        np.testing.assert_allclose(found.error, queue.error / divisor)


def test_approximants_that_stall_on_batches_are_not_trusted():
    """Orders 5 to 8 agree to 1e-7 here, and all are off by 5e-6."""
    p, q, beta = 0.0156835835351, 0.0927135953301, 0.031
    model = gpsq.Model("1 - p - q + p*z1^6 + q*z2^5", fixed={"mu1": 1, "mu2": 1})
    system = gpsq.build(model)(p=p, q=q)
    joint = chain.gps({(0, 0): 1 - p - q, (6, 0): p, (0, 5): q}, beta, size=(130, 130))
    expected, found = chain.moments(joint)[0], system.mean(beta, method="pade")
    assert abs(found.value[0] / expected[0] - 1) > 2e-6
    assert (np.abs(found.value - expected) < found.error).all()
    np.testing.assert_allclose(system.mean(beta).value, expected, rtol=1e-6)


def test_the_estimate_covers_the_steep_part_at_extreme_load():
    system, beta = gpsq.load("continuous")(lam1=0.2778, lam2=0.7205), np.linspace(0.27, 0.29, 21)
    found, exact = (system.mean(beta, method=method) for method in ("pade", "exact"))
    assert (np.abs(found.value - exact.value) < found.error).all()
