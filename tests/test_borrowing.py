"""A build borrows a shipped recursion where one serves, and compiles the rest in parts."""

import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import gpsq
from gpsq.cli.options import answer
from gpsq.generator.emit.borrowing import shortest_loan, terms
from gpsq.generator.emit.program import gps_program
from gpsq.kinds import GPS
from gpsq.runtime.errors import warn
from gpsq.toolchain import cache
from gpsq.toolchain.compiler import NEXT_PART
from gpsq.toolchain.lending import lent_program, offer

from . import chain
from .commands import invoke
from .support import python, reference, series_error

JOINT = "exp(a*(z1 - 1) + b*(z2 - 1) + c*(z1*z2 - 1))"
# Class 1 comes one at a time, so most entries of the dense jet are zeros.
THIN = gpsq.Model("(1 - a + a*z1*z2)*exp(b*(z2 - 1))", fixed={"mu1": 0.9, "mu2": 0.9})


def plan_of(model, order=8):
    """Any answer will do for a loan, and spares deriving the recursion."""
    return gps_program(model, order, lambda plan: ("nobody", plan)).plan


@pytest.mark.parametrize(
    ("pgf", "time", "lender"),
    [
        (JOINT, "discrete", "binomial"),
        ("1 - a - b - c + a*z1 + b*z2 + c*z1*z2", "discrete", "bernoulli"),
        ("a*(z1 - 1) + 2*a*(z2 - 1)", "continuous", "continuous"),
        # The dense recursion would serve this, but far more slowly than its own.
        ("1 - a - b + a*z1^2 + b*z1*z2^2", "discrete", None),
        ("a*(z1^3 - 1) + b*(z2 - 1)", "continuous", None),
    ],
)
def test_who_lends(pgf, time, lender):
    loan = shortest_loan(plan_of(gpsq.Model(pgf, time=time)))
    assert (loan and loan[0]) == lender


def test_nobody_lends_another_order():
    assert shortest_loan(replace(plan_of(gpsq.Model(JOINT), 2), order=7)) is None


def test_a_borrower_in_parts_against_the_reference():
    model = gpsq.Model(JOINT)
    source = GPS.local_source(model, 8)
    assert NEXT_PART in source and "recursion_0" not in source
    case = reference("coefficients")[6]
    rates = dict(case["params"])
    system = gpsq.build(model)(a=rates.pop("lam1"), b=rates.pop("lam2"), c=0, **rates)
    for about in (0, 1):
        assert series_error(system.coefficients(about), case[f"about{about}"]) < 1e-9


def test_zeros_and_fixed_rates_against_high_precision():
    assert shortest_loan(plan_of(THIN))[0] == "binomial"
    a = np.linspace(0.01, 0.2, 19)
    found = gpsq.build(THIN)(a=a, b=0.3).coefficients()[1]
    derivation = gpsq.derive(THIN, 8)
    forms = [derivation.closed_form(2, m) for m in (0, 1, 8)]
    # Sets in different groups of a block would collide if the workspace were the borrower's.
    for i in (0, 7):
        expected = [[float(form.evaluate({"a": a[i], "b": 0.3}, 15)) for form in forms]]
        assert series_error(found[None, [0, 1, 8], i], expected) < 1e-9


def test_a_borrower_unpickles_where_the_cache_is_empty(tmp_path):
    system = gpsq.build(THIN)(a=0.1, b=0.3)
    (tmp_path / "system").write_bytes(pickle.dumps(system))
    code = "import pickle; print(pickle.load(open('system', 'rb')).coefficients().tolist())"
    found = python(code, cwd=tmp_path, GPSQ_CACHE_DIR=tmp_path / "empty")
    assert json.loads(found) == system.coefficients().tolist()


def test_a_lender_with_another_plan_is_refused():
    plan = json.loads(offer("bernoulli"))["plan"]
    assert lent_program("bernoulli", json.dumps(plan), False)
    with pytest.raises(ImportError, match="another version"):
        lent_program("bernoulli", json.dumps(terms(plan_of(THIN))), False)


def test_mean_compiles_no_series_for_one_system(tmp_path, monkeypatch):
    monkeypatch.setenv("GPSQ_CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "one.toml"
    path.write_text('pgf = "(0.85 + 0.1*z1 + 0.05*z2)^2"\norder = 2\n')
    expected = chain.moments(chain.gps(chain.binomial(0.2, 0.1, 2), 0.3, size=(20, 20)))[0]

    def means(options=""):
        found = json.loads(invoke(f"mean {path} --beta 0.3 --json {options}"))
        return found, sorted(entry.order for entry in cache.entries())

    found, orders = means()
    assert orders == [0]
    np.testing.assert_allclose(np.ravel(found["value"]), expected, rtol=1e-6)
    found, orders = means("--method pade")
    assert orders == [0, 2]
    np.testing.assert_allclose(np.ravel(found["value"]), expected, rtol=1e-3)


def test_the_series_is_built_when_the_tolerance_is_missed(tmp_path):
    path = tmp_path / "one.toml"
    path.write_text('pgf = "0.6*(z1 - 1) + 0.3*(z2 - 1)"\ntime = "continuous"\n')

    def question(system):
        if not system.order:
            warn("rtol was not met")
        return system.order

    with warnings.catch_warnings(action="ignore"):
        assert answer(str(path), [], None, question) == 8
