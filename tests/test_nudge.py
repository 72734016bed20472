"""The generated derivatives of laws and transitions, as native/nudge.h reads them."""

import mpmath
import numpy as np
import pytest
from scipy import stats

import gpsq
from gpsq.runtime._traffic import Descriptor
from gpsq.runtime.status import Status

# Far from small, so that A + step dA differs from the law at the moved parameters.
STEP = 1e-3
SMALL_STEP = 2.0**-22


def nudged(kernel, params, name, step):
    given = np.array([params.get(x, 1.0) for x in kernel.parameters], float)
    return kernel.descriptor.nudged(given, kernel.parameters.index(name), step)


def kernel_of(family, params):
    classes = sum(name.startswith("lam") for name in params)
    return gpsq.load(family, classes=classes)(params)._batch.kernel


def only_law(source):
    ((law,),) = source.phases
    return law


def poisson_line(k, lam, step):
    return stats.poisson.pmf(k, lam) * (1 - step) + step * stats.poisson.pmf(k - 1, lam)


LINES = {
    "poisson": poisson_line,
    "geometric": lambda k, x, step: x**k / (1 + x) ** (k + 1) * (1 + step * (k - x) / (x + x * x)),
    "bernoulli": lambda k, x, step: stats.bernoulli.pmf(k, x + step),
    "continuous": lambda k, x, step: (x + step) * (k == 1),
}


@pytest.mark.parametrize("family", LINES)
@pytest.mark.parametrize("rates", [(0.3, 0.4), (0.1, 0.4, 0.2)])
def test_only_the_class_of_the_parameter_moves(family, rates):
    params = {f"lam{j + 1}": rate for j, rate in enumerate(rates)}
    _, traffic = nudged(kernel_of(family, params), params, "lam2", STEP)
    for j, (source, rate) in enumerate(zip(traffic.sources, rates, strict=True)):
        masses = only_law(source).masses
        truth = LINES[family](np.arange(len(masses)), rate, STEP * (j == 1))
        np.testing.assert_allclose(masses, truth, rtol=0, atol=2e-15)
    assert traffic.doubt < 1e-11  # so the derived rates are those of the tables


@pytest.mark.parametrize("name", ["lam1", "n"])
@pytest.mark.parametrize("n", [1, 2, 16])
@pytest.mark.parametrize("classes", [2, 3])
def test_binomial_counts_follow_the_formula_even_in_the_exponent(classes, n, name):
    params = {f"lam{j + 1}": 0.1 for j in range(classes)} | {"n": n}
    status, traffic = nudged(kernel_of("binomial", params), params, name, SMALL_STEP)
    assert status == Status.OK
    law = only_law(*traffic.sources)
    counts = np.bincount(np.indices(law.masses.shape).sum(0).ravel(), law.masses.ravel())
    with mpmath.workdps(40):
        lam = mpmath.mpf(classes) / 10 + SMALL_STEP * (name == "lam1")
        n = mpmath.mpf(n) + SMALL_STEP * (name == "n")
        truth = [
            float(mpmath.binomial(n, k) * (lam / n) ** k * (1 - lam / n) ** (n - k))
            for k in range(len(counts))
        ]
    np.testing.assert_allclose(counts, truth, rtol=0, atol=SMALL_STEP**2 * 2)


def test_signs_that_cancel_in_the_marginals_do_not_fold_in_the_joint_table():
    params = {"lam1": 0.22, "lam2": 0.22, "n": 1}
    _, traffic = nudged(kernel_of("binomial", params), params, "n", SMALL_STEP)
    masses = only_law(*traffic.sources).masses
    first, second = (x.ravel()[2 * len(masses) :] for x in np.indices(masses.shape))
    # Past its linear terms, the derivative is b log b with b = 0.56 + 0.22 (z1 + z2).
    count = first + second
    counts = 0.56 * (-0.44 / 0.56) ** count / (count * (count - 1))
    truth = SMALL_STEP * counts * stats.binom.pmf(first, count, 0.5)
    np.testing.assert_allclose(masses[2:].ravel(), truth, rtol=0, atol=2e-14)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("name", ["burst2", "peak2", "lam2"])
def test_transitions_and_the_laws_of_phases_move(classes, name):
    own = {"lam": 0.2, "peak": 0.9, "burst": 4.0}
    params = {f"{x}{j + 1}": value for x, value in own.items() for j in range(classes)}
    _, traffic = nudged(kernel_of("onoff", params), params, name, STEP)
    start = 0.2 / (0.7 * 4)
    slopes = {"burst2": (-start / 4, -1 / 16), "peak2": (-start / 0.7, 0), "lam2": (0.9 / 1.96, 0)}
    for j, source in enumerate(traffic.sources):
        step = STEP * (j == 1)
        moves = np.array([start, 1 / 4]) + step * np.array(slopes[name])
        np.testing.assert_allclose(source.generator[[0, 1], [1, 0]], moves, rtol=1e-14)
        masses = source.phases[1][0].masses
        truth = poisson_line(np.arange(len(masses)), 0.9, step * (name == "peak2"))
        truth[0] += 1 - truth.sum()  # what a table cuts goes to the empty batch
        np.testing.assert_allclose(masses, truth, rtol=0, atol=2e-15)


@pytest.mark.parametrize(
    ("family", "name", "outward", "status"),
    [
        ("poisson", "mu1", 1, Status.BAD_MU),
        ("poisson", "lam2", -1, Status.NEGATIVE),
        ("onoff", "burst1", -1, Status.NEGATIVE),
    ],
)
def test_a_step_out_of_range_is_refused_and_its_opposite_is_not(family, name, outward, status):
    params = {"lam1": 0.2, "lam2": 0.0}
    if family == "onoff":
        params |= {"lam2": 0.1, "peak1": 1, "peak2": 1, "burst1": 1, "burst2": 2}
    kernel = kernel_of(family, params)
    assert nudged(kernel, params, name, outward * SMALL_STEP) == (status, None)
    assert nudged(kernel, params, name, -outward * SMALL_STEP)[0] == Status.OK


def test_a_kernel_without_derivatives_is_read_at_the_moved_parameters():
    kernel = kernel_of("poisson", {"lam1": 0.3, "lam2": 0.4})
    plain = Descriptor.empty(kernel.parameters, kernel.service_rates, {}, True)
    plain.add_pair(kernel.module.ARRIVALS, (0, 1))
    _, traffic = plain.nudged(np.array([0.3, 0.4, 1, 1]), 0, STEP)
    masses = only_law(traffic.sources[0]).masses
    truth = stats.poisson.pmf(np.arange(len(masses)), 0.3 + STEP)
    np.testing.assert_allclose(masses, truth, rtol=0, atol=2e-15)


def test_a_typed_pair_keeps_its_factors_unless_the_parameter_joins_them():
    pgf = "(r + a*z1 + b*z1**2)*exp(a*(z2 - 1)) + c*(z1 - 1)*(z2 - 1)"
    params = {"a": 0.2, "b": 0.0, "c": 0.0, "r": 0.8}
    kernel = gpsq.build(gpsq.Model(pgf), order=0)(params)._batch.kernel
    for name in "abr":
        assert nudged(kernel, params, name, SMALL_STEP)[0] == Status.NOT_NORMALISED
    masses = only_law(*nudged(kernel, params, "c", STEP)[1].sources).masses
    truth = np.outer([0.8, 0.2], stats.poisson.pmf(range(masses.shape[1]), 0.2))
    truth[:, :2] += STEP * np.array([[1, -1], [-1, 1]])
    np.testing.assert_allclose(masses, truth, rtol=0, atol=2e-15)
    pgf = "(1 - a - b + a*z1 + b*z1**2)*exp(a*(z2 - 1))"
    params = {"a": 0.2, "b": 0.0}
    kernel = gpsq.build(gpsq.Model(pgf), order=0)(params)._batch.kernel
    assert len(nudged(kernel, params, "a", STEP)[1].sources) == 2
    assert nudged(kernel, params, "b", -SMALL_STEP)[0] == Status.NEGATIVE
    first, _ = nudged(kernel, params, "b", STEP)[1].sources
    np.testing.assert_allclose(only_law(first).masses, [0.8 - STEP, 0.2, STEP], rtol=1e-13)
