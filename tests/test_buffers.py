"""Limited buffers and overload, against exact chains and textbook formulas."""

import json
import pickle
import shutil
from functools import cache

import numpy as np
import pytest

import gpsq
from gpsq import InputError, Weights

from .commands import invoke
from .support import by_class, model_for, python, reference, run

pytestmark = pytest.mark.filterwarnings("error")
CASES = reference("buffers")
LINK = gpsq.load("continuous", buffers=True)
PORT = gpsq.load("continuous", classes=3, buffers=True)


def numbers(values):
    return np.array([np.inf if x is None else x for x in values], float)


def numbered(name, values):
    return by_class(name, numbers(values))


@cache
def system_of(number):
    case = CASES[number]
    classes, first = len(case["mu"]), case["sources"][0]
    given = numbered("mu", case["mu"]) | numbered("buffer", case["buffers"])
    if case["time"] == "continuous" and isinstance(first, str):
        rates = [float(term.split("*")[0]) for term in first.split(" + ")]
        return gpsq.load("continuous", classes, buffers=True)(given | numbered("lam", rates))
    return gpsq.build(model_for(case, classes, buffers=True))(given)


@pytest.mark.parametrize("number", range(len(CASES)))
def test_means_delays_and_losses_match_the_exact_chain(number):
    case, system = CASES[number], system_of(number)
    weights = Weights(case["weights"], case.get("tiers"))
    rtol = 1e-6 if system.classes == 2 else 1e-5
    for of, key in (("queue", "mean"), ("delay", "delay")):
        found = system.mean(weights, of=of)
        np.testing.assert_allclose(found.value, numbers(case[key]), rtol=rtol)
        assert found.method == "projection"
    loss = np.array([x or 0 for x in case["loss"]])
    assert (abs(system.loss(weights).value - loss) <= np.maximum(1e-3 * loss, 1e-9)).all()


@pytest.mark.parametrize(("rate", "places"), [(0.5, 1), (0.9, 7), (1, 40), (3, 500), (1, 100_000)])
def test_one_class_is_m_m_1_k(rate, places):
    system, k = LINK(lam1=2 * rate, mu1=2, lam2=0, buffer1=places), np.arange(places + 1)
    masses = float(rate) ** (k - places * (rate > 1))
    masses /= masses.sum()
    mean = k @ masses
    assert system.mean(0.5).value == pytest.approx([mean, 0], rel=1e-6)
    assert system.variance(0.5).value[0] == pytest.approx((k - mean) ** 2 @ masses, rel=1e-6)
    assert system.loss(0.5).value == pytest.approx([masses[-1], 0], rel=1e-3)
    delay = system.mean(0.5, of="delay").value
    assert delay[0] == pytest.approx(mean / (2 * rate * (1 - masses[-1])), rel=1e-6)
    assert np.isnan(delay[1])
    if places <= 500:
        tail = system.tail(0.5, [0, places - 1, places]).value[0]
        assert tail == pytest.approx([1 - masses[0], masses[-1], 0], abs=1e-9)


def test_an_admitted_customer_of_m_m_1_2_waits_for_one_or_two_services():
    found = LINK(lam1=3, lam2=0, buffer1=2).delay_tail(0.5, 2.0).value[0]
    assert found == pytest.approx(np.exp(-2) * (1 + 0.75 * 2), rel=1e-3)


@pytest.mark.parametrize(
    ("family", "more"),
    [
        ("poisson", {}),
        ("binomial", {"n": 2}),
        ("geometric", {}),
        ("bernoulli", {"mu2": 0.8}),
        ("continuous", {}),
        ("onoff", {"peak1": 0.8, "peak2": 0.9, "burst1": 4, "burst2": 3}),
    ],
)
def test_a_buffer_that_is_never_reached_changes_nothing(family, more):
    given = {"lam1": 0.3, "lam2": 0.4, **more}
    plain, evaluator = gpsq.load(family)(given), gpsq.load(family, buffers=True)
    roomy, unlimited = evaluator(given, buffer1=2000, buffer2=100_000), evaluator(given)
    for of in ("queue", "delay", "work"):
        expected = plain.mean(0.3, of=of).value
        assert roomy.mean(0.3, of=of).value == pytest.approx(expected, rel=2e-6)
        assert (unlimited.mean(0.3, of=of).value == expected).all()
    assert roomy.variance(0.3).value == pytest.approx(plain.variance(0.3).value, rel=2e-6)
    assert roomy.tail(0.3, 5).value == pytest.approx(plain.tail(0.3, 5).value, abs=2e-9)
    assert (unlimited.tail(0.3, 5).value == plain.tail(0.3, 5).value).all()
    assert unlimited.covariance(0.3).value == plain.covariance(0.3).value
    late = plain.delay_tail(0.3, 6).value
    assert roomy.delay_tail(0.3, 6).value == pytest.approx(late, rel=2e-3)
    assert (roomy.loss(0.3).value <= 1e-9).all()
    assert not unlimited.loss(0.3).value.any()


def test_a_flooding_class_is_infinite_and_leaves_the_other_an_m_m_1_queue():
    system = LINK(lam1=0.25, lam2=5)
    assert system.mean(0.5).value == pytest.approx([1, np.inf], rel=1e-6)
    assert system.mean(0.5, of="delay").value == pytest.approx([4, np.inf], rel=1e-6)
    assert system.variance(0.5).value == pytest.approx([2, np.inf], rel=1e-6)
    assert system.tail(0.5, [2, 10**9]).value == pytest.approx(np.array([[1 / 8, 0], [1, 1]]))
    assert system.pmf(0.5, 0).value == pytest.approx([0.5, 0])
    assert system.buffer_size(0.5, 0.01).value.tolist() == [6, np.inf]
    assert system.delay_tail(0.5, 4).value == pytest.approx([np.exp(-1), 1], rel=1e-3)
    found = system.delay_quantile(0.5, 0.99).value
    assert found == pytest.approx([4 * np.log(100), np.inf], rel=1e-3)
    slopes = system.gradient(0.5).parameters["lam1"].value
    assert slopes[0] == pytest.approx(8, rel=1e-3)
    assert np.isnan(slopes[1])


def test_a_buffer_that_is_often_full_is_the_size_for_any_overflow():
    found = LINK(lam1=0.3, lam2=0.6, buffer1=12, buffer2=20).buffer_size(0.5, [1e-13, 1e-30])
    assert found.value.tolist() == [[12, 12], [20, 20]]
    assert not found.error.any()


def test_buffers_broadcast_and_pickle_as_any_parameter():
    places, rates = [[1], [30], [np.inf]], [0.2, 0.9]
    system = pickle.loads(pickle.dumps(LINK))(lam1=0.3, lam2=rates, buffer2=places)
    for ask in (lambda x: x.mean(0.6, of="delay"), lambda x: x.loss(0.6)):
        whole = ask(system).value
        for i, k in np.ndindex(3, 2):
            alone = ask(LINK(lam1=0.3, lam2=rates[k], buffer2=places[i][0])).value
            assert whole[:, i, k] == pytest.approx(alone, rel=2e-6, abs=1e-12)
    assert (system.parameters["buffer1"] == np.inf).all()


@pytest.mark.parametrize("of", ["queue", "delay", "work", "loss"])
def test_gradients_match_the_differences_of_a_small_chain(of):
    def exact(lam1, lam2, mu1, beta):
        states = list(np.ndindex(4, 6))
        rates = np.zeros((24, 24))
        for n, (i, k) in enumerate(states):
            share = beta if i and k else float(i > 0)
            moves = {(i + 1, k): lam1, (i, k + 1): lam2, (i - 1, k): mu1 * share}
            for state, rate in (moves | {(i, k - 1): 1 - share}).items():
                if state in states:
                    rates[n, states.index(state)] = rate
        rates -= np.diag(rates.sum(axis=1))
        masses = np.linalg.solve((rates + 1).T, np.ones(24))
        queue, loss = masses @ states, masses @ (np.array(states) == (3, 5))
        delay = queue / (1 - loss) / (lam1, lam2)
        return {"queue": queue, "loss": loss, "delay": delay, "work": queue / (mu1, 1)}[of]

    point = np.array([0.5, 0.7, 1.3, 0.4])
    slopes = [(exact(*point + x) - exact(*point - x)) / 2e-6 for x in 1e-6 * np.eye(4)]
    found = LINK(lam1=0.5, lam2=0.7, mu1=1.3, buffer1=3, buffer2=5).gradient(0.4, of=of)
    assert found.value == pytest.approx(exact(*point), rel=1e-6)
    for name, slope in zip(("lam1", "lam2", "mu1"), slopes, strict=False):
        assert found.parameters[name].value == pytest.approx(slope, rel=1e-3)
    assert found.weights.value @ [1, -1] == pytest.approx(slopes[3], rel=1e-3)
    assert np.isnan(found.parameters["buffer1"].value).all()


@pytest.mark.parametrize("places", [0, -1, 2.5, 100_001, -np.inf, np.nan])
def test_a_bad_buffer_is_refused_by_name(places):
    with pytest.raises(InputError, match="buffer2 must be a whole number from 1 to 100000"):
        PORT(lam1=0.1, lam2=0.1, lam3=0.1, buffer2=places)
    with pytest.raises(InputError, match="buffer2 must be"):
        gpsq.Model("z1*z2", buffers=True, fixed={"buffer2": places})
    system = LINK(lam1=0.3, lam2=0.4, buffer1=[places, 5], on_invalid="nan")
    assert np.isnan(system.loss(0.5).value[0]).tolist() == [True, False]
    assert "buffer1" in system.reason[0]


def test_what_knows_no_buffers_refuses_them():
    system = gpsq.load("poisson", buffers=True)(lam1=0.3, lam2=0.4, buffer1=3)
    model = gpsq.Model("exp(a*(z1 + z2 + z3 - 3))", classes=3, buffers=True)
    for ask in (
        system.coefficients,
        system.priority,
        lambda: system.covariance(0.5),
        lambda: system.transient(0.5),
        lambda: system.mean(0.5, method="pade"),
        lambda: gpsq.derive(model),
        lambda: gpsq.load("correlated", buffers=True),
    ):
        with pytest.raises(InputError, match="buffers"):
            ask()


def test_a_model_without_buffers_points_to_them():
    plain = gpsq.load("poisson")
    for ask in (
        lambda: plain(lam1=0.5, lam2=0.5),
        lambda: plain(lam1=0.1, lam2=0.1, buffer1=4),
        lambda: plain(lam1=0.1, lam2=0.1).loss(0.5),
    ):
        with pytest.raises(InputError, match="buffers=True"):
            ask()
    assert "buffer1" in gpsq.Model("exp(buffer1*(z1*z2 - 1))").parameters
    with pytest.raises(InputError, match="cannot stand in a formula"):
        gpsq.Model("exp(buffer1*(z1*z2 - 1))", buffers=True)
    with pytest.raises(InputError, match="True or False"):
        gpsq.load("poisson", buffers=[20, 20])


def test_a_family_with_buffers_needs_no_generator():
    code = (
        "import gpsq, sys\n"
        "gpsq.load('poisson', buffers=True)(lam1=1, lam2=1, buffer1=9).loss(0.5)\n"
        "assert not {'sympy', 'jinja2', 'Cython', 'setuptools'} & set(sys.modules)"
    )
    python(code)


FILE = """format = {}
name = "link"
time = "continuous"
pgf = "a*(z1 - 1) + b*(z2 - 1)"
{}
[fixed]
mu1 = 1
mu2 = 1
buffer1 = 20
"""


def test_a_model_file_and_the_command_line_have_buffers(tmp_path):
    path, expected = tmp_path / "link.toml", pytest.approx(CASES[0]["loss"], rel=1e-3)

    def loss(words):
        return json.loads(invoke(f"loss {words} buffer2=20 --beta 0.5 --json"))["value"]

    assert loss("continuous --buffers lam1=0.3 lam2=0.6 buffer1=20") == expected
    path.write_text(FILE.format(3, "buffers = true"))
    assert loss(f"{path} a=0.3 b=0.6") == expected
    path.write_text(FILE.format(1, ""))
    assert loss(f"{path} --buffers a=0.3 b=0.6") == expected
    path.write_text(FILE.format(2, "buffers = true"))
    with pytest.raises(InputError, match="needs format = 3"):
        gpsq.read_model(path)


def test_a_sweep_gives_losses_and_infinite_means(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text("lam1,lam2,buffer2\n0.25,1.5,64\n0.25,1.5,inf\n0.25,1.5,0\n")

    def rows(of):
        lines = invoke(f"sweep continuous {path} buffer1=inf --buffers --beta 0.5 --of {of}")
        return [line.split(",") for line in lines.splitlines()]

    header, limited, unlimited, bad = rows("loss")
    assert header[3:5] == ["loss1", "loss2"]
    assert [float(x[4]) for x in (limited, unlimited)] == pytest.approx([0.5, 0], rel=1e-3)
    assert "buffer2 must be a whole number" in ",".join(bad)
    flooded = rows("delay")[2]
    assert (float(flooded[3]), flooded[4], flooded[-1]) == (pytest.approx(4), "inf", "")


PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "limited.h"
int main(void) {
    double params[] = {0.25, 1.5, 64}, weights[] = {1, 1}, v[2], e[2], slopes[6];
    gpsq_problem p = {params, weights, NULL, 0, malloc(LIMITED_WORKSPACE), LIMITED_WORKSPACE};
#define SHOW(call) { const int status = call; printf("%d %.17g %.17g\n", status, v[0], v[1]); }
    SHOW(limited_loss(&p, v, e)) SHOW(limited_queue(&p, v, e)) SHOW(limited_delay(&p, v, e))
    params[LIMITED_PARAM_buffer2] = HUGE_VAL;
    SHOW(limited_delay(&p, v, e)) SHOW(limited_tail(&p, 100000, v, e))
    SHOW(limited_gradient(&p, slopes, NULL); v[0] = slopes[0]; v[1] = slopes[2])
    params[LIMITED_PARAM_buffer2] = 1.5;
    SHOW(limited_loss(&p, v, e))
    free(p.workspace);
    return 0;
}
"""


def test_a_c_export_has_losses_and_overload(tmp_path):
    fixed = {"mu1": 1, "mu2": 1, "buffer1": np.inf}
    pgf = "a*(z1 - 1) + b*(z2 - 1)"
    model = gpsq.Model(pgf, time="continuous", fixed=fixed, buffers=True, name="limited")
    gpsq.generate(model, tmp_path, target="c")
    (tmp_path / "main.c").write_text(PROGRAM)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-lm", "-o", tmp_path / "main"]
    run(shutil.which("cc"), tmp_path / "main.c", tmp_path / "limited.c", *flags)
    found = np.array(run(tmp_path / "main").stdout.split(), float).reshape(-1, 3)
    assert found[:, 0].tolist() == [0] * 6 + [16]
    case = CASES[3]
    expected = [case["loss"], case["mean"], case["delay"], [4, np.inf], [0, 1], [16, np.nan]]
    np.testing.assert_allclose(found[:6, 1:], expected, rtol=1e-3, atol=1e-9)
