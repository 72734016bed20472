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

from .support import labels

FRAME = c.frame(c.ip(dscp=46))
THREE = [(10**6 * t, FRAME, 100 * t) for t in (1, 2, 3)]
DECODERS = {1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}
DECODERS |= {0: dpkt.loopback.Loopback, 108: dpkt.loopback.Loopback}


def read(data):
    return capture.read_capture(io.BytesIO(data), "link")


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
    assert found.seen.interfaces == {"eth0": 1, "1": 1, "any": 1}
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
    found = read(c.pcap(THREE, 147))
    assert found.seen.unopened == {"link type 147": 3}
    assert not capture.read_capture(io.BytesIO(c.pcap(THREE, 147)), "link", []).seen.unopened
    assert (found.sizes.tolist(), labels(found, "dscp")) == ([100, 200, 300], [""] * 3)


@pytest.mark.parametrize("write", [c.pcap, c.pcapng])
def test_a_cut_anywhere_in_a_packet_warns(write):
    data = write(THREE)
    for end in range(len(write(THREE[:2])) + 1, len(data)):
        with pytest.warns(UserWarning, match="cut off: read its first 2 packets"):
            assert read(data[:end]).sizes.tolist() == [100, 200]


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


def whole(frames, link=1, gap=5):
    return c.pcap([(gap * k, data, len(data)) for k, data in enumerate(frames)], link)


def wrappings(packet):
    inner = c.frame(packet, vlans=[9])
    yield "PPPoE", c.pppoe(packet)
    yield "PPPoE", c.pppoe(packet, b"\x57" if packet[0] >> 4 == 6 else b"\x21")
    yield "PPPoE", c.pppoe(c.mpls(packet)[1], b"\2\x81")
    for payload in packet, bytes(4) + inner, inner, b"\x45" + inner[1:], b"\x60" + inner[1:]:
        yield "MPLS", c.mpls(payload, 3)


def radio_frames(packet):
    """The link, the radio's header, and the frame."""
    plain = c.wifi(packet)
    yield 105, b"", plain
    yield 127, c.radiotap(), c.wifi(packet, b"\x88\x01", 26)
    yield 127, c.radiotap(0x20), c.wifi(packet, b"\x88\x01", 28)
    yield 127, c.radiotap(), c.wifi(packet, b"\x88\x83", 36)
    yield 192, struct.pack("<2xHI4x", 12, 105), plain
    yield 119, struct.pack("<II136x", 0x44, 144), plain
    yield 163, struct.pack(">II56x", 0x80211001, 64), plain


PACKETS = [c.ip(dscp=46), c.ip("::1", "::2", dscp=46)]


@pytest.mark.parametrize("packet", PACKETS, ids=["IPv4", "IPv6"])
@pytest.mark.parametrize(("link", "vlans"), [(1, []), (1, [5, 6]), (113, []), (276, [])])
def test_pppoe_and_mpls_are_opened(packet, link, vlans):
    for name, wrapped in wrappings(packet):
        found = read(whole([c.frame(wrapped, link, vlans)], link))
        fields = [labels(found, field)[0] for field in ("dscp", "dport", "vlan")]
        assert fields == ["46", "2", "5" if vlans else ""]
        assert (found.seen.wrapped, found.seen.unopened) == ({name: 1}, {})


@pytest.mark.parametrize("packet", PACKETS, ids=["IPv4", "IPv6"])
def test_a_radios_header_is_no_traffic(packet):
    for link, header, frame in radio_frames(packet):
        found = read(whole([header + frame], link))
        assert (found.sizes.tolist(), labels(found, "dport")) == ([len(frame)], ["2"])


def test_only_what_may_hide_ip_is_unopened():
    junk = b"\xff" * 50
    kinds = [(kind, junk) for kind in (0x806, 0x88CC, 0x8863, 38, 0x88E5)]
    kinds += [c.pppoe(junk, b"\xc0\x21"), c.pppoe(junk, b"\0\x3d"), c.mpls(junk)]
    names = ["ethertype 0x88e5", "PPP protocol 0x003d", "MPLS payload"]
    assert read(whole(map(c.frame, kinds))).seen.unopened == dict.fromkeys(names, 1)
    frames = [c.wifi(c.ip(), control) for control in (b"\x08\x41", b"\x80\0", b"\x48\1")]
    assert read(whole(frames, 105)).seen.unopened == {"encrypted Wi-Fi": 1}


@pytest.mark.parametrize("order", "<>")
def test_drops_count_once(order):
    def counts(*pairs):
        return b"".join(c.option(code, struct.pack(order + "Q", n), order) for code, n in pairs)

    def statistics(source, *pairs):
        return c.block(5, struct.pack(order + "I8x", source) + counts(*pairs), order)

    data = c.section(order) + 2 * c.interface(order=order)
    for source, lost in (0, 10), (1, 300), (1, 400):
        data += c.packet_block(0, FRAME, 99, order, source, counts((4, lost)))
    data += statistics(0, (5, 10)) + statistics(0, (4, 999), (5, 20), (7, 3))
    assert read(data + statistics(1, (5, 2**64 - 1))).seen.dropped == 723


def test_sections_number_interfaces_anew_and_short_lengths_are_read():
    found = read(c.pcapng([(0, FRAME, 30)]) + c.pcapng(THREE))
    assert (found.seen.interfaces, found.seen.short, found.sizes[0]) == ({"0": 4}, 1, len(FRAME))
    assert read(c.pcap([(0, FRAME, 0), *THREE])).sizes.tolist() == [len(FRAME), 100, 200, 300]


def numbered(serial, hops=64, port=1):
    packet = bytearray(c.ip(ports=(port, 2)))
    struct.pack_into(">H2xBxH", packet, 4, serial, hops, 0xFF00 + hops)
    return bytes(packet)


def test_copies_are_linked_to_the_first():
    routed = [c.frame(numbered(k, 64 - i), 276, index=i) for k in range(99) for i in (2, 3)]
    mirrored = [c.frame(numbered(k)) for k in range(1, 100) for _ in "ab"]
    six = [c.frame(PACKETS[1][:-1] + bytes([k])) for k in range(1, 100) for _ in "ab"]
    for seen in (read(x).seen for x in (whole(routed, 276), whole(mirrored), whole(six))):
        assert (seen.repeated, seen.repeats.tolist()) == (99, [k // 2 * 2 for k in range(198)])
    assert labels(read(whole(routed, 276)), "interface") == ["2", "3"] * 99


@pytest.mark.parametrize("gap", [0, 5, 20_000])
@pytest.mark.parametrize("serial", [lambda flow: 0, lambda flow: 1, lambda flow: flow + 1])
def test_a_generators_equal_packets_are_no_copies(serial, gap):
    flows = random.Random(1).choices(range(3), k=500)
    seen = read(whole([c.frame(numbered(serial(k), port=k)) for k in flows], gap=gap)).seen
    assert (seen.repeated, seen.repeats) == (0, None)


LAYERED = [(1, c.frame(x, vlans=[5])) for packet in PACKETS for _, x in wrappings(packet)]
LAYERED += [(link, header + frame) for link, header, frame in radio_frames(PACKETS[0])]


@pytest.mark.filterwarnings("ignore:too little")
def test_nothing_beyond_the_captured_bytes_is_read():
    for link, data in LAYERED:
        start = c.section() + c.interface(link)
        results = []
        for rest in data, b"\xff" * len(data):
            blocks = [
                struct.pack("<12xII", n, len(data)) + data[:n] + rest[n:] for n in range(len(data))
            ]
            blocks = [c.block(6, body + bytes(8)) for body in blocks]
            found = read(start + b"".join(blocks))
            results.append([labels(found, field) for field in ("dscp", "dport", "src", "vlan")])
        assert results[0] == results[1]


SEEDS = [w(list(traffic(link, 10**6))[:4], link) for w in (c.pcap, c.pcapng) for link in (1, 276)]
SEEDS += [whole([data] * 4, link) for link, data in LAYERED]
SEEDS += [SEEDS[2] + c.block(5, bytes(12) + c.option(5, bytes(8)))]
EDITS = st.lists(st.tuples(st.integers(4, 500), st.binary(min_size=1, max_size=4)), max_size=6)


@settings(max_examples=800, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(SEEDS), EDITS, st.integers(0, 300))
def test_any_damage_is_read_or_refused(seed, edits, cut):
    data = bytearray(seed)
    for at, patch in edits:
        data[at : at + len(patch)] = patch
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            found = read(bytes(data[: max(4, len(data) - cut)]))
        except gpsq.InputError:
            return
    assert np.isfinite(found.times).all() and found.times.min() == 0 and found.sizes.min() > 0
    assert all(len(labels(found, field)) == len(found.times) for field in found.fields)
