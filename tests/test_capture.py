import gzip
import io
import ipaddress
import random
import struct
import warnings

import dpkt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpsq
from gpsq.traces.read import capture
from tests import captures as c

FRAME = c.frame(c.ip(dscp=46))
THREE = [(10**6 * t, FRAME, 100 * t) for t in (1, 2, 3)]
DECODERS = {1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}
DECODERS |= {0: dpkt.loopback.Loopback, 108: dpkt.loopback.Loopback}


def read(data):
    return capture.read_capture(io.BytesIO(data), "link")


def labels(records, field):
    codes, names = records.fields[field]()
    return [names[code] for code in codes]


def traffic(link, ticks):
    draw, time = random.Random(link), 1_700_000_000 * ticks
    for _ in range(60):
        prefix = draw.choice(["10.1.2.", "2001:db8::"])
        packet = c.ip(
            *(f"{prefix}{draw.randrange(1, 9)}" for _ in "ab"),
            dscp=draw.randrange(64),
            protocol=draw.choice([6, 17, 253]),
            ports=(draw.randrange(65536), draw.choice([0, 65535])),
            extra=draw.randrange(3),
            offset=draw.choice([0, 0, 0, 185]),
        )
        time += draw.randrange(ticks)
        vlans = [draw.randrange(4096) for _ in range(draw.randrange(3))]
        yield time, c.frame(packet, link, vlans), draw.randrange(200, 1515)


def by_dpkt(data, link):
    outer = DECODERS[link](data) if link in DECODERS else None
    ip = outer.data if outer else (dpkt.ip6.IP6 if data[0] >> 4 == 6 else dpkt.ip.IP)(data)
    tags = getattr(outer, "vlan_tags", [])
    found = {"dscp": (ip.fc if ip.v == 6 else ip.tos) >> 2, "protocol": ip.p}
    found |= {end: ipaddress.ip_address(getattr(ip, end)) for end in ("src", "dst")}
    # dpkt takes the start of a later IPv6 fragment for a header.
    later = 44 in getattr(ip, "extension_hdrs", ())
    found |= {end: "" if later else getattr(ip.data, end, "") for end in ("sport", "dport")}
    return found | {"vlan": tags[0].id if tags else ""}


@pytest.mark.parametrize("link", [1, 113, 276, 101, 0, 108])
@pytest.mark.parametrize(
    ("order", "ticks"), [("<", 10**6), (">", 10**6), ("<", 10**9), (">", 10**9)]
)
@pytest.mark.parametrize("write", [c.pcap, c.pcapng])
def test_agrees_with_dpkt(write, order, ticks, link, monkeypatch):
    monkeypatch.setattr(capture, "CHUNK_BYTES", 101)
    monkeypatch.setattr(capture, "CHUNK_ROWS", 7)
    packets = list(traffic(link, ticks))
    data = write(packets, link, order, ticks)
    found = read(data)
    theirs = list((dpkt.pcap if write is c.pcap else dpkt.pcapng).Reader(io.BytesIO(data)))
    assert found.origin / 1e9 + found.times == pytest.approx(
        [float(t) for t, _ in theirs], abs=1e-6
    )
    assert found.times.tolist() == [(t - packets[0][0]) / ticks for t, _, _ in packets]
    assert found.sizes.tolist() == [size for _, _, size in packets]
    assert found.resolution == 1 / ticks
    decoded = [by_dpkt(frame, link) for _, frame in theirs]
    for field in decoded[0]:
        assert labels(found, field) == [str(packet[field]) for packet in decoded], field


def test_interfaces_and_sections_have_their_own_clocks():
    outbound = c.option(1, b"note!") + c.option(2, struct.pack("<I", 2))
    data = c.section() + c.interface(name=b"eth0") + c.interface(101, resolution=138, offset=100)
    data += c.packet_block(101_500_000, FRAME, 70, options=outbound) + c.block(5, bytes(12))
    data += c.packet_block(2048 + 256, c.ip(dscp=8), 80, source=1, old=True)
    data += c.section(">") + c.interface(113, ">", b"any", resolution=9, offset=-1)
    data += c.packet_block(104 * 10**9 + 1, c.frame(c.ip(dscp=10), 113), 90, ">")
    found = read(data)
    assert (found.origin, found.times.tolist()) == (101_500_000_000, [0, 0.75, 1.500000001])
    assert labels(found, "interface") == ["eth0", "1", "any"]
    assert labels(found, "dscp") == ["46", "8", "10"]
    assert labels(found, "direction") == ["out", "", "in"]
    assert found.resolution == 1 / 1024


def test_simple_blocks_have_no_time():
    simple = c.block(3, struct.pack("<I", 500) + FRAME)
    with pytest.raises(gpsq.InputError, match="no times"):
        read(c.pcapng([]) + simple)
    with pytest.warns(UserWarning, match="2 packets of link have no time"):
        found = read(c.pcapng([]) + simple + c.pcapng(THREE) + simple)
    assert found.times.tolist() == [0, 0, 1, 2, 2]
    assert found.sizes.tolist() == [500, 100, 200, 300, 500]


def test_a_field_that_was_not_captured_has_no_value():
    fragment = c.frame(c.ip(offset=5))
    assert labels(read(c.pcap([(0, fragment, 99)])), "dport") == [""]
    with pytest.warns(UserWarning, match="too little was captured of 24 packets"):
        found = read(c.pcap([(0, FRAME[:n], 99) for n in range(len(FRAME))]))
    assert labels(found, "dscp") == [""] * 34 + ["46"] * 8
    assert labels(found, "dport") == [""] * 38 + ["2"] * 4


def test_an_unknown_link_keeps_times_and_sizes():
    with pytest.warns(UserWarning, match="link type 127"):
        found = read(c.pcap(THREE, 127))
    assert (found.sizes.tolist(), labels(found, "dscp")) == ([100, 200, 300], [""] * 3)


@pytest.mark.parametrize("write", [c.pcap, c.pcapng])
def test_a_cut_anywhere_in_a_packet_warns(write):
    whole = write(THREE)
    for end in range(len(write(THREE[:2])) + 1, len(whole)):
        with pytest.warns(UserWarning, match="cut off: read its first 2 packets"):
            assert read(whole[:end]).sizes.tolist() == [100, 200]


@pytest.mark.parametrize("length", [0, 5, 4000, 2**31, 2**32 - 4])
@pytest.mark.parametrize(("write", "at"), [(c.pcap, 8), (c.pcapng, 4)])
def test_a_damaged_length_is_refused(write, at, length):
    data = bytearray(write(THREE))
    struct.pack_into("<I", data, len(write(THREE[:1])) + at, length)
    with pytest.raises(gpsq.InputError, match="link is damaged after [12] packets"):
        read(bytes(data))


def test_archives(tmp_path):
    (path := tmp_path / "link.gz").write_bytes(gzip.compress(c.pcapng(THREE)))
    assert gpsq.read_trace(path, by="dscp").sizes.tolist() == [100, 200, 300]
    endless = gzip.compress(c.block(99, bytes(2**22)))
    path.write_bytes(path.read_bytes() + endless * 100)
    with pytest.raises(gpsq.InputError, match="unpacks to more"):
        gpsq.read_trace(path, by="dscp")


SEEDS = [w(list(traffic(link, 10**6))[:4], link) for w in (c.pcap, c.pcapng) for link in (1, 276)]
EDITS = st.lists(st.tuples(st.integers(4, 500), st.binary(min_size=1, max_size=4)), max_size=6)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(SEEDS), EDITS, st.integers(0, 300))
def test_any_damage_is_read_or_refused(seed, edits, cut):
    data = bytearray(seed)
    for at, patch in edits:
        data[at : at + len(patch)] = patch
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            found = read(bytes(data[: len(data) - cut]))
        except gpsq.InputError:
            return
    assert np.isfinite(found.times).all() and found.times.min() == 0 and found.sizes.min() > 0
    assert all(len(labels(found, field)) == len(found.times) for field in found.fields)
