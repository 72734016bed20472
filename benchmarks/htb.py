"""The commands of ``gpsq tune --tc`` on the real kernel, against the replay.

All of it happens in a new network namespace, which ends with its process. Raw frames cross a veth
pair whose ends have no address, and are bound for a MAC address that neither has.
live_tcp.py adds TCP.
"""

import json
import os
import re
import shutil
import socket
import struct
import subprocess
import sys
import time
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpsq
from gpsq.traces.records import Rule
from gpsq.traces.tune.htb import BURST_SECONDS, commands

# Slow, so that a late timer is a small part of a packet's time.
RATE, LOAD, SECONDS, LARGEST = 250_000, 0.9, 8, 1514
TOLERANCE, SEED = 0.15, 1
NAMES = ("voice", "video", "data")
RULES = (Rule("dscp", ((46, 46),)), Rule("dport", ((5000, 5010),)), Rule("dscp", None))
SETTINGS = (
    gpsq.Weights([1, 6, 2]),
    gpsq.Weights([1, 1, 4], tiers=[1, 2, 2]),
    gpsq.Weights([1, 1, 1], tiers=[3, 2, 1]),
)
PAIR = "ip link add near type veth peer name far"
# From Linux's headers; Python's socket module lacks them.
SO_SNDBUFFORCE, SO_RCVBUFFORCE, SO_TIMESTAMPNS, ETH_P_ALL = 32, 33, 35, 3


class Packet(NamedTuple):
    version: int = 4
    size: int = 400
    dscp: int = 0
    protocol: int = 17
    sport: int = 9
    dport: int = 9
    host: int = 1
    options: int = 0  # bytes of them, in IPv4
    fragment: int = 0

    def frame(self, number: int) -> bytes:
        """With its number in the last four bytes."""
        length, tos = self.size - 14, self.dscp << 2 | 1
        if self.version == 4:
            fields = 0x45 + self.options // 4, tos, length, 0, self.fragment, 1, self.protocol, 0
            header = b"\x08\x00" + struct.pack("!BBHHHBBH", *fields)
            header += bytes([127, 0, 0, self.host, 127, 0, 0, 1]) + bytes(self.options)
        else:
            fields6 = 6 << 28 | tos << 20, length - 40, self.protocol, 1
            header = b"\x86\xdd" + struct.pack("!IHBB", *fields6)
            header += ip_address(f"::{self.host}").packed + ip_address("::1").packed
        start = bytes.fromhex("020000000001 020000000002") + header
        start += struct.pack("!HH", self.sport, self.dport)
        return start.ljust(self.size - 4, b"\0") + struct.pack("!I", number)


# Each rule, and packets that it must take. The second rule gets one that a later rule fits too,
# and the rest gets near misses.
PROBES = [
    (Rule("dscp", ((46, 46), (9, 14))), [{"dscp": x} for x in (46, 9, 14)]),
    (Rule("port", ((5001, 5010),)), [{"sport": 5001}, {"dport": 5010, "protocol": 6, "size": 90}]),
    (Rule("sport", ((53, 53),)), [{"sport": 53, "options": 8}]),
    (Rule("dport", ((443, 443),)), [{"dport": 443, "options": 4}]),
    (Rule("protocol", ((47, 50),)), [{"protocol": 47, "dport": 443}, {"protocol": 50}]),
    (Rule("src", (ip_network("127.0.0.4/31"), ip_network("::4/127"))), [{"host": 5}]),
    (Rule("size", ((85, 200),)), [{"size": 85}, {"size": 200}]),
    (
        Rule("size", None),
        [
            *({"dscp": 8}, {"dscp": 15}, {"sport": 5000}, {"dport": 5011}, {"dport": 53}),
            *({"sport": 443}, {"protocol": 52}, {"host": 6}, {"size": 84}, {"size": 201}),
            {"version": 4, "dport": 443, "fragment": 100},
        ],
    ),
]


def in_a_namespace(script: str) -> subprocess.CompletedProcess[str]:
    """Runs shell lines where the only devices are ``near`` and ``far``, up to the first failure."""
    words = ["unshare", "--net", "sh", "-ec", f"{PAIR}\n{script}"]
    return subprocess.run(words, capture_output=True, text=True, timeout=60, check=False)


def obstacle() -> str | None:
    """Why this machine cannot try the commands, if it cannot."""
    if missing := [tool for tool in ("unshare", "nsenter", "ip", "tc") if not shutil.which(tool)]:
        return f"{missing[0]} is not installed"
    done = in_a_namespace(
        "tc qdisc add dev near root handle 1: htb\n"
        "tc filter add dev near parent 1: u32 match u32 0 0 flowid 1:1"
    )
    return (
        f"no namespace with veth, HTB and u32: {done.stderr.strip()}" if done.returncode else None
    )


def shell(*lines: str) -> str:
    return subprocess.check_output(["sh", "-ec", "\n".join(lines)], text=True, timeout=20)


def cross(
    times: np.ndarray, packets: list[Packet], release: str = ""
) -> tuple[np.ndarray, np.ndarray]:
    """When each packet was really handed to HTB, and when HTB let it go, in seconds.

    The shell line ``release`` runs before the last packet.
    """
    frames = [packet.frame(number) for number, packet in enumerate(packets)]
    sent, left = np.zeros((2, len(frames)), np.int64)
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as near,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as far,
    ):
        near.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 2**26)
        far.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**26)
        far.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        far.bind(("far", ETH_P_ALL))
        near.settimeout(5)
        far.settimeout(5)
        start = time.monotonic() + 0.05
        for number, frame in enumerate(frames):
            if (early := start + times[number] - time.monotonic()) > 0:
                time.sleep(early)
            if release and number == len(frames) - 1:
                shell(release)
            sent[number] = time.time_ns()
            near.sendto(frame, ("near", int.from_bytes(frame[12:14])))
        for _ in frames:
            frame, [(_, _, stamp)], _, _ = far.recvmsg(2048, 64)
            seconds, nanoseconds = struct.unpack("ll", stamp)
            left[int.from_bytes(frame[-4:])] = seconds * 10**9 + nanoseconds
    return (sent - sent[0]) / 1e9, (left - sent[0]) / 1e9


def counts(lines: list[str]) -> list[int]:
    """The packets that each class's queue has sent."""
    queues = json.loads(shell("tc -s -j qdisc show dev near"))
    sent = {queue.get("parent"): queue["packets"] for queue in queues}
    return [sent[leaf] for leaf in re.findall(r"parent (\S+) bfifo", "\n".join(lines))]


def filters_agree() -> bool:
    rules, n = tuple(rule for rule, _ in PROBES), len(PROBES)
    weights = gpsq.Weights([1] * n)
    lines = commands("near", RATE, ["probe"] * n, rules, weights, [LARGEST] * n, LARGEST)
    shell(*lines)
    expected, good = [0] * n, True
    for j, (_, probes) in enumerate(PROBES):
        packets = [Packet(**{"version": v, **probe}) for probe in probes for v in (4, 6)]
        cross(np.zeros(len(packets)), packets)
        expected[j] = len(packets)
        good &= counts(lines) == expected
    print(f"filters: {sum(expected)} packets, {'all' if good else 'NOT all'} in the right class")
    return good


def traffic() -> tuple[np.ndarray, np.ndarray, list[Packet]]:
    """Voice at random, and video and data in bursts, half of it IPv6."""
    rng, rows = np.random.default_rng(SEED), []
    kinds = (0.1, 1, 200, 200), (0.4, 8, 600, 1200), (0.5, 6, 100, LARGEST)
    for j, (share, burst, least, most) in enumerate(kinds):
        bursts = round(share * LOAD * RATE * SECONDS / (burst * (least + most) / 2))
        for moment in np.repeat(rng.uniform(0, SECONDS, bursts), burst):
            version, size = int(rng.choice([4, 6])), int(rng.integers(least, most + 1))
            packet = Packet(version, size, dscp=46 * (j == 0), dport=5004 if j < 2 else 443)
            rows.append((moment, j + 1, packet))
    times, classes, packets = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
    return np.array(times), np.array(classes), list(packets)


def waits_agree(weights: gpsq.Weights) -> bool:
    times, classes, packets = traffic()
    sizes = np.array([packet.size for packet in packets])
    quanta = gpsq.Trace(times, classes, sizes).replay(weights, RATE).quanta
    largest = [sizes[classes == j + 1].max() for j in range(len(NAMES))]
    lines = commands("near", RATE, NAMES, RULES, weights, quanta, largest)
    shell(*lines)
    sent, left = cross(times, packets)
    # The replay gets the times at which the packets were sent, so a late sender does no harm.
    waits = gpsq.Trace(sent, classes, sizes).replay(weights, RATE).delays - sizes / RATE
    good = counts(lines) == np.bincount(classes)[1:].tolist()
    print(f"{weights}: {len(packets)} packets, {'all' if good else 'NOT all'} in the right class")
    for j, name in enumerate(NAMES, 1):
        kernel, replay, size = (x[classes == j].mean() for x in (left - sent, waits, sizes))
        agrees = abs(kernel - replay) <= max(TOLERANCE * replay, size / RATE)
        good &= agrees
        print(
            f"  {name}: mean wait {kernel * 1e3:.2f} ms in HTB, {replay * 1e3:.2f} ms replayed "
            f"({kernel / replay - 1:+.1%}), allowed 15% or {size / RATE * 1e3:.1f} ms"
            + ("" if agrees else ": MISSED")
        )
    return good


def tiers_hold_from_the_start() -> bool:
    """On a slow link, where a packet that HTB lets jump the queue costs 47 ms."""
    rate, n = 32_000, 5
    rules = (*(Rule("dscp", ((j, j),)) for j in range(1, n)), Rule("dscp", None))
    weights = gpsq.Weights([1] * n, tiers=[1] + [2] * (n - 1))
    shell(*commands("near", rate, ["probe"] * n, rules, weights, [LARGEST] * n, LARGEST))
    packets = [*(Packet(size=LARGEST, dscp=j) for j in range(2, n + 1)), Packet(size=200, dscp=1)]
    sent, left = cross(np.zeros(n), packets)
    wait, allowed = left[-1] - sent[-1], (1 + TOLERANCE) * LARGEST / rate
    print(f"256 kbit/s: the top tier waits {wait * 1e3:.1f} ms, allowed {allowed * 1e3:.1f} ms")
    return bool(wait <= allowed)


def report_bursts(rate: float) -> None:
    """How fast a full queue drains, with no sender to wait for. Not judged, as load slows it."""
    n, shares = min(round(rate / LARGEST), 20_000), []
    for seconds in 20e-6, BURST_SECONDS, 2e-3:
        setting = NAMES, RULES, SETTINGS[0], [LARGEST] * 3, LARGEST, [2**26] * 3
        lines = commands("near", rate, *setting, burst=rate * seconds)
        shaper = next(x for x in lines if "classid 2:1" in x).replace(" add ", " change ")
        shell(*lines, re.sub(r"rate \w+", "rate 1mbit", shaper))
        # What left at the slow rate is in the first half.
        left = cross(np.zeros(n), [Packet(size=LARGEST)] * n, release=shaper)[1][n // 2 :]
        shares.append(
            f"{(len(left) - 1) * LARGEST / np.ptp(left) / rate:.1%} at {seconds * 1e6:g} us"
        )
    print(f"{rate * 8e-6:g} Mbit/s, the share of the rate for each burst: {', '.join(shares)}")


def measure() -> None:
    if os.readlink("/proc/self/ns/net") == os.readlink(f"/proc/{os.getppid()}/ns/net"):
        sys.exit("this needs a namespace of its own: run python -m benchmarks htb")
    shell(PAIR)
    for end in ("near", "far"):  # Without an IPv6 address, the kernel sends nothing of its own.
        shell(f"ip link set {end} addrgenmode none", f"ip link set {end} up")
    from . import live_tcp  # which imports this module

    for rate in 12.5e6, 125e6:
        report_bursts(rate)
    agreed = [filters_agree(), tiers_hold_from_the_start(), *map(waits_agree, SETTINGS)]
    if not all([*agreed, live_tcp.measure()]):
        sys.exit("HTB and the replay disagree")


def main() -> None:
    if reason := obstacle():
        print(f"skipped: {reason}")
        return
    words = ["unshare", "--net", sys.executable, "-m", "benchmarks.htb"]
    if subprocess.run(words, cwd=Path(__file__).parents[1], timeout=180, check=False).returncode:
        sys.exit(1)


if __name__ == "__main__":
    measure()
