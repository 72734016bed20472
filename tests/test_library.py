"""C exports of every kind of model, linked into one program that answers a question."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpsq

from .support import ROOT, cli, model_for, reference, run

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
QUEUE, DELAY, PERCENTILE, TAIL, GRADIENT = range(5)
OK, MISSED, CRAMPED = 0, 10, 11
CLASSES, GRADIENTS = reference("classes"), reference("gradients")
# Input: model, question, level, rtol, bytes (-1: NAME_WORKSPACE), weights, tiers, params.
# A question from 10 on asks for the workspace of that less 10.
DRIVER = r"""
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define SERVE(name, NAME) if (!strcmp(model, #name)) { \
    double params[NAME##_PARAMETERS], weights[NAME##_CLASSES]; \
    double value[NAME##_CLASSES * NAME##_PARAMETERS], error[NAME##_CLASSES * NAME##_CLASSES]; \
    int tiers[NAME##_CLASSES], n = NAME##_CLASSES, status; \
    gpsq_problem p = {params, weights, tiers, rtol, NULL, bytes < 0 ? NAME##_WORKSPACE : bytes}; \
    char *memory = malloc(p.bytes + 1); \
    if (p.bytes) p.workspace = memory + 1; \
    for (int j = 0; j < n; j++) weights[j] = number(); \
    for (int j = 0; j < n; j++) tiers[j] = number(); \
    for (int i = 0; i < NAME##_PARAMETERS; i++) params[i] = number(); \
    status = ask == GPSQ_QUEUE ? name##_queue(&p, value, error) \
        : ask == GPSQ_DELAY ? name##_delay(&p, value, error) \
        : ask == GPSQ_PERCENTILE ? name##_percentile(&p, level, value, error) \
        : ask == GPSQ_TAIL ? name##_tail(&p, level, value, error) \
        : ask == GPSQ_GRADIENT ? name##_gradient(&p, value, error) \
        : (int)name##_workspace(&p, ask - 10, level); \
    printf("%d\n", status); \
    show(value, ask < GPSQ_GRADIENT ? n : ask == GPSQ_GRADIENT ? n * NAME##_PARAMETERS : 0); \
    show(error, ask < GPSQ_GRADIENT ? n : ask == GPSQ_GRADIENT ? n * n : 0); \
    free(memory); \
}
static double number(void) { double x; return scanf("%lf", &x) == 1 ? x : 0; }
static void show(const double *x, int count) {
    for (int i = 0; i < count; i++) printf("%.17g ", x[i]);
    printf("\n");
}
int main(void) {
    char model[64];
    if (scanf("%63s", model) != 1) return 1;
    const int ask = number();
    const double level = number(), rtol = number(), bytes = number();
    MODELS
    return 0;
}
"""


def model_of(case, name):
    return model_for(case, len(case["weights"]), name=name)


# A pair with a series, a pair with phases, and three classes with phases.
CASES = {"pair": GRADIENTS[0], "bursty": GRADIENTS[1], "three": CLASSES[3]}
MODELS = {name: model_of(case, name) for name, case in CASES.items()}
FOUR = [0.1, 0.15, 0.15, 0.2, 1, 1, 1, 1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    for model in MODELS.values():
        gpsq.generate(model, folder, target="c", order=1)
    cli("generate", "continuous", "--classes", 4, "--target", "c", "-o", folder)
    return folder


@pytest.fixture(scope="module", params=["gcc", "clang"])
def compiler(request, folder):
    if not shutil.which(request.param):
        pytest.skip(f"needs {request.param}")
    names = [*MODELS, "continuous"]
    # The solver is the same text in each, and optimising it under the sanitizers is slow.
    command = [request.param, *STRICT, *SANITIZED, "-O0"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda x: run(*command, "-c", f"{x}.c", cwd=folder), names))
    serve = " ".join(f"SERVE({x}, {x.upper()})" for x in names)
    includes = "".join(f'#include "{x}.h"\n' for x in names)
    (folder / "driver.c").write_text(includes + DRIVER.replace("MODELS", serve))
    run(*command, "driver.c", *(f"{x}.o" for x in names), "-lm", "-o", "driver", cwd=folder)
    return command


@pytest.fixture
def ask(folder, compiler):
    def answer(name, question, params, weights, tiers=None, level=0, rtol=0, room=-1):
        words = [name, question, level, rtol, room, *weights, *(tiers or [1] * len(weights))]
        line = " ".join(map(str, [*words, *params]))
        status, *rows = run(folder / "driver", stdin=line).stdout.splitlines()
        return int(status), *(np.array(row.split(), float) for row in rows)

    return answer


def params_of(name):
    return [CASES[name]["params"][x] for x in MODELS[name].parameters]


@pytest.mark.parametrize(
    ("name", "case", "params", "question", "key"),
    [
        ("three", CLASSES[3], CLASSES[3]["mu"], QUEUE, "mean"),
        ("three", CLASSES[3], CLASSES[3]["mu"], TAIL, "above_5"),
        ("continuous", CLASSES[4], FOUR, QUEUE, "mean"),
    ],
    ids=["three", "tails", "four"],
)
def test_lengths_and_tails_match_the_reference(ask, name, case, params, question, key):
    status, value, error = ask(name, question, params, case["weights"], level=5)
    assert status == OK
    assert (abs(value - case[key]) <= error + 1e-8).all()
    assert (error <= 1e-4 * (value if question == QUEUE else 1)).all()


def test_percentiles_invert_the_reference_tails(ask):
    """A fourth class without arrivals leaves the reference's three, here in two tiers."""
    case = CLASSES[1]
    params = [0.2, 0.6, 0.1, 0, *case["mu"], 1]
    for j, tails in enumerate(case["delay_tail"]):
        at = max(i for i, p in enumerate(tails) if p > 1e-3)
        status, value, error = ask(
            "continuous", PERCENTILE, params, [*case["weights"], 1], [1, 2, 2, 2], 1 - tails[at]
        )
        assert status == OK
        assert abs(value[j] - case["t"][at]) <= error[j] + 1e-6
        assert np.isnan(value[3])


@pytest.mark.parametrize("name", ["pair", "bursty"])
def test_delays_and_gradients_match_the_reference(ask, name):
    case, params = CASES[name], params_of(name)
    status, delay, _ = ask(name, DELAY, params, case["weights"])
    assert status == OK
    np.testing.assert_allclose(delay, case["delay"], rtol=1e-6)
    status, by_param, by_weight = ask(name, GRADIENT, params, case["weights"])
    expected = np.array([case["by_parameter"][x] for x in MODELS[name].parameters]).T
    assert status == OK
    assert (abs(by_param.reshape(2, -1) - expected) * params < 1e-3 * delay[:, None]).all()
    misses = abs(by_weight.reshape(2, 2) - case["by_weight"]) * case["weights"]
    assert (misses < 1e-3 * delay[:, None]).all()


def test_tiers_and_a_weight_of_zero_are_strict_priority(ask):
    ahead = np.cumsum([0, *FOUR[:4]])
    expected = np.diff(ahead / (1 - ahead))
    for weights, tiers in [([1, 1, 1, 1], [1, 2, 3, 9]), ([2, 0, 5, 0], [1, 1, 2, 2])]:
        np.testing.assert_allclose(ask("continuous", QUEUE, FOUR, weights, tiers)[1], expected)
    first = ask("pair", QUEUE, params_of("pair"), [1, 1], [1, 2])[1]
    np.testing.assert_allclose(first, ask("pair", QUEUE, params_of("pair"), [3, 0])[1])
    assert first[0] == pytest.approx(0.3 * (2 - 0.3) / (2 * (0.9 - 0.3)))


@pytest.mark.parametrize("name", ["pair", "bursty"])
def test_each_bad_problem_has_its_status(ask, name):
    good = {"params": params_of(name), "weights": [1, 2], "level": 0.9}
    for status, bad in [
        (12, {"weights": [1, -1]}),
        (12, {"weights": [0, 0]}),
        (12, {"weights": [np.nan, 1]}),
        (13, {"tiers": [0, 1]}),
        (2, {"rtol": np.nan}),
        (7, {"params": [*good["params"][:-2], 0.1, 0.1]}),
    ]:
        for question in range(5):
            found, value, error = ask(name, question, **good | bad)
            assert found == status
            assert np.isnan([*value, *error]).all()
    for q in (0, 1, 99, np.nan):
        assert ask(name, PERCENTILE, **good | {"level": q})[0] == 14
    assert ask(name, TAIL, **good | {"level": -1})[1].tolist() == [1, 1]
    assert ask(name, QUEUE, **good, rtol=1e-17)[0] == MISSED


@pytest.mark.parametrize("question", range(5))
def test_the_workspace_that_is_named_serves(ask, question):
    problem = {"params": [0.2, 0.3, 0, 0, 1, 1, 1, 1], "weights": [3, 1, 1, 1], "level": 0.9}
    forecast = ask("continuous", 10 + question, **problem, room=0)[0]
    measured = ask("continuous", 10 + question, **problem, room=forecast)[0]
    assert measured <= forecast < 2**20
    assert question > DELAY or measured < 2**16
    for room, status in [(forecast, OK), (measured, OK), (measured // 2, CRAMPED), (0, CRAMPED)]:
        assert ask("continuous", question, **problem, room=room)[0] == status


def test_the_controller_meets_its_targets(folder, compiler):
    source = ROOT / "examples" / "retune.c"
    run(*compiler, "-I.", source, "continuous.o", "-lm", "-o", "retune", cwd=folder)
    lines = run(folder / "retune", stdin=".2 .2 .2 .15\n.3 .1 0 .2\n2 2 2 2\n").stdout.splitlines()
    for line in lines[:2]:
        numbers = [float(x) for x in re.findall(r"[\d.]+", line)]
        rates = {f"lam{j + 1}": x for j, x in enumerate(numbers[:4])}
        system = gpsq.load("continuous", classes=4)(rates)
        assert (system.mean(gpsq.Weights(numbers[4:]), of="delay").value <= [2, 3, 5, 9]).all()
    assert "0.25000" not in lines[0]
    assert "unstable" in lines[2]


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake")
def test_cmake_builds_the_example_and_serves_a_project(tmp_path):
    gpsq.generate("onoff", tmp_path / "lib", target="c")
    run("cmake", "-S", "lib", "-B", "alone", "-DCMAKE_BUILD_TYPE=Debug", cwd=tmp_path)
    run("cmake", "--build", "alone", cwd=tmp_path)
    printed = run(tmp_path / "alone" / "onoff_example", 3, 5, 0.1, 0.3, 0.5, 0.9).stdout
    system = gpsq.load("onoff")(burst1=3, burst2=5, lam1=0.1, lam2=0.3, peak1=0.5, peak2=0.9)
    found = [float(x) for x in re.findall(r": (\S+)", printed)]
    np.testing.assert_allclose(found, system.mean(0.5, of="delay").value, rtol=1e-5)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(mine C)\nadd_subdirectory(lib)\n"
        "add_executable(mine lib/example/onoff_example.c)\n"
        "target_link_libraries(mine PRIVATE gpsq::onoff)\n"
    )
    run("cmake", "-S", ".", "-B", "whole", cwd=tmp_path)
    run("cmake", "--build", "whole", cwd=tmp_path)
    assert run(tmp_path / "whole" / "mine").stdout.startswith("success")


def test_a_program_of_the_beta_functions_holds_no_projection(folder):
    (folder / "old.c").write_text(
        '#include "pair.h"\nint main(void) { double p[4] = {0}, x[5];\n'
        "return pair_solve(p, 0, 0, 0, 0, x, x) + pair_mean(p, 0, x, x) + pair_priority(p, 1, x)"
        " + pair_coefficients(p, 0, x) + !pair_message(0); }\n"
    )
    flags = ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
    run("cc", *flags, "old.c", "pair.c", "-lm", "-o", "old", cwd=folder)
    symbols = run("nm", folder / "old").stdout
    assert "gpsq_solve_of" in symbols
    assert not re.search(r"gpsq_(this_model|climb|read_traffic|multiply)", symbols)


def test_exports_share_a_folder_and_spare_a_users_build_file(folder, tmp_path):
    assert not gpsq.generate(MODELS["bursty"], folder, target="c", check=True)
    (tmp_path / "CMakeLists.txt").write_text("mine")
    gpsq.generate(MODELS["bursty"], tmp_path, target="c")
    assert (tmp_path / "CMakeLists.txt").read_text() == "mine"
    assert not gpsq.generate(MODELS["bursty"], tmp_path, target="c", check=True)


@pytest.mark.parametrize("target", ["c", "package"])
def test_what_cannot_be_exported_is_refused_by_name(tmp_path, target):
    shared = gpsq.Modulated(["0", "a*(z1 - 1) + b*(z3 - 1)"], [[-1, 1], [1, -1]])
    tied = gpsq.Model([shared, "c*(z2 - 1) + d*(z4 - 1)"], time="continuous", classes=4)
    for model, classes, cause in [
        ("poisson", 7, "at most 6 classes"),
        ("binomial", 4, "classes 1, 2, 3, 4 have a joint pgf"),
        (tied, 4, "classes 1, 3 share phases"),
    ]:
        with pytest.raises(gpsq.InputError, match=cause):
            gpsq.generate(model, tmp_path / "never", target=target, classes=classes)
    assert not (tmp_path / "never").exists()
