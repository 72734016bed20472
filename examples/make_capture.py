"""Writes link.pcapng for the tutorial: 20 s of calls, video and downloads, bound for 10 Mbit/s.

Like ``tcpdump -s 42``, it keeps each packet's headers and its length on the wire.
"""

import struct
import sys
from pathlib import Path
from random import Random

SECONDS, START = 20, 1_700_000_000
CALLS, FRAMES_A_SECOND, DOWNLOADS_A_SECOND = 8, 25, 12
# The packets come from a faster link, of 100 Mbit/s.
SECONDS_A_BYTE = 8 / 100e6
TCP, UDP = 6, 17
VOICE, VIDEO, DATA = (46, UDP, 5004), (34, UDP, 5006), (0, TCP, 443)  # DSCP, protocol and port

Arrival = tuple[float, int, tuple[int, int, int]]


def burst(start: float, packets: int, size: int, kind: tuple[int, int, int]) -> list[Arrival]:
    return [(start + k * size * SECONDS_A_BYTE, size, kind) for k in range(packets)]


def arrivals(random: Random) -> list[Arrival]:
    found: list[Arrival] = []
    for _ in range(CALLS):  # a packet every 20 ms
        offset = 0.02 * random.random()
        found += [(offset + 0.02 * k, 214, VOICE) for k in range(50 * SECONDS)]
    for frame in range(FRAMES_A_SECOND * SECONDS):  # a large key frame every second
        packets = 6 + int(8 * random.random()) if frame % FRAMES_A_SECOND else 30
        found += burst(frame / FRAMES_A_SECOND, packets, 1242, VIDEO)
    for _ in range(DOWNLOADS_A_SECOND * SECONDS):
        found += burst(SECONDS * random.random(), 1 + int(50 * random.random()), 1514, DATA)
    return sorted(found)


def block(kind: int, body: bytes) -> bytes:
    body += bytes(-len(body) % 4)
    length = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + length + body + length


def packet_block(time: float, size: int, kind: tuple[int, int, int]) -> bytes:
    dscp, protocol, port = kind
    headers = bytes.fromhex("020000000001 020000000002 0800")
    headers += struct.pack("!BBHIBBH", 0x45, dscp << 2, size - 14, 0, 64, protocol, 0)
    headers += bytes([192, 0, 2, 1, 198, 51, 100, 1])  # addresses set aside for examples
    headers += struct.pack("!HHHH", 40000, port, size - 34, 0)
    high, low = divmod(START * 10**6 + round(time * 1e6), 2**32)
    return block(6, struct.pack("<5I", 0, high, low, len(headers), size) + headers)


def main(path: str = "link.pcapng") -> None:
    section = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    ethernet = block(1, struct.pack("<HHI", 1, 0, 42))
    packets = [packet_block(*arrival) for arrival in arrivals(Random(1))]
    Path(path).write_bytes(b"".join([section, ethernet, *packets]))
    print(f"wrote {path}: {len(packets)} packets")


if __name__ == "__main__":
    main(*sys.argv[1:2])
