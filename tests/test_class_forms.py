"""Closed forms for any number of classes."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import sympy
from click.testing import CliRunner
from scipy import sparse
from scipy.sparse.linalg import spsolve

import gpsq
from gpsq.cli.building import derive

CASES = json.loads((Path(__file__).parent / "data" / "classes.json").read_text())["cases"]
BATCHES = {(1, 0, 0): 0.03, (0, 2, 0): 0.01, (1, 0, 1): 0.02, (0, 1, 1): 0.02, (1, 1, 1): 0.01}
MU = {"mu1": 0.9, "mu2": 0.8, "mu3": 1.0}


def chain_means(order, discrete, size=13):
    """In continuous time the chain is uniformised at rate 2."""
    states = {x: i for i, x in enumerate(product(range(size), repeat=3))}
    moves = sparse.dok_matrix((len(states), len(states)))
    batches = [*BATCHES.items(), ((0, 0, 0), 1 - sum(BATCHES.values()))]
    for state, i in states.items():
        j = next((j - 1 for j in order if state[j - 1]), None)
        mu = 0 if j is None else MU[f"mu{j + 1}"]
        here = np.array(state)
        after = here - (np.arange(3) == j)
        steps = [
            (x + batch, p * q) for x, p in ((after, mu), (here, 1 - mu)) for batch, q in batches
        ]
        if not discrete:
            steps = [
                (after, mu / 2),
                (here, (1 - mu) / 2),
                *((here + x, q / 2) for x, q in batches),
            ]
        for target, chance in steps:
            moves[states[tuple(np.minimum(target, size - 1))], i] += chance
    matrix = (sparse.eye(len(states)) - moves).tocsc()
    masses = np.r_[1, spsolve(matrix[1:, 1:], -matrix[1:, 0].toarray().ravel())]
    return masses @ np.array(list(states)) / masses.sum()


@pytest.mark.parametrize(("time", "order"), [("discrete", [3, 1, 2]), ("continuous", [2, 3, 1])])
def test_priority_means_of_joint_batches_match_a_chain(time, order):
    pgf = " + ".join(f"{p}*(z1**{i} * z2**{j} * z3**{k} - 1)" for (i, j, k), p in BATCHES.items())
    forms = gpsq.derive(gpsq.Model("1 + " * (time == "discrete") + pgf, time=time, classes=3))
    found = [float(forms.mean(j, order).evaluate(MU)) for j in (1, 2, 3)]
    assert found == pytest.approx(chain_means(order, time == "discrete"), rel=1e-6)


def test_the_work_of_each_top_set_matches_the_reference_chains():
    plain = [x for x in CASES if x["source"] == "chain" and {*map(type, x["sources"])} == {str}]
    assert len(plain) > 3
    for case in plain:
        mu = np.array(case["mu"])
        forms = gpsq.derive(gpsq.Model(case["sources"], time=case["time"], classes=len(mu)))
        tiers = np.array(case.get("tiers", [1] * len(mu)))
        for top in (np.flatnonzero(tiers <= tier) for tier in set(tiers)):
            found = forms.work(top + 1).evaluate(
                {f"mu{j + 1}": x for j, x in enumerate(case["mu"])}
            )
            assert float(found) == pytest.approx((case["mean"] / mu)[top].sum(), rel=1e-6)


def test_poisson_classes_give_the_textbook_formula():
    a, b, c = sympy.symbols("lam1:4")
    found = gpsq.derive("continuous", classes=4).mean(3, [1, 2, 3]).expression()
    found = found.subs({f"mu{j}": 1 for j in (1, 2, 3)})
    assert sympy.simplify(found - c / (1 - a - b) / (1 - a - b - c)) == 0


@pytest.mark.parametrize("family", ["binomial", "continuous"])
def test_two_classes_agree_with_the_recursion(family):
    forms, given = (
        gpsq.derive(family),
        {"lam1": 0.25, "lam2": 0.125, "n": 3, "mu1": 0.5, "mu2": 0.75},
    )
    first, second = (forms.mean(j, [2, 1]).evaluate(given) for j in (1, 2))
    assert abs(forms.means(2).evaluate(given) - first) < 1e-25
    assert abs(forms.work([1, 2]).evaluate(given) - first * 2 - second * 4 / 3) < 1e-25


def test_a_pgf_that_is_zero_over_zero_has_closed_forms():
    uniform = "(1 - p + p*(1 - z3**k)/(k*(1 - z3)))*exp(a*(z1 + z2 - 2))"
    found, expected = (
        gpsq.derive(gpsq.Model(uniform, classes=3, fixed=fixed))
        .mean(1, [3, 1])
        .evaluate({"p": 0.25, "a": 0.125, "k": 3}, digits=15)
        for fixed in ({}, {"k": 3})
    )
    assert float(found) == pytest.approx(float(expected), rel=1e-13)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda x: x.coefficient(1, 1), "series in beta exists only for two"),
        (lambda x: x.summary(), "series in beta exists only for two"),
        (lambda x: x.variance(3, 1), "class 3 has a closed form only if"),
        (lambda x: x.moment(1, 1, 1), "moment exists only for two"),
        (lambda x: x.mean(2, 1), "class 2 has a closed form only if"),
        (lambda x: x.mean(2, [1, 1]), "each once"),
        (lambda x: x.work([4]), "from 1 to 3"),
        (lambda x: x.work([1, 2]).evaluate({"lam1": 0.75, "lam2": 0.5}), "unstable"),
        (lambda x: gpsq.derive("onoff", classes=3), "not available for modulated"),
        (lambda x: gpsq.derive(x.model, classes=4), "this Model has 3"),
    ],
)
def test_what_does_not_exist_is_named(ask, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        ask(gpsq.derive("poisson", classes=3))


@pytest.mark.parametrize(
    ("options", "last"),
    [
        ("", "u3 = mu3*(W123 - W12)"),
        ("--priorities 3,1", "u2 = mu2*(W123 - W13)"),
        ("--top 3,1", "W13 = s13/(2*(1 - rho13))"),
        ("--top 1 --latex", r"\end{aligned}"),
    ],
)
def test_the_command_prints_them(options, last):
    result = CliRunner().invoke(derive, f"continuous --classes 3 {options}")
    assert result.output.splitlines()[-1] == last
