"""Service times of any law, from the model to its answers and exports."""

import json
import pickle
import shutil
from functools import cache

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import gpsq
from gpsq import InputError, Model, Weights
from gpsq.files.model_file import read_model
from gpsq.generator.emit.source import identity

from .support import ROOT, cli, run

POISSON = "a*(z1 - 1) + b*(z2 - 1)"
# Its parameters reach fixed, Erlang, exponential and hyperexponential sizes.
GENERAL = ("exp(-d*s)*(1 + m*s/k)^-k", "p/(1 + u*s) + (1 - p)/(1 + v*s)")
SMOOTH = {"a": 0.3, "b": 0.25, "d": 0, "m": 1, "k": 3, "p": 0.8, "u": 0.5, "v": 6}
CASES = json.loads((ROOT / "tests/data/sizes.json").read_text())["cases"]


def stated(*service, **options):
    return Model(POISSON, time="continuous", service=service, **options)


@cache
def evaluator(fixed_sizes=False, buffers=False):
    model = stated(*GENERAL, fixed={} if fixed_sizes else {"d": 0}, buffers=buffers)
    return gpsq.build(model)


def general(buffers=False, **changes):
    given = SMOOTH | changes
    fixed_sizes = bool(np.any(given["d"]))
    return evaluator(fixed_sizes, buffers)(
        {k: x for k, x in given.items() if k != "d" or fixed_sizes}
    )


def sizes(a, b, d, m, k, p, u, v):
    """The rates, and the first two moments of the sizes."""
    second = [(d + m) ** 2 + m**2 / k, 2 * p * u**2 + 2 * (1 - p) * v**2]
    return np.array([a, b]), np.array([d + m, p * u + (1 - p) * v]), np.array(second)


@cache
def slotted():
    model = Model("1 + a*(z1 - 1) + b*(z2 - 1)", service=("1 - n + n*z^2", "q*z/(1 - (1 - q)*z)"))
    return gpsq.build(model, order=0)


@pytest.mark.parametrize(
    "text",
    [
        *GENERAL,
        "(k/(k + s))^k",
        "2/(s^2 + 3*s + 2)",
        "2/(1 + s) - 2/(2 + s)",
        "exp(-s)*(2 + 1.5*s)/((1 + s)*(2 + s))",
        "(0.5*exp(-s) + 0.5/(1 + s))^3",
        "0.333333333333*(exp(-s) + exp(-2*s) + exp(-6*s))",
        "mu1/(mu1 + s)",
    ],
)
def test_the_moments_are_the_derivatives_of_the_transform(text):
    law = stated(text, "1/(1 + s)").service[0]
    s, values = sympy.Symbol("s"), SMOOTH | {"d": 0.7, "mu1": 4}
    transform = sympy.sympify(text).subs(values)
    for order in (1, 2, 3):
        expected = (-1) ** order * transform.diff(s, order).subs(s, 0)
        assert float(law.moment(order).subs(values)) == pytest.approx(float(expected), rel=1e-10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(1 - exp(-s))/s", "another form"),
        ("exp(-s^2)", "another form"),
        ("1/(1 + s + s^2)", "another form"),
        ("(1 + s)^-0.5", "0.5 stages"),
        ("1/(1 - s)", "mean -1"),
        ("exp(s)", "constant part of -1"),
        ("2/(1 + s)", "value 2 at s = 0"),
        ("1.5*exp(-s) - 0.5*exp(-2*s)", "chance -0.5"),
        ("0.5 + 0.5*exp(-s)", "no time"),
        ("z^2", "function of s"),
    ],
)
def test_another_transform_is_refused_with_the_forms(text, cause):
    with pytest.raises(InputError, match=f"class 2: .*{cause}.*exp\\(-d\\*s\\)"):
        stated("1/(1 + s)", text)


def test_service_takes_the_place_of_mu():
    assert stated(*GENERAL).parameters == tuple(sorted(SMOOTH))
    with pytest.raises(InputError, match="not both"):
        stated(*GENERAL, fixed={"mu1": 2})
    with pytest.raises(InputError, match="for each class"):
        stated("exp(-s)")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"d": -1}, "class 1 has a constant part of -1"),
        ({"k": 2.5}, "class 1 has 2.5 stages"),
        ({"k": 5000}, "past the limit"),
        ({"m": 0}, "class 1 has a term that takes no time"),
        ({"p": 1.5}, "class 2 has a term with the chance -0.5"),
        ({"v": -2}, "class 2 has a stage with the mean -2"),
        ({"d": 1.5}, "rho = 1.15"),
    ],
)
def test_a_bad_value_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        general(**change)


def test_the_load_is_rate_times_size_and_a_bad_row_is_nan():
    system = evaluator(True)(SMOOTH | {"d": [0.5, -1]}, on_invalid="nan")
    assert_allclose(system.load, [0.3 * 1.5 + 0.25 * 1.6, np.nan])
    assert np.isnan(system.mean(0.5).value).tolist() == [[False, True]] * 2


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["service"][0])
def test_reference_values(case):
    entries = {key: case[key] for key in ("time", "service")}
    model = Model(case["sources"], classes=len(case["weights"]), **entries)
    system, weights = gpsq.build(model, order=0)(), Weights(case["weights"])
    found = system.mean(weights, of="delay")
    assert found.method == "projection"
    allowed = found.error + 2 * np.array(case.get("half_width", 1e-7))
    assert (abs(found.value - case["delay"]) <= allowed).all()
    assert (found.error <= (5e-3 if "p99" in case else 1e-6) * found.value).all()


def test_percentiles_of_fixed_sizes_are_simulated():
    case = CASES[3]
    system = gpsq.build(Model(case["sources"], time="continuous", service=case["service"]))()
    found = system.delay_quantile(Weights(case["weights"]), 0.99, rtol=0.1)
    assert found.method == "simulation"
    assert_allclose(found.value, case["p99"], rtol=0.02)
    assert (abs(found.value - case["p99"]) <= found.error).all()


def test_exponential_service_equals_mu():
    system = general(k=1, m=0.5, p=1, u=2)
    plain = gpsq.load("continuous")(lam1=0.3, lam2=0.25, mu1=2, mu2=0.5)
    assert_allclose(system.mean([0.2, 0.7]).value, plain.mean([0.2, 0.7]).value, rtol=2e-6)
    found, expected = (x.delay_quantile(0.3, 0.99) for x in (system, plain))
    assert found.method == "projection"
    assert_allclose(found.value, expected.value, rtol=1e-3)
    for ask in (lambda x: x.tail(0.3, 2), lambda x: x.variance(0.3)):
        found = ask(system)
        assert found.method == "simulation"
        assert (abs(found.value - ask(plain).value) <= found.error).all()


@pytest.mark.parametrize("d", [0, 0.6])
def test_one_class_is_the_queue_of_pollaczek_and_khinchine(d):
    (rate, _), (mean, _), (second, _) = sizes(**SMOOTH | {"d": d})
    system = general(d=d, b=0)
    delay = mean + rate * second / (2 * (1 - rate * mean))
    assert_allclose(system.mean(0.5, of="delay").value, [delay, np.nan], rtol=1e-6)
    assert_allclose(system.mean(0.5).value, [rate * delay, 0], rtol=1e-6)


@pytest.mark.parametrize("d", [0, 0.6])
def test_strict_priorities_give_the_means_of_preemptive_resume(d):
    rates, means, seconds = sizes(**SMOOTH | {"d": d})
    for beta, order in ((1.0, [0, 1]), (0.0, [1, 0])):
        idle = 1 - np.cumsum((rates * means)[order])
        left = np.cumsum((rates * seconds)[order]) / 2
        expected = (means[order] + left / idle) / [1, idle[0]]
        found = general(d=d).mean(beta, of="delay")
        assert_allclose(found.value[order], expected, rtol=5e-3 if d else 1e-6)


def test_sizes_with_buffers_are_simulated():
    """With one place, the loss is Erlang's for any law."""
    system = general(buffers=True, b=0, a=2, buffer1=1)
    lost, delay = system.loss(0.5), system.mean(0.5, of="delay")
    assert lost.method == delay.method == "simulation"
    assert lost.value[0] == pytest.approx(2 / 3, rel=0.02)
    assert delay.value[0] == pytest.approx(1, rel=0.02)
    assert_allclose(general(buffers=True).mean(0.4).value, general().mean(0.4).value, rtol=2e-6)


def test_a_flood_leaves_the_other_class_an_m_g_1_queue_on_its_share():
    """Erlang sizes of three stages, at half the speed and at the whole."""
    system = general(buffers=True, b=2)
    found = system.mean([0.5, 1, 0], of="delay")
    assert_allclose(found.value, [[4, 9 / 7, np.inf], [np.inf] * 3], rtol=1e-6)
    assert "simulation" not in found.method
    assert_allclose(system.mean(0.5).value, [1.2, np.inf], rtol=1e-6)
    # With the flood first, and exponential sizes beside it.
    second = general(buffers=True, a=2, p=1, u=1)
    assert_allclose(second.mean(0.5, of="delay").value, [np.inf, 4], rtol=1e-6)
    assert_allclose(second.delay_quantile(0.5, 0.99).value, [np.inf, 4 * np.log(100)], rtol=1e-3)


def test_what_needs_mu_is_refused_by_name():
    system = general()
    for ask in (
        lambda: system.mean(0.5, of="work"),
        lambda: system.mean(0.5, method="pade"),
        lambda: system.gradient(0.5),
        lambda: system.covariance(0.5),
        system.priority,
        system.coefficients,
        lambda: gpsq.derive(stated(*GENERAL)).summary(),
    ):
        with pytest.raises(InputError, match=r"service times|method"):
            ask()


def test_a_sweep_has_the_tolerance_of_fixed_sizes():
    rows = SMOOTH | {"d": np.array([0.2, 0.4]), "beta": 0.4}
    found = gpsq.sweep(evaluator(True), rows, of="delay")
    assert_allclose(found.value, general(d=rows["d"]).mean(0.4, of="delay").value)
    assert not found.reason.any()


def test_packets_in_slots_wait_as_in_a_model_with_mu():
    system = slotted()(a=0, b=0.2, q=0.4, n=1)
    plain = gpsq.load("binomial")(lam1=0, lam2=0.2, n=1, mu2=0.4)
    assert_allclose(system.mean(0.5).value, plain.mean(0.5).value, rtol=2e-6)
    assert_allclose(system.delay_tail(0.5, 6).value, plain.delay_tail(0.5, 6).value, rtol=1e-3)
    assert system.delay_quantile(0.5, 0.99).value[1] == plain.delay_quantile(0.5, 0.99).value[1]


def test_tails_in_slots_stay_those_of_the_work():
    system = pickle.loads(pickle.dumps(slotted()(a=0.15, b=0.2, q=0.4, n=1)))
    work, delay = system.mean(0.4, of="work").value, system.mean(0.4, of="delay").value
    assert system.quantity == "work"
    assert_allclose(system.tail(0.4, np.arange(600)).value.sum(axis=1), work, rtol=1e-6)
    assert_allclose(system.mean(0.4).value, delay * [0.15, 0.2], rtol=1e-6)
    measured = system.simulate(0.4, seed=1, of="delay")
    assert (abs(measured.value - delay) < 3 * measured.error).all()


def test_equal_work_in_other_packets_is_another_kernel():
    pairs = Model("0.8 + 0.2*z1^2", service=("z", "z"))
    long = Model("0.8 + 0.2*z1", service=("z^2", "z"))
    assert pairs.pgf == long.pgf
    assert identity(pairs, 0) != identity(long, 0)


def test_a_packet_of_no_slots_has_work_but_no_delay():
    system = slotted()(a=0.2, b=0, q=0.5, n=0.5)
    assert system.mean(1.0, of="work").value[0] == pytest.approx(0.2 + 0.2 / 1.6)
    with pytest.raises(InputError, match="no mass at 0 slots"):
        system.mean(1.0, of="delay")


def test_a_model_file_needs_format_3(tmp_path):
    case, path = CASES[0], tmp_path / "model.toml"
    text = f'time = "continuous"\npgf = "{case["sources"][0]}"\nservice = {case["service"]}\n'
    path.write_text("format = 2\n" + text)
    with pytest.raises(InputError, match="service needs format = 3"):
        read_model(path)
    path.write_text("format = 3\n" + text)
    printed = cli("mean", str(path), "--beta", "0.4", "--of", "delay", "--json").stdout
    assert_allclose(np.ravel(json.loads(printed)["value"]), case["delay"], rtol=1e-6)


PROGRAM = """
#include <stdio.h>
#include "uplink.h"
static char room[UPLINK_WORKSPACE];
int main(void) {
    const double params[] = {%s}, weights[] = {2, 3};
    const gpsq_problem problem = {params, weights, NULL, 0, room, sizeof room};
    double value[2], error[2];
    int status = uplink_delay(&problem, value, error);
    printf("%%d %%.17g %%.17g ", status, value[0], value[1]);
    status = uplink_percentile(&problem, 0.9, value, error);
    printf("%%d %%.17g ", status, value[1]);
    printf("%%d ", uplink_tail(&problem, 3, value, error));
    printf("%%d", uplink_gradient(&problem, NULL, NULL));
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("discrete", [False, True])
def test_a_c_library_serves_what_the_projection_serves(discrete, tmp_path):
    if discrete:
        service = ("1 - n + n*z^2", "q*z/(1 - (1 - q)*z)")
        model = Model("1 + a*(z1 - 1) + b*(z2 - 1)", service=service, name="uplink")
        system = slotted()(a=0.15, b=0.2, q=0.4, n=1)
    else:
        model, system = stated(*GENERAL, name="uplink"), general(d=0.5)
    gpsq.generate(model, tmp_path, target="c", order=0)
    values = ", ".join(str(system.parameters[name]) for name in model.parameters)
    (tmp_path / "main.c").write_text(PROGRAM % values)
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    run("cc", *strict, "main.c", "uplink.c", "-lm", "-o", "main", cwd=tmp_path)
    printed = np.array(run(tmp_path / "main").stdout.split(), float)
    assert_allclose(printed[1:3], system.mean(0.4, of="delay").value, rtol=1e-6)
    assert printed[[0, 3, 5, 6]].tolist() == ([0, 0, 0, 15] if discrete else [0, 17, 17, 17])
    assert_allclose(printed[4], system.delay_quantile(0.4, 0.9).value[1] if discrete else np.nan)
