"""Stating modulated sources: what is read, what is refused, and the tables that solvers get."""

import pickle

import numpy as np
import pytest
import sympy
from scipy import stats

import gpsq
from gpsq import Model, Modulated

SWITCH = [["1 - a", "a"], ["b", "1 - b"]]
DATA = "exp(lam*(z2 - 1))"


@pytest.fixture(scope="module")
def general():
    """Every transition is a parameter, and the last phase's formula cancels when c is small."""
    pgfs = [1, "1 - p + p*z1*z2", "(exp(c*z1) - 1)/(exp(c) - 1)"]
    rows = [[f"t{i}{j}" for j in range(3)] for i in range(3)]
    evaluator = gpsq.build(Model([Modulated(pgfs, rows), Modulated([1, "z2"], SWITCH)]))

    def system(matrix, **given):
        entries = dict(zip(np.ravel(rows), np.ravel(matrix), strict=True))
        return evaluator({"p": 0.2, "c": 0.5, "a": 0.01, "b": 0.5} | entries | given)

    return system


def test_plain_sources_and_single_phases_are_todays_model():
    listed = Model([Modulated(["1 - p + p*z1"], [[1]]), DATA, "1"])
    assert (listed.kind, listed.pgf) == ("gps", Model(f"(1 - p + p*z1)*{DATA}").pgf)
    added = Model(["a*(z1 - 1)", Modulated(["b*(z2 - 1)"], np.zeros((1, 1)))], time="continuous")
    assert added.pgf == Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous").pgf


def test_transitions_come_in_many_containers():
    rows = [[0.9, 0.1], [0.3, 0.7]]
    for given in (np.array(rows), sympy.Matrix(rows), [("9/10", "1/10"), np.array(rows[1])]):
        (chain,) = Model(Modulated(["1", "z1*z2"], given)).sources
        assert chain.transitions[0] == (sympy.Rational(9, 10), sympy.Rational(1, 10))
    (chain,) = Model(Modulated(["1", "z1*z2"], np.array(rows, np.float32))).sources
    assert float(sum(chain.transitions[0])) == pytest.approx(1, abs=1e-15)
    fixed = Model([Modulated(["1", "z1"], SWITCH), DATA], fixed={"a": 0.5})
    assert fixed.parameters == ("b", "lam", "mu1", "mu2")


@pytest.mark.parametrize(
    ("pgfs", "rows", "cause"),
    [
        (["1", "z1"], [[0.5, 0.4], [0.5, 0.5]], "source 1: row 1 .* adds up to 0.9"),
        (["1", "z1"], [[0.9, 0.5], [0.1, 0.5]], "transpose"),
        (["1", "z1"], [["-a", "a"], ["b", "-b"]], "continuous"),
        (["1", "z1"], [[1.5, -0.5], [0.5, 0.5]], "phase 1 to phase 2 is negative"),
        (["1", "z1"], np.eye(2), "2 closed sets"),
        (["1", "z1", "z1"], [["1 - a", "a", 0], ["b", "1 - b", 0], [0, 0, 1]], "closed sets"),
        (["1", "z1"], [[1]], "2 rows of 2"),
        (["1", "z1"], [["1", "z1"], [1, 0]], "row 1 of the transitions adds up to 2"),
        (["1", "z1"], [[np.nan, 1], [1, 0]], "finite number"),
        (["1", "z1"], [["__import__('os')", 1], [1, 0]], "source 1"),
        (["1", "z1/2"], SWITCH, "source 1, phase 2: the pgf is not normalised"),
        ("z1", [[1]], "must be a list"),
        (["z1"] * 33, np.full((33, 33), 1 / 33), "32 phases"),
    ],
)
def test_refused_at_once(pgfs, rows, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        Model([Modulated(pgfs, rows), DATA])


def test_the_limit_counts_all_sources():
    with pytest.raises(gpsq.InputError, match="64 phases together"):
        Model([Modulated(["1", "z1*z2"], SWITCH)] * 6)


@pytest.mark.parametrize(
    ("matrix", "given", "cause"),
    [
        (np.full((3, 3), 0.3), {}, "source 1: row 1"),
        (np.eye(3), {}, "3 closed sets"),
        (np.full((3, 3), 1 / 3), {"p": 1.2}, "phase 2: .*negative"),
        (np.full((3, 3), 1 / 3), {"a": 0.9}, "unstable"),
        (np.full((3, 3), 1 / 3), {"mu2": 2}, "mu2"),
        ([[0, 1, 0], [1, 0, 0], [1, 0, 0]], {"a": 1, "b": 1}, "periods 2 and 2"),
    ],
)
def test_refused_with_their_values(general, matrix, given, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        general(matrix, **given)


@pytest.mark.parametrize("c", [0.5, 1e-13])
def test_tables_hold_the_laws_and_drop_phases_that_never_recur(general, c):
    system = pickle.loads(pickle.dumps(general([[0.9, 0, 0.1], [0, 0, 1], [0.3, 0, 0.7]], c=c)))
    traffic = system._batch.traffic(0)
    (), (law,) = traffic.sources[0].phases
    expected = stats.poisson.pmf(np.arange(1, law.masses.size), c) / -np.expm1(-c)
    np.testing.assert_allclose(law.masses, [0, *expected], atol=1e-15)
    np.testing.assert_allclose(system.rates, [c / -np.expm1(-c) / 4, 1 / 51], rtol=1e-13)
    assert traffic.doubt < 1e-11


def test_onoff_has_its_rates_and_says_what_it_needs():
    given = {"lam1": [0.3, 0.3, 0], "peak1": [0.9, 0.3, 1], "burst1": 10}
    given |= {"lam2": 0.2, "peak2": 3, "burst2": 1}
    system = gpsq.load("onoff")(given, on_invalid="nan")
    np.testing.assert_allclose(system.rates, [[0.3, np.nan, 0], [0.2, np.nan, 0.2]])
    assert "peak >= lam" in system.reason[1]
    assert system._batch.traffic(0).sources[0].generator[1, 0] == pytest.approx(0.1)


def test_what_needs_independent_slots_says_so_by_name():
    system = gpsq.load("onoff")(lam1=0.3, peak1=1, burst1=10, lam2=0.2, peak2=1, burst2=5)
    for name, ask in (
        ("series", system.coefficients),
        ("series", system.truncation),
        ("Padé", lambda: system.pade(1, 0)),
        ("Padé", lambda: system.mean(0.5, method="pade")),
        ("transient", lambda: system.transient(0.5)),
        ("series", lambda: gpsq.derive("onoff")),
    ):
        with pytest.raises(gpsq.InputError, match=f"{name}.* not available for modulated"):
            ask()
