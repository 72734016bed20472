"""Arrivals that come with a change of phase."""

import json
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy import sparse
from scipy.sparse.linalg import spsolve

import gpsq
from gpsq import InputError, Model, Modulated
from gpsq.solvers.work import work_and_error

CASES = json.loads((Path(__file__).parent / "data" / "marked.json").read_text())["cases"]
# Both have a source with its phases on one axis, and one whose phases are shared.
SOURCES = {
    "continuous": [
        (["0", "a*(z1 - 1)"], [["-1", "0.9 + 0.1*z1^2"], ["b*z1", "-b"]]),
        (["0", "0"], [["-0.5", "0.4 + 0.1*z1*z2"], ["c*z2 + 0.1*z1", "-c - 0.2 + 0.1*z2"]]),
    ],
    "discrete": [
        (["1", "1 - a + a*z1"], [["0.85 + 0.05*z1", "0.1"], ["b*z1", "1 - b"]]),
        (["0.9 + 0.1*z2", "1"], [["0.9", "0.06 + 0.04*z1*z2"], ["c*z2", "0.95 - c + 0.05*z1"]]),
    ],
}
VALUES = {"a": 0.05, "b": 0.1, "c": 0.1, "mu1": 1.0, "mu2": 0.8}
TIMES = pytest.mark.parametrize("time", SOURCES)


@cache
def family(time, **more):
    return gpsq.build(Model([Modulated(*x) for x in SOURCES[time]], time=time, **more))


def batch_matrices(time, values):
    """For each batch, the rates or chances of the joint changes of phase that bring it."""
    z, discrete, whole = sympy.symbols("z1 z2"), time == "discrete", None
    for pgfs, rows in SOURCES[time]:
        own = sympy.diag(*sympy.sympify(pgfs))
        moves = sympy.Matrix(sympy.sympify(rows))
        own = (own * moves if discrete else own + moves).subs(values)
        kron = sympy.kronecker_product
        if whole is None:
            whole = own
        elif discrete:
            whole = kron(whole, own)
        else:
            whole = kron(whole, sympy.eye(2)) + kron(sympy.eye(2), own)
    found = {}
    for cell in product(range(4), repeat=2):
        for batch, mass in sympy.Poly(whole[cell], *z).terms():
            found.setdefault(batch, np.zeros((4, 4)))[cell] = mass
    return found


def truncated(time, beta, values=VALUES, size=36):
    """The mean and the variance of each queue, from the chain on a square."""
    lengths = np.indices((size, size)).reshape(2, -1)
    states, eye = np.arange(size**2), sparse.identity(size**2)

    def moving(step, weights):
        to = np.clip(lengths + np.array(step)[:, None], 0, size - 1)
        return sparse.csr_matrix((weights, (states, to[0] * size + to[1])), (size**2,) * 2)

    first = np.where(lengths[1] > 0, beta, 1) * (lengths[0] > 0)
    served = first * values["mu1"], (1 - first) * (lengths[1] > 0) * values["mu2"]
    service = moving((-1, 0), served[0]) + moving((0, -1), served[1]) - sparse.diags(sum(served))
    batches = batch_matrices(time, values).items()
    arrivals = sum(sparse.kron(moving(batch, np.ones(size**2)), x) for batch, x in batches)
    if time == "discrete":
        change = sparse.kron(eye + service, np.eye(4)) @ arrivals - sparse.kron(eye, np.eye(4))
    else:
        change = sparse.kron(service, np.eye(4)) + arrivals
    change = change.T.tocsc()
    chances = np.append(1, spsolve(change[1:, 1:], -change[1:, 0].toarray()))
    chances = chances.reshape(-1, 4).sum(axis=1) / chances.sum()
    mean = lengths @ chances
    return mean, lengths**2 @ chances - mean**2


@pytest.mark.parametrize("case", CASES)
def test_mmap_meets_the_reference(case):
    model = Model(Modulated.from_mmap(np.array(case["D0"]), case["D"]), time="continuous")
    system = gpsq.build(model)(mu1=case["mu"][0], mu2=case["mu"][1])
    beta = case["weights"][0] / sum(case["weights"])
    assert system.mean(beta).value == pytest.approx(case["mean"], rel=1e-6)
    assert system.variance(beta).value == pytest.approx(case["variance"], rel=1e-6)


def test_erlang_arrivals_on_top_are_a_textbook_queue():
    erlang = Modulated(["0", "0"], transitions=[["-r", "r"], ["r*z1", "-r"]])
    model = Model([erlang, "0.1*(z2 - 1) + 0.1*(z3 - 1)"], time="continuous", classes=3)
    system, r = gpsq.build(model)(r=1.2, mu1=1, mu2=1, mu3=1), 1.2
    root = r + 0.5 - np.sqrt(r + 0.25)
    weights, times = gpsq.Weights([1, 1, 1], tiers=[1, 2, 2]), np.array([0.5, 2, 8])
    assert system.mean(weights).value[0] == pytest.approx(r / 2 / (1 - root), rel=1e-6)
    found = system.delay_tail(weights, times).value[0]
    assert found == pytest.approx(np.exp((root - 1) * times), rel=1e-3)


@TIMES
@pytest.mark.parametrize("beta", [0, 0.3, 1])
def test_moments_and_work_are_those_of_the_chain(time, beta):
    system, (mean, variance) = family(time)(**VALUES), truncated(time, beta)
    assert system.mean(beta).value == pytest.approx(mean, rel=1e-6)
    assert system.variance(beta).value == pytest.approx(variance, rel=1e-5)
    assert work_and_error(system._batch.traffic(0))[0] == pytest.approx(mean @ [1, 1.25], rel=1e-7)


@TIMES
@pytest.mark.parametrize("beta", [0.3, 1])
def test_buffers_are_those_of_the_chain(time, beta):
    values = VALUES | {"b": 0.5, "c": 0.6, "mu2": 0.3}
    system = family(time, buffers=True)(**values, buffer1=5, buffer2=5)
    assert system.mean(beta).value == pytest.approx(truncated(time, beta, values, 6)[0], rel=1e-6)


def test_exponential_service_is_mu():
    built = family("continuous", service=("1/(1 + s)", "0.8/(0.8 + s)"))
    found = built(**{name: VALUES[name] for name in "abc"}).mean(0.3).value
    assert found == pytest.approx(truncated("continuous", 0.3)[0], rel=1e-6)


@TIMES
def test_delays_obey_littles_law(time):
    system, step = family(time)(**VALUES), 1 if time == "discrete" else 0.05
    tails = system.delay_tail(0.3, np.arange(0, 120, step)).value
    area = step * (tails.sum(axis=1) - (time == "continuous") / 2)
    assert area == pytest.approx(system.mean(0.3, of="delay").value, rel=1e-3)


@TIMES
def test_gradient_is_that_of_the_chain(time):
    found = family(time)(**VALUES).gradient(0.3)
    for name in "bc":
        up, down = (truncated(time, 0.3, VALUES | {name: VALUES[name] + x}) for x in (1e-4, -1e-4))
        assert found.parameters[name].value == pytest.approx((up[0] - down[0]) / 2e-4, rel=1e-3)


@TIMES
def test_simulation_agrees(time):
    system = family(time)(**VALUES)
    assert system.simulate(0.3, seed=1).value == pytest.approx(system.mean(0.3).value, rel=0.03)


@TIMES
def test_python_reads_the_traffic_that_c_does(time):
    batch = family(time)(**VALUES)._batch
    for own, native in zip(
        batch._unusual_traffic(0).sources, batch.traffic(0).sources, strict=True
    ):
        assert [x[:2] for x in own.marks] == [x[:2] for x in native.marks] != []
        assert own.rates(2) == pytest.approx(native.rates(2), abs=1e-14)


def test_the_solver_of_a_pair_stays_out():
    system = family("continuous")(**VALUES)
    assert system.mean(0.3).method == "projection"
    for ask in (system.priority, system.covariance):
        with pytest.raises(InputError, match="change of phase"):
            ask(1)


def test_one_marked_phase_is_a_plain_pgf():
    pgf = "0.6 + a*z1 + (0.4 - a)*z2^2"
    marked, plain = (gpsq.build(Model(x))(a=0.2) for x in (Modulated(["1"], [[pgf]]), pgf))
    assert marked.mean(0.3).value == pytest.approx(plain.mean(0.3).value, rel=1e-6)
    assert marked.simulate(0.3, seed=1).value == pytest.approx(plain.mean(0.3).value, rel=0.03)


def test_a_change_brings_no_more_batches_than_it_happens():
    source = Modulated(["0", "0"], [["-1", "1 + a*(z1 - 1)"], ["0.1*z2", "-0.1"]])
    built = gpsq.build(Model(source, time="continuous"))
    assert built(a=1, mu1=1, mu2=1).mean(0.5).value.min() > 0
    with pytest.raises(InputError, match=r"from phase 1 to phase 2.*-0\.5"):
        built(a=1.5, mu1=1, mu2=1)


def test_a_file_states_an_mmap(tmp_path):
    matrices = [CASES[1]["D0"], *CASES[1]["D"]]
    (path := tmp_path / "m.toml").write_text(f'time = "continuous"\n[[source]]\nmmap = {matrices}')
    stated = Model(Modulated.from_mmap(matrices[0], matrices[1:]), time="continuous")
    assert gpsq.read_model(path).model.sources == stated.sources


@pytest.mark.parametrize(
    ("hidden", "marked", "cause"),
    [
        ([[-1, 0]], [[[1]]], "D0 must be a square"),
        ([[-1]], [[1]], "D a list of them"),
        ([[-1]], [], "D must be a list"),
        ([[-1]], [np.eye(2)], "D1 has 2 phases"),
        ([[1]], [[[-1]]], "D1 has a negative rate"),
        ([[-1]], [[[0.9]]], "adds up to -0.1"),
        ([[0.5]], [[[0.5]]], "in slots"),
        ([[-1]], [[[np.nan]]], "finite numbers"),
        ([[-3]], [[[1]]] * 3, "classes=3"),
    ],
)
def test_bad_matrices_are_named(hidden, marked, cause):
    with pytest.raises(InputError, match=cause):
        Model(Modulated.from_mmap(hidden, marked), time="continuous")
