"""Write captures byte by byte, as the formats' specifications give them."""

import ipaddress
import struct

import dpkt


def ip(src="10.0.0.1", dst="10.0.0.2", dscp=0, protocol=17, ports=(1, 2), extra=0, offset=0):
    """``extra`` adds options or extension headers, and ``offset`` makes it a later fragment."""
    sport, dport = ports
    kinds = {6: dpkt.tcp.TCP, 17: dpkt.udp.UDP}
    body = bytes(kinds[protocol](sport=sport, dport=dport)) if protocol in kinds else bytes(8)
    a, b = (ipaddress.ip_address(x).packed for x in (src, dst))
    if len(a) == 4:
        head = (0x45 + extra, dscp << 2 | 1, 20 + 4 * extra + len(body), offset, 64, protocol)
        return struct.pack(">BBH2xHBB2x", *head) + a + b + b"\1" * 4 * extra + body
    if offset:
        body, protocol = struct.pack(">BxH4x", protocol, offset << 3) + body, 44
    for kind in (60, 0)[: extra * (not offset)]:
        body, protocol = bytes([protocol, 1, 1, 12]) + bytes(12) + body, kind
    head = (6 << 28 | dscp << 22 | 0x1FFFFF, len(body), protocol, 64)
    return struct.pack(">IHBB", *head) + a + b + body


def pppoe(packet, protocol=None):
    """The ethertype and the bytes, as ``frame`` takes them."""
    body = (protocol or (b"\0\x57" if packet[0] >> 4 == 6 else b"\0\x21")) + packet
    return 0x8864, struct.pack(">BBHH", 0x11, 0, 7, len(body)) + body


def mpls(payload, labels=1):
    stack = [(16 + k) << 12 | (k == labels - 1) << 8 | 64 for k in range(labels)]
    return 0x8847, struct.pack(f">{labels}I", *stack) + payload


def wifi(packet, control=b"\x08\x01", header=24):
    return control + bytes(header - 2) + b"\xaa\xaa\3\0\0\0" + frame(packet)[12:]


def radiotap(flags=0):
    """With two words of present fields, a timer and flags."""
    return struct.pack("<2xHII12xB", 25, 1 << 31 | 3, 0, flags)


def frame(packet, link=1, vlans=(), outgoing=False, index=1):
    if isinstance(packet, tuple):
        kind, packet = packet[0].to_bytes(2), packet[1]
    else:
        kind = b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00"
    if link == 1:
        tags = [struct.pack(">HH", 0x8100, 0xA000 | vlan) for vlan in vlans]
        if len(tags) > 1:
            tags[0] = b"\x88\xa8" + tags[0][2:]
        return bytes(12) + b"".join(tags) + kind + packet
    if link == 113:
        return struct.pack(">HHH8x", 4 * outgoing, 1, 6) + kind + packet
    if link == 276:
        return kind + struct.pack(">2xIHBB8x", index, 1, 4 * outgoing, 6) + packet
    family = 2 if kind == b"\x08\x00" else 24
    return {0: struct.pack("<I", family), 108: struct.pack(">I", family), 101: b""}[link] + packet


def pcap(packets, link=1, order="<", ticks=10**6):
    """From each packet's ticks, bytes and length on the wire."""
    magic = 0xA1B2C3D4 if ticks == 10**6 else 0xA1B23C4D
    return struct.pack(order + "IHH8xII", magic, 2, 4, 65535, link) + b"".join(
        struct.pack(order + "4I", *divmod(time, ticks), len(data), size) + data
        for time, data, size in packets
    )


def padded(data):
    return data + bytes(-len(data) % 4)


def block(kind, body, order="<"):
    length = struct.pack(order + "I", 12 + len(padded(body)))
    return struct.pack(order + "I", kind) + length + padded(body) + length


def option(code, value, order="<"):
    return struct.pack(order + "HH", code, len(value)) + padded(value)


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link=1, order="<", name=b"", resolution=6, offset=0):
    options = {2: name, 9: bytes([resolution]), 14: struct.pack(order + "q", offset), 0: b""}
    body = b"".join(option(code, value, order) for code, value in options.items())
    return block(1, struct.pack(order + "H2xI", link, 0) + body, order)


def packet_block(time, data, size, order="<", source=0, options=b"", old=False):
    head = struct.pack(order + "HH", source, 7) if old else struct.pack(order + "I", source)
    head += struct.pack(order + "4I", *divmod(time, 2**32), len(data), size)
    return block(2 if old else 6, head + padded(data) + options, order)


def pcapng(packets, link=1, order="<", ticks=10**6):
    start = section(order) + interface(link, order, resolution=len(str(ticks)) - 1)
    return start + b"".join(packet_block(*packet, order) for packet in packets)
