"""Sweeps whose columns hold weights and tiers."""

import csv
import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpsq
from gpsq.sweeps.job import Job

from . import commands
from .commands import invoke
from .support import reference

SHARED, TIERED = reference("classes")[:2]
TWO = {"lam1": 0.7, "lam2": 0.1, "n": 2}
THREE = {"lam1": 0.3, "lam2": 0.3, "lam3": 0.2}


@pytest.fixture
def swept(tmp_path):
    def sweep(model, text, words=""):
        (path := tmp_path / "points.csv").write_text(text)
        return list(csv.DictReader(io.StringIO(invoke(f"sweep {model} {path} {words}"))))

    return sweep


def means(row, classes):
    return [float(row[f"queue{j + 1}"]) for j in range(classes)]


def test_three_classes_in_memory():
    evaluator = gpsq.load("continuous", classes=3)
    points = {**THREE, "weight1": [5, -1, 0, 5], "weight2": [3, 3, 0, 3], "weight3": 2}
    found = gpsq.sweep(evaluator, points | {"lam3": [0.2, 0.2, 0.2, 0.5]}, rtol=1e-3)
    assert_allclose(found.value[:, 0], SHARED["mean"], rtol=1e-3)
    assert np.isnan(found.value[:, 1:]).all()
    assert found.method.tolist() == ["projection", "", "", ""]
    for reason, cause in zip(
        found.reason[1:], ("-1.0 for class 1", "weight 0", "unstable"), strict=True
    ):
        assert cause in reason
    same = gpsq.sweep(evaluator, THREE, gpsq.Weights([5, 3, 2]), rtol=1e-3)
    assert np.array_equal(same.value, found.value[:, 0])


def test_a_job_pickles():
    job = Job.of_evaluator(gpsq.load("continuous", classes=3), "queue", "auto", None)
    assert pickle.loads(pickle.dumps(job)).kernel.classes == 3


def test_two_classes_in_memory():
    columns = {
        "weight1": [1, np.nan, 3, 1, 7],
        "weight2": 3,
        "tier1": 1,
        "tier2": [1, 1, 1, 1.5, 2],
    }
    found = gpsq.sweep(gpsq.load("binomial"), TWO | columns)
    assert_allclose(found.value[:, ::2], commands.means([0.25, 0.5, 1]), rtol=1e-5)
    assert [bool(reason) for reason in found.reason] == [False, True, False, True, False]
    assert np.isnan(found.value[:, 1::2]).all()


@pytest.mark.parametrize(
    ("columns", "beta", "message"),
    [
        ({}, None, "missing weight1, weight2, weight3"),
        ({"weight1": 1, "weight2": 1, "weight3": 1, "tier1": 1}, None, "missing tier2, tier3"),
        ({"weight1": 1}, gpsq.Weights([1, 1, 1]), "given twice"),
        ({}, gpsq.Weights([1, 1]), "2 weights, but 3 classes"),
        ({}, 0.5, "beta is for two classes"),
    ],
)
def test_refusals(columns, beta, message):
    with pytest.raises(gpsq.InputError, match=message):
        gpsq.sweep(gpsq.load("continuous", classes=3), THREE | columns, beta)


def test_three_classes_from_a_file(swept):
    text = "A title\nsite;λ1;Weight 1;weight2;weight3\na;0,2;1;2;1\nb;0,2;1;x;1\nc;0,2;1;0;0\n"
    words = "lam2=0.6 lam3=0.1 mu2=2 mu3=0.5 --classes 3 --tiers 1,2,2 --rtol 1e-3"
    good, unread, unclear = swept("continuous", text, words)
    assert_allclose(means(good, 3), TIERED["mean"], rtol=1e-3)
    assert (good["site"], good["method"], good["reason"]) == ("a", "projection", "")
    assert float(good["queue3_error"]) < 1e-3
    assert unread["reason"].startswith("weight2")
    assert "weight 0" in unclear["reason"]
    assert not unread["queue3"] + unclear["queue1"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lam1,lam2,weight1,weight2\n0.7,0.1,1,3\n", ""),
        ("lam1,lam2\n0.7,0.1\n", "--weights 1,3"),
        # Beside a beta these columns are the user's own, as they always were.
        ("lam1,lam2,beta,Weight 1,tier1\n0.7,0.1,0.25,heavy,gold\n", ""),
        ("lam1,lam2,weight1,weight2\n0.7,0.1,9,1\n", "--beta 0.25"),
    ],
)
def test_two_classes_from_a_file(swept, text, words):
    (row,) = swept("binomial", text, f"n=2 {words}")
    assert_allclose(means(row, 2), commands.means([0.25])[:, 0], rtol=1e-5)
    assert text.startswith(",".join(list(row)[:-6]))


def test_a_parameter_named_like_a_weight_stays_a_parameter(tmp_path):
    evaluator = gpsq.build(gpsq.Model("(1 + weight1/2*(z1 - 1) + b/2*(z2 - 1))^2"), order=0)
    points, expected = {"weight1": 0.7, "b": 0.1}, commands.means([0.25])[:, 0]
    for beta in (0.25, gpsq.Weights([1, 3])):
        assert_allclose(gpsq.sweep(evaluator, points, beta).value, expected, rtol=1e-5)
        (path := tmp_path / "points.csv").write_text("weight1,b\n0.7,0.1\n")
        gpsq.sweep_file(evaluator, path, output := tmp_path / "out.csv", constants={"beta": beta})
        (row,) = csv.DictReader(output.read_text().splitlines())
        assert_allclose(means(row, 2), expected, rtol=1e-5)
    with pytest.raises(gpsq.InputError, match="parameter named weight1"):
        gpsq.sweep(evaluator, points | {"weight2": 3})


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("lam1,lam2,weight1\n0.1,0.1,1\n", "", "missing weight2"),
        ("lam1,lam2,weight1\n0.1,0.1,1\n", "--weights 1,2", "both as a column and as an option"),
        ("lam1,lam2,beta\n0.1,0.1,1\n", "--weights 1,2", "not both"),
        ("lam1,lam2\n0.1,0.1\n", "--weights 1,-2", "not negative"),
        ("lam1,lam2\n0.1,0.1\n", "--weights 1,2,3", "3 weights, but 2 classes"),
        ("lam1,lam2,lam3\n0.1,0.1,0.1\n", "--classes 3 --beta 0.5", "beta is for two classes"),
    ],
)
def test_files_that_are_refused(swept, text, words, message):
    with pytest.raises(gpsq.InputError, match=message):
        swept("poisson", text, words)


def test_a_forced_simulation_gets_the_tolerance_that_mean_gives_it():
    evaluator = gpsq.load("continuous", classes=3)
    assert Job.of_evaluator(evaluator, "queue", "simulation", None).asked.rtol == 2e-2
    assert Job.of_evaluator(evaluator, "queue", "auto", None).asked.rtol == 1e-5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lam1,lam2,λ3,beta\n0.3,0.3,0.2,0.5", "'λ3' is not used, as the model has 2 classes"),
        ("lam1,lam2,weight1,weight2,Weight 3\n0.3,0.3,5,3,2", "'Weight 3' is not used"),
        ("lam1,lam2,weight1,weight2,tiers1,tiers2\n0.3,0.3,1,1,2,1", "tier. is taken as 1"),
    ],
)
def test_a_column_that_was_meant_as_an_input(tmp_path, text, message):
    (path := tmp_path / "points.csv").write_text(text, encoding="utf-8")
    with pytest.warns(UserWarning, match=message):
        assert gpsq.sweep_file(gpsq.load("poisson"), path, tmp_path / "out.csv") == (1, 0)
