"""Higher moments and mean delays under strict priorities, for any number of classes."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import sympy
from click.testing import CliRunner
from scipy import sparse

import gpsq
from gpsq.cli.building import derive

BATCHES = {(1, 0, 0): 0.03, (0, 2, 0): 0.01, (1, 0, 1): 0.02, (0, 1, 1): 0.02, (1, 1, 1): 0.01}
RATES = " + ".join(f"{p}*(z1**{i} * z2**{j} * z3**{k} - 1)" for (i, j, k), p in BATCHES.items())
MU = {"mu1": 0.9, "mu2": 0.7, "mu3": 0.8}
ORDER = [3, 1, 2]


def joint(time, **more):
    return gpsq.Model("1 + " * (time == "discrete") + RATES, time=time, classes=3, **more)


@cache
def chain(time, size=22):
    """The states and their masses. In continuous time the chain is uniformised at rate 2."""
    states = np.array(list(product(range(size), repeat=3)))
    served = np.zeros_like(states)
    for j in ORDER:
        served[:, j - 1] = (states[:, j - 1] > 0) & ~served.any(axis=1)
    mu = served @ list(MU.values())

    def move(change, chance):
        to = np.ravel_multi_index(np.minimum(states + change, size - 1).T, (size,) * 3)
        entries = chance * np.ones(len(to)), (to, np.arange(len(to)))
        return sparse.csr_matrix(entries, shape=(len(to), len(to)))

    serve = move(-served, mu) + move(0, 1 - mu)
    arrive = sum((move(x, p) for x, p in BATCHES.items()), move(0, 1 - sum(BATCHES.values())))
    step = arrive @ serve if time == "discrete" else (arrive + serve) / 2
    masses = np.eye(1, len(states))[0]
    for _ in range(600):
        masses = step @ masses
    return states, masses


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_each_queue_of_joint_batches_matches_a_chain(time):
    forms, (states, masses) = gpsq.derive(joint(time)), chain(time)
    for j, lengths in enumerate(states.T, 1):
        mean, rate = masses @ lengths, sum(p * x[j - 1] for x, p in BATCHES.items())
        for form, expected in (
            (forms.variance(j, ORDER), masses @ lengths**2 - mean**2),
            (forms.queue_moment(j, 3, ORDER), masses @ lengths**3),
            (forms.delay(j, ORDER), mean / rate),
        ):
            assert float(form.evaluate(MU)) == pytest.approx(expected, rel=1e-7)


def test_variances_match_the_solver():
    values = {"lam1": 0.1, "lam2": 0.2, "lam3": 0.15, "mu2": 0.8, "mu3": 0.5}
    system, forms = gpsq.load("poisson", classes=3)(**values), gpsq.derive("poisson", classes=3)
    solved = system.variance(gpsq.Weights([1] * 3, tiers=[3, 1, 2])).value
    found = [float(forms.variance(j, [2, 3]).evaluate(values)) for j in (1, 2, 3)]
    assert found == pytest.approx(solved, rel=1e-4)


def test_classes_above_at_one_rate_act_as_their_sum():
    values = {f"lam{j}": 1 / 32 for j in range(1, 13)} | {f"mu{j}": 2 for j in range(1, 12)}
    many = gpsq.derive("continuous", classes=12).queue_moment(12, 4, range(1, 12))
    pair = gpsq.derive("continuous").moment(4, 0, high=2)
    expected = pair.evaluate({"lam1": 1 / 32, "lam2": 11 / 32, "mu2": 2})
    assert abs(many.evaluate(values) - expected) < 1e-25


def test_an_absent_class_has_no_variance_and_overload_is_refused():
    forms = gpsq.derive("continuous", classes=3)
    assert float(forms.queue_moment(3, 0, [1, 2]).evaluate({})) == 1
    form = forms.variance(3, [1, 2])
    assert abs(form.evaluate({"lam1": 0.25, "lam2": 0.5, "lam3": 0})) < 1e-25
    with pytest.raises(gpsq.InputError, match="unstable"):
        form.evaluate({"lam1": 0.25, "lam2": 0.5, "lam3": 0.5})


@pytest.mark.parametrize(
    ("time", "service"),
    [
        ("discrete", ("z^2", "(z + z^4)/2", "z^3")),
        ("continuous", ("(1 + s/2)^-2", "0.5/(1 + s) + 0.5/(1 + 3*s)", "(1 + s)^-3")),
    ],
)
def test_delays_with_service_laws_match_the_solver(time, service):
    model = joint(time, service=service)
    solved = gpsq.build(model, order=0)().mean(gpsq.Weights([1] * 3, tiers=[2, 3, 1]), of="delay")
    found = [float(gpsq.derive(model).delay(j, ORDER).evaluate({})) for j in (1, 2, 3)]
    assert found == pytest.approx(solved.value, rel=1e-4)


def test_fixed_sizes_give_the_textbook_formula_of_preemptive_resume():
    a, b, c, d = sympy.symbols("a b c d")
    stated = "a*(z1 - 1) + b*(z2 - 1)"
    forms = gpsq.derive(gpsq.Model(stated, time="continuous", service=("exp(-c*s)", "exp(-d*s)")))
    delay = (d + (a * c**2 + b * d**2) / (2 * (1 - a * c - b * d))) / (1 - a * c)
    assert sympy.cancel(forms.delay(2, high=1).expression() - delay) == 0
    assert sympy.cancel(forms.mean(2, high=1).expression() - b * delay) == 0
    refused = [lambda: forms.variance(1, 1), lambda: forms.moment_coefficient(2, 0, 1)]
    for ask in (forms.summary, forms.equation, *refused):
        with pytest.raises(gpsq.InputError, match="service times"):
            ask()


def test_packets_of_no_slots_are_refused():
    model = gpsq.Model("1 + a*(z1 - 1) + b*(z2 - 1)", service=("1 - p + p*z", "z^2"))
    with pytest.raises(gpsq.InputError, match="no mass at 0"):
        gpsq.derive(model).delay(1, high=1)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--variance 1", "var1 = rho1/(1 - rho1)**2"),
        ("--priorities 3,1 --variance 2 --variance 3", "var3 = rho3/(1 - rho3)**2"),
        ("--priorities 2 --moment 0,2,0", "u2_m2 = rho2*(rho2 + 1)/(1 - rho2)**2"),
        ("--priorities 3,1 --delays", "d2 = (W123 + 1/mu2)/(1 - rho13)"),
        ("--moment 1,1,0", "just one queue"),
        ("--moment 2,0", "such as 2,0,0"),
        ("--priorities 3,1 --covariance", "only for two"),
        ("--delays --top 1", "--delays goes with"),
    ],
)
def test_the_command_prints_them_or_says_why_not(options, expected):
    result = CliRunner().invoke(derive, f"continuous --classes 3 {options}")
    assert expected in result.output + str(result.exception)


def test_an_unspecified_service_time_has_no_delay():
    model = gpsq.Model("A(z1)*B(z2)", service=("S(z)", "z^2"))
    with pytest.raises(gpsq.InputError, match="specified service time of class 1"):
        gpsq.derive(model).delays()
