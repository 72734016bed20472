"""Reading a capture into classes: against dpkt, and at ten times the size. Then logs."""

import gzip
import multiprocessing
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path
from time import process_time

import dpkt
import numpy as np

import gpsq
from tests import captures

from .timing import compare, race

BLOCK = 50_000
LOG_ROWS = 10**6
# A header, and a row in terms of its seconds, its ISO date, its size and its class.
LOGS = {
    "epoch.csv": ("time,size,status\n", "{0:.6f},{2},{3}\n"),
    "dates.csv": ("time,size,status\n", "{1},{2},{3}\n"),
    "dates.csv.gz": ("time,size,status\n", "{1},{2},{3}\n"),
    "quoted.csv": ("time,size,status\n", '"{1}Z","{2}","{3}"\n'),
    "spaces.txt": ("time size status\n", "{0:18.6f} {2:5} {3}\n"),
    "web.log": ("", '::1 - - [{1:.19} +0100] "GET / HTTP/1.1" {3} {2} "-" "curl/8.5"\n'),
    "lines.jsonl": ("", '{{"time": {0:.6f}, "size": {2}, "status": {3}}}\n'),
}


def write(path: Path, packets: int) -> Path:
    """Headers of voice and data, a packet every 100 microseconds."""
    make = captures.pcapng if path.suffix == ".pcapng" else captures.pcap
    pair = [(0, captures.frame(captures.ip(dscp=d)), size) for d, size in ((46, 200), (0, 1500))]
    head = make([])
    words = (
        np.frombuffer(make(pair)[len(head) :] * (BLOCK // 2), np.uint8).reshape(BLOCK, -1).copy()
    )
    at, unit = (12, 2**32) if make is captures.pcapng else (0, 10**6)
    with path.open("wb") as stream:
        stream.write(head)
        for start in range(0, packets, BLOCK):
            stamps = np.stack(np.divmod(100 * np.arange(start, start + BLOCK), unit), axis=1)
            words[:, at : at + 8] = stamps.astype("<u4").view(np.uint8)
            stream.write(words.data)
    return path


def write_log(path: Path) -> Path:
    """Poisson arrivals, a hundred a second."""
    header, row = LOGS[path.name]
    random = np.random.default_rng(1)
    times = 1.7e9 + np.cumsum(random.exponential(0.01, LOG_ROWS))
    dates = np.datetime_as_string((times * 1e6).astype("datetime64[us]"))
    columns = times, dates, random.integers(40, 1500, LOG_ROWS), random.choice([200, 404], LOG_ROWS)
    text = (header + "".join(map(row.format, *(x.tolist() for x in columns)))).encode()
    path.write_bytes(gzip.compress(text, 1) if path.suffix == ".gz" else text)
    return path


def ours(path: Path) -> gpsq.Trace:
    if path.name in LOGS:
        return gpsq.read_trace(path, by="status")
    return gpsq.read_trace(path, by="dscp", classes={"voice": [46], "data": "rest"})


def theirs(path: Path) -> list[tuple[float, bool]]:
    with path.open("rb") as stream:
        packets = dpkt.pcap.UniversalReader(stream)
        return [(t, dpkt.ethernet.Ethernet(frame).data.tos >> 2 == 46) for t, frame in packets]


def alone(path: Path) -> tuple[float, float]:
    """The seconds of a process's first large reading, and its peak memory in bytes."""
    _ = gpsq.read_trace  # imports it
    start = process_time()
    ours(path)
    unit = 1 if sys.platform == "darwin" else 1024
    return process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("pcap", "pcapng"):
            path = write(Path(folder, f"link.{kind}"), BLOCK)
            assert (ours(path).classes == 1).tolist() == [voice for _, voice in theirs(path)]
            slow, fast = race(partial(theirs, path), partial(ours, path), rounds=2)
            compare(f"{BLOCK} packets of {kind}, against dpkt", slow, fast)
        found = []
        # Linux charges a child with its parent's peak, and the fork server is a small parent.
        with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
            for packets in (10**6, 10**7):
                path = write(Path(folder, "link.pcapng"), packets)
                found.append(min(pool.map(alone, [path] * 2, chunksize=1)))
            for name in LOGS:
                spent, peak = min(pool.map(alone, [write_log(Path(folder, name))] * 2, chunksize=1))
                speed = f"{LOG_ROWS / spent / 1e6:.2f} million rows a second"
                print(f"{name}: {speed} in {peak / 1e6:.0f} MB", flush=True)
    compare("ten million packets against one million", found[1][0], found[0][0])
    print(f"peak memory for ten million: {found[1][1] / 1e6:.0f} MB")
