"""Stating more than two classes, and their weights."""

import pickle

import numpy as np
import pytest
from scipy import stats

import gpsq
from gpsq import Model, Modulated, Weights
from gpsq.runtime.schedule import Schedule
from gpsq.runtime.weights import schedule_of

from .support import python

RATES = {"lam1": 0.1, "lam2": 0.2, "lam3": 0.3}
RATES_3 = np.array([*RATES.values()])


def test_z3_and_mu3_are_plain_parameters_unless_classes_says_otherwise():
    pgf = "exp(a*(z1 - 1) + mu3*z3*(z2 - 1))"
    assert Model(pgf).parameters == ("a", "mu3", "z3", "mu1", "mu2")
    three = Model(r"A(z_1, z_2, z_3) = \exp(a (z_1 z_2 z_{3} - 1))", classes=3)
    assert three.parameters == ("a", "mu1", "mu2", "mu3")


def test_the_limit_on_phases_is_for_each_class():
    def four_phases(j):
        return Modulated([1, 1, 1, f"z{j}"], np.full((4, 4), 0.25))

    assert len(Model([four_phases(j) for j in range(1, 9)], classes=8).sources) == 8
    with pytest.raises(gpsq.InputError, match="class 2 have 64 phases"):
        Model([four_phases(2)] * 3, classes=3)


@pytest.mark.parametrize(
    ("values", "tiers", "cause"),
    [
        ([1, -1, 2], None, "not negative"),
        ([1, np.nan], None, "finite"),
        ([1, 0, 0], None, "classes 2 and 3 both have weight 0"),
        ([0, 0], None, "both have weight 0"),
        ([1, 2, 3], [1, 2], "3 weights, but 2 tiers"),
        ([1, 2], [0, 1.5], "whole numbers from 1"),
        (0.5, None, "one entry for each class"),
        ([1], None, "2 to 16"),
        ("1,2", None, "real number"),
    ],
)
def test_bad_weights(values, tiers, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        Weights(values, tiers)


def test_only_ratios_and_the_order_of_tiers_matter():
    found = schedule_of(np.array([7e300, 0, 3e300, 1e300]), np.array([2, 5, 5, 5]))
    assert found == Schedule((1, 1, 0.75, 0.25), (0, 2, 1, 1))


def test_weights_go_wherever_beta_goes():
    system = gpsq.load("poisson")(lam1=0.3, lam2=0.4)
    weights = Weights([[3, 0, 1, 5], [1, 2, 9, 1]], tiers=[1, [1, 1, 2, 1]])
    beta = [0.75, 0, 1, 5 / 6]
    for ask in (system.mean, system.variance, lambda b: system.tail(b, 2), system.pade(2, 1)):
        np.testing.assert_allclose(ask(weights), ask(beta), rtol=1e-12)
    with pytest.raises(gpsq.InputError, match="3 weights, but 2 classes"):
        system.mean(Weights([1, 2, 3]))


def test_what_exists_only_for_two_classes_says_so():
    system, weights = gpsq.load("poisson", classes=3)(RATES), Weights([1, 2, 3])
    for ask in (
        system.coefficients,
        system.priority,
        system.equal_delay,
        lambda: system.covariance(weights),
        lambda: system.transient(weights),
        lambda: system.simulate(0.5),
        lambda: gpsq.load("correlated", classes=3),
    ):
        with pytest.raises(gpsq.InputError, match="for two classes"):
            ask()


@pytest.mark.parametrize(
    ("family", "more", "mass"),
    [
        ("poisson", {}, lambda k: stats.poisson.pmf(k, RATES_3).prod()),
        ("geometric", {}, lambda k: stats.nbinom.pmf(k, 1, 1 / (1 + RATES_3)).prod()),
        ("bernoulli", {}, lambda k: stats.bernoulli.pmf(k, RATES_3).prod()),
        ("binomial", {"n": 4}, lambda k: stats.multinomial.pmf([*k, 2], 4, [*RATES_3 / 4, 0.85])),
    ],
)
def test_the_families_laws(family, more, mass):
    system = pickle.loads(pickle.dumps(gpsq.load(family, classes=3)(RATES | more)))
    traffic = system._batch.traffic(0)
    assert traffic.joined()[1][0][1, 0, 1] == pytest.approx(mass([1, 0, 1]), rel=1e-12)
    np.testing.assert_allclose(traffic.of_classes([2, 0]).rates, [0.3, 0.1], rtol=1e-12)
    with pytest.raises(gpsq.InputError, match="negative"):
        gpsq.load(family, classes=3)(RATES | more | {"lam3": -0.1})


def test_joint_pgfs_of_many_classes_can_be_simulated():
    """In continuous time with equal rates of service, the total is an M^X/M/1 queue."""
    mixed = " + ".join(f"z{j}/8" for j in range(1, 9))
    ring = " + ".join(f"b*(z{j}*z{j % 8 + 1} - 1)" for j in range(1, 9))
    model = Model([f"a*(1/(2 - ({mixed})) - 1)", ring], time="continuous", classes=8)
    found = gpsq.build(model)(a=0.2, b=0.02).simulate(Weights([1] * 8), 10**6, seed=1)
    load, squares = 0.2 + 0.32, 0.2 * 3 + 0.16 * 4
    each = (load + squares) / (2 * (1 - load)) / 8
    assert (np.abs(found.value - each) < 2 * found.error).all()


def test_a_family_of_many_classes_needs_no_generator():
    python(
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['sympy', 'jinja2', 'Cython', 'setuptools']))\n"
        "import gpsq\n"
        "given = {f'{name}{j}': x for j in (1, 2, 3) for name, x in "
        "(('lam', 0.1), ('peak', 0.5), ('burst', 3))}\n"
        "gpsq.load('onoff', classes=3)(given).mean(gpsq.Weights([1, 2, 3]), rtol=1e-2)"
    )


@pytest.mark.parametrize("name", ["mu_3", "Mu3"])
def test_a_look_alike_of_a_later_service_rate(name):
    model = Model(f"a*(z1*z2 - 1) + r*{name}*(z3 - 1)", time="continuous", classes=3)
    given = {"a": 0.1, "r": 0.1, name: 2}
    with pytest.warns(UserWarning, match="takes mu3 as 1"):
        gpsq.derive(model).mean(3, high=[3, 1, 2]).evaluate(given)
    with pytest.warns(UserWarning, match="takes mu3 as 1"):
        gpsq.build(Model(model.pgf.subs(name, "Mu3"), time="continuous", classes=3))(
            a=0.1, r=0.1, Mu3=2
        )


def test_a_greek_spelling_of_a_later_service_rate():
    assert Model("exp(a*(z1*z2*z3 - 1))", classes=3, fixed={"μ3": 0.5}).mu[2] * 2 == 1
    points = {"lam1": 0, "lam2": 0, "lam3": [0.5], "μ3": 2}
    found = gpsq.sweep(gpsq.load("continuous", classes=3), points, Weights([1, 1, 1]))
    assert found.value[2] == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    "heading",
    ["A(z₁, z₂, z₃) =", r"A\left(z_1, z_2, z_3\right) =", "A[z1,z2,z3] :=", "B(z1, z3) ="],
)
def test_headings_of_three_classes(heading):
    assert Model(f"{heading} z1*z3/2 + 1/2", classes=3).pgf == Model("(1 + z1*z3)/2", classes=3).pgf
    with pytest.raises(gpsq.InputError, match="the arguments of a pgf are"):
        Model(f"{heading} z1*z3/2 + 1/2")
