"""Each command puts the right number under each heading, and under each key of its JSON."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import gpsq

from . import chain, commands
from .commands import BOUND, CORRELATED, COUPLED, RATES, SYSTEM, invoke
from .support import reference


def outputs(line):
    """The table as {heading: cells}, the JSON, and the whole text."""
    text = invoke(line)
    lines = text.splitlines()
    rule = next(i for i, row in enumerate(lines) if row.startswith("--"))
    rows = lines[rule + 1 : [*lines, ""].index("", rule)]
    spans = [slice(*dashes.span()) for dashes in re.finditer("-+", lines[rule])]
    table = {lines[rule - 1][span].strip(): [row[span].strip() for row in rows] for span in spans}
    return table, json.loads(invoke(line + " --json")), text


def check_table(table, columns):
    """The headings in order, and every cell to the digits that it shows."""
    assert list(table) == list(columns)
    for heading, expected in columns.items():
        expected = np.ravel(expected)
        if expected.dtype.kind == "U":
            assert table[heading] == expected.tolist(), heading
        else:
            rtol = 0.05 if heading.startswith(("error", "±", "rounding")) else 5e-8
            cells = np.array(table[heading], dtype=float)
            assert cells.shape == expected.shape, heading
            assert_allclose(cells, expected, rtol, err_msg=heading)


def queue_columns(name, found, spread="error"):
    columns = {}
    for j, (value, error) in enumerate(zip(found["value"], found["error"], strict=True), 1):
        columns |= {f"{name} {j}": value, f"{spread} {j}": error}
    return columns


def numbers_after(label, text):
    return [float(x) for x in re.findall(rf"{re.escape(label)} (-?[\d.]+(?:e-\d+)?)", text)]


@pytest.mark.parametrize(
    ("of", "unit"), [("queue", 1), ("delay", [0.2, 0.3]), ("work", [0.7, 0.9])]
)
def test_mean(of, unit):
    table, found, _ = outputs(
        "mean binomial lam1=0.2 lam2=0.3 n=3 mu1=0.7 mu2=0.9 --beta 3/10 --beta 0.8 "
        f"--of {of} --method exact --rtol 1e-10"
    )
    joints = [
        chain.gps(chain.binomial(0.2, 0.3, 3), b, (0.7, 0.9), size=(45, 45)) for b in (0.3, 0.8)
    ]
    assert_allclose(
        np.transpose(found["value"]), [chain.moments(x)[0] / unit for x in joints], 1e-9
    )
    assert (np.divide(found["error"], found["value"]) <= 1e-10).all()
    assert (found["beta"], found["quantity"], found["method"]) == ([0.3, 0.8], of, ["exact"] * 2)
    check_table(table, {"beta": [0.3, 0.8], **queue_columns(of, found), "method": ["exact"] * 2})


def test_distribution_variances():
    table, found, _ = outputs(f"distribution {SYSTEM} --beta 3/10")
    _, variance, covariance = chain.moments(commands.joint(0.3))
    assert_allclose([*found["value"], found["covariance"]], [*variance, covariance], 1e-6)
    columns = queue_columns("variance", found)
    check_table(table, {"beta": 0.3, **columns, "covariance": found["covariance"]})


def test_distribution_tails():
    table, found, _ = outputs(f"distribution {SYSTEM} --beta 0.3 --beta 0.9 -k 2 -k 0 -k 1")
    tails = [chain.tails(commands.joint(beta), 3)[:, [2, 0, 1]] for beta in (0.3, 0.9)]
    assert_allclose(found["value"], np.stack(tails, axis=1), 1e-8)
    inputs = {"beta": [0.3] * 3 + [0.9] * 3, "k": [2, 0, 1] * 2}
    check_table(table, inputs | queue_columns("tail", found))


@pytest.mark.parametrize("overflow", [0.17, 1e-4])
def test_distribution_buffers(overflow):
    table, found, _ = outputs(f"distribution {SYSTEM} --beta 0.3 --overflow {overflow}")
    assert found["value"] == (chain.tails(commands.joint(0.3), 30) > overflow).sum(axis=1).tolist()
    check_table(table, {"beta": 0.3, **queue_columns("buffer", found)})


def test_simulate():
    line = f"simulate {SYSTEM} --beta 0.3 --beta 0.9 --of delay --slots 1e6"
    table, found, _ = outputs(line)
    expected = commands.means([0.3, 0.9]) / RATES[:, None]
    assert_allclose(found["value"], expected, 0.02)
    assert (np.abs(found["value"] - expected) < 2 * np.array(found["error"])).all()
    check_table(table, {"beta": [0.3, 0.9], **queue_columns("delay", found, "±")})
    assert json.loads(invoke(line + " --seed 2 --json"))["value"] != found["value"]


@pytest.mark.parametrize("case", reference("transient"))
def test_transient(case):
    words = " ".join(f"{name}={value}" for name, value in case["params"].items())
    start = "--start {} {}".format(*case["start"])
    table, found, _ = outputs(
        f"transient binomial {words} --beta {case['beta']} {start} --slots 20"
    )
    for slot in (0, 1, 5, 20):
        assert_allclose(np.array(found["value"])[:, slot], case["mean"][str(slot)], atol=1e-10)
    check_table(table, {"slot": np.arange(21), **queue_columns("queue", found)})


def test_optimize():
    table, found, text = outputs(
        "optimize binomial lam1=0.72 lam2=0.18 n=16 --cost d**2 "
        "--gamma 0.3 --gamma 0.7 --max-weight 4"
    )
    case = reference("optimum")[0]
    assert_allclose(found["beta"], [0, case["beta"]["0.7"]], 1e-7)
    assert found["weights"] == [[0, 3], [1, 2]]
    columns = {"gamma": [0.3, 0.7], "beta": found["beta"], "cost": found["cost"]}
    check_table(
        table, columns | {"weights": ["0:1", "3:2"], "rounding adds": found["rounding_cost"]}
    )
    for label, key in (("phi(0) =", "phi0"), ("phi(1) =", "phi1")):
        assert_allclose(found[key], case[key], 1e-9)
        assert numbers_after(label, text) == pytest.approx([case[key]], 1e-5)


def test_optimize_prices_the_best_weight_and_its_rounding():
    _, found, text = outputs(f"optimize {SYSTEM} --gamma 0.9 --max-weight 4")
    least = commands.square_cost(commands.best_beta(0.9), 0.9)
    assert found["weights"] == [3, 1]
    assert found["cost"] == pytest.approx(least, 1e-8)
    assert found["rounding_cost"] == pytest.approx(commands.square_cost(0.75, 0.9) - least, 1e-3)
    (indifferent,) = numbers_after("gamma* =", text)
    ends = [commands.square_cost(beta, indifferent) for beta in (0, 1)]
    assert ends[0] == pytest.approx(ends[1], 1e-4)


def test_admissible():
    line = f"admissible {SYSTEM} --delay 2.1 1.5"
    found, text = json.loads(invoke(line + " --json")), invoke(line)
    for key, label, gap in (
        ("low", "from", lambda beta: commands.delays(beta)[0] - 2.1),
        ("high", "to", lambda beta: commands.delays(beta)[1] - 1.5),
        ("equal_delay", "equal delays:", lambda beta: np.subtract(*commands.delays(beta))),
    ):
        expected = brentq(gap, 0, 1, xtol=1e-9)
        assert found[key] == pytest.approx(expected, 1e-6)
        assert numbers_after(label, text) == pytest.approx([expected], 1e-5)
    assert_allclose(found["best_delay"], [commands.delays(1)[0], commands.delays(0)[1]], 1e-8)
    # At the largest load both targets are met exactly, so they share out the total between them.
    rates = RATES * found["max_load"] / RATES.sum()
    total = chain.moments(chain.gps(chain.binomial(*rates, 2), 0.5, size=(42, 34)))[0].sum()
    assert total == pytest.approx(rates @ [2.1, 1.5], 1e-5)
    assert numbers_after("targets:", text) == pytest.approx([found["max_load"]], abs=5e-5)


@pytest.mark.parametrize("high", [1, 2])
def test_correlated(high):
    table, found, text = outputs(f"{CORRELATED} --high {high} -k 3 -k 0")
    joint = commands.correlated_joint(high)
    mean, variance, covariance = chain.moments(joint)
    means, variances = [*mean, mean.sum()], [*variance, variance.sum() + 2 * covariance]
    tails = commands.tails_with_total(joint, 4)
    assert_allclose([*found["mean"], found["total_mean"]], means, 1e-8)
    assert_allclose([*found["variance"], found["total_variance"]], variances, 1e-8)
    assert_allclose(found["tail"], tails[:, [3, 0]], 1e-7)
    assert_allclose(
        [found["covariance"], *numbers_after("covariance", text)], [covariance] * 2, 1e-7
    )
    columns = {"class": ["1", "2", "total"], "mean": means, "variance": variances}
    check_table(table, columns | {"P(> 3)": tails[:, 3], "P(> 0)": tails[:, 0]})


def test_correlated_from_rates_and_residence_times():
    found = outputs("correlated lam1=0.15 lam2=0.15 --internal 0.3 0.3 --residence 2")[1]
    assert_allclose(found["mean"], reference("correlated")[0]["mean"], 1e-8)


def test_bound():
    table, found, _ = outputs(f"{BOUND} -k 4 -k 1 --simulate 1e6")
    case, tails = reference("bound")[3], commands.tails_with_total(commands.bound_joint(), 5)
    means = [*case["mean"], sum(case["mean"])]
    assert_allclose([found["empty"], *found["mean"]], [case["empty"], *means], 1e-8)
    assert_allclose(found["tail"], tails[:, [4, 1]], 1e-8)
    true = chain.moments(commands.bounded_joint())[0]
    assert_allclose(found["simulated_mean"], [*true, true.sum()], 0.04)
    simulated = np.array(found["simulated_tail"])
    assert_allclose(
        simulated, commands.tails_with_total(commands.bounded_joint(), 5)[:, [4, 1]], 0.15
    )
    check_table(
        table,
        {"class": ["1", "2", "total"], "mean, at most": means}
        | {"P(> 4), at most": tails[:, 4], "P(> 1), at most": tails[:, 1]}
        | {"simulated mean": found["simulated_mean"], "±": found["simulated_error"]}
        | {"simulated P(> 4)": simulated[:, 0], "simulated P(> 1)": simulated[:, 1]},
    )


def test_coupled():
    table, found, _ = outputs(f"{COUPLED} -t 10 -t 1000 --simulate 1e4 --seed 3")
    expected = commands.asymptotes([10, 1000])
    assert_allclose(found["asymptote"], expected, 1e-8)
    # So short a run is far from any true value. It must be the run that was asked for.
    model = gpsq.CoupledProcessors(0.4, 0.1, stats.pareto(1.5), stats.pareto(1.2, scale=0.5))
    simulated = model.simulate([10, 1000], 10**4, seed=3).value
    assert found["simulated"] == simulated.tolist()
    columns = {"t": [10, 1000], "asymptote 1": expected[0], "asymptote 2": expected[1]}
    check_table(table, columns | {"simulated 1": simulated[0], "simulated 2": simulated[1]})


def test_coupled_at_another_speed():
    _, found, text = outputs(f"{COUPLED} --speed 3")
    assert [found["effective_speed"], *numbers_after("K =", text)] == pytest.approx([2.4, 2.4])
