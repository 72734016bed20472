from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy

import gpsq

from . import chain
from .support import reference, series_error

z1, z2 = sympy.symbols("z1 z2")
UNIT = {"mu1": 1, "mu2": 1}


def numeric(derivation, expression, parameters, about=0):
    root = sympy.nsolve(derivation.equation(about).subs(parameters), derivation.Y0, 0)
    return float(expression.subs({**parameters, "Y0": root}))


@pytest.mark.parametrize("about", [0, 1])
def test_flat_expressions_match_the_reference(about):
    case = reference("coefficients")[2]
    derivation = gpsq.derive("binomial", order=2)
    found = [
        [
            numeric(derivation, derivation.coefficient(q, m, about), case["params"], about)
            for m in range(3)
        ]
        for q in (1, 2)
    ]
    assert series_error(np.array(found), case[f"about{about}"]) < 1e-12


def test_named_steps_reach_order_12_in_light_traffic():
    case = reference("coefficients")[7]
    form = gpsq.derive("poisson", order=12).closed_form(2, 12)
    assert float(form.evaluate(case["params"], 16)) == pytest.approx(
        case["about0"][1][12], rel=1e-14
    )
    with pytest.raises(gpsq.InputError, match="named steps"):
        form.expression()


def test_an_unspecified_pgf_gives_the_papers_formulas():
    derivation = gpsq.derive(gpsq.Model("A(z1, z2)", fixed=UNIT), order=1)
    assert str(derivation.mean(2, high=2)).endswith("v2_0 = lam2 + lam22/(2*(1 - lam2))")
    assert sum(sympy.count_ops(value) for _, value in derivation.closed_form(2, 1).steps[-2:]) < 30
    pgf = sympy.Lambda((z1, z2), (1 + 7 * (z1 - 1) / 20 + (z2 - 1) / 20) ** 2)
    concrete = derivation.coefficient(2, 1).replace(sympy.Function("A"), pgf).doit()
    root = sympy.nsolve(pgf(0, z2) - z2, 0)
    assert float(concrete.subs("Y0", root)) == pytest.approx(0.073268925326183, rel=1e-12)
    with pytest.raises(gpsq.InputError, match="cannot be compiled"):
        gpsq.build(derivation.model)


@pytest.mark.parametrize("high", [1, 2])
def test_higher_moments_match_a_chain(high):
    parameters = {"lam1": 0.15, "lam2": 0.2, "n": 2, "mu1": 0.6, "mu2": 0.9}
    joint = chain.gps(chain.binomial(0.15, 0.2, 2), 2 - high, (0.6, 0.9), size=(50, 50))
    derivation = gpsq.derive("binomial", order=0)
    for i, j in [(3, 0), (2, 1), (0, 4), (2, 2)]:
        found = derivation.moment(i, j, high).evaluate(parameters)
        assert float(found) == pytest.approx(chain.moment(joint, i, j), rel=1e-9)


def test_second_moments_match_the_reference():
    case, derivation = reference("priority")[2], gpsq.derive("continuous", order=0)
    forms = [
        derivation.variance(1, high=1),
        derivation.variance(2, high=1),
        derivation.covariance(1),
    ]
    expected = [*case["high1"]["variance"], case["high1"]["covariance"]]
    assert [float(f.evaluate(case["params"])) for f in forms] == pytest.approx(expected, rel=1e-9)


def test_step_names_never_capture_a_parameter():
    derivation = gpsq.derive(gpsq.Model("exp(Y0*(z1 - 1) + rho1*(z2 - 1) + lam22*(z2 - 1))"), 2)
    assert derivation.Y0.name != "Y0"
    found = derivation.closed_form(2, 2).evaluate({"Y0": 0.3, "rho1": 0.1, "lam22": 0.2})
    assert float(found) == pytest.approx(reference("coefficients")[6]["about0"][1][2], rel=1e-12)


def test_latex_and_notebook_display():
    derivation = gpsq.derive("poisson", order=3)
    assert r"v_{2,3} &=" in derivation.latex()
    assert r"\tilde v_{1,1}" in derivation.latex(about=1)
    for shown in (derivation, derivation.model, derivation.closed_form(2, 3)):
        text = shown._repr_latex_()
        assert text[0] == text[-1] == "$"
        assert text.count("{") == text.count("}")


def test_summary_defines_each_symbol_before_use():
    derivation = gpsq.derive("geometric", order=3)
    known = {derivation.Y0, *sympy.symbols(derivation.model.parameters)}
    for symbol, value in derivation.summary().steps:
        assert value.free_symbols <= known
        known.add(symbol)


@pytest.mark.parametrize("index", ["2.5", "r"])
def test_an_infinite_moment_gives_no_finite_closed_form(index):
    pgf = f"0.2*(z1 + z2 - 2) + c*(1.875*(1 - z1)^2 - (1 - z1)^{index})"
    derivation, values = gpsq.derive(gpsq.Model(pgf, time="continuous")), {"c": 0.04, "r": 2.5}
    # M/M/1 with batches: (rho + E[X(X - 1)]*rate/2)/(1 - rho).
    assert float(derivation.mean(1, high=1).evaluate(values)) == pytest.approx(0.275 / 0.8)
    with pytest.raises(gpsq.InputError, match="infinite"):
        derivation.variance(1, high=1).evaluate(values)


def test_evaluate_takes_any_kind_of_real_number():
    form = gpsq.derive("continuous", order=0).mean(queue=1, high=1)
    for rate in (np.int64(3), np.float32(3), sympy.Float(3), mpmath.mpf(3), Fraction(3)):
        assert form.evaluate({"lam1": 1, "mu1": rate}) - sympy.S.Half == 0
    found = form.evaluate({"lam1": 1, "mu1": sympy.pi}, digits=50)
    assert abs(found * (sympy.pi.n(60) - 1) - 1) < 1e-49
    for bad in (sympy.I, sympy.oo, sympy.nan, sympy.Symbol("x"), "3"):
        with pytest.raises(gpsq.InputError, match="mu1 must be a finite number"):
            form.evaluate({"lam1": 1, "mu1": bad})
    with pytest.raises(gpsq.InputError, match="as a mapping"):
        form.evaluate([1, 3])


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ({"lam1": 0.7, "lam2": 0.6}, "unstable"),
        ({"lam1": 0.5, "lam2": 0.5}, "unstable"),
        ({"lam1": -0.1, "lam2": 0.6}, "negative rate"),
        ({"lam1": 0.1, "lam2": 0.6, "mu1": 2}, "mu1 must be above 0 and at most 1"),
        ({"lam1": 0.1, "lam2": 0.6, "mu1": 0}, "mu1 must be above 0"),
    ],
)
@pytest.mark.parametrize("classes", [2, 3])
def test_evaluate_refuses_a_point_outside_the_model(point, cause, classes):
    forms = gpsq.derive("poisson", order=1, classes=classes)
    asked = [forms.mean(1, [2, 1]), forms.queue_moment(1, 1, [2, 1])]
    if classes == 2:
        asked += [forms.summary(), forms.moment(1, 0, 2), forms.variance_coefficient(2, 1)]
    for form in asked:
        with pytest.raises(gpsq.InputError, match=cause):
            form.evaluate(point)


def test_the_queue_on_top_has_moments_though_the_link_is_overloaded():
    forms = gpsq.derive(gpsq.Model("1 - p + p*z1*z2", fixed=UNIT), order=1)
    for form in (forms.mean(1, 1), forms.moment(0, 2, 2), forms.moment_coefficient(2, 0, 0, 1)):
        assert float(form.evaluate({"p": 0.75})) == 0.75
    assert float(forms.variance(2, 2).evaluate({"p": 0.75})) == 0.1875
    with pytest.raises(gpsq.InputError, match="unstable"):
        forms.covariance(2).evaluate({"p": 0.75})


def test_evaluate_does_not_pass_over_a_fixed_parameter():
    model = gpsq.Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous", fixed={"mu1": 0.8})
    form = gpsq.derive(model).mean(1, 1)
    assert float(form.evaluate({"a": 0.4, "mu1": 0.8})) == pytest.approx(1)
    with pytest.raises(gpsq.InputError, match=r"fixes mu1 at 0\.8"):
        form.evaluate({"a": 0.4, "mu1": 5})
