import gzip
import ipaddress
import json
import os
from datetime import timedelta

import click
import numpy as np
import pytest
from click.testing import CliRunner

import gpsq
from gpsq.cli import trace_input
from gpsq.traces.records import Rule
from tests import captures as c
from tests.commands import invoke

PACKETS = [
    (0, c.frame(c.ip("10.0.0.1", "192.0.2.1", 46, 17, (5004, 6000))), 200),
    (1000, c.frame(c.ip("192.0.2.1", "10.0.0.1", 34, 6, (443, 5050)), vlans=[7]), 1500),
    (2000, c.frame(c.ip("2001:db8::1", "2001:db8::2", 0, 6, (443, 443))), 201),
    (3000, bytes(12) + b"\x08\x06" + bytes(28), 99),
]


@pytest.fixture
def link(tmp_path):
    (path := tmp_path / "link.pcap").write_bytes(c.pcap(PACKETS))
    return path


def run(*words):
    @click.command()
    @trace_input.options
    def command(**values):
        trace = trace_input.read(values)
        click.echo(f"{trace.names} {trace.classes.tolist()} {values}")

    return CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False).output


@pytest.mark.parametrize(
    ("by", "values", "taken"),
    [
        ("dscp", [46], [0]),
        ("DSCP", "ef, AF41", [0, 1]),
        ("dscp", 0, [2]),
        ("protocol", "tcp", [1, 2]),
        ("protocol", 17, [0]),
        ("port", "5000-5100", [0, 1]),
        ("sport", range(5000, 5101), [0]),
        ("dport", "443", [2]),
        ("address", "10.0.0.0/8", [0, 1]),
        ("src", ["10.0.0.1", "2001:db8::/32"], [0, 2]),
        ("dst", "0.0.0.0/0", [0, 1]),
        ("dst", ipaddress.ip_network("2001:db8::/32"), [2]),
        ("size", "<=200", [0, 3]),
        ("size", ">200", [1, 2]),
        ("size", "100-201", [0, 2]),
        ("size", ">=1.5kB", [1]),
        ("vlan", 7, [1]),
        ("vlan", "5-9", [1]),
    ],
)
def test_classes(link, by, values, taken):
    trace = gpsq.read_trace(link, by=by, classes={"other": "rest", "chosen": values})
    assert trace.classes.tolist() == [1 + (i in taken) for i in range(4)]


def test_the_first_class_that_matches_takes_a_packet(link):
    classes = {"a": "10.0.0.1", "b": "0.0.0.0/0,::/0", "c": "rest"}
    trace = gpsq.read_trace(link, by="src", classes=classes)
    assert trace.classes.tolist() == [1, 2, 2, 3]
    assert trace._rules[::2] == (Rule("src", (ipaddress.ip_network("10.0.0.1"),)), ("src", None))


def test_each_label_is_a_class_and_filters_apply_first(link):
    assert gpsq.read_trace(link, by="dscp").names == ("0", "34", "46", "(none)")
    trace = gpsq.read_trace(link, by="dscp", filter={"protocol": "tcp", "sport": 443})
    assert (trace.names, trace.times.tolist()) == (("0", "34"), [0, 0.001])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "dscp", "classes": {"a": 46}}, "in no class.* 3 arrivals"),
        ({"by": "dscp", "classes": {"a": 64}}, "within 0 to 63"),
        ({"by": "dscp", "classes": {"a": "AF99"}}, "is no dscp"),
        ({"by": "src", "classes": {"a": "10.0.0"}}, "is no src"),
        ({"by": "dscp", "classes": {"a": "rest", "b": "rest"}}, "only one class"),
        ({"by": "dscp", "classes": [46]}, "must be a mapping"),
        ({"by": "dcsp"}, "did you mean 'dscp'"),
        ({"by": "port"}, "two ends"),
        ({"by": "dscp", "filter": {"port": 9}}, "nothing passes"),
        ({"by": "dscp", "time_unit": "ms"}, "only for logs"),
        ({}, "which field"),
    ],
)
def test_refusals(link, options, message):
    with pytest.raises(gpsq.InputError, match=message):
        gpsq.read_trace(link, **options)


def test_an_empty_class_warns(link):
    with pytest.warns(UserWarning, match="'a' has no arrivals"):
        assert gpsq.read_trace(link, by="dscp", classes={"a": 1, "b": "rest"}).names == ("a", "b")


def test_files_share_a_clock(link):
    (other := link.with_name("b.pcapng")).write_bytes(c.pcapng([(1500, b"", 64)]))
    trace = gpsq.read_trace([other, link])
    assert (trace.names, trace.times[2], trace.sizes[2]) == (("b", "link"), 0.0015, 64)
    assert run(f"x={link}", other) == "('x', 'b') [1, 1, 2, 1, 1] {}\n"


def test_labels_as_other_programs_write_them(tmp_path):
    rows = "0,Expedited Forwarding,RTP,https\n1,46.0,UDP,443\n3,Class Selector 1,TCP,80\n"
    (log := tmp_path / "log.csv").write_text("time_s,dscp,Protocol,dport\n" + rows)

    def read(by, values):
        return gpsq.read_trace(log, by=by, classes={"a": values, "b": "rest"})

    assert read("dscp", "EF").classes.tolist() == [1, 1, 2]
    dissected = read("protocol", "rtp,6")
    assert dissected.classes.tolist() == [1, 2, 1]
    assert dissected._rules[0].field == "protocol label"  # no filter of tc can match it
    with pytest.warns(UserWarning, match="'https' is no number"):
        assert read("dport", 443).classes.tolist() == [2, 1, 2]


def test_a_log_from_a_pipe():
    source, sink = os.pipe()
    os.write(sink, b"time_s,size,user\n0,10,b\n1,20,a\n3,30,b\n")
    os.close(sink)
    with open(source):
        assert gpsq.read_trace(f"/dev/fd/{source}", by="user").classes.tolist() == [2, 1, 2]


def test_the_command_line_shows_shares_until_it_has_classes(link):
    rows = [line.split() for line in run(link).splitlines()]
    assert ["46", "(EF)", "1", "10.0%"] in rows and ["443", "2", "85.0%"] in rows
    assert "protocol" not in run(link, "--by", "dscp")
    chosen = run(link, "--by=size", "--class=a=<=200", "--class=b=rest", "--filter=dscp=>0")
    assert chosen == "('a', 'b') [1, 2] {}\n"


def test_a_cut_archive_from_a_pipe_loses_its_broken_line():
    source, sink = os.pipe()
    os.write(sink, gzip.compress(b"time_s,size\n0,10\n1,20\n3,1500\n", 0)[:-11])
    os.close(sink)
    with open(source), pytest.warns(UserWarning, match=f"^/dev/fd/{source} .* cut off"):
        assert gpsq.read_trace(f"/dev/fd/{source}", by="size").sizes.tolist() == [10, 20]


@pytest.mark.parametrize(
    ("by", "values"),
    [("ip.dsfield.dscp", "CS6,34"), ("ip.src", "10.0.0.0/8"), ("frame.len", "<99")],
)
def test_a_column_by_its_own_name_takes_the_values_of_its_field(tmp_path, by, values):
    rows = "0.1\t90\t48,0\t10.0.0.1,1.1.1.1\n0.2\t99\t0\t1.1.1.1\n0.3\t60\t34\t10.0.0.2\n"
    (log := tmp_path / "log").write_text("frame.time\tframe.len\tip.dsfield.dscp\tip.src\n" + rows)
    trace = gpsq.read_trace(log, by=by, classes={"a": values, "b": "rest"})
    assert trace.classes.tolist() == [1, 2, 1]


@pytest.mark.parametrize("command", ["replay", "tune", "fit --rate 1Mbit"])
def test_the_shares_as_json(link, command):
    held = json.loads(invoke(f"{command} {link} --json"))
    assert (held["arrivals"], held["duration"], held["size"]) == (4, 0.003, 2000)
    assert held["fields"]["dscp"]["share"] == [0.75, 0.1005, 0.1, 0.0495]
    assert held["fields"]["size"]["labels"] == ["0-99", "100-200", "201-201", "202-1500"]


def test_a_column_without_a_name_is_called_a_column(tmp_path):
    (log := tmp_path / "log").write_text("0.1,a\n0.2,b\n0.3,a\n")
    assert "column 2   arrivals   share" in run(log)


def test_arguments_as_python_programs_hold_them(link):
    times = [timedelta(seconds=x) for x in (0, 0, 1.5)]
    trace = gpsq.Trace(times, np.array([1, 2, 1], object), names=["a", "b"])
    assert trace.replay({"b": 1, "a": 0}, rate=10).delays == pytest.approx([0.2, 0.1, 0.1])
    assert trace.duration == 1.5
    with pytest.raises(gpsq.InputError, match="'a' has no weight"):
        trace.replay({"b": 1}, rate=10)
    with link.open("rb") as stream, pytest.raises(gpsq.InputError, match="must be a file's name"):
        gpsq.read_trace(stream, by="dscp")


def test_a_source_that_is_no_address_stays_text(tmp_path):
    (log := tmp_path / "log").write_text("time_s\tsource\tip.proto\n0\ta, b\t1,17\n1\ta\t1\n")
    assert gpsq.read_trace(log, by="source").names == ("a", "a, b")
    assert gpsq.read_trace(log, by="ip.proto").names == ("1",)


@pytest.mark.parametrize("label", ["Voice", "voice.", "ｖｏｉｃｅ"])
def test_a_label_that_nearly_matches_a_class(tmp_path, label, recwarn):
    path = tmp_path / "log.csv"
    path.write_text(f"time,kind\n0.1,voice\n0.25,{label}\n0.3,video\n", encoding="utf-8")
    listed = gpsq.read_trace(path, by="kind", classes={"a": ["voice", label], "b": "rest"})
    assert listed.classes.tolist() == [1, 1, 2]
    assert not recwarn
    with pytest.warns(UserWarning, match=f"{label!r} went to the rest.*belongs to 'a'"):
        trace = gpsq.read_trace(path, by="kind", classes={"a": "voice", "b": "rest"})
    assert trace.classes.tolist() == [1, 2, 2]
