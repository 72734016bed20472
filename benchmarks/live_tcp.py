"""Live TCP under the printed commands, against a replay in which its class is greedy.

A sender, the shaper and a receiver each have a new network namespace, joined by veth pairs. None
has a name or a way out, and each ends with its last process. benchmarks/htb.py starts this.
"""

import select
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

import gpsq
from gpsq.traces.records import Rule
from gpsq.traces.replay.link import Replay
from gpsq.traces.tune.htb import commands_for

from .htb import ETH_P_ALL, LARGEST, SO_RCVBUFFORCE, SO_TIMESTAMPNS

SECONDS, WARM_UP = 3.0, 1.0
RECEIVER, PORT = "192.0.2.130", 5001
VOICE_SIZE, VOICE_GAP, VOICE_TARGET, HEADERS = 200, 0.005, 0.02, 42
THROUGHPUT_TOLERANCE, PERCENTILE_FACTOR = 0.1, 1.5
RULES = Rule("protocol", ((17, 17),)), Rule("protocol", None)
WEIGHTS = gpsq.Weights([1, 1], tiers=[1, 2])
BUFFER_SECONDS, OVERHEAD = 0.05, 24
# Runs in a namespace, and hands over sockets that belong to it until its input ends.
HOST = """
import socket
door = socket.socket(fileno=0)
door.send(b".")
while asked := door.recv(2):
    with socket.socket(*asked) as made:
        socket.send_fds(door, [b"."], [made.fileno()])
"""


class Host:
    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.door, theirs = socket.socketpair()
        with theirs:
            words = ["unshare", "--net", sys.executable, "-c", HOST]
            self.pid = stack.enter_context(subprocess.Popen(words, stdin=theirs)).pid
        stack.enter_context(self.door)
        if not self.door.recv(1):
            sys.exit("no further network namespace could be made")

    def run(self, *lines: str) -> str:
        words = ["nsenter", f"--target={self.pid}", "--net", "sh", "-ec", "\n".join(lines)]
        return subprocess.check_output(words, text=True, timeout=20)

    def open(self, kind: int, family: int = socket.AF_INET) -> socket.socket:
        self.door.send(bytes([family, kind]))
        return self.stack.enter_context(
            socket.socket(fileno=socket.recv_fds(self.door, 1, 1)[1][0])
        )


@contextmanager
def network() -> Iterator[tuple[Host, Host, Host]]:
    with ExitStack() as stack:
        sender, shaper, receiver = (Host(stack) for _ in range(3))
        shaper.run(
            f"ip link add inward type veth peer name wire netns {sender.pid}",
            f"ip link add near type veth peer name wire netns {receiver.pid}",
            "ip address add 192.0.2.1/25 dev inward; ip link set inward up",
            "ip address add 192.0.2.129/25 dev near; ip link set near up",
            "echo 1 > /proc/sys/net/ipv4/ip_forward",  # each namespace has its own
        )
        for host, last in (sender, 2), (receiver, 130):
            host.run(
                f"ip address add 192.0.2.{last}/25 dev wire",
                # A real wire carries single packets, and a veth pair would carry them in bundles.
                "ip link set wire gso_max_segs 1 up",
                f"ip route add default via 192.0.2.{last - 1}",
            )
        yield sender, shaper, receiver


def stamped(tap: socket.socket) -> socket.socket:
    tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**26)
    tap.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    tap.setblocking(False)
    return tap


def drained(tap: socket.socket) -> Iterator[tuple[bytes, float]]:
    """What the kernel received and when, so that a late reader does no harm."""
    with suppress(BlockingIOError):
        while True:
            data, [(_, _, stamp)], _, _ = tap.recvmsg(128, 64)
            seconds, nanoseconds = struct.unpack("ll", stamp)
            yield data, seconds + nanoseconds / 1e9


def exchange(source: Host, receiver: Host, flows: int) -> np.ndarray:
    """Sends voice beside TCP, and gives the voice's delays."""
    listener, ear = receiver.open(socket.SOCK_STREAM), stamped(receiver.open(socket.SOCK_DGRAM))
    for end in listener, ear:
        end.bind((RECEIVER, PORT))
    listener.listen(flows)
    mouth, senders = source.open(socket.SOCK_DGRAM), []
    for _ in range(flows):
        senders.append(own := source.open(socket.SOCK_STREAM))
        # CUBIC fills a queue until it loses, as most senders do.
        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        own.connect((RECEIVER, PORT))
        own.setblocking(False)
    readers = [receiver.stack.enter_context(listener.accept()[0]) for _ in senders]
    block, due = bytearray(2**20), time.time() + WARM_UP
    stop = due + SECONDS
    while (now := time.time()) < stop:
        if now >= due:
            mouth.sendto(struct.pack("d", now).ljust(VOICE_SIZE - HEADERS), (RECEIVER, PORT))
            due += VOICE_GAP
        readable, writable, _ = select.select(readers, senders, [], max(due - now, 0))
        for end in readable:
            end.recv_into(block)
        for end in writable:
            end.send(block)
    return np.array([at - struct.unpack_from("d", data)[0] for data, at in drained(ear)])


def tcp_packets(tap: socket.socket) -> np.ndarray:
    """Each packet's time, size and delay. TCP's timestamps give the delay, to a millisecond."""
    rows, to_receiver = [], socket.inet_aton(RECEIVER)
    for frame, at in drained(tap):
        # The first packet of a connection has other options, and comes to an empty queue.
        if frame[23] == socket.IPPROTO_TCP and frame[30:34] == to_receiver and frame[56] == 8:
            size, written = 14 + int.from_bytes(frame[16:18]), int.from_bytes(frame[58:62]) / 1e3
            rows.append((at, size, at - written, int.from_bytes(frame[34:36])))
    table = np.array(rows)
    for port in np.unique(table[:, 3]):  # A flow has its own clock, and starts on an idle link.
        table[table[:, 3] == port, 2] -= table[table[:, 3] == port, 2].min()
    return table[table[:, 0] > table[0, 0] + WARM_UP, :3].T


def replayed(rate: float) -> tuple[Replay, list[str]]:
    times = np.repeat(np.arange(0, SECONDS, VOICE_GAP), 2)
    classes, sizes = (np.resize(x, len(times)) for x in ([1, 2], [VOICE_SIZE, LARGEST]))
    found = gpsq.Trace(times, classes, sizes, names=["voice", "data"]).replay(
        WEIGHTS, rate, greedy=["data"], buffer={"data": rate * BUFFER_SECONDS}, overhead=OVERHEAD
    )
    return found, commands_for("near", found, WEIGHTS, RULES)


def tcp_agrees(through: bool, flows: int, rate: float = 1.25e6) -> bool:
    found, lines = replayed(rate)
    with network() as (sender, shaper, receiver):
        shaper.run(*lines)
        tap = stamped(receiver.open(socket.SOCK_RAW, socket.AF_PACKET))
        tap.bind(("wire", ETH_P_ALL))
        voice = np.quantile(exchange(sender if through else shaper, receiver, flows), 0.99)
        times, sizes, ages = tcp_packets(tap)
    speed, late = sizes[1:].sum() / np.ptp(times), np.quantile(ages, 0.99)
    (voice_replayed, late_replayed), speed_replayed = found.quantile(0.99), found.throughput[1]
    # Linux lets a connection of its own queue only a few packets, so a few cannot fill a buffer.
    least = late_replayed / PERCENTILE_FACTOR if through or flows > 1 else 0
    good = (
        voice <= VOICE_TARGET
        and abs(speed / speed_replayed - 1) <= THROUGHPUT_TOLERANCE
        and least <= late <= late_replayed * PERCENTILE_FACTOR
    )
    print(
        f"{rate * 8e-6:g} Mbit/s, TCP {'through' if through else 'from'} the host, "
        f"flows {flows}, live and replayed: "
        f"voice p99 {voice * 1e3:.2f} and {voice_replayed * 1e3:.2f} ms, "
        f"data {speed * 8e-6:.2f} and {speed_replayed * 8e-6:.2f} Mbit/s, "
        f"p99 {late * 1e3:.1f} and {late_replayed * 1e3:.1f} ms" + ("" if good else ": MISSED")
    )
    return bool(good)


def measure() -> bool:
    agreed = [tcp_agrees(through, flows) for through in (True, False) for flows in (1, 16)]
    return all(agreed) & tcp_agrees(through=True, flows=4, rate=12.5e6)
