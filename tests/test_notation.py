"""Formulas as people write and paste them."""

import math
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest
import sympy
from sympy import Sum, oo

import gpsq

z1, z2, a, b, k, n, p = sympy.symbols("z1 z2 a b k n p")
POISSON = sympy.exp(a * (z1**2 - 1) + b * (z2 - 1))


def batches(pgf, **options):
    return gpsq.Model(f"a*({pgf} - 1) + b*(z2 - 1)", time="continuous", **options)


@pytest.mark.parametrize(
    "text",
    [
        "Exp[a*(z1^2 - 1) + b*(z2 - 1)]",
        "EXP(a*(z_{1}^{2} − 1) + b*(z_{2} − 1))",
        "np.exp(a*(pow(z1, 2) - 1))*math.exp(b*(z2 - 1))",
        "A(z1,z2) = exp(a*(z1² - 1) + b*(z2 - 1));",
        "A[z1_, z2_] := Exp[a*(Power[z1, 2] - 1) + b*(z2 - 1)]",
        "pgf = exp(a.*(z1.^2 - 1) + b.*(z2 - 1))",
        r"$A(z_1, z_2) = \exp\left(a (z_1^{2} - 1) + \frac{b}{2} \cdot (2 z_2 - 2)\right)$",
        r"\mathrm{e}^{a\,(z_1 z_1 - 1) + b(z_2 - 1)}",
        "np.e**(a*(z1**2 - 1) + ½b*(2z2 - 2))",
        "(1 + np.expm1(a*(z1^2 - 1)))*exp(b*(z2 - 1))",
    ],
)
def test_pasted_spellings(text):
    assert sympy.simplify(gpsq.Model(text).pgf / POISSON) == 1


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("(1 - a + a*z1)ⁿ*z2", "(1 - a + a*z1)^n*z2"),
        ("(1 - a + a*z1)ⁿ⁻¹z2ᵏ", "(1 - a + a*z1)^(n - 1)*z2^k"),
        ("(2 - z1)⁻ʳ", "(2 - z1)^-r"),
        (r"1/\sqrt[3]{2 - z_1}", "(2 - z1)^(-1/3)"),
        (r"1 - p + \frac{pz_1z_2}{1}", "1 - p + p*z1*z2"),
        ("1/√(2 - z1)", "(2 - z1)^(-1/2)"),
        (
            r"\exp(\lambda_1(z_1 - 1) + \lambda_{2}(z_2 - 1))",
            "exp(lambda_1*(z1-1)+lambda_2*(z2-1))",
        ),
        ("1 + pow*Sum*(z1 - 1)", "1 + Sum*pow*(z1 - 1)"),
    ],
)
def test_equal_spellings(text, plain):
    assert gpsq.Model(text).pgf == gpsq.Model(plain).pgf


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("A(z2, z1) = z1", r"are \(z1, z2\)"),
        ("expp(z1 - 1)", "did you mean 'exp'"),
        ("cosh(z1 - 1)", "log and sqrt, at"),
        ("z[1]", "written z1 and z2"),
        ("log(2*z1, 2)", "for a base"),
        ("1½*z1", "sum or a product"),
        (r"\sum_{k=1}^{4} z_1^k/4", r"Sum\(term"),
        ("1 - p + p*z1, p = 0.2", "found ','"),
        ("Sum(z1^k, k, 1, 4)", r"write Sum\(term"),
        ("Sum(z1^k/k^2, (k, 1, oo))", "closed form"),
        ("Sum(z1^k, (k, 1, 2.5))", "whole"),
        ("Product(z1, (k, 1, n))", "fixed"),
        ("(z1 + ... + z1^9)/9", "a run of terms"),
        ("z1/n!", "fixed"),
    ],
)
def test_hints(text, hint):
    with pytest.raises(gpsq.InputError, match=hint):
        gpsq.Model(text)


def test_e_is_a_parameter_with_a_hint():
    mean = gpsq.derive(gpsq.Model("e^(a*(z1 - 1))*z2^0")).mean(1, high=1)
    assert float(mean.evaluate({"a": 0.5, "e": math.e})) == pytest.approx(0.75)
    with pytest.raises(gpsq.InputError, match=r"write exp\("):
        mean.evaluate({"a": 0.5})


@pytest.mark.parametrize(
    ("term", "low", "high"),
    [
        (z1**k / 4, 1, 4),
        (z1**k / n, 1, n),
        (2 * k * z1**k / (n * (n + 1)), 1, n),
        ((1 - p) * p ** (k - 1) * z1**k, 1, oo),
        (sympy.exp(-p) * (p * z1) ** k / sympy.factorial(k), 0, oo),
        ((p * z1) ** k / sympy.factorial(k) / (sympy.exp(p) - 1), 1, oo),
        (sympy.binomial(n, k) * p**k * (1 - p) ** (n - k) * z1**k, 0, n),
        (sympy.binomial(k + n - 1, k) * p**k * (1 - p) ** n * z1**k, 0, oo),
        (sympy.binomial(k - 1, n - 1) * p ** (k - n) * (1 - p) ** n * z1**k, n, oo),
        (-((p * z1) ** k) / (k * sympy.log(1 - p)), 1, oo),
    ],
    ids=str,
)
@pytest.mark.parametrize("fixed", [False, True])
def test_sums_equal_their_terms(term, low, high, fixed):
    values = {n: sympy.S(5), p: sympy.Rational(3, 10)}
    series = Sum(term, (k, low, high))
    given = {s: v for s, v in values.items() if fixed and series.has(s)}
    model = gpsq.Model(series, fixed=given)
    assert gpsq.Model(str(series), fixed=given).pgf == model.pgf
    values[z1] = sympy.Rational(7, 10)
    first, last = (sympy.S(end).subs(values) for end in (low, high))
    expected = sum(float(term.subs({**values, k: i})) for i in range(first, min(last, 40) + 1))
    assert float(model.pgf.subs(values)) == pytest.approx(expected, rel=1e-13)


def test_a_long_sum_takes_its_closed_form():
    text = "Sum(binomial(n, k)*p^k*(1 - p)^(n - k)*z1^k, (k, 0, n))"
    pgf = gpsq.Model(text, fixed={"n": 1400}).pgf
    assert pgf.diff(z1).subs({z1: 1, p: sympy.Rational(1, 2800)}) == sympy.Rational(1, 2)


def test_products_nested_sums_and_indices():
    assert (
        gpsq.Model(sympy.Product(1 + (z1 - 1) / k, (k, 2, 3))).pgf.expand()
        == ((z1 + 1) * (z1 + 2) / 6).expand()
    )
    assert gpsq.Model("Sum[z1^i*z2^j/3, {j, 0, i}, {i, 0, 1}]").pgf == (1 + z1 + z1 * z2) / 3
    index = sympy.Dummy("a")
    assert gpsq.Model(1 - 2 * a + Sum(a * z1**index, (index, 1, 2))).parameters[0] == "a"


@pytest.mark.parametrize(
    "write",
    [
        repr,
        "{:f}".format,
        "{:.9g}".format,
        lambda x: str(np.float32(x)),
        lambda x: repr(float(np.float32(x))),
    ],
)
def test_rounded_probabilities_are_normalised(write):
    def thirds(z):
        return " + ".join(f"{write(1 / 3)}*{z}^{i}" for i in (1, 2, 3))

    exact = (z1 + z1**2 + z1**3) / 3
    work = gpsq.Model("1 - a + a*z1", service=(thirds("z"), "z"))
    assert (work.pgf - (1 - a + a * exact)).expand() == 0
    assert (gpsq.Model(thirds("z1")).pgf - exact).expand() == 0
    for model, total in [
        (batches(thirds("z1")), 0),
        (gpsq.Model(f"exp(a*({thirds('z1')} - 1))"), 1),
        (gpsq.Model(f"(1 - a + a*({thirds('z1')}))^n"), 1),
    ]:
        pgf = model.pgf.subs({a: sympy.Rational(1, 10), n: 1, z2: 1})
        assert abs((pgf.subs(z1, 1) - total).n(40)) < 1e-30
        assert float(pgf.diff(z1).subs(z1, 1)) == pytest.approx(0.2, rel=2e-6)


def test_a_rounded_factor_of_a_removable_quotient():
    model = gpsq.Model("1 - a + a*z1", service=("0.333333*(z - z^4)/(1 - z)", "z"))
    assert (model.pgf - (1 - a + a * (z1 + z1**2 + z1**3) / 3)).expand() == 0


def test_single_precision_in_sympy_and_in_fixed():
    x, y, w = np.float32([0.7, 0.2, 0.1])
    for model in (
        gpsq.Model(sympy.Float(x) + sympy.Float(y) * z1 + sympy.Float(w) * z2),
        gpsq.Model("x + y*z1 + w*z2", fixed={"x": x, "y": y, "w": w}),
    ):
        assert model.pgf.subs({z1: 1, z2: 1}) == 1
        assert float(model.pgf.diff(z1)) == pytest.approx(0.2, rel=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "0.5 + 0.499999*z",
        "0.33*z + 0.66",
        "0.333333*z + 0.66666",
        "z + 1e-9",
        "0.3333333333*z + 0.666666667777",
    ],
)
def test_more_than_rounding_is_refused(text):
    with pytest.raises(gpsq.InputError, match="not normalised"):
        gpsq.Model(text.replace("z", "z1"))
    with pytest.raises(gpsq.InputError, match="not 1"):
        gpsq.Model("1 - a + a*z1", service=(text, "z"))


@pytest.mark.parametrize("make", [sympy.Symbol, sympy.Dummy])
def test_results_hold_the_callers_symbols(make):
    v, x, y = make("v", positive=True), sympy.Symbol("z_1"), sympy.Symbol("z_{2}", real=True)
    model = gpsq.Model(sympy.exp(a * (x - 1) + v * (y - 1)), fixed={"mu1": 1, "mu2": 1})
    assert model.parameters == ("a", "v")
    forms = gpsq.derive(model)
    assert float(forms.coefficient(2, 0).subs({v: 0.2})) == pytest.approx(0.225)
    assert forms.equation().free_symbols == {a, v, forms.Y0}
    known = gpsq.derive("poisson").closed_form(2, 1).evaluate({"lam1": 0.3, "lam2": 0.2})
    assert abs(forms.closed_form(2, 1).evaluate({a: 0.3, v: 0.2}) - known) < 1e-25
    assert gpsq.derive(pickle.loads(pickle.dumps(model))).coefficient(2, 0).has(v)


def test_two_dummies_of_one_name_are_refused():
    first, second = sympy.Dummy("lam"), sympy.Dummy("lam")
    with pytest.raises(gpsq.InputError, match="both named 'lam'"):
        gpsq.Model(sympy.exp(first * (z1 - 1) + second * (z2 - 1)))


@pytest.mark.parametrize("name", ["mu_1", "μ_1", "Mu1", "MU_1", "mu"])
def test_a_name_like_a_service_rate(name):
    model = gpsq.Model(f"r*{name}*(z1 - 1)", time="continuous")
    mean = gpsq.derive(model).mean(1, high=1)
    with pytest.warns(UserWarning, match=f"{name} is a plain parameter"):
        mean.evaluate({"r": 0.25, name: 2})
    with warnings.catch_warnings(action="error"):
        assert float(mean.evaluate({"r": 0.25, name: 2, "mu1": 2})) == pytest.approx(1 / 3)


def test_an_evaluator_warns_of_a_name_like_a_service_rate():
    text = "r1*mu_1*(z_1-1) + r2*mu_2*(z_2-1)"
    evaluator = gpsq.build(gpsq.Model(text, time="continuous", fixed={"mu_2": 1}), order=0)
    with pytest.warns(UserWarning, match="plain parameter") as caught:
        evaluator(r1=0.2, r2=0.3, mu_1=2)
    assert [str(w.message)[:4] for w in caught] == ["mu_1", "mu_2"]
    with warnings.catch_warnings(action="error"):
        system = evaluator(r1=0.2, r2=0.3, mu_1=2, mu1=2, mu2=1)
    assert system.mean(1.0).value[0] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("chance", "count"), [(1e-3, 2000), (1e-6, 10**6), (0.999, 2000), (0.5, 10**7)]
)
def test_long_constants_are_rounded(chance, count):
    model = gpsq.Model("1 - a*(1 - p)^n*(1 - z1) - b*(1 - z2)", fixed={"p": chance, "n": count})
    rate = float(model.pgf.diff(z1).subs(a, 1))
    assert rate == pytest.approx(math.exp(count * math.log1p(-chance)), rel=1e-12, abs=0)
    assert (gpsq.Model(str(model.pgf)).pgf - model.pgf).expand() == 0


def test_a_long_constant_compiles():
    text = "1 - a*(1 - p)^n*(1 - z1) - b*(1 - z2^2)"
    evaluator = gpsq.build(gpsq.Model(text, fixed={"p": 0.001, "n": 2000}), order=0)
    # From 60-digit probabilities and a truncated Markov chain.
    expected = [0.15613387194644493, 0.7836761243119711]
    assert evaluator(a=0.9, b=0.2).mean(0.4).value == pytest.approx(expected, rel=1e-7)


def test_an_exponent_with_many_decimals():
    r = 0.666666667
    model = gpsq.Model("(23/(24 - z1))^r*(1 - b + b*z2)", fixed={"r": r})
    assert "**(666666667/1000000000)" in repr(model)
    assert "exp" not in repr(gpsq.Model(gpsq.Modulated([1, model.pgf], [[0.5, 0.5]] * 2)))
    first, second = r / 23, r * (r + 1) / 23**2
    mean = gpsq.derive(model).mean(1, high=1).evaluate({"b": Fraction(1, 10)})
    assert float(mean) == pytest.approx(first + second / (2 * (1 - first)), rel=1e-13)


@pytest.mark.parametrize(
    ("text", "power", "sources"),
    [("(1 - p + p*z1)^n", 10_000, 1), ("(1 - p + p*z1)^n*(1 - p + p*z1*z2)^n", 2000, 2)],
)
def test_a_large_fixed_power_of_a_long_fixed_value(text, power, sources):
    chance, count = 1 / 29_999, power * sources
    model = gpsq.Model(f"{text}*(9 + z2)/10", fixed={"p": chance, "n": power, "mu1": 1, "mu2": 1})
    first, second = count * chance, count * (count - 1) * chance**2
    mean = float(gpsq.derive(model).mean(1, high=1).evaluate({}))
    assert mean == pytest.approx(first + second / (2 * (1 - first)), rel=1e-11)
