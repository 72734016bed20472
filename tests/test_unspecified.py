"""Pgfs that leave parts unspecified: a function put in afterwards gives what it gives at once."""

import pickle

import pytest
import sympy

import gpsq

from .commands import run

x, y, w = sympy.symbols("x y w")
CONCRETE = {
    "A": sympy.Lambda(x, (9 + x) ** 2 / 100),
    "B": sympy.Lambda(x, 7 / (8 - x)),
    "L": sympy.Lambda(x, (x**2 - 1) / 9),
    "R": sympy.Lambda(x, (1 + x) / 11),
    "J": sympy.Lambda((x, y), (20 + x * y + 2 * y + x**2) / 24),
    "T": sympy.Lambda((x, y, w), (30 + x * y + 2 * y * w**2 + x**2 * w) / 34),
}
VALUES = {"a": sympy.Rational(1, 7), "b": sympy.Rational(1, 5), "Y0": sympy.Rational(2, 3)}


def put_in(value):
    for name, function in CONCRETE.items():
        value = value.replace(sympy.Function(name), function)
    return value.doit()


def number(form):
    known = {sympy.Symbol(name): value for name, value in VALUES.items()}
    for symbol, value in form.steps:
        known[symbol] = put_in(value).xreplace(known).n(30)
    return float(known[symbol])


def both(text, time, classes=2):
    given = {"time": time, "classes": classes}
    given["fixed"] = {f"mu{j + 1}": 1 - j / 8 for j in range(classes)}
    general = gpsq.Model(text, **given)
    return gpsq.derive(general), gpsq.derive(gpsq.Model(put_in(general.pgf), **given))


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("J(A(z1), z2)*B(1 - a + a*z1*z2)", "discrete"),
        ("exp(L(z1) + R(z1)*(z2 - 1))", "discrete"),
        ("a*(B(z1) - 1) + b*(z2 - 1)", "continuous"),
        ("a*(J(z2, z1) - 1) + R(z1)*(z2 - 1)", "continuous"),
    ],
)
def test_two_classes(text, time):
    general, concrete = both(text, time)
    for ask in (lambda d: d.closed_form(1, 1), lambda d: d.closed_form(1, 1, about=1)):
        assert number(ask(general)) == pytest.approx(number(ask(concrete)), rel=1e-13)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("T(z1, z2, z3)", "discrete"),
        ("A(z1)*J(z3, z2)", "discrete"),
        ("a*(T(z3, z1, z2) - 1) + L(z3)", "continuous"),
    ],
)
def test_three_classes(text, time):
    general, concrete = both(text, time, 3)
    # The variance needs mixed third derivatives, which sympy's Subs would confuse.
    ask = "variance" if text == "T(z1, z2, z3)" else "mean"
    found, expected = (number(getattr(d, ask)(2, [3, 1])) for d in (general, concrete))
    assert found == pytest.approx(expected, rel=1e-13)


def test_a_factor_that_is_a_pgf_drops_out_at_one():
    form = gpsq.derive(gpsq.Model("A(z1)*B(z2)")).mean(2, high=2)
    assert "A" not in str(form)
    assert pickle.loads(pickle.dumps(form)).expression() == form.expression()


def test_spellings():
    z1, z2 = sympy.symbols("z1 z2")
    plain = sympy.Function("A")(z1) * sympy.Function("B")(z2)
    for text in ("A(z1, z2) = A(z1) * B(z2)", "A(z_{1}) B(z_{2})", "A(z₁)B(z₂)", plain):
        assert gpsq.Model(text).pgf == plain
    own = sympy.Function("A", real=True)(z1, z2)
    assert gpsq.Model(own).pgf == own
    assert not gpsq.Model(r"\exp(N(z_1 - 1) + p(z_2) - p)").unspecified
    assert gpsq.Model("A(z1, z2)", service=("S(z)", "z")).pgf == gpsq.Model("A(S(z1), z2)").pgf


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Expp(z1)*B(z2)", "did you mean 'exp'"),
        ("sqr(z1)*B(z2)", "did you mean 'sqrt'"),
        ("exp(N(z1 - 1))", r"write N\*"),
        ("1 - p(q) + p*q*z1", r"write p\*"),
        ("A(z1, z2, z3)", "give classes"),
        ("A(z1)*A(z1, z2)", "number of arguments"),
        ("1 - A + A*A(z1)", "both a function and a parameter"),
        ("0.5*A(z1) + 0.4*B(z2)", "must be 1"),
        ("a*(B(z1) - 1) + b*(z2 - 1)", "continuous"),
        ("(1 - B(z1))/(m*(1 - z1))", "0/0"),
    ],
)
def test_slips_are_named(text, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.Model(text)


@pytest.mark.parametrize(("text", "classes"), [("A(z1)*B(z2)", 2), ("A(z1)*B(z2, z3)", 3)])
def test_building_and_exporting_are_refused(text, classes, tmp_path):
    model, out, file = gpsq.Model(text, classes=classes), tmp_path / "out", tmp_path / "m.toml"
    for attempt in (lambda: gpsq.build(model), lambda: gpsq.generate(model, out)):
        with pytest.raises(gpsq.InputError, match="leaves A, B unspecified"):
            attempt()
    file.write_text(f'pgf = "{text}"\nclasses = {classes}\n')
    for words in (["mean", file, "--beta", "0.5"], ["generate", file, "-o", out]):
        with pytest.raises(gpsq.InputError, match="leaves A, B unspecified"):
            run(*words)
    assert not out.exists()
    assert "B(" in run("derive", file).output


@pytest.mark.parametrize(
    "ask", [lambda d: d.mean(3, [2, 3]), lambda d: d.queue_moment(2, 1, [3, 1, 2])]
)
def test_derivatives_are_in_the_variable_of_their_class(ask):
    form = ask(gpsq.derive(gpsq.Model("A(z1, z2, z3)", classes=3)))
    assert "lam2 = Subs(Derivative(A(1, z2, 1), z2), z2, 1)" in str(form).splitlines()
    for call in set().union(*(value.atoms(sympy.Function("A")) for _, value in form.steps)):
        assert all(z in (1, sympy.Symbol(f"z{k}")) for k, z in enumerate(call.args, 1))
