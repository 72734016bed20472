import csv
import json
import pickle
import re

import numpy as np
import pytest
import sympy

import gpsq
from gpsq.cli.regenerate import fresh_source
from gpsq.generator.emit.program import gps_program
from gpsq.generator.recursion import IndependentRecursion, ReciprocalRecursion, Recursion
from gpsq.model.families import FAMILIES

from .support import DATA, ROOT, python, reference, series_error, system_for


@pytest.mark.skipif(
    not sympy.__version__.startswith("1.14."),
    reason="sympy decides the order of terms, and the committed kernels come from sympy 1.14",
)
@pytest.mark.parametrize("name", FAMILIES)
def test_committed_source_is_a_fresh_run(name):
    committed = (ROOT / "gpsq" / "generated" / f"{name}.pyx").read_text()
    is_fresh = committed == fresh_source(name)
    assert is_fresh, "run make generated"
    assert len(committed.encode()) < 500_000


def test_source_does_not_depend_on_the_hash_seed():
    code = (
        "import gpsq; from gpsq.kinds import GPS; source = GPS.source;"
        "print(source(gpsq.Model('exp(c*(z1*z2 - 1))/(1 + a*(1 - z1) + b*(1 - z2))^r'), 3))"
    )
    assert len({python(code, PYTHONHASHSEED=seed) for seed in (1, 2)}) == 1


def test_first_order_tables():
    with (DATA / "first_order_tables.csv").open() as file:
        rows = list(csv.DictReader(file))
    rate, share = (
        np.array([float(r[key]) for r in rows]) for key in ("total_rate", "class2_fraction")
    )
    v = gpsq.load("binomial")(lam1=rate * (1 - share), lam2=rate * share, n=2).coefficients()[1]
    assert len(rows) == 45
    assert [f"{x:.4e}" for x in v[1]] == [row["v21"] for row in rows]
    assert [f"{x:.4e}" for x in v[1] / v[0]] == [row["v21_over_v20"] for row in rows]


@pytest.mark.parametrize("case", reference("coefficients"))
@pytest.mark.parametrize("about", [0, 1])
def test_coefficients(case, about):
    found = system_for(case).coefficients(about)
    assert found.shape == (2, 9)
    assert series_error(found, case[f"about{about}"]) < 1e-9


@pytest.mark.parametrize("case", reference("priority"))
@pytest.mark.parametrize("high", [1, 2])
def test_priority(case, high):
    found = system_for(case).priority(high)
    for name, expected in case[f"high{high}"].items():
        np.testing.assert_allclose(getattr(found, name), expected, rtol=1e-9)


def test_order_12():
    case = reference("coefficients")[10]
    found = gpsq.build("continuous", order=12)(case["params"]).coefficients(1)
    assert found.shape == (2, 13)
    assert series_error(found, case["about1"]) < 1e-9


def test_exp_log_and_powers_against_high_precision():
    model = gpsq.Model(
        "exp(a*(log(1 - q*z1)/log(1 - q) - 1))*(1 + b*(1 - z1*z2))^-r*(1 - c + c*z2^k)"
    )
    evaluator, derivation = gpsq.build(model), gpsq.derive(model, 8)
    shape = {"q": 0.6, "r": 0.7, "k": 3}
    # From light traffic, where the long series serves, to where the values at 1 do.
    for a, b, c in [(1e-6, 1e-6, 0.2), (0.01, 0.05, 0.1), (0.1, 0.3, 0.05), (0.5, 0.05, 1e-5)]:
        parameters = {"a": a, "b": b, "c": c, **shape}
        for about in (0, 1):
            forms = [derivation.closed_form(2 - about, m, about) for m in (0, 1, 4, 8)]
            expected = [[float(form.evaluate(parameters, 15)) for form in forms]]
            found = evaluator(parameters).coefficients(about)[1 - about, [0, 1, 4, 8]]
            assert series_error(found[None], expected) < 1e-9


@pytest.mark.parametrize(
    ("pgf", "discrete", "recursion"),
    [
        ("1/(1 + a*(1 - z1) + b*(1 - z2))", False, Recursion),
        ("exp(a*(z1 - 1))/(1 + b*(1 - z2)/3)^3", True, ReciprocalRecursion),
        # At a = 0.95 the first factor has a zero near the origin.
        ("(1 - a + a*z1)*exp(b*(z2^2 - 1)/2)", True, IndependentRecursion),
        ("exp(a*(z1*z2 - 1)/2 + b*(z2 - 1))", True, Recursion),
    ],
)
def test_each_shape_against_high_precision(pgf, discrete, recursion):
    model, order = gpsq.Model(pgf), 4
    plan = gps_program(model, order).plan
    assert (plan.discrete, plan.recursion) == (discrete, recursion)
    evaluator, derivation = gpsq.build(model, order=order), gpsq.derive(model, order)
    for about in (0, 1):
        forms = [derivation.closed_form(2 - about, m, about) for m in range(order + 1)]
        for a, b, mu2 in [(1e-6, 0.4, 0.7), (1e-6, 1e-6, 1), (0.95, 0.01, 1), (0.2, 0.1, 0.4)]:
            parameters = {"a": a, "b": b, "mu1": 0.98, "mu2": mu2}
            expected = [[float(form.evaluate(parameters, 15)) for form in forms]]
            found = evaluator(parameters).coefficients(about)[1 - about]
            assert series_error(found[None], expected) < 1e-9


@pytest.mark.parametrize("name", ["poisson", "geometric"])
def test_independent_classes_need_a_short_kernel(name):
    """The general recursion alone has about 20,000 operations."""
    header = (ROOT / "gpsq" / "generated" / f"{name}.pyx").read_text()
    assert int(re.search(r"(\d+) operations in", header)[1]) < 10_000


def test_a_large_n_keeps_its_digits():
    poisson = gpsq.load("poisson")(lam1=0.3, lam2=0.5).coefficients()
    binomial = gpsq.load("binomial")(lam1=0.3, lam2=0.5, n=1e14).coefficients()
    assert series_error(binomial, poisson) < 1e-11


def test_coefficients_that_rounding_spoils_are_reported():
    evaluator = gpsq.load("continuous")
    with pytest.warns(gpsq.AccuracyWarning, match="rounding"):
        evaluator(lam1=1e-12, lam2=0.5).coefficients()
    evaluator(lam1=1e-6, lam2=0.5).coefficients()


def test_awkward_names_and_constants():
    names = ["lambda", "λ1", "I", "E", "N", "gamma", "h", "in", "y0", "p", "s", "self"]
    total = " + ".join(names)
    text = f"exp(({total})*(z1 - 1) - -(1/2 - 2*10^40/10^41 + 1/3^80)*sqrt(2)^2/2*(z2 - 1))"
    system = gpsq.build(gpsq.Model(text, name='"""\n*/ \\'), order=2)(**dict.fromkeys(names, 0.025))
    assert series_error(system.coefficients(), reference("coefficients")[6]["about0"]) < 1e-12


def test_broadcasting():
    evaluator = gpsq.load("poisson")
    lam1, lam2, beta = (
        np.array([0.1, 0.2, 0.3]),
        np.array([[[0.2]], [[0.4]]]),
        np.array([[0.2], [0.9]]),
    )
    system = evaluator({"lam1": lam1}, lam2=lam2)
    assert system.coefficients().shape == (2, 9, 2, 1, 3)
    found = system.mean(beta, method="pade")
    assert found.value.shape == found.error.shape == (2, 2, 2, 3)
    assert found.method.shape == (2, 2, 3)
    for i, j, k in np.ndindex(2, 2, 3):
        alone = evaluator(lam1=lam1[k], lam2=lam2[i, 0, 0]).mean(beta[j, 0], method="pade")
        np.testing.assert_array_equal(found.value[:, i, j, k], alone.value)
    assert evaluator(lam1=[], lam2=0.1).mean(0.5).value.shape == (2, 0)
    assert evaluator(lam1=0.1, lam2=0.1).mean([]).value.shape == (2, 0)


def test_threads_change_nothing(monkeypatch):
    system = gpsq.load("bernoulli")(lam1=np.linspace(0, 0.5, 20_001), lam2=0.3)
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("GPSQ_THREADS", threads)
        results.append(system.mean(0.4, method="pade").value)
    np.testing.assert_array_equal(*results)


def test_the_baseline_instruction_set():
    case = reference("coefficients")[2]
    code = (
        "import gpsq, gpsq.generated.binomial as kernel; assert not kernel.AVX2;"
        f"print(gpsq.load('binomial')({case['params']}).coefficients().tolist())"
    )
    assert (
        series_error(np.array(json.loads(python(code, GPSQ_ISA="baseline"))), case["about0"]) < 1e-9
    )


def test_a_system_keeps_its_own_copy_and_pickles():
    lam1 = np.array([0.1, 0.2])
    system = gpsq.load("poisson")(lam1=lam1, lam2=0.3)
    before = system.mean(0.5).value
    lam1[:] = 5
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(system)).mean(0.5).value, before)


def test_a_shipped_family_imports_no_generator():
    code = (
        "import sys, gpsq; gpsq.load('binomial')(lam1=0.6, lam2=0.39, n=2).mean(0.6);"
        "print(*{'sympy', 'jinja2', 'Cython', 'setuptools'} & sys.modules.keys())"
    )
    assert python(code).strip() == ""
