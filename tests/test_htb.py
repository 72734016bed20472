"""The kernel accepts the commands, and the filters select. benchmarks/htb.py checks the delays."""

import itertools
import re
import struct
import subprocess
import warnings
from ipaddress import ip_address, ip_network

import pytest

import gpsq
from benchmarks.htb import in_a_namespace, obstacle
from gpsq.traces.records import Rule
from gpsq.traces.tune.htb import check_link, commands, commands_for
from tests import captures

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
    shown = kernel(*lines, "tc filter show dev near parent 1:")
    assert set(re.findall(r"flowid 1:(\d+)", shown)) == {str(11 + j) for j in range(9)}
    assert "default 21" in lines[3]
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
        assert [
            int(line.split()[-1]) for line in lines if " prio " in line and "htb" in line
        ] == expected


def test_the_class_with_most_packets_a_turn_is_numbered_first():
    lines = lines_for(RULES[:2], weights=gpsq.Weights([1, 3]), quanta=[1514, 4542])
    assert re.findall(r"classid 1:(1\d)", "\n".join(lines)) == ["12", "11", "13"]
    assert lines[7].endswith("flowid 1:12")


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


def packet(
    version, sport=7, dport=7, src=9, dst=9, dscp=0, protocol=17, size=100, options=0, later=0
):
    """The bytes from the IP header on. ``size`` counts Ethernet's, and hosts go by number."""
    prefix = ip_address("10.0.0.0" if version == 4 else "fd00::")
    hosts = (prefix + src).packed + (prefix + dst).packed
    if version == 4:
        head = struct.pack(
            "!BBHHHBBH", 0x45 + options, dscp << 2 | 1, size - 14, 0, later, 64, protocol, 0
        )
        hosts += bytes(4 * options)
    else:
        head = struct.pack("!IHBB", 6 << 28 | dscp << 22 | 0x1FFFFF, size - 54, protocol, 64)
    return head + hosts + struct.pack("!HH", sport, dport)


def matches(test, data):
    """One match of tc-u32(8)."""
    kind, field, value, *rest = test.split()
    if kind == "u16":
        return int.from_bytes(data[int(rest[1]) :][:2]) & int(value, 16) == int(field, 16)
    if field == "protocol":
        return data[9 if kind == "ip" else 6] & int(rest[0], 16) == int(value)
    start, length = {"ip": (12, 4), "ip6": (8, 16)}[kind]
    return ip_address(data[start + length * (field == "dst") :][:length]) in ip_network(value)


def flow_of(lines, data, table=None, protocol=None):
    protocol = protocol or {4: "ip", 6: "ipv6"}[data[0] >> 4]
    pattern = rf"protocol {protocol} prio \d+ u32 (?:ht (\d+): )?match (.*) (flowid|link) (.*)"
    for own, tests, action, target in re.findall(pattern, "\n".join(lines)):
        if (own or None) != table or not all(matches(x, data) for x in tests.split(" match ")):
            continue
        if action == "flowid":
            return target
        linked, _, how, number, *rest = target.split()
        step = int(number)
        if how == "at":
            step = (int.from_bytes(data[step:][:2]) & int(rest[1], 16)) >> int(rest[3])
        if found := flow_of(lines, data[step:], linked.rstrip(":"), protocol):
            return found
    return None


HOSTS = ip_network("10.0.0.4/30"), ip_network("fd00::4/126")


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(
    ("rule", "sides", "first", "last"),
    [
        (Rule("sport", ((5001, 5010),)), ["sport"], 5001, 5010),
        (Rule("dport", ((5001, 5010),)), ["dport"], 5001, 5010),
        (Rule("port", ((5001, 5010),)), ["sport", "dport"], 5001, 5010),
        (Rule("src", HOSTS), ["src"], 4, 7),
        (Rule("dst", HOSTS), ["dst"], 4, 7),
        (Rule("address", HOSTS), ["src", "dst"], 4, 7),
        (Rule("dscp", ((41, 46),)), ["dscp"], 41, 46),
        (Rule("protocol", ((45, 50),)), ["protocol"], 45, 50),
        (Rule("size", ((201, 230),)), ["size"], 201, 230),
    ],
)
def test_a_filter_selects_its_values_on_its_side(version, rule, sides, first, last):
    lines = lines_for((rule, Rule(rule.field, None)))
    for field in {*sides, "sport", "dport", *(("src", "dst") if rule.values == HOSTS else ())}:
        for value in range(first - 2, last + 3):
            expected = "1:11" if field in sides and first <= value <= last else None
            assert flow_of(lines, packet(version, **{field: value})) == expected, (field, value)


def test_ports_are_found_behind_options_and_only_where_there_are_ports():
    lines = lines_for((Rule("dport", ((443, 443),)), Rule("dport", None)))
    assert flow_of(lines, packet(4, dport=443, protocol=6, options=3)) == "1:11"
    assert flow_of(lines, packet(4, dport=443, later=185)) is None
    for version in 4, 6:
        assert flow_of(lines, packet(version, dport=443, protocol=1)) is None


GRID = {"version": (4, 6), "dscp": (0, 46), "protocol": (6, 17, 47), "sport": (7, 53, 443)}
GRID |= {"dport": (53, 443, 5353), "src": (4, 9), "size": (100, 300)}
PACKETS = [dict(zip(GRID, x, strict=True)) for x in itertools.product(*GRID.values())]
COMBINED = [
    ("dscp=EF or port=443", "protocol=udp and port=53,5353"),
    ("port=53 and port=443", "sport=7-60 and sport=50-500 and dport=>53 or size<=200 and dscp=EF"),
    ("address=10.0.0.4/30,fd00::4 and port=443 and dscp=0", "src=10.0.0.0/8 and src=10.0.0.9"),
    ("protocol=gre and port=53 or dscp=EF and dscp=0 or dport=53", "protocol=6-42,47 and size>100"),
    ({"dscp": "EF", "port": 443}, [{"src": "fd00::/64", "sport": 7}, {"protocol": "gre"}]),
]


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    rows = [
        (i, bytes(12) + (b"\x08\0" if x["version"] == 4 else b"\x86\xdd") + packet(**x), x["size"])
        for i, x in enumerate(PACKETS)
    ]
    (path := tmp_path_factory.mktemp("htb") / "grid.pcap").write_bytes(captures.pcap(rows))
    return path


def combined(path, first, second):
    return gpsq.read_trace(path, classes={"a": first, "b": second, "c": "rest"})


@pytest.mark.parametrize("classes", COMBINED)
def test_filters_of_combined_fields_select_what_the_replay_does(grid, classes):
    trace = combined(grid, *classes)
    lines = lines_for(trace._rules)
    flows = [flow_of(lines, packet(**x)) or "1:13" for x in PACKETS]
    assert flows == [f"1:1{number}" for number in trace.classes]


def test_the_kernel_accepts_combined_fields(kernel, grid):
    lines = lines_for([rule for x in COMBINED for rule in combined(grid, *x)._rules[:2]])
    shown = kernel(*lines, "tc filter show dev near parent 1:")
    assert set(re.findall(r"flowid 1:(\d+)", shown)) == {str(11 + j) for j in range(10)}


def test_a_class_that_tc_cannot_select_gets_no_filter_at_all(grid):
    rules = combined(grid, "dscp=EF or vlan=3", "port=53")._rules
    with pytest.warns(UserWarning, match="cannot select by vlan"):
        lines = lines_for(rules)
    assert not [x for x in lines if x.startswith("tc filter") and x.endswith("1:11")]


def test_too_many_filters(grid):
    many = ",".join(map(str, range(1, 140, 2)))
    with pytest.raises(gpsq.Error, match="too many tc filters"):
        lines_for(combined(grid, f"sport={many} and dport={many}", "port=53")._rules)


@pytest.mark.parametrize(("name", "device"), [("PPPoE", "ppp0"), ("MPLS", "labels are pushed")])
def test_wrapped_headers_name_the_device(name, device):
    rules = RULES[0], RULES[5]
    with pytest.warns(UserWarning, match=device), pytest.warns(UserWarning, match="no filter"):
        lines = commands("eth0", 1e6, "ab", rules, gpsq.Weights([1, 1]), [9, 9], 9, None, {name: 5})
    assert lines[0].startswith("#")
    assert device in lines[0]
    assert any("cannot select this class by size" in line for line in lines)


def for_capture(path, frames, rule, link=1):
    """The trace of IP packets with their captured sizes, and the commands for its replay."""
    starts = {1: bytes(12) + b"\x08\0", 113: bytes(14) + b"\x08\0", 276: b"\x08\0" + bytes(18)}
    rows = [(i * 1000, starts.get(link, b"") + data, size) for i, (data, size) in enumerate(frames)]
    path.write_bytes(captures.pcap(rows, link=link))
    trace = gpsq.read_trace(path, classes={"a": rule, "b": "rest"})
    weights = gpsq.Weights([1, 1], tiers=[1, 2])
    return trace, commands_for("near", trace.replay(weights, 1e6), weights, trace._rules)


@pytest.mark.parametrize("rule", ["size=60-66", "size=61-80", "size<=58"])
@pytest.mark.parametrize(
    ("link", "header", "least"), [(1, 14, 60), (113, 16, 62), (276, 20, 66), (101, 0, 0)]
)
@pytest.mark.filterwarnings("ignore:.*class 'a'.* no ")
def test_sizes_are_filtered_as_they_were_captured(tmp_path, rule, link, header, least):
    frames = [(packet(4, size=n + 14), max(n + header, least)) for n in range(28, 90)]
    trace, lines = for_capture(tmp_path / "a.pcap", frames, rule, link)
    assert [flow_of(lines, x) or "1:12" for x, _ in frames] == [f"1:1{j}" for j in trace.classes]


def test_sizes_both_padded_and_not(tmp_path):
    frames = [(packet(4, size=54), size) for size in (54, 60)] + [(packet(4), 100)]
    with pytest.warns(UserWarning, match="padding"):
        for_capture(tmp_path / "a.pcap", frames, "size=60-66")
    for_capture(tmp_path / "a.pcap", frames, "size<=66")


@pytest.mark.parametrize(
    ("rule", "vlans", "header", "expected"),
    [
        ("dscp=EF", (7,), {}, ["eth0.10"]),
        ("size=200", (7, 8), {}, ["eth0.10", "each VLAN tag"]),
        ("port=2", (), {"extra": 1}, ["1 IPv6 packets"]),
        ("protocol=udp", (), {"offset": 9}, ["1 IPv6 packets"]),
        ("dscp=EF", (), {"extra": 1}, []),
        ("port=2 and src=10.0.0.1", (), {"extra": 1}, []),
        ("port=2", (), {"extra": 1, "protocol": 58}, []),  # as multicast listeners report
    ],
)
def test_headers_that_filters_do_not_see_past(tmp_path, rule, vlans, header, expected):
    packets = captures.ip(dscp=46), captures.ip("::1", "::2", **header), captures.ip(protocol=1)
    rows = [(k * 1000, captures.frame(x, vlans=vlans), 200 + k) for k, x in enumerate(packets)]
    (path := tmp_path / "a.pcap").write_bytes(captures.pcap(rows))
    trace = gpsq.read_trace(path, classes={"a": rule, "b": "rest"})
    found = trace.replay(weights := gpsq.Weights([1, 1]), "8Mbit")
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert "u32" in " ".join(commands_for("near", found, weights, trace._rules))
    assert all(words in str(x.message) for words, x in zip(expected, caught, strict=True))


def test_an_extension_header_is_a_protocol_only_in_ipv4():
    with pytest.warns(UserWarning, match="extension header"):
        lines = lines_for((Rule("protocol", ((50, 51),)), Rule("protocol", None)))
    flows = [flow_of(lines, packet(v, protocol=x)) for v in (4, 6) for x in (50, 51)]
    assert flows == ["1:11", "1:11", "1:11", None]


def test_overhead_burst_and_segments_are_set_and_undone(kernel):
    trace, weights = gpsq.Trace([0, 1, 2], [1, 2, 1], [100, 1514, 100]), gpsq.Weights([1, 1])
    found = trace.replay(weights, "8Mbit", overhead=24, buffer=["50p", 64000])
    lines = commands_for("near", found, weights, None, "20kB")
    show = "tc -d qdisc show dev near", "tc class show dev near", "ip -d link show near"
    shown = kernel(*lines, *show)
    for part in "overhead 24", "limit 50p", "limit 64000b", "burst 20000b", "gso_max_segs 1 ":
        assert part in shown
    undone = kernel(*lines, *(line[1:] for line in lines[-2:]), *show)
    assert undone.splitlines()[-1] == kernel(*show).splitlines()[-1]
    assert "htb" not in undone


@pytest.mark.parametrize(("link", "word"), [(("fifo", 1), "fifo"), (("drr", 4), "--servers 4")])
def test_links_that_htb_is_not(link, word):
    with pytest.raises(gpsq.Error, match=word):
        check_link(*link)
