"""The series in beta of the higher moments."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import gpsq
from gpsq.cli.building import derive as command
from gpsq.runtime.errors import InputError

CASES = json.loads((Path(__file__).parent / "data/second_moments.json").read_text())["cases"]
each_case = pytest.mark.parametrize("case", range(len(CASES)))


@cache
def derived(case, about=0):
    """About beta = 1 the classes trade places, so that the same numbers come out."""
    pgf, mu = CASES[case]["pgf"], CASES[case]["mu"]
    if about:
        pgf, mu = pgf.replace("z1", "#").replace("z2", "z1").replace("#", "z2"), mu[::-1]
    model = gpsq.Model(pgf, time=CASES[case]["time"], fixed={"mu1": mu[0], "mu2": mu[1]})
    return gpsq.derive(model, order=5)


def value(form):
    return float(form.evaluate({}, digits=15))


@cache
def term(case, i, j, m, about=0):
    powers = (j, i) if about else (i, j)
    return value(derived(case, about).moment_coefficient(*powers, m, about))


@each_case
@pytest.mark.parametrize(("about", "orders"), [(0, [3, 0]), (1, [2])])
def test_second_moments_are_the_reference(case, about, orders):
    for m in orders:
        found = {
            "u1_squared_less_u1": term(case, 2, 0, m, about) - term(case, 1, 0, m, about),
            "u1_u2": term(case, 1, 1, m, about),
            "u2_squared_less_u2": term(case, 0, 2, m, about) - term(case, 0, 1, m, about),
        }
        assert found == pytest.approx({key: CASES[case][key][m] for key in found}, rel=1e-12)


@pytest.mark.parametrize("about", [0, 1])
def test_order_0_is_the_moment_under_priority(about):
    forms = derived(2)
    for i, j in [(0, 0), (1, 0), (1, 1), (0, 2), (2, 1)]:
        expected = value(forms.moment(i, j, high=2 - about))
        assert value(forms.moment_coefficient(i, j, 0, about)) == pytest.approx(expected, rel=1e-13)
    assert value(forms.moment_coefficient(0, 0, 2, about)) == 0


def test_first_moments_are_the_series_of_the_means():
    assert term(1, 1, 0, 3) == pytest.approx(value(derived(1).closed_form(1, 3)), rel=1e-13)


@pytest.mark.parametrize("m", [1, 2])
def test_total_work_is_free_of_beta(m):
    # In slots with unit service, the work is u1 + u2.
    parts = [c * term(0, i, 3 - i, m) for i, c in enumerate([1, 3, 3, 1])]
    assert abs(sum(parts)) < 1e-13 * max(map(abs, parts))
    # Each customer holds exponential work of mean 1 or 2, so E[W^2] = E[(u1 + 2u2)^2 + u1 + 4u2].
    weights = {(2, 0): 1, (1, 1): 4, (0, 2): 4, (1, 0): 1, (0, 1): 4}
    parts = [c * term(2, *powers, m) for powers, c in weights.items()]
    assert abs(sum(parts)) < 1e-13 * max(map(abs, parts))


@pytest.mark.parametrize("about", [0, 1])
def test_variances_and_covariance_sum_to_the_solvers(about):
    rates = {"lam1": 0.3, "lam2": 0.2, "mu1": 1.0, "mu2": 0.75}
    forms, system, step = gpsq.derive("continuous", 3), gpsq.load("continuous")(**rates), 0.004
    beta = 1 - step if about else step

    def total(coefficient):
        return sum(float(coefficient(m).evaluate(rates, 12)) * step**m for m in (3, 2, 1, 0))

    variances = [total(lambda m, q=q: forms.variance_coefficient(q, m, about)) for q in (1, 2)]
    assert variances == pytest.approx(system.variance(beta).value, rel=1e-8)
    covariance = total(lambda m: forms.covariance_coefficient(m, about))
    assert covariance == pytest.approx(system.covariance(beta).value, rel=1e-8)


def test_a_fourth_moment_sums_to_that_of_the_solvers_tail():
    rates, beta = {"lam1": 0.2, "lam2": 0.1, "mu1": 1.0, "mu2": 0.75}, 0.002
    forms, k = gpsq.derive("continuous", 3), np.arange(40)
    terms = [float(forms.moment_coefficient(4, 0, m).evaluate(rates, 12)) for m in (3, 2, 1, 0)]
    tail = gpsq.load("continuous")(**rates).tail(beta, k).value[0]
    assert np.polyval(terms, beta) == pytest.approx(((k + 1) ** 4 - k**4) @ tail, rel=1e-8)


def test_asking_again_gives_the_same_steps():
    forms = derived(2)
    assert forms.variance_coefficient(1, 1).steps == forms.variance_coefficient(1, 1).steps


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((2, 0, 11), "limit"), ((6, 5, 0), "up to"), ((2, 0, -1), "m "), ((2, 0, 1, 2), "about")],
)
def test_a_bad_request_is_refused_before_any_step(arguments, cause):
    forms = gpsq.derive(gpsq.Model("A(z1, z2)"), order=16)
    before = len(forms._notation.steps.steps)
    with pytest.raises(InputError, match=cause):
        forms.moment_coefficient(*arguments)
    assert len(forms._notation.steps.steps) == before


def test_a_series_that_divides_by_an_absent_class_is_refused():
    forms = gpsq.derive(gpsq.Model("0.2*(z2 - 1)", time="continuous"))
    with pytest.raises(InputError, match="no arrivals"):
        forms.variance_coefficient(1, 1)


def test_three_classes_have_no_series():
    with pytest.raises(InputError, match="two"):
        gpsq.derive("continuous", classes=3).covariance_coefficient(1)


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ("--moment 2,1 --order 2", ["m2_1_0", "m2_1_1", "m2_1_2"]),
        ("--variance 1 --variance 2 --covariance --about 1", ["vart1_0", "vart2_1", "covt_1"]),
        ("--variance 2 --moment 3,0 --priorities 1,2", ["var2", "m3_0"]),
    ],
)
def test_the_command_prints_each_coefficient_once(words, names):
    result = CliRunner().invoke(command, ["continuous", *words.split()], catch_exceptions=False)
    defined = [line.split()[0] for line in result.output.splitlines()]
    assert set(names) <= set(defined)
    assert len(set(defined)) == len(defined)


def test_a_moment_under_priority_never_takes_the_name_of_a_coefficient():
    forms = gpsq.derive("continuous", order=1)
    first, other, again = (forms.moment(1, 0, high) for high in (1, 2, 1))
    assert [x.steps[-1].symbol.name for x in (first, other, again)] == ["m1_0"] * 3
    assert forms.moment_coefficient(1, 0, m=1).steps[-1].symbol.name == "m1_0_1"
    point = {"lam1": 0.25, "lam2": 0.5}
    values = [float(x.evaluate(point)) for x in (first, other, again)]
    assert values == pytest.approx([1 / 3, 2, 1 / 3])


def test_joint_moments_take_an_order_of_priorities():
    forms = gpsq.derive("continuous", order=0)
    assert forms.moment(1, 0, [2, 1]).evaluate({"lam1": 0.25, "lam2": 0.5}) - 2 == 0
    assert forms.covariance([2, 1]).steps == forms.covariance(2).steps
    with pytest.raises(InputError, match="only for two classes: variance and queue_moment"):
        gpsq.derive("continuous", classes=3).moment(2, 0, 1)


def test_a_coefficient_of_0_is_not_given_as_its_rounding():
    form = gpsq.derive("poisson", order=1).moment_coefficient(2, 0, m=1)
    assert form.evaluate({"lam1": 0.1, "lam2": 0}, digits=8).is_zero
    small, tiny = (form.evaluate({"lam1": 0.1, "lam2": x}, digits=8) / x for x in (1e-20, 1e-90))
    assert float(tiny) == pytest.approx(float(small), rel=1e-7)
