"""What a closed form prints is true, whatever the user's names are."""

import pickle
import re
import shutil
import subprocess

import pytest
import sympy
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sympy.core.function import AppliedUndef

import gpsq
from gpsq.generator.algebra.steps import Step
from gpsq.generator.forms.closed_form import ClosedForm

UNIT = {"mu1": 1, "mu2": 1}
NAMES = """
    lam1 lam2 lam_2 lambda2 lambda_2 λ2 lam22 lam2_1 lam_2_1 rho2 rho_2 ρ2 mu_2 b0 b_0 b0_1
    Y0 Y_0 Y0_1 Yhat0 bhat_0 v2_0 v_2_0 vt2_0 vtilde2_0 A A01 Alpha Α Lambda Λ a a1 a_1 a__1
    a_ _a x xhat xHat x_hat xdot xprime xabs o omicron ο e E d pi π u1 u_2 W1 W_1 s1 größe
    到着 p_1_2
"""
AWKWARD = NAMES.split()
z1, z2 = sympy.symbols("z1 z2")


def look(latex):
    """Braces, spaces and the upright type of a single letter do not tell symbols apart."""
    return re.sub(r"[{} ]", "", re.sub(r"\\mathrm\{(.)\}", r"\1", latex))


def forms_with(names):
    a, b, c = map(sympy.Symbol, names)
    pgf = sympy.exp(a * (z1**2 - 1) + b * (z2**2 - 1) + c * (z1 * z2 - 1))
    derivation = gpsq.derive(gpsq.Model(pgf, fixed={"mu1": 1}), order=2)
    return [derivation.closed_form(2, 2), derivation.means()]


def listed(form, named):
    """The text and the LaTeX of each of these, as sides of equations beside the form's own."""
    steps = [*form.steps, *(Step(x, x) for x in named)]
    whole = ClosedForm(steps, form.root, form.typeset)
    texts = [line.split(" = ")[0] for line in repr(whole).splitlines()[-len(named) :]]
    lines = whole.latex().splitlines()[-len(named) - 1 : -1]
    return texts, [look(line.split(" &= ")[0]) for line in lines]


def assert_all_differ(form):
    sides = [side for step in form.steps for side in step]
    named = list(set().union(*(x.atoms(sympy.Symbol, AppliedUndef) for x in sides)))
    for printed in listed(form, named):
        assert len(set(printed)) == len(named), sorted(printed)


@pytest.fixture(scope="module")
def every_name():
    symbols = [*map(sympy.Symbol, AWKWARD), sympy.Dummy("a"), sympy.Symbol("x", positive=True)]
    calls = [sympy.Function(name)(z1) for name in [*AWKWARD, "exp"]]
    steps = [
        Step(sympy.Symbol(f"r{k}"), x**2 * sympy.exp(x) + sympy.pi * sympy.Derivative(x, z1))
        for k, x in enumerate(symbols + calls)
    ]
    return ClosedForm(steps, None, {})


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(AWKWARD), min_size=3, max_size=3, unique=True))
@example(["lam2", "lam_2", "lambda2"])
@example(["b0", "Y0", "bhat_0"])
@example(["W_1", "rho_2", "v_2_0"])
def test_different_symbols_print_differently(names):
    for form in forms_with(names):
        assert_all_differ(form)


def test_all_awkward_names_at_once_as_symbols_and_as_functions(every_name):
    assert_all_differ(every_name)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.text("aA1_λ", min_size=1, max_size=4), min_size=2, max_size=30, unique=True))
def test_any_names_print_differently(names):
    assert_all_differ(ClosedForm([Step(x, x) for x in map(sympy.Symbol, names)], None, {}))


def test_a_step_gives_way_to_a_parameter():
    model = gpsq.Model("exp(lam1*(z1^2 - 1) + lam2*(z2^2 - 1))", fixed=UNIT)
    form = gpsq.derive(model).mean(2, high=2)
    assert r"\hat{\lambda}_{2} &= 2 \lambda_{2}" in form.latex()
    assert pickle.loads(pickle.dumps(form)).latex() == form.latex()


def test_the_range_and_the_points_name_the_root():
    derivation = gpsq.derive(gpsq.Model("exp(b0*(z1 - 1) + Y0*(z2 - 1))", fixed=UNIT))
    form = derivation.closed_form(2, 2)
    assert repr(form).startswith("Y0_1 solves ")
    for part in (r"(0 < \hat{Y}_{0} < 1)", r"(0, \hat{Y}_{0}) &=", r"\hat{b}_{0} &="):
        assert part in form.latex()
    assert "(0, Y_{0})" not in form.latex()


def test_the_pgf_and_the_constants_give_way():
    model = gpsq.Model("exp(A*(z1 - 1) + e*(z2 - 1))", fixed=UNIT)
    assert r"\mathcal{A}(z_{1}, z_{2}) = \exp" in model._repr_latex_()
    assert r"\mathcal{A}(0, 1) &= \exp" in gpsq.derive(model, order=1).latex()
    value = sympy.E * sympy.Symbol("E") + sympy.pi * sympy.Symbol("pi")
    names = {name: sympy.Symbol(name) for name in ("E", "pi")}
    text = repr(ClosedForm([Step(z1, value)], None, {})).removeprefix("z1 = ")
    assert sympy.sympify(text, names) == value


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no TeX is installed")
def test_tex_accepts_the_output(every_name, tmp_path):
    general = gpsq.derive(gpsq.Model("A(z1, z2)"), order=1)
    forms = [every_name, general.summary(), general.summary(1), general.moment(1, 1, high=2)]
    forms += [*forms_with(["b0", "Y0", "A"]), gpsq.derive("continuous", classes=3).means()]
    body = "\n".join(rf"\[{form.latex()}\]" for form in forms) + rf"\[{every_name.latex(2)}\]"
    (tmp_path / "forms.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}",
        encoding="ascii",
    )
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-halt-on-error", "forms.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout[-2000:]
