"""Results print as tables, and turn into frames."""

import pickle
import sys
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpsq
from gpsq.runtime.readout import error_text, supported

NAME = "<b>$a$&\x1b"


@pytest.fixture(scope="module")
def system():
    return gpsq.load("poisson")(lam1=0.3, lam2=0.4)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 2e-3, "1.235"),
        (1.23456, 9.5e-3, "1.23"),
        (0.99996, 1e-3, "1.000"),
        (1234.5, 30.0, "1.23e+3"),
        (3.14159e-9, 1e-11, "3.14e-9"),
        (-1e-12, 1e-9, "0"),
        (35.0, 0.0, "35"),
        (1 / 3, 1e-300, "0.3333333333"),
        (2.5, np.inf, "?"),
        (np.inf, 0.0, "inf"),
    ],
)
def test_digits(value, error, text):
    assert supported(value, error) == text


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e12, 1e12), st.floats(1e-30, 1e12))
def test_no_digit_is_finer_than_the_error(value, error):
    shown, bound = Decimal(supported(value, error)), Decimal(error_text(error))
    assert float(bound) >= error * (1 - 1e-6)
    assert not shown or shown.as_tuple().exponent >= bound.adjusted()
    assert abs(float(shown) - value) <= max(float(bound), 1e-9 * abs(value))


@pytest.mark.parametrize("shape", [(2, 10**6), (2,) * 16, (3, 50, 50), (2, 0), ()])
def test_any_shape_is_short(shape):
    found = gpsq.Estimate(np.ones(shape), np.zeros(shape))
    assert len(repr(found).splitlines()) < 20 and found._repr_html_().count("<tr>") < 20
    assert ("..." in str(found)) == (found.value.size > 40)


def test_numpy_options_show_all():
    with np.printoptions(threshold=sys.maxsize):
        assert repr(gpsq.Estimate(np.ones((2, 50)), np.ones((2, 50)))).count("\n") == 101


def test_frames_of_estimates(system):
    found = system.mean([0.2, 0.5, 0.7])
    frame = found.to_frame().set_index(["class", "point"])
    assert frame.loc[(2, 1), "value"] == found.value[1, 1] and len(frame) == 6
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    assert "class" not in system.covariance([0.2, 0.5]).to_frame()
    assert "class" in system.tail(0.5, [1, 2]).to_frame()
    slopes = system.gradient(0.5)
    frame = slopes.to_frame().set_index(["quantity", "class"])
    assert frame.loc[("d/d weight 1", 2), "value"] == slopes.weights.value[1, 0]
    run = system.simulate([0.2, 0.5], slots=10**5, seed=1, tail=3)
    tails = run.to_frame().query("quantity == 'tail' and level == 2 and point == 1")
    assert tails["value"].tolist() == run.tail.value[:, 2, 1].tolist() and "tail" in repr(run)


def test_weights(system):
    best = system.optimize("d**2", gamma=[0.3, 0.5])
    assert best.to_frame()["weight_2"].tolist() == best.weights[1].tolist()
    assert supported(best.beta.item(1), best.beta_error.item(1)) in repr(best)
    for delay in (9.0, 0.1):
        found = system.admissible(delay=(delay, 9.0))
        assert str(found.message) in repr(found) and "_choice" not in vars(found)
        assert found.to_frame()["feasible"].tolist() == [delay == 9]


def test_names_stay_text():
    trace = gpsq.Trace(np.arange(40) / 100, classes=[NAME, "data"] * 20, sizes=[100] * 40)
    tuned = trace.tune(rate="1Mbit", targets={NAME: "p99 < 1s"})
    for found in (tuned, tuned.replay):
        page = found._repr_html_()
        assert "&lt;b&gt;" in page and "<b>" not in page and "$a$" not in page
        assert "\x1b" not in repr(found) + page
        frame = found.to_frame()
        assert frame["class"].tolist() == [NAME, "data"]
        assert frame["mean"].tolist() == tuned.replay.mean.tolist()


def test_pandas_is_optional(system, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    found = system.mean(0.5)
    assert "<table" in found._repr_html_()
    with pytest.raises(gpsq.Error, match="pip install pandas"):
        found.to_frame()


def test_a_gradients_weights_count_from_1_like_classes():
    found = gpsq.load("poisson")(lam1=0.3, lam2=0.5).gradient([0.25, 0.5, 0.75]).weights
    assert repr(found).splitlines()[1].split()[:3] == ["class", "weight", "point"]
    frame = found.to_frame().set_index(["class", "weight", "point"])
    assert frame.value[1, 2, 0] == found.value[0, 1, 0]
