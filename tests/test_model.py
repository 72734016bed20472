import pickle
import time
from fractions import Fraction

import pytest
import sympy

import gpsq

z1, z2, a, b = sympy.symbols("z1 z2 a b")


@pytest.mark.parametrize(
    "text",
    [
        "(1 + 0.1*(z1 - 1) + a*(z2 - 1))**2",
        "(1 + .1*(z1-1) + a*(z2-1))^2",
        " [1 + 1e-1(z_1 − 1) +\n a·(z₂ − 1)]² ",
        "(0.9 + 0.1z1 + a*(z2 - 1))(0.9 + z1/10 + a*(z2 - 1))",
    ],
)
def test_text_as_people_type_it(text):
    expected = (1 + (z1 - 1) / 10 + a * (z2 - 1)) ** 2
    assert sympy.expand(gpsq.Model(text).pgf - expected) == 0
    assert not gpsq.Model(text).pgf.atoms(sympy.Float)


def test_precedence():
    pgf = gpsq.Model("1 + 2^-3^2*(z1 - 1) - -2^2/8/4*(z2 - 1)").pgf
    assert (pgf.diff(z1), pgf.diff(z2)) == (Fraction(1, 512), Fraction(1, 8))


def test_names_are_only_names():
    names = ["lambda", "λ1", "I", "E", "N", "gamma", "h", "in", "y0", "Y0", "pi", "S"]
    model = gpsq.Model(f"exp(({' + '.join(names)})*(z1*z2 - 1))")
    assert set(model.parameters) == {*names, "mu1", "mu2"}


def test_sympy_input_loses_assumptions_and_floats():
    x, y, rate = sympy.symbols("z1 z2 a", positive=True)
    model = gpsq.Model(sympy.exp(rate * (x - 1)) * (0.9 + 0.1 * y))
    assert model.pgf == gpsq.Model("exp(a*(z1 - 1))*(9/10 + z2/10)").pgf


def test_fixed_values_and_pickling():
    model = gpsq.Model("(1 + a*(z1*z2 - 1))^n", fixed={"n": 2, "mu1": 0.5})
    copy = pickle.loads(pickle.dumps(model))
    assert copy.parameters == ("a", "mu2")
    assert copy.pgf == (1 + a * (z1 * z2 - 1)) ** 2


def test_a_removable_pole_is_cancelled():
    pgf = gpsq.Model("(1 - a + a*(1 - z1^3)/(3*(1 - z1)))*z2^0").pgf
    assert sympy.expand(pgf - (1 - a + a * (1 + z1 + z1**2) / 3)) == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("sin(z1)*z2", "unsupported function 'sin'"),
        ("a(z1 - 1) + 1", r"write a\*"),
        ("__import__('os').system('true')", "unsupported function"),
        ("z1.real", "found '.'"),
        ("(z1 + z2", "expected '\\)'"),
        ("z1 z2", "an operator"),
        ("1/2z1", "ambiguous"),
        ("0,5*z1 + 0,5", "found ','"),
        ("0.5*z1 + 0.4*z2", r"A\(1, 1\) must be 1"),
        ("a*(z1 - 1) + b*(z2 - 1)", "continuous"),
        ("a + b", "function of z1 and z2"),
        ("z1/0", "divides by zero"),
        ("sqrt(-1)*z1", "negative"),
        ("exp(z1)/z1*a", "infinite"),
        ("z1*9**9**9", "limit"),
        ("z1*exp(9**9*log(9))", "limit"),
        ("((z1 + 2)^9999)^9999", "limit"),
        ("2^((z1 + 8)^9)", "limit"),
        ("z1*9^(1/(1 - 0.999999999))", "limit"),
        ("z1*9^(z2/(1 - 0.999999999))", "limit"),
        ("z1*1e999999999", "limit"),
        ("(" * 5000 + "z1" + ")" * 5000, "limit"),
        ("-" * 5000 + "z1", "limit"),
        ("z1+" * 10**5 + "1", "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_text_is_refused_quickly(text, cause):
    start = time.process_time()
    with pytest.raises(gpsq.Error, match=cause) as caught:
        gpsq.Model(text)
    assert isinstance(caught.value, ValueError)
    assert time.process_time() - start < 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": "slotted"}, "time must be"),
        ({"fixed": {"mu_1": 1}}, "did you mean 'mu1'"),
        ({"fixed": {"mu1": 2}}, "mu1 must be"),
        ({"fixed": {"a": "0.1"}}, "finite number"),
        ({"fixed": {"n": 10**9}}, "limit"),
        ({"service": ("z", "z/2")}, "not 1"),
        ({"service": "z"}, "pair"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.Model("(1 + a*(z1*z2 - 1))^n", **options)


def test_unsupported_sympy_function():
    with pytest.raises(gpsq.InputError, match="cosh"):
        gpsq.Model(sympy.cosh(z1 * z2 - 1))


@pytest.mark.parametrize("stage", [gpsq.derive, gpsq.build])
@pytest.mark.parametrize("order", [17, 10**9, -1, 2.5, "8"])
def test_order_limit(stage, order):
    with pytest.raises(gpsq.InputError, match="from 0 to 16"):
        stage("poisson", order=order)
