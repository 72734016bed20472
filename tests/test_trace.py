"""A Trace from arrays, and the units of rates, times and sizes."""

from datetime import timedelta

import numpy as np
import pytest

import gpsq
from gpsq.traces import units


def test_arrivals_are_sorted_and_labels_numbered():
    dates = np.array(["2026-01-01T00:00:02", "2026-01-01T00:00:00.5"], "datetime64[ms]")
    trace = gpsq.Trace(dates, ["voice", "data"], [200, 1500], names=["voice", "video", "data"])
    assert trace.times.tolist() == [0, 1.5]
    assert (trace.classes.tolist(), trace.sizes.tolist()) == ([3, 1], [1500, 200])
    assert gpsq.Trace([0, 1], [1, 3]).names == ("1", "2", "3")
    assert gpsq.Trace([0, 1], [46, 0]).names == ("0", "46")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([], []), "one or more"),
        (([0, np.nan], [1, 2]), "finite"),
        (([0, 1], [1]), "2 times, 1 classes"),
        (([0, 1], [1, 2], [1, -1]), "not negative"),
        ((range(20), range(20)), "limit is 16"),
    ],
)
def test_bad_arrays(arguments, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        gpsq.Trace(*arguments)


def test_units():
    rates = ("10Mbit", "10 mbit/s", "1.25MB/s", "1.25e6", 1_250_000, "1250 kbyte")
    assert {units.parse_rate(x) for x in rates} == {1.25e6}
    assert {units.parse_time(x) for x in ("20ms", 0.02, timedelta(milliseconds=20))} == {0.02}
    assert units.parse_size("64KiB") == 65536
    assert (units.show_rate(1.25e6), units.show_time(0.0205)) == ("10 Mbit", "20.5 ms")
    for text, cause in (
        ("10Mbps", "10Mbit"),
        ("1,5Mbit", "point"),
        ("3M", "unit"),
        (0, "positive"),
    ):
        with pytest.raises(gpsq.InputError, match=cause):
            units.parse_rate(text)
