"""Sweeps of percentiles, tails, variances and buffer sizes."""

import csv
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpsq

from . import chain
from .commands import invoke, joint, run
from .support import reference

SHARED = reference("classes")[0]
THREE = {"lam1": 0.3, "lam2": 0.3, "lam3": 0.2, "weight1": 5, "weight2": 3, "weight3": 2}
TWO = {"lam1": 0.7, "lam2": 0.1, "n": 2}
QUESTIONS = [
    {"of": "variance"},
    {"percentile": 0.99},
    {"percentile": [0.5, 0.9], "of": "queue"},
    {"t": [1, 4]},
    {"k": 2},
    {"overflow": 1e-3},
]


def test_three_classes_agree_with_a_chain():
    def swept(**question):
        points = THREE | {"lam3": [0.2, 0.6, 0.2], "weight2": [3, 3, -1]}
        found = gpsq.sweep(gpsq.load("continuous", classes=3), points, **question)
        assert found.reason[0] == ""
        assert "unstable" in found.reason[1]
        assert "for class 2" in found.reason[2]
        assert np.isnan(found.value[..., 1:]).all()
        return found.value[..., 0]

    assert_allclose(swept(of="variance"), SHARED["variance"], rtol=1e-4)
    assert_allclose(swept(k=5), SHARED["above_5"], atol=1e-5)
    assert_allclose(swept(t=SHARED["t"]), SHARED["delay_tail"], rtol=1e-3, atol=1e-7)
    at_ten = 1 - np.array(SHARED["delay_tail"])[:, 1]
    assert_allclose(np.diag(swept(percentile=at_ten)), 10, rtol=2e-3)


def test_two_classes_agree_with_a_chain():
    def swept(**question):
        return gpsq.sweep(gpsq.load("binomial"), TWO, [0.3, 0.6], **question).value

    tails = np.stack([chain.tails(joint(beta), 30) for beta in (0.3, 0.6)], axis=-1)
    variances = np.transpose([chain.moments(joint(beta))[1] for beta in (0.3, 0.6)])
    assert_allclose(swept(of="variance"), variances, rtol=1e-6)
    assert_allclose(swept(k=[0, 1, 2]), tails[:, :3], atol=1e-8)
    assert_array_equal(swept(overflow=1e-6), (tails > 1e-6).sum(axis=1))
    assert_array_equal(swept(percentile=0.9, of="queue"), (tails > 0.1).sum(axis=1))


def test_the_first_class_in_priority_has_exponential_delays():
    rates = np.array([[0.1, 0.3], [0.5, 0.6]])
    points = {"lam1": rates, "lam2": 0.2}
    with ThreadPoolExecutor(2) as pool:
        found = gpsq.sweep(
            gpsq.load("continuous"), points, 1, percentile=[0.5, 0.99], executor=pool
        )
    assert_allclose(found.value[0], np.log([2, 100])[:, None, None] / (1 - rates), rtol=1e-3)
    assert found.reason.shape == found.method.shape == rates.shape


@pytest.mark.parametrize("question", QUESTIONS)
def test_bad_rows_get_the_reasons_that_means_get(question):
    points = TWO | {"lam1": [0.7, 0.95, np.nan, 0.7], "beta": [0.3, 0.3, 0.3, 2]}
    found = gpsq.sweep(gpsq.load("binomial"), points, **question)
    assert_array_equal(found.reason, gpsq.sweep(gpsq.load("binomial"), points).reason)
    assert_array_equal(found.method != "", [True, False, False, False])
    assert np.isfinite(found.value[..., 0]).all()
    assert np.isnan(found.value[..., 1:]).all()
    assert gpsq.sweep(gpsq.load("binomial"), TWO, [], **question).value.shape[-1] == 0


def test_a_class_without_arrivals_has_no_percentile():
    found = gpsq.sweep(gpsq.load("poisson"), {"lam1": 0.5, "lam2": [0, 0.1]}, 0.5, percentile=0.9)
    assert found.reason.tolist() == ["class 2 has no arrivals, and so no delay", ""]


def test_what_cannot_be_resolved_gets_reasons_and_one_warning():
    with pytest.warns(gpsq.AccuracyWarning, match="not met at 2 of 2") as heard:
        found = gpsq.sweep(gpsq.load("binomial"), TWO, [0.3, 0.6], overflow=[1e-3, 1e-30], chunk=1)
    assert len(heard) == 1
    assert all("overflow = 1e-30 cannot be resolved" in reason for reason in found.reason)
    assert np.isfinite(found.value[:, 0]).all()


@pytest.mark.parametrize("question", [{"of": "variance"}, {"t": 3}])
def test_a_missed_tolerance_is_a_reason(question):
    with pytest.warns(gpsq.AccuracyWarning, match="not met at 1 of 1"):
        found = gpsq.sweep(
            gpsq.load("poisson"), {"lam1": 0.1, "lam2": 0.1}, [0.3], rtol=1e-17, **question
        )
    assert "was not met" in found.reason[0]


@pytest.fixture
def points(tmp_path):
    (path := tmp_path / "points.csv").write_text("lam1,lam2,beta\n0.5,0.2,1\nx,0.2,1\n0.2,0.2,1\n")
    return path


@pytest.mark.parametrize(
    ("words", "column", "expected"),
    [
        ("--percentile 50 --percentile 99.9 --workers 2", "delay1_p99.9", 2 * np.log(1000)),
        ("-t 4", "delay1_above_4", np.exp(-2)),
        ("-k 1 -k 3", "queue1_above_3", 1 / 16),
        ("--overflow 1e-6 --workers 2", "buffer1_at_1e-06", 19),
        ("--of variance", "variance1", 2),
        ("--of queue --percentile 99", "queue1_p99", 6),
    ],
)
def test_the_command_on_an_mm1_queue(points, words, column, expected):
    rows = list(csv.DictReader(io.StringIO(invoke(f"sweep continuous {points} {words}"))))
    assert float(rows[0][column]) == pytest.approx(expected, rel=1e-3)
    assert float(rows[0][f"{column}_error"]) <= 1e-3 * expected
    assert [bool(row["reason"]) for row in rows] == [False, True, False]


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({"percentile": 0.9, "k": 3}, "percentile or k, not both"),
        ({"percentile": 99}, "0.99 is for 99%"),
        ({"t": 3, "of": "queue"}, "of must be delay"),
        ({"overflow": 1e-3, "of": "variance"}, "of must be queue"),
        ({"k": 2, "rtol": 1e-3}, "rtol does not apply to k"),
        ({"of": "variance", "method": "pade"}, "method does not apply to variance"),
        ({"k": 1.5}, "whole number"),
        ({"t": -1}, "at least 0"),
        ({"t": []}, "a number or a list"),
        ({"t": [1, 1]}, "twice"),
    ],
)
def test_a_bad_question_is_refused_before_any_output(points, question, words):
    output = points.with_name("out.csv")
    with pytest.raises(gpsq.InputError, match=words):
        gpsq.sweep_file(gpsq.load("continuous"), points, output, **question)
    assert not output.exists()


def test_the_command_refuses_two_questions(points):
    result = run("sweep", "continuous", points, "--percentile", 99, "--overflow", 1e-6)
    assert result.exit_code == 2
    assert "--percentile or --overflow, not both" in result.output
