"""Formulas that are 0/0 or cancel in doubles, against chains on high-precision probabilities."""

import ctypes
import pickle

import mpmath as mp
import numpy as np
import pytest

import gpsq

from . import chain
from .support import reference, run, series_error

UNIFORM = "a*(z1*(1 - z1^n)/(n*(1 - z1)) - 1) + b*(z2 - 1)"
TRUNCATED_POISSON = "a*((exp(c*z1) - 1)/(exp(c) - 1) - 1) + b*(z2 - 1)"
TRUNCATED_GEOMETRIC = "a*((1 - c)*(1 - (c*z1)^5)/((1 - c^5)*(1 - c*z1)) - 1) + b*(z2 - 1)"


def built(pgf, time="continuous", order=2, **options):
    return gpsq.build(gpsq.Model(pgf, time=time, **options), order=order)


def truth(sizes, beta=0.4, both=False):
    """The chain for batches of these sizes at the rate 0.1, beside single arrivals at 0.2."""
    total = mp.fsum(sizes.values())
    batches = {(k, k * both): float(0.1 * p / total) for k, p in sizes.items()}
    return chain.gps(batches | {(0, 1): 0.2}, beta, discrete=False, size=(170, 60))


@pytest.mark.parametrize("case", reference("formulas"), ids=lambda case: case["today"][:20])
def test_the_reported_formulas(case):
    found = built(case["pgf"], case["time"], fixed=case["fixed"])(case["params"]).mean(case["beta"])
    np.testing.assert_allclose(found.value, case["mean"], rtol=1e-6)
    assert (np.abs(found.value - case["mean"]) <= found.error + 1e-11).all()


@pytest.mark.parametrize(
    ("pgf", "params", "sizes"),
    [
        (UNIFORM, {"n": 4}, dict.fromkeys(range(1, 5), 1)),
        (TRUNCATED_POISSON, {"c": 1e-13}, {1: 1, 2: 0.5e-13}),
        (TRUNCATED_POISSON, {"c": 1e-200}, {1: 1}),
        (TRUNCATED_GEOMETRIC, {"c": 1 - 1e-13}, dict.fromkeys(range(5), 1)),
        (TRUNCATED_GEOMETRIC, {"c": 0.5}, {k: 0.5**k for k in range(5)}),
        (
            "a*(log(1 - c*z1)/(z1*log(1 - c)) - 1) + b*(z2 - 1)",
            {"c": 0.3},
            {k: 0.3**k / (k + 1) for k in range(32)},
        ),
    ],
)
def test_every_answer_for_their_relatives(pgf, params, sizes):
    system, joint = built(pgf)(a=0.1, b=0.2, **params), truth(sizes)
    mean, variance, _ = chain.moments(joint)
    np.testing.assert_allclose(system.mean(0.4).value, mean, rtol=1e-6)
    np.testing.assert_allclose(system.variance(0.4).value, variance, rtol=1e-6)
    np.testing.assert_allclose(system.tail(0.4, [0, 1, 2]).value, chain.tails(joint, 3), atol=1e-9)
    top = chain.moments(truth(sizes, beta=1))
    np.testing.assert_allclose(system.priority(1).mean, top[0], rtol=1e-8)
    np.testing.assert_allclose(system.priority(1).variance, top[1], rtol=1e-7)


def test_a_symbolic_exponent_in_both_variables():
    system = built("a*((1 - (z1*z2)^n)/(n*(1 - z1*z2)) - 1) + b*(z2 - 1)")(a=0.1, b=0.2, n=3)
    expected = chain.moments(truth(dict.fromkeys(range(3), 1), both=True))[0]
    np.testing.assert_allclose(system.mean(0.4).value, expected, rtol=1e-6)


def test_the_series_and_the_closed_forms_of_a_formula_that_is_undefined_at_one():
    params = {"a": 0.1, "b": 0.2}
    plain = built("a*((z1 + z1^2 + z1^3)/3 - 1) + b*(z2 - 1)")(params)
    derived = gpsq.derive(gpsq.Model(UNIFORM, time="continuous"), order=2)
    for about in (0, 1):
        expected = plain.coefficients(about)
        assert series_error(built(UNIFORM)(params, n=3).coefficients(about), expected) < 1e-12
        found = derived.closed_form(2, 2, about).evaluate(params | {"n": 3}, digits=15)
        assert float(found) == pytest.approx(expected[1, 2], rel=1e-11)


def test_one_batch_holds_easy_and_hard_sets_and_survives_pickling():
    system = built(TRUNCATED_POISSON)(a=0.1, b=0.2, c=[1e-15, 0.5, 1e-7])
    expected = [
        chain.moments(truth({k: mp.mpf(c) ** k / mp.factorial(k) for k in range(1, 18)}))[0]
        for c in (1e-15, 0.5, 1e-7)
    ]
    for copy in (system, pickle.loads(pickle.dumps(system))):
        np.testing.assert_allclose(copy.mean(0.4, rtol=1e-9).value.T, expected, rtol=1e-9)


def test_more_digits_do_not_make_an_invalid_formula_valid():
    with pytest.raises(gpsq.InputError, match="not a power series"):
        built(UNIFORM)(a=0.1, b=0.2, n=2.5)
    with pytest.raises(gpsq.InputError, match="unstable"):
        built(UNIFORM)(a=0.4, b=0.2, n=6)


def test_a_service_time_that_is_undefined_at_one():
    service = ("z*(1 - z^n)/(n*(1 - z))", "z")
    found = built("(1 - a + a*z1)*(1 - b + b*z2)", "discrete", service=service)(a=0.2, b=0.3, n=2)
    joint = chain.gps(chain.independent([0.8, 0.1, 0.1], [0.7, 0.3]), 0.4)
    np.testing.assert_allclose(found.mean(0.4, of="work").value, chain.moments(joint)[0], 1e-6)


def test_the_correlated_model_gets_more_digits_too():
    model = gpsq.CorrelatedModel("1 - a - b + a*(exp(c*z1) - 1)/(exp(c) - 1) + b*z2")
    transitions = [[0.8, 0.1, 0.1], [0.5, 0.3, 0.2], [0.6, 0.1, 0.3]]
    found = gpsq.build(model)(a=0.1, b=0.2, c=1e-14, transitions=transitions)
    for high in (1, 2):
        joint = chain.correlated({(0, 0): 0.7, (1, 0): 0.1, (0, 1): 0.2}, transitions, high)
        np.testing.assert_allclose(found.priority(high).mean, chain.moments(joint)[0], rtol=1e-9)


def test_exported_c_reports_the_rounding_in_its_error(tmp_path):
    model = gpsq.Model(TRUNCATED_POISSON, time="continuous", name="tiny")
    gpsq.generate(model, tmp_path, target="c", order=6)
    run("cc", "-shared", "-fPIC", "tiny.c", "-lm", "-o", "tiny.so", cwd=tmp_path)
    mean, (value, error) = ctypes.CDLL(str(tmp_path / "tiny.so")).tiny_mean, np.empty((2, 2))
    for c in (1e-15, 1e-12, 1e-9):
        params = np.array([0.1, 0.2, c, 1, 1])
        assert mean(params.ctypes, ctypes.c_double(0.4), value.ctypes, error.ctypes) <= 1
        expected = chain.moments(truth({1: 1, 2: c / 2}))[0]
        assert (np.abs(value - expected) <= error).all()
    assert error.max() < 1e-4
    solve, workspace = ctypes.CDLL(str(tmp_path / "tiny.so")).tiny_solve, np.empty(2**22, np.uint8)
    lost, size = np.array([0.1, 0.2, 1e-320, 1, 1]), ctypes.c_size_t(workspace.size)
    question = map(ctypes.c_double, (0.4, 1e-6))
    status = solve(lost.ctypes, *question, workspace.ctypes, size, value.ctypes, error.ctypes)
    assert status == 10  # the tolerance was missed, and no larger workspace would help
    assert np.isinf(error).all()


def test_a_formula_that_needs_more_digits_everywhere_is_not_exported(tmp_path):
    with pytest.raises(gpsq.InputError, match="0/0"):
        gpsq.generate(gpsq.Model(UNIFORM, time="continuous"), tmp_path, target="c")


def test_a_fixed_value_may_cancel_in_a_constant_divisor():
    system = built(TRUNCATED_POISSON, fixed={"c": 1e-7})(a=0.1, b=0.2)
    np.testing.assert_allclose(
        system.mean(0.4).value, chain.moments(truth({1: 1, 2: 5e-8}))[0], 1e-6
    )


def test_a_formula_that_is_undefined_at_one_builds_without_a_series():
    expected = chain.moments(truth({1: 1, 2: 1}))[0]
    np.testing.assert_allclose(
        built(UNIFORM, order=0)(a=0.1, b=0.2, n=2).mean(0.4).value, expected, 1e-6
    )


def test_a_batch_size_as_a_parameter_needs_no_more_digits():
    system = built("a*(z1**k - 1) + b*(z2 - 1)", order=0)(a=0.1, b=0.2, k=[1, 2])
    assert system._batch.doubt is None
    expected = chain.moments(truth({2: 1}))[0]
    np.testing.assert_allclose(system.mean(0.4).value[:, 1], expected, 1e-6)


def test_a_phase_that_is_undefined_at_one_and_brings_nothing():
    uniform = "(1 - z1^n)/(n*(1 - z1))"
    source = gpsq.Modulated([uniform, "0.75 + z1/4"], [[0.5, 0.5], [0.5, 0.5]])
    system = gpsq.build(gpsq.Model([source, "0.8 + z2/5"]))(n=1)
    joint = chain.gps(chain.independent([7 / 8, 1 / 8], [0.8, 0.2]), 0.4, size=(20, 20))
    assert system.mean(0.4).value == pytest.approx(chain.moments(joint)[0], rel=1e-6)
