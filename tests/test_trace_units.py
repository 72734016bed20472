"""A log is answered in its own unit."""

import json
import re
import warnings
from contextlib import nullcontext

import numpy as np
import pytest

import gpsq
from gpsq.traces.units import parse_rate, rate_unit
from tests import captures as c
from tests.commands import run

CLASSES = ("--by", "who", "--class", "a=a", "--class", "b=b")


@pytest.fixture
def log(tmp_path):
    rows = "0,a,100,20,120,250\n1,b,300,10,310,500\n9.001,a,50,0,50,250\n"
    (path := tmp_path / "log.csv").write_text(
        f"time,who,prompt,answer,Total tokens,work_ms\n{rows}"
    )
    return path


@pytest.mark.parametrize(
    ("text", "rate", "unit"),
    [
        ("24ktokens/s", 24000, "tokens"),
        ("6 M tokens per min", 1e5, "tokens"),
        ("7200 messages/h", 2, "messages"),
        ("3keys/s", 3, "keys"),
        ("4s/s", 4, "seconds"),
        ("60MB/min", 1e6, "bytes"),
        ("5", 5, ""),
    ],
)
def test_rates(text, rate, unit):
    assert (parse_rate(text), rate_unit(text)) == (rate, unit)


@pytest.mark.parametrize(
    "text", ["10Mbps", "3M", "3M/s", "10Mbti", "10Mbti/s", "1megabits/s", "2Mb/min", "9tokens"]
)
def test_a_slip_is_no_new_unit(text):
    with pytest.raises(gpsq.InputError, match=r"unknown unit|ambiguous"):
        parse_rate(text)


@pytest.mark.parametrize("rate", ["100tokens/s", "6ktokens/min", "100"])
def test_no_bytes_or_packets_in_answers_on_tokens(log, rate):
    given = (log, *CLASSES, "--size", "Total tokens", "--rate", rate, "--buffer", "5ktokens")
    text = run("tune", *given, "--target", "b: max < 1s").output
    assert "310 tokens" in text
    assert "requests" in text
    assert re.search(r"would hold at (31[012] tokens/s|18[67]00 tokens/min)", text)
    assert not re.search(r"bit|\d k?B|packet", text)
    found = json.loads(run("replay", *given, "--json").stdout)
    assert (found["unit"], found["rate"], found["mean"][1]) == ("tokens", 100, pytest.approx(3.3))


def test_times_of_work_are_converted(log):
    trace = gpsq.read_trace(log, by="who", size="work_ms")
    assert trace.replay([1, 1], "2s/s", buffer="600ms").mean.tolist() == [0.125, 0.25]
    with pytest.warns(gpsq.AccuracyWarning, match="larger than its buffer of 0.4 seconds"):
        assert trace.replay([1, 1], "2s/s", buffer="400ms").loss.tolist() == [0, 1]
    assert trace.replay([1, 1], 2000).mean.tolist() == [0.125, 0.25]


def test_units_that_do_not_go_together(log, tmp_path):
    trace = gpsq.read_trace(log, by="who", size="Total tokens")
    for rate, buffer in [("99tokens/s", "1kB"), ("99tokens/s", "5sectors"), ("800bit", "5tokens")]:
        with (
            warnings.catch_warnings(action="ignore"),
            pytest.raises(gpsq.InputError, match="buffer"),
        ):
            trace.replay([1, 1], rate, buffer=buffer)
    for rate in ("900sectors/s", "900requests/s", "9kbit"):
        with pytest.warns(gpsq.AccuracyWarning, match="tokens") as heard:
            trace.replay([1, 1], rate)
        assert len(heard) == 1
    with pytest.raises(gpsq.InputError, match="HTB counts bytes"):
        run("tune", log, *CLASSES, "--rate", "9tokens/s", "--tc", "eth0")
    (path := tmp_path / "a.pcap").write_bytes(
        c.pcap([(0, bytes(12) + b"\x08\x06" + bytes(28), 99)])
    )
    with pytest.raises(gpsq.InputError, match="a capture's sizes are bytes"):
        gpsq.read_trace(path, by="size").replay([1], "9tokens/s")


@pytest.mark.parametrize(
    ("size", "first"),
    [
        ("prompt+4*answer", 180),
        ("answer*4", 80),
        ("0.5*prompt + 2", 52),
        ("3+4", 120),
        ("3+40", 140),
    ],
)
def test_weighted_sums(log, size, first):
    assert gpsq.read_trace(log, by="who", size=size).sizes[0] == first


@pytest.mark.parametrize(
    "size", ["prompt*answer", "-4*answer", "prompt**2", "40", "1e999*prompt", "exit()", "prompt+"]
)
def test_other_formulas_are_refused(log, size):
    with pytest.raises(gpsq.InputError):
        gpsq.read_trace(log, by="who", size=size)


def test_a_fit_does_not_depend_on_the_units_name():
    rng = np.random.default_rng(1)
    trace = gpsq.Trace(rng.uniform(0, 10, 3000), rng.integers(1, 3, 3000), 100)
    tokens, plain = trace.fit("3Mtokens/min"), trace.fit("50kB/s")
    assert (tokens.unit, tokens.slot) == ("tokens", plain.slot)


@pytest.mark.parametrize(
    ("column", "unit"),
    [("tokens_out", "tokens"), ("block_size", ""), ("min_cost", ""), ("bytes_sent", "bytes")],
)
def test_a_bare_rate_takes_the_columns_unit(tmp_path, column, unit):
    (path := tmp_path / "log.csv").write_text(f"time_s,who,{column}\n0.001,a,5\n9.002,a,7\n")
    assert gpsq.read_trace(path, by="who", size=column).replay([1], 10).unit == unit


@pytest.mark.parametrize(
    ("size", "warned"), [("a_ms+b_s", True), ("2*a_ms", True), ("0.002*a_ms+3*b_s", False)]
)
def test_a_time_in_a_sum_is_not_taken_in_another_unit_in_silence(tmp_path, size, warned):
    (log := tmp_path / "work.csv").write_text("time,c,a_ms,b_s\n0.5,x,1,1\n9.5,y,2,1\n19.5,y,2,1\n")
    trace = gpsq.read_trace(log, by="c", size=size)
    with pytest.warns(match="multiply it by 0.001") if warned else nullcontext():
        trace.replay([1, 1], rate="4s/s")
