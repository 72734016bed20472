"""A seeded part of the accuracy study, and checks that the study itself can be believed."""

import warnings

import mpmath as mp
import numpy as np
import pytest
import sympy

import gpsq
from benchmarks.accuracy import (
    box_truth,
    buffers,
    bursts_truth,
    classes,
    classes_truth,
    grammar,
    hard,
    hard_truth,
    runner,
    tally,
    truth,
)
from benchmarks.accuracy.laws import LAWS

from . import chain


def at(text, values):
    """A formula's value at 80 digits, by sympy's parser and not by ours."""
    function = sympy.lambdify(list(values), sympy.sympify(text), "mpmath")
    with mp.workdps(80):
        return float(function(*map(mp.mpf, values.values())))


def test_a_part_of_the_study():
    found = runner.study(range(3), points=4)
    assert found.total(tally.RIGHT) == 3 * 4 * 4, found.table()
    assert found.total(tally.UNSURE) == 0


def test_a_part_of_the_study_of_classes():
    found = classes.study([0, 6, 12], runner.SEED)
    assert found.total(tally.RIGHT) == 3 * 3, found.table()
    assert found.total(tally.UNSURE) == 0


def test_a_part_of_the_study_of_hard_systems():
    # Only two have bursts, whose truths are the slow ones.
    found = hard.study([*range(14), *range(15, 19), *range(20, 24)], runner.SEED)
    assert found.total(tally.WRONG, tally.CRASHED, tally.REFUSED) == 0, found.worst()
    assert found.total(tally.RIGHT) >= 0.9 * 22 * 3, found.table()
    assert found.total(tally.COVERED) >= 0.98 * 22 * 3, found.worst()


def test_a_kept_truth_is_not_solved_again(tmp_path, monkeypatch):
    _, case, first = hard.system(1, runner.SEED, tmp_path)
    monkeypatch.delattr(hard_truth, "solve")
    assert hard.system(1, runner.SEED, tmp_path)[1] == case
    np.testing.assert_array_equal(hard.truth_of(case, tmp_path).tail.value, first.tail.value)


@pytest.mark.parametrize("family", [*hard.FAMILIES, "onoff"])
def test_the_level_chain_agrees_with_the_solver_of_two_classes(family):
    """The third class is too rare to matter."""
    bursts = {"peak": (2, 0.1, 1e-10), "burst": (30, 3, 2)} if family == "onoff" else {}
    case = hard_truth.Case(family, (0.8, 0.03, 1e-12), (1, 3, 1), 0, (0.9, 0.7, 1), **bursts)
    two = gpsq.load(family)({k: x for k, x in case.params.items() if not k.endswith("3")})
    found = hard_truth.solve(case, hard.LEVELS)
    np.testing.assert_allclose(found.mean.value[:2], two.mean(0.25, rtol=1e-8).value, rtol=1e-7)
    np.testing.assert_allclose(found.variance.value[:2], two.variance(0.25).value, rtol=1e-6)
    np.testing.assert_allclose(found.tail.value[:2], two.tail(0.25, hard.LEVELS).value, atol=1e-8)


def test_the_level_chain_keeps_the_digits_of_a_rare_class_that_is_last_in_line():
    case = hard_truth.Case("continuous", (0.1, 1e-8, 0.89), (1, 1, 1), 2, tiers=(1, 3, 2))
    exact = 1e-8 / ((1 - 0.99) * (1 - 0.99 - 1e-8))
    found = hard_truth.solve(case, (0,)).mean
    assert abs(found.value[1] - exact) <= found.doubt[1] < 1e-6 * exact


def test_the_chain_of_classes_gives_the_means_of_strict_priorities():
    rates = np.array([0.1, 0.2, 0.15])
    source = bursts_truth.Source(((1, 0, 0), (0, 1, 0), (0, 0, 1)), rates[None], np.zeros((1, 1)))
    rules = classes_truth.Rules([source], np.ones(3), np.ones(3), np.arange(3), discrete=False)
    together = rates.cumsum() / (1 - rates.cumsum())
    found = classes_truth.solve(rules, (0,)).mean
    np.testing.assert_allclose(found.value, np.diff(together, prepend=0), rtol=1e-8)


@pytest.mark.parametrize("name", LAWS)
def test_every_spelling_is_the_pgf_of_its_law(name):
    law, rng = LAWS[name], np.random.default_rng(0)
    for spelling in law.spellings:
        values = grammar.Leaf(name, "", spelling).draw(rng)
        expected = np.polyval(law.probabilities(values)[::-1], 0.7)
        text = spelling.format(p="p", q="q", n="n", z="z")
        assert at(text, values | {"z": 0.7}) == pytest.approx(expected, rel=1e-13)


def test_a_point_has_the_batches_of_its_formula():
    for index in range(40):
        formula, rng = grammar.formula(runner.SEED, index)
        point = formula.point(rng)
        expected = np.polynomial.polynomial.polyval2d(0.7, 0.4, point.batches)
        expected -= point.batches.sum() if formula.time == "continuous" else 0
        values = point.params | formula.fixed | {"z1": 0.7, "z2": 0.4}
        assert at(formula.pgf, values) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.parametrize("beta", [0, 0.3, 1])
def test_the_truth_agrees_with_a_plain_chain(beta, discrete):
    batches, mu = np.array([[0.8, 0.08], [0.05, 0.03], [0.04, 0]]), (0.7, 0.9)
    joint = chain.gps(dict(np.ndenumerate(batches)), beta, mu, discrete, (60, 60))
    found = truth.solve(batches, beta, mu, discrete, (0, 1, 2))
    expected = *chain.moments(joint)[:2], chain.tails(joint, 3)
    for known, value in zip((found.mean, found.variance, found.tail), expected, strict=True):
        np.testing.assert_allclose(known.value, value, rtol=1e-9)


def test_a_chain_that_is_too_short_doubts_itself(monkeypatch):
    monkeypatch.setattr(truth, "LONGEST", 32)
    found = truth.solve(np.array([[0, 0.85], [0.05, 0]]), 0, (1, 1), False, (0,)).mean
    assert 1e-3 < abs(found.value[1] - 0.85 / 0.15) < found.doubt[1]


def test_the_tally_tells_the_verdicts_apart():
    def answer(value, warning=None, error=None):
        if error:
            raise error
        if warning:
            warnings.warn("off", warning, stacklevel=1)
        return gpsq.Estimate(np.array([value]), np.array([1e-7]))

    lines, known = [], tally.Known(np.ones(1), np.zeros(1))
    counts = tally.Tally(lines.append)
    for ask, verdict in [
        (lambda: answer(1 + 1e-8), tally.RIGHT),
        (lambda: answer(1 + 2e-6), tally.WRONG),
        (lambda: answer(np.nan), tally.WRONG),
        (lambda: answer(2, RuntimeWarning), tally.WRONG),
        (lambda: answer(2, gpsq.AccuracyWarning), tally.WARNED),
        (lambda: answer(1, error=gpsq.InputError("no")), tally.REFUSED),
        (lambda: answer(1, error=OverflowError()), tally.CRASHED),
    ]:
        assert counts.judge("mean", ask, known, "here", rtol=1e-6) == verdict
    assert len(lines) == 6
    assert "| mean | 7 | 1 | 1 | 1 | 3 | 1 | 1 | 0 | 0 |" in counts.table()
    assert "all: 14.3%" in counts.coverage()
    assert "off by 20 errors, mean: here" in counts.worst()


def test_the_chain_of_classes_doubts_as_much_as_it_is_off():
    rules = classes.draw(np.random.default_rng([runner.SEED, 84]), *classes.THREE[0])
    assert rules.tiers.tolist() == [1, 3, 1]
    # Last in line, class 2 holds the work of all less that of the others, by the M/G/1 formula.
    rho = sum(x.weights[0] @ np.array(x.batches) for x in rules.sources) / rules.mu
    every, others = ((rho / rules.mu)[j].sum() / (1 - rho[j].sum()) for j in ([0, 1, 2], [0, 2]))
    found = classes_truth.solve(rules, (0,)).mean
    assert abs(found.value[1] - (every - others) * rules.mu[1]) <= found.doubt[1]


def test_the_chain_of_buffers_and_stages_gives_the_textbook_answers():
    source = bursts_truth.Source(((1, 0), (0, 1)), np.array([[0.4, 0.9]]), np.zeros((1, 1)))
    rules = classes_truth.Rules([source], np.ones(2), np.ones(2), np.array([1, 2]), False)
    erlang = box_truth.Queue(60, np.array([1.0, 0]), np.array([[-2.0, 2], [0, -2]]))
    found = box_truth.Box(rules, [erlang, box_truth.Queue.plain(3, 1)]).measures((0,))
    assert found["mean delay"].value[0] == pytest.approx(1 + 0.4 * 1.5 / 2 / 0.6, rel=1e-9)
    box = box_truth.Box(rules, [box_truth.Queue.plain(2, 1)] * 2)
    assert box.marginal(0) == pytest.approx(np.array([1, 0.4, 0.16]) / 1.56)
    assert box.lateness(0, 3) == pytest.approx(np.exp(-3) * (1 + 0.4 * 4) / 1.4)


def test_the_study_of_buffers_finds_no_fault_in_its_first_systems():
    counts = buffers.study([0, 5], runner.SEED)
    assert counts.total(tally.RIGHT) == counts.total(*tally.VERDICTS) == 12
