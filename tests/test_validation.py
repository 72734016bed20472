import numpy as np
import pandas as pd
import pytest

import gpsq

GOOD = {"lam1": 0.3, "lam2": 0.2, "n": 2}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lam1": 0.8}, "unstable.*rho = 1 "),
        ({"mu1": 0.3}, "unstable"),
        ({"lam1": [[0.1, 0.2], [0.9, 0.3]]}, r"unstable.*index \[1, 0\].*lam1=0.9"),
        ({"lam1": -0.1}, "negative"),
        ({"n": 2.5}, "negative"),
        ({"n": 6.5, "lam1": 0.7}, "negative.*coefficient of z1"),
        ({"n": 0}, "undefined"),
        ({"mu2": 1.5}, r"mu2 must be in \(0, 1\]"),
        ({"mu1": 0}, "mu1 must be"),
        ({"lam2": np.nan}, "lam2 is nan"),
        ({"lam2": np.ma.masked_equal([0.1, 0.2], 0.2)}, "lam2 is nan"),
        ({"n": np.inf}, "n is inf"),
        ({"lam": 0.1}, "unknown parameter 'lam'.*did you mean"),
        ({"lam1": "0.3"}, "real number"),
        ({"lam1": None}, "real number"),
        ({"lam1": 0.3 + 0j}, "real number"),
        ({"lam1": [0.1, 0.2], "lam2": [0.1, 0.2, 0.3]}, "do not broadcast"),
    ],
)
def test_bad_parameters(change, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.load("binomial")(GOOD | change)


def test_missing_and_repeated_parameters():
    with pytest.raises(gpsq.InputError, match="missing parameter 'n'"):
        gpsq.load("binomial")(lam1=0.1, lam2=0.1)
    with pytest.raises(gpsq.InputError, match="given twice"):
        gpsq.load("binomial")(GOOD, n=3)
    with pytest.raises(gpsq.InputError, match="did you mean 'binomial'"):
        gpsq.load("binomal")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"beta": 1.01}, r"beta must be in \[0, 1\]"),
        ({"beta": [0.5, np.nan]}, r"nan at index \[1\]"),
        ({"beta": 0.5, "of": "latency"}, "of must be"),
        ({"beta": 0.5, "method": "fast"}, "method must be"),
        ({"beta": 0.5, "rtol": 0}, "rtol"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.load("binomial")(GOOD).mean(**arguments)


def test_pgfs_that_only_their_parameters_make_invalid():
    text = "c + p*z1^k + q*z2^40 + r*(1 - (1 - z2)^s) + t*(1 - z2)^u"
    evaluator = gpsq.build(gpsq.Model(text, fixed={"r": 0, "s": 1}), order=1)
    good = {"c": 0.89, "p": 0.1, "k": 2, "q": 0.01, "t": 0, "u": 3}
    assert evaluator(good).load == pytest.approx(0.6)
    for change, cause in [
        ({"c": 0.8}, r"A\(1, 1\) must be 1, but is 0.91"),
        ({"k": 2.5}, "not a power series"),
        ({"t": -1e-4, "u": 20}, "negative"),
        ({"r": 0.1}, "fixes r"),
    ]:
        with pytest.raises(gpsq.InputError, match=cause):
            evaluator(good | change)


def test_a_negative_probability_far_out():
    evaluator = gpsq.build(gpsq.Model("0.9 + 0.1*z2 + a*(z1^8 - 1) - b*(z1^9 - 1)"), order=0)
    with pytest.raises(gpsq.InputError, match=r"coefficient of z1\*\*9 \* z2\*\*0 is -0.001"):
        evaluator(a=0.02, b=0.001)


def test_heavy_tailed_arrivals():
    evaluator = gpsq.build(gpsq.Model("1 + a*(z1 - 1) + c*(z1-1)^2 - d*(1 - z1)^s + b*(z2 - 1)"), 2)
    with pytest.raises(gpsq.InputError, match="infinite variance"):
        evaluator(a=0.3, b=0.3, c=0, d=-0.1, s=1.5)
    system = evaluator(a=0.3, b=0.3, c=0.05, d=0.02, s=2.5)
    simulated = system.simulate(0.2, 10**7, seed=1)
    assert abs(system.mean(0.2, rtol=1e-4).value[1] - simulated.value[1]) < 2 * simulated.error[1]
    assert np.isinf(system.priority(2).variance).tolist() == [True, False]
    assert np.isinf(system.variance(0.2, rtol=1e-2).value).tolist() == [True, False]
    assert np.isinf(system.variance(0.8).value).all()


def test_nan_and_a_reason_on_request():
    system = gpsq.load("binomial")(lam1=[0.3, 0.9, -1, np.nan], lam2=0.2, n=2, on_invalid="nan")
    assert system.valid.tolist() == [True, False, False, False]
    assert "unstable" in system.reason[1]
    found = system.mean([[0.5], [2.0]], rtol=1e-9)
    np.testing.assert_allclose(
        found.value[:, 0, 0], gpsq.load("binomial")(GOOD).mean(0.5).value, 1e-6
    )
    assert np.isnan(found.value).sum() == 14
    assert "beta" in found.reason[1, 0]
    assert "negative" in found.reason[0, 2]
    others = [
        system.coefficients(),
        system.priority().variance,
        system.pade(2, 1)(0.5),
        system.variance(0.5).value,
        system.tail(0.5, 1).value,
        system.transient(0.5, slots=3).value,
        system.simulate(0.5, 10**5, seed=1).value,
        system.optimize("d**2").beta,
        system.admissible((9, 9)).low,
        system.equal_delay(),
    ]
    for result in others:
        assert np.isfinite(result[..., 0]).all()
        assert np.isnan(result[..., 1:]).all()


@pytest.mark.parametrize("family", ["poisson", "continuous", "geometric"])
@pytest.mark.parametrize("absent", [0, 1])
def test_an_absent_class(family, absent):
    rates = {"lam1": 0.6 * absent, "lam2": 0.6 * (1 - absent)}
    alone = {"poisson": 0.6 + 0.36 / 0.8, "continuous": 1.5, "geometric": 1.5}[family]
    system = gpsq.load(family)(rates)
    assert not system.coefficients()[:, 1:].any()
    for method in ("auto", "pade", "exact"):
        value = system.mean(np.linspace(0, 1, 60), method=method).value
        assert not value[absent].any()
        np.testing.assert_allclose(value[1 - absent], alone, rtol=1e-13)
    assert np.isnan(system.mean(0.5, of="delay").value[absent])
    assert system.tail(0.3, 0).value == pytest.approx([0.6 * absent, 0.6 * (1 - absent)], abs=1e-12)
    assert system.variance(0.3).value[absent] == 0


def test_no_arrivals_at_all():
    system = gpsq.load("poisson")(lam1=0, lam2=0)
    assert not system.mean(0.5).value.any()
    assert not system.tail(0.5, 0).value.any()


def test_a_dataframe_is_a_mapping():
    frame = pd.DataFrame({"lam1": [0.3, 0.1], "lam2": [0.2, 0.4], "n": [2, 3]}, index=[7, 3])
    evaluator = gpsq.load("binomial")
    expected = evaluator(GOOD).mean(0.5).value
    np.testing.assert_array_equal(evaluator(frame).mean(0.5).value[:, 0], expected)
    np.testing.assert_array_equal(evaluator(frame.convert_dtypes()).mean(0.5).value[:, 0], expected)
