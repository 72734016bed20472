"""What mypy sees in a user's program."""

import re

from mypy import api

from .support import ROOT

PROGRAM = """import gpsq
model = gpsq.Model("exp(a*(z1*z2 - 1))")
gpsq.load("poisson")(lam1=0.1, lam2=0.2).mean(0.5).value
gpsq.load("poisson")(lam1=0.1, lam2=0.2).maen(0.5)
gpsq.build(model)(a=0.1).tail(0.5, 3).error
gpsq.build(model)(a=0.1).tail(0.5, 3).eror
gpsq.derive(model).closed_form(2, 1).latex()
gpsq.derive(model).closedform(2, 1)
gpsq.load("correlated")(lam1=0.1, lam2=0.1).transitions
gpsq.build(gpsq.CorrelatedModel("z1*z2"))().optimize("d")
gpsq.derive("correlated").Y2
gpsq.laod("poisson")
"""


def test_typos_are_caught(tmp_path, monkeypatch):
    (tmp_path / "user.py").write_text(PROGRAM)
    monkeypatch.chdir(ROOT)
    report = api.run([str(tmp_path / "user.py")])[0]
    found = re.findall(r'user.py:\d+: error: .* has no attribute "(\w+)"', report)
    assert found == ["maen", "eror", "closedform", "optimize", "laod"], report
    assert report.count("error:") == len(found)
