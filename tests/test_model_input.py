"""Models from timestamps and from files."""

from datetime import timedelta
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import gpsq

OFFSETS = np.array([0, 99, 100, 250, 399, 400, 730, 999])
CLASSES = [1, 2, 1, 1, 2, 2, 1, 2]
COUNTS = [1, 1, 1, 0, 0, 0, 0, 1, 0, 0], [1, 0, 0, 1, 1, 0, 0, 0, 0, 1]
NANOSECONDS = 1_760_000_000_000_000_100 + OFFSETS
DATES = NANOSECONDS.astype("datetime64[ns]")


@pytest.mark.parametrize(
    ("times", "slot"),
    [
        (NANOSECONDS, 100),
        (NANOSECONDS.tolist(), 100.0),
        (NANOSECONDS.astype(np.uint64), 100),
        (DATES, np.timedelta64(100, "ns")),
        (DATES, 1e-7),
        (pd.Series(DATES).dt.tz_localize("UTC"), pd.Timedelta(100, "ns")),
        (OFFSETS.astype("timedelta64[ms]"), timedelta(seconds=0.1)),
        (OFFSETS.astype("datetime64[ms]").tolist(), 0.1),
        (OFFSETS / 1000, 0.1),
    ],
)
def test_times_keep_their_digits(times, slot):
    model = gpsq.Model.from_counts(times, CLASSES, slot=slot)
    assert model.pgf == gpsq.Model.from_counts(*COUNTS).pgf


def test_times_that_have_lost_their_digits():
    with pytest.warns(gpsq.AccuracyWarning, match="only to 256"):
        gpsq.Model.from_counts(NANOSECONDS.astype(float), CLASSES, slot=100)


@pytest.mark.parametrize(
    ("times", "slot", "cause"),
    [
        (np.array([0, "NaT"], "datetime64[s]"), 1, "NaT"),
        ([0, 1], timedelta(seconds=1), "plain numbers"),
        (DATES[:2], timedelta(0), "above 0"),
        ([-(2**63), 2**63 - 1], 1, "spans"),
        (["a", "b"], 1, "real number"),
    ],
)
def test_bad_times(times, slot, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.Model.from_counts(times, [1, 2], slot=slot)


@pytest.mark.parametrize(
    "fixed", ['[fixed]\np = "1/3"', "[fixed]\np = 1/3 # a third", "fixed = {p = 0.5 / 1.5}"]
)
def test_numbers_as_text_and_fractions(tmp_path, fixed):
    path = tmp_path / "m.toml"
    path.write_text(f'format = "1"\norder = "1"\npgf = "1 + p*(z1*z2 - 1)"\n{fixed}\n')
    model, order = gpsq.read_model(path)
    assert (order, model.fixed) == (1, {"p": Fraction(1, 3)})


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('order = "1/2"', "whole number"),
        ("fixed = {p = 1/0}", "finite number"),
        ("order = 0x" + "f" * 5000, "limit"),
        ("a." * 10**5 + "a = 1", "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_numbers_in_a_file(tmp_path, line, cause):
    (tmp_path / "m.toml").write_text(f'pgf = "1 + p*(z1 - 1)"\n{line}\n')
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.read_model(tmp_path / "m.toml")
