"""Classes that combine fields."""

import json

import pytest

import gpsq
from gpsq.traces.read.classes import fields_needed
from tests.commands import invoke

LOG = """time_s,size,kind,level,dscp,dport
0,100,rock and roll,info,46,80
1,200,level=error,info,0,443
2,300,rock,error,46,443
3,400,this or that,error,0,40
4,500,roll,info,40,53
"""


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "log.csv").write_text(LOG)
    return path


@pytest.mark.parametrize(
    ("by", "given", "rows"),
    [
        (None, "dscp=EF or port=443", [0, 1, 2]),
        (None, "dscp = EF AND port=443", [2]),
        (None, "port=53 or dscp=EF and level=error", [2, 4]),
        (None, "size<=100 or size=>400", [0, 4]),
        (None, "level=error", [2, 3]),
        (None, "kind=rock and roll or kind=roll,this or that and level=error", [0, 3]),
        (None, "kind=level=error", [1]),
        (None, {"dscp": "EF", "port": 443}, [2]),
        (None, [{"dscp": 40}, {"port": [80, 40]}], [0, 3, 4]),
        ("dscp", "EF or port=443", [0, 1, 2]),
        ("dscp", "EF or 40", [0, 2, 4]),
        ("dscp", [40, {"port": 80}], [0, 4]),
        ("dscp", {"EF": "only the keys count"}, [0, 2]),
        ("size", "<=100,>=500", [0, 4]),
        ("kind", "level=error", [1]),
        ("kind", "roll,level=error", [1, 4]),
        ("kind", ["level=error", "this or that"], [1, 3]),
        ("kind", "rock and roll", [0]),
        ("kind", "rock,absent or gone,a=b", [2]),
        ("kind", "rock and roll or port=53", [0, 4]),
        ("kind", "rock,roll and level=info", [4]),
    ],
)
def test_what_a_class_takes(log, by, given, rows):
    trace = gpsq.read_trace(log, by=by, classes={"a": given, "b": "rest"})
    assert trace.times[trace.classes == 1].tolist() == rows


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("dscp=EF or 443", "--by"),
        ("dscp=EF or", "condition is missing"),
        ("dscp= or port=1", "value is missing"),
        ("dscp=EF or prot=1", "no field 'prot'"),
        ("(dscp=EF or port=1) and size=5", "brackets"),
        ("level=info,port=443", "not a comma"),
        ({}, "--by"),
    ],
)
def test_a_bad_class(log, given, cause):
    with pytest.raises(gpsq.Error, match=cause):
        gpsq.read_trace(log, classes={"a": given, "b": "rest"})


@pytest.mark.filterwarnings("ignore::gpsq.AccuracyWarning")  # of so coarse a clock
def test_a_class_given_twice_takes_both(log):
    classes = "--class", "a=port=80", "--class", "a=40", "--class", "b=rest"
    words = "--by", "dscp", *classes, "--rate", "1MB/s", "--weights", "1,1", "--json"
    shown = json.loads(invoke(f"replay {log} {' '.join(words)}"))
    assert shown["packets"] == [2, 3]
    assert shown["load"][0] / shown["load"][1] == pytest.approx(600 / 900)


def test_only_the_named_fields_are_read():
    classes = {"a": "EF or port=443 and size<9", "b": [{"src": "::1"}], "c": "rest"}
    assert fields_needed("dscp", classes) == ["dscp", "port", "size", "src"]
