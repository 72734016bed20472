"""Model files and commands with more than two classes, against the reference chains."""

import json
import shlex
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import gpsq
from gpsq.cli import gpsq as command
from gpsq.files.model_file import write_model

from . import commands
from .commands import SYSTEM, invoke
from .support import reference, run

SHARED, TIERED = reference("classes")[:2]
THREE = "continuous --classes 3 lam1=0.3 lam2=0.3 lam3=0.2"
UNEQUAL = "continuous --classes 3 lam1=0.2 lam2=0.6 lam3=0.1 mu2=2 μ3=0.5"
RATES = np.array([0.3, 0.3, 0.2])
FILE = 'classes = 3\ntime = "continuous"\npgf = "0.3*(z1 - 1) + 0.3*(z2 - 1) + c*(z3 - 1)"\n'


def fields(line):
    return json.loads(invoke(f"{line} --json"))


def rows(line):
    return [row.split() for row in invoke(line).splitlines()[2:]]


def test_a_file_states_its_classes(tmp_path):
    (path := tmp_path / "three.toml").write_text(FILE)
    found = fields(f"mean {path} c=0.2 --weights 5,3,2 --rtol 1e-3")
    assert_allclose(found["value"], SHARED["mean"], rtol=1e-3)
    with pytest.raises(gpsq.InputError, match=r"--classes is 4, but .* has 3 classes"):
        invoke(f"mean {path} c=0.2 --classes 4 --weights 1,1,1,1")


@pytest.mark.parametrize(("classes", "version"), [(2, 1), (3, 2)])
def test_a_file_is_written_in_the_oldest_format(tmp_path, classes, version):
    write_model(
        path := tmp_path / "m.toml", "m", f"exp(a*(z{classes} - 1))", 2, {}, "", classes=classes
    )
    assert f"format = {version}" in path.read_text()
    assert gpsq.read_model(path).model.classes == classes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"format = 1\n{FILE}", "classes needs format = 2"),
        (f'kind = "classes"\n{FILE}', "kind must be"),
        (f'kind = "sources"\n{FILE}', "kind must be"),
        ('kind = "correlated"\nclasses = 3\npgf = "z1"', "only for two classes"),
        (FILE.replace("= 3", "= 2.5"), "classes must be"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (path := tmp_path / "bad.toml").write_text(text)
    with pytest.raises(gpsq.InputError, match=message):
        gpsq.read_model(path)


def test_means_with_tiers():
    found = fields(f"mean {UNEQUAL} --weights 1,2,1 --tiers 1,2,2 --rtol 1e-3")
    assert_allclose(found["value"], TIERED["mean"], rtol=1e-3)
    assert (found["weights"], found["tiers"]) == ([1, 2, 1], [1, 2, 2])
    assert found["method"] == "projection"


def test_a_table_has_a_row_for_each_setting_and_class():
    table = rows(f"mean {THREE} --weights 5,3,2 --weights 3:5:2 --rtol 1e-3")
    assert [row[:2] for row in table] == [[w, j] for w in ("5:3:2", "3:5:2") for j in "123"]
    expected = np.array(SHARED["mean"])[[0, 1, 2, 1, 0, 2]]
    assert_allclose([float(row[2]) for row in table], expected, rtol=1e-3)


def test_tiers_alone_are_strict_priorities():
    found = fields(f"mean {THREE} --tiers 3,1,2")
    # The classes on top are one M/M/1 queue.
    second, third, first = np.diff([load / (1 - load) for load in (0, 0.3, 0.5, 0.8)])
    assert_allclose(found["value"], [first, second, third], rtol=1e-9)


def test_distributions():
    found = fields(f"distribution {THREE} --weights 5,3,2")
    assert_allclose(found["value"], SHARED["variance"], rtol=1e-3)
    table = rows(f"distribution {THREE} --weights 5,3,2 -k 0 -k 5")
    assert_allclose([float(row[3]) for row in table[3:]], SHARED["above_5"], rtol=1e-3)


def test_delays():
    found = fields(f"delay {THREE} --weights 5,3,2 -t 1 -t 10")
    assert_allclose(found["value"], np.array(SHARED["delay_tail"])[:, :2], rtol=2e-3)


def test_simulation():
    table = rows(f"simulate {THREE} --weights 5,3,2 --slots 1e6 --percentile 90")
    value, spread = np.array([row[2:] for row in table[:3]], float).T
    assert (np.abs(value - SHARED["mean"]) < 3 * spread).all()
    assert [row[:3] for row in table[-3:]] == [["5:3:2", "90", j] for j in "123"]


@pytest.mark.parametrize(
    "line",
    ["mean", "distribution -k 2", "transient --slots 3", "simulate --slots 1e4", "delay -t 2"],
)
def test_weights_serve_two_classes(line):
    for weights, beta in (("--weights 1,3", 0.25), ("--tiers 1,2", 1)):
        found, expected = (fields(f"{line} {SYSTEM} {x}") for x in (weights, f"--beta {beta}"))
        assert found["value"] == expected["value"]


def test_the_best_weights():
    # With equal service rates, these gammas make d**2 least where all delays are equal.
    found = fields(f"optimize {THREE} --gamma 0.375,0.375,0.25")
    assert found["cost"] == pytest.approx((1 / (1 - 0.8)) ** 2, rel=1e-4)
    weights = ",".join(map(str, found["best"]["values"]))
    assert_allclose(fields(f"mean {THREE} --weights {weights} --of delay")["value"], 5, rtol=2e-3)
    assert [row[0] for row in rows(f"optimize {THREE} --cost d")[2:5]] == ["1", "2", "3"]


@pytest.mark.parametrize("targets", ["--delay 2 5 inf", "--delay 2,5,inf", "--delay=2 5 inf"])
def test_targets_for_each_class(targets):
    found = fields(f"admissible {targets} {THREE}")
    system = gpsq.load("continuous", classes=3)(lam1=0.3, lam2=0.3, lam3=0.2)
    assert found["feasible"]
    assert (system.mean(gpsq.Weights(**found["best"]), "delay").value[:2] <= (2, 5)).all()


def test_targets_that_ask_too_much():
    found = fields(f"admissible {THREE} --delay 2 2 inf")
    assert (found["feasible"], found["best"]) == (False, None)
    assert invoke(f"admissible {THREE} --delay 2 2 inf").strip() == found["message"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"mean {THREE} --beta 0.5", "--beta is for two classes"),
        (f"mean {THREE} --weights 1,2", "2 weights, but 3 classes"),
        (f"mean {THREE} --weights 1,2,3 --weights 1,2", "one entry for each class"),
        (f"mean {THREE} --weights 1,-2,1", "not negative"),
        (f"mean {THREE} --weights 1,0,0", "both have weight 0"),
        (f"mean {THREE} --weights 1,1,1 --method pade", "only for two classes"),
        ("mean poisson lam1=0.1 lam2=0.1 lam3=0.1 --weights 1,1,1", "give --classes"),
        (f"transient {THREE} --weights 1,1,1", "only for two classes"),
        (f"optimize {THREE} --gamma 0.5", "needs 3 numbers"),
        (f"plot {THREE} --kind best-beta -o never.png", "only for two classes"),
        ("generate poisson --classes 7 -o never", "at most 6 classes"),
    ],
)
def test_refusals(line, message):
    with pytest.raises(gpsq.InputError, match=message):
        invoke(line)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"mean {SYSTEM}", "Missing option '--beta'"),
        (f"mean {SYSTEM} --beta 0.5 --weights 1,1", "not both"),
        (f"admissible {THREE} --delay 2 4", "needs 3 numbers"),
        (f"admissible {SYSTEM} --delay 2", "one number for each class"),
        (f"admissible {SYSTEM} --delay 2,5 3,5", "decimals with a point"),
    ],
)
def test_misused_options(line, message):
    result = CliRunner().invoke(command, shlex.split(line))
    assert result.exit_code == 2
    assert message in result.stderr


def test_weights_go_wherever_beta_goes():
    system, weights = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2), gpsq.Weights([1, 3])
    counts = np.random.default_rng(1).poisson(0.2, (2, 2000)).clip(0, 1)
    for question in (
        system.truncation(2),
        system.pade(2, 3),
        system.covariance,
        lambda beta: system.pmf(beta, 1),
        lambda beta: system.quantile(beta, 0.9),
        lambda beta: system.cost(beta, "d**2"),
        lambda beta: gpsq.check_trace(*counts, beta=beta).replay_mean,
    ):
        assert np.array_equal(question(weights), question(0.25))
    assert_allclose(system.mean(weights).value, commands.means([0.25])[:, 0], rtol=1e-5)


def test_a_family_needs_no_generator():
    """The imports are blocked and not counted, since scipy itself looks for Cython."""
    code = (
        "import sys\n"
        "sys.modules |= dict.fromkeys(['sympy', 'jinja2', 'Cython', 'cython', 'setuptools'])\n"
        "import gpsq\n"
        "system = gpsq.load('continuous', classes=3)(lam1=0.3, lam2=0.3, lam3=0.2)\n"
        "print(*system.mean(gpsq.Weights([5, 3, 2]), rtol=1e-2).value)"
    )
    found = run(sys.executable, "-c", code).stdout.split()
    assert_allclose(np.array(found, float), SHARED["mean"], rtol=1e-2)
