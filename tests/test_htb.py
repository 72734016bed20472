"""The kernel accepts the printed commands. benchmarks/htb.py checks what they then do."""

import re
import subprocess
from ipaddress import ip_network

import pytest

import gpsq
from benchmarks.htb import in_a_namespace, obstacle
from gpsq.traces.records import Rule
from gpsq.traces.tune.htb import commands

NETWORKS = ip_network("127.0.0.0/8"), ip_network("::1")
RULES = (
    Rule("dscp", ((46, 46), (0, 63))),
    Rule("protocol", ((6, 17),)),
    Rule("port", ((5000, 5010),)),
    Rule("sport", ((0, 65535),)),
    Rule("dport", ((443, 443),)),
    Rule("size", ((0, 200), (1000, 10**9))),
    *(Rule(field, NETWORKS) for field in ("address", "src", "dst")),
    Rule("tenant", ("a",)),
    Rule("dscp", None),
)


@pytest.fixture(scope="module")
def kernel():
    if reason := obstacle():
        pytest.skip(reason)

    def accepts(*lines):
        done = in_a_namespace("\n".join(lines))
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return accepts


def lines_for(rules, device="near", rate=1.25e6, names=None, weights=None, quanta=None):
    n = len(rules or "ab")
    weights = weights or gpsq.Weights([1] * n)
    return commands(device, rate, names or ["x"] * n, rules, weights, quanta or [1514] * n, 1514)


def test_every_kind_of_rule(kernel):
    lines = lines_for(RULES)
    shown = kernel(*lines, "tc filter show dev near")
    assert set(re.findall(r"flowid 1:(\d+)", shown)) == {str(11 + j) for j in range(9)}
    assert "default 21" in lines[1]
    assert sum("cannot select this class by tenant" in line for line in lines) == 1


@pytest.mark.parametrize("rate", [1e3, 1.25e10])
def test_tiers_and_extreme_quanta_twice_over(kernel, rate):
    weights = gpsq.Weights([1, 0, 1e9], tiers=[5, 5, 40])
    lines = lines_for(RULES[:3], rate=rate, weights=weights, quanta=[3000, 0, 1e12])
    shown = kernel(*lines, *lines, "tc -d class show dev near")
    found = sorted(re.findall(r"htb 1:(\d+) .* prio (\d) quantum (\d+)", shown))
    quanta = 2000, 1514, 2**30, 1514
    assert found == [(str(11 + j), str(j), str(size)) for j, size in enumerate(quanta)]


def test_quanta_keep_their_ratios_and_hold_a_packet():
    for largest, expected in ([200, 1500], [1000, 3000]), ([1400, 1500], [1400, 4200]):
        lines = commands("near", 1e6, "ab", RULES[-2:], gpsq.Weights([1, 3]), [1500, 4500], largest)
        assert [int(line.split()[-1]) for line in lines if "rate 8bit" in line] == expected


def test_the_class_with_most_packets_a_turn_is_numbered_first():
    lines = lines_for(RULES[:2], weights=gpsq.Weights([1, 3]), quanta=[1514, 4542])
    assert re.findall(r"classid 1:(1\d)", "\n".join(lines)) == ["12", "11", "13"]
    assert lines[6].endswith("flowid 1:12")


def test_names_stay_text(kernel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["a\ntouch made\r", "$(touch made);`touch made` '\\"]
    rules = Rule(names[0], ("b",)), Rule("src", (ip_network("fe80::%;>made/64"),))
    lines = lines_for(rules, device="a;>made'", names=names)
    kernel('ip link set near name "a;>made\'"', *lines)
    for comment in (line for line in lines if line[0] == "#"):  # as a shell without comments would
        subprocess.run(["sh", "-c", "true " + comment[1:]], check=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("device", ["", "a b", "a\n", "a/b", "a\x1b"])
def test_a_bad_device(device):
    with pytest.raises(gpsq.Error, match="network device"):
        lines_for(None, device=device)


def test_too_many_tiers():
    with pytest.raises(gpsq.Error, match="8 priorities"):
        lines_for(RULES[:9], weights=gpsq.Weights([1] * 9, tiers=list(range(1, 10))))
