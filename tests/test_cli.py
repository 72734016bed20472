import shlex

import pytest

from .commands import SYSTEM, invoke
from .support import cli


def test_a_range_of_weights():
    lines = invoke(f"mean {SYSTEM} --beta 0:1:5 --beta 0.3 --of delay").splitlines()
    assert [line.split()[0] for line in lines[2:]] == ["0", "0.25", "0.5", "0.75", "1", "0.3"]


def test_derive():
    assert "v2_1 = (v2_0 - b0)/(1 - rho2)" in invoke("derive poisson --order 1")
    assert invoke("derive poisson --latex").startswith(r"\begin{aligned}")
    assert "Y2 solves" in invoke("derive correlated")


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
