import json
import shlex

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import gpsq
from gpsq.cli import gpsq as command

from .support import cli, reference

SYSTEM = "binomial lam1=0.7 lam2=0.1 n=2"
ROW = reference("stationary")[0]["rows"][1]
COUPLED = "coupled --lam1 0.4 --lam2 0.1 --service1 pareto:1.5 --service2 pareto:1.2,0.5"
CORRELATED = "correlated lam1=0.15 lam2=0.15 --internal 0.3 0.3 --residence 2"


def invoke(line):
    result = CliRunner().invoke(command, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize(
    ("line", "key", "expected", "rtol"),
    [
        (f"mean {SYSTEM} --beta 0.3 --rtol 1e-10", "value", ROW["mean"], 1e-9),
        (f"distribution {SYSTEM} --beta 3/10", "value", ROW["variance"], 1e-6),
        (f"distribution {SYSTEM} --beta 0.3 -k 2", "value", ROW["tail"]["2"], 1e-8),
        (f"distribution {SYSTEM} --beta 0.3 --overflow 0.17", "value", [3, 0], 0),
        (f"simulate {SYSTEM} --beta 0.3 --slots 1e6", "value", ROW["mean"], 0.02),
        (f"transient {SYSTEM} --beta 0.5 --slots 1", "value", [[0, 0.7], [0, 0.1]], 1e-9),
        (
            "optimize binomial lam1=0.72 lam2=0.18 n=16 --cost d**2 --gamma 0.7",
            "beta",
            0.60836428,
            1e-7,
        ),
        (f"admissible {SYSTEM} --delay inf {ROW['mean'][1] * 10}", "high", 0.3, 1e-6),
        (f"{CORRELATED} -k 3", "mean", reference("correlated")[0]["mean"], 1e-8),
        (
            "bound --rates 0.7,0.3 --loads 0.4,0.2 -k 4 --simulate 1e5",
            "mean",
            [1.44493392, 1.56277533, 3.00770925],
            1e-8,
        ),
        (f"{COUPLED} -t 1000 --simulate 1e4", "asymptote", [[0.085104083], [0.07809729]], 1e-7),
    ],
)
def test_json_and_tables_give_the_right_numbers(line, key, expected, rtol):
    found = json.loads(invoke(line + " --json"))[key]
    np.testing.assert_allclose(found, expected, rtol=rtol)
    assert f"{np.ravel(found)[-1]:.6g}"[:5] in invoke(line)


def test_a_range_of_weights():
    lines = invoke(f"mean {SYSTEM} --beta 0:1:5 --beta 0.3 --of delay").splitlines()
    assert [line.split()[0] for line in lines[2:]] == ["0", "0.25", "0.5", "0.75", "1", "0.3"]


def test_derive():
    assert "v2_1 = (v2_0 - b0)/(1 - rho2)" in invoke("derive poisson --order 1")
    assert invoke("derive poisson --latex").startswith(r"\begin{aligned}")
    assert "Y2 solves" in invoke("derive correlated")


@pytest.mark.parametrize(
    "line",
    [
        f"plot {SYSTEM} --truncation 2 --pade 0/7 --simulate 1e5 -o",
        *(f"plot {SYSTEM} --kind {kind} -o" for kind in ("cost", "best-beta", "tail")),
        f"{CORRELATED} --plot",
        "bound --rates 1,1 --loads 0.5,0.5 --simulate 1e5 --plot",
        f"{COUPLED} --simulate 1e5 --plot",
    ],
)
def test_pictures(line, tmp_path):
    invoke(f"{line} {tmp_path / 'picture.png'}")
    assert pyplot.imread(tmp_path / "picture.png").std() > 0.05
    pyplot.close("all")


def test_plots_draw_the_results_on_the_given_axes():
    system, ax = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2), pyplot.subplots()[1]
    assert gpsq.plot.mean(system, ax, queue=1) is ax
    assert np.interp(0.3, *ax.lines[0].get_data()) == pytest.approx(ROW["mean"][0])
    shown = gpsq.plot.tail(system, 0.3).lines[1].get_ydata()
    assert shown[2] == pytest.approx(ROW["tail"]["2"][1])
    assert np.isnan(shown[20])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("mean binomial lam1=0.7 lam2=0.4 n=2 --beta 0.3", "unstable"),
        ("mean binomal lam1=0.7 --beta 0.3", "did you mean 'binomial'"),
        ("mean poisson lam1=0,7 lam2=0.1 --beta 0.3", "with a point"),
        ("mean poisson lam1 0.7 --beta 0.3", "NAME=VALUE"),
        ("mean correlated lam1=0.1 lam2=0.1 --beta 0.3", "gpsq correlated"),
        ("mean . --beta 0.3", "cannot read"),
        (f"mean {SYSTEM}", "--beta"),
        (f"simulate {SYSTEM} --beta 0.3 --slots many", "must be a number"),
        (f"optimize {SYSTEM} --cost 'sin(d)'", "unsupported function"),
        (f"plot {SYSTEM} -o missing/folder.png", "cannot write"),
        (f"plot {SYSTEM} -o picture.doc", "must end in"),
        ("derive poisson --order 99", "from 0 to 16"),
        ("sweep poisson missing.csv", "cannot read"),
        ("bound --rates 1,1 --loads 1,0.5", "class 1"),
    ],
)
def test_bad_input_names_its_cause(line, cause, tmp_path):
    result = cli(*shlex.split(line), ok=False, cwd=tmp_path)
    assert cause in result.stderr
    assert not result.stdout
    assert not list(tmp_path.iterdir())


def test_work_is_not_called_a_queue_length(tmp_path):
    (tmp_path / "m.toml").write_text('pgf = "0.8 + z1*z2/5"\nservice = ["z^2", "z"]\norder = 0\n')
    assert "work 1" in cli("transient", "m.toml", "--beta", "0.4", cwd=tmp_path).stdout
    assert "work variance" in cli("distribution", "m.toml", "--beta", "0.4", cwd=tmp_path).stdout
