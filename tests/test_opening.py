"""Archives, standard input, rotated files, and formats that are only named."""

import bz2
import gzip
import io
import lzma
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpsq
from gpsq.traces.read import opening
from gpsq.traces.read.dates import any_moment
from gpsq.traces.read.logs import read_log
from tests import captures as c
from tests.commands import run

PACKS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lambda x: lzma.compress(x, preset=0)}
HEAD = b"time,who,size\n"
ROWS = [f"{1.7e9 + i * 0.37:.2f},{'ab'[i > 30]},{1000 + i}\n".encode() for i in range(40)]
LOG = HEAD + b"".join(ROWS)
PACKETS = [
    (1237 * i * i, c.frame(c.ip("10.0.0.1", "10.0.0.2", 46 * (i > 30), 17, (i, 2))), 200 + i)
    for i in range(60)
]
each_packing = pytest.mark.parametrize("kind", PACKS)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("opening")

    def saved(data, name="file"):
        (folder / name).write_bytes(data)
        return folder / name

    return saved


def assert_same(one, other):
    assert one.names == other.names
    for name in ("times", "classes", "sizes"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


@each_packing
@pytest.mark.parametrize(
    ("data", "by"), [(LOG, "who"), (c.pcap(PACKETS), "dscp")], ids=["log", "pcap"]
)
def test_archives_of_several_streams_in_files_and_pipes(save, monkeypatch, kind, data, by):
    plain = gpsq.read_trace(save(data), by=by)
    packed = PACKS[kind](data[:99]) + PACKS[kind](data[99:]) + bytes(8)
    assert_same(gpsq.read_trace(save(packed), by=by), plain)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert_same(gpsq.read_trace("-", by=by), plain)
    with pytest.raises(gpsq.InputError, match="read already"):
        gpsq.read_trace("-", by=by)


@each_packing
def test_archives_that_are_cut_damaged_or_endless(save, monkeypatch, kind):
    first, second = PACKS[kind](LOG[:-2]), PACKS[kind](LOG[-2:])
    with pytest.warns(UserWarning, match="cut off"):
        assert read_log(save(first + second[:9])).sizes.tolist() == list(range(1000, 1039))
    with pytest.raises(gpsq.InputError, match=f"damaged {kind}"):
        read_log(save(first + b"?" + second[1:]))
    monkeypatch.setattr(opening, "HARMLESS_BYTES", 2**20)
    with pytest.raises(gpsq.InputError, match="unpacks to more than"):
        read_log(save(PACKS[kind](b"0,a\n" * 2**16) * 400))


@each_packing
@given(
    st.lists(st.tuples(st.integers(10, 400), st.binary(max_size=2)), max_size=2), st.integers(0, 60)
)
def test_a_damaged_archive_is_whole_or_says_so(save, kind, edits, cut):
    data = bytearray(PACKS[kind](LOG))
    for at, patch in edits:
        data[at : at + len(patch)] = patch
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            sizes = read_log(save(data[: len(data) - cut])).sizes
        except gpsq.InputError:
            return
    assert heard or sizes.tolist() == list(range(1000, 1040))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"PAR1\x15\x04\x15", "Parquet.*to_csv"),
        (gzip.compress(b"ARROW1\0\0"), "Feather"),
        (b"ORC\x11\0\0", "ORC"),
        (b"SQLite format 3\0", "sqlite3 -csv"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Excel"),
        (
            b"10:00:00.1 IP 10.0.0.1.5 > 10.0.0.2.6: UDP, length 172\n"
            b"10:00:00.2 IP 10.0.0.1.5 > 10.0.0.2.6: Flags [P.], seq 1:9, ack 1, length 8\n",
            "tcpdump -w",
        ),
        (
            "  1 0.0 10.0.0.1 → 10.0.0.2 DNS 70 query\n  2 0.1 ::1 → ::2 TCP 66 5 → 6 A\n".encode(),
            "tshark -T fields",
        ),
    ],
    ids=range(7),
)
def test_other_formats_are_named(save, data, words):
    with pytest.raises(gpsq.InputError, match=words):
        read_log(save(data))


def test_rotated_captures_are_the_whole_capture(save):
    parts = [PACKETS[40:], [], PACKETS[:17], PACKETS[17:40]]
    files = [save(c.pcap(part), f"ring{i}") for i, part in enumerate(parts)]
    whole = gpsq.read_trace(path := save(c.pcap(PACKETS)), by="dscp")
    assert_same(joined := gpsq.read_trace(files, by="dscp", join=True), whole)
    assert joined._seen.interfaces == whole._seen.interfaces
    assert run("replay", *files, "--join").output == run("replay", path).output
    with pytest.raises(gpsq.InputError, match="--join"):
        run("replay", *files, "--by", "dscp")
    with pytest.warns(UserWarning, match="overlap"):
        gpsq.read_trace([*files, path], by="dscp", join=True)
    with pytest.raises(gpsq.InputError, match="cannot join"):
        gpsq.read_trace([path, save(LOG, "log")], by="size", join=True)


def test_rotated_logs_are_the_whole_log(save):
    new, old = HEAD + b"".join(ROWS[33:]), bz2.compress(HEAD + b"".join(ROWS[:33]))
    files = [save(b"", "log"), save(new, "log.1"), save(old, "log.2.bz2")]
    assert_same(gpsq.read_trace(files, by="who", join=True), gpsq.read_trace(save(LOG), by="who"))


def test_the_headings_of_tshark_4_4(save):
    head = b"_ws.col.cls_time\t_ws.col.def_src\t_ws.col.packet_length\n"
    trace = gpsq.read_trace(save(head + b"0.0\t10.0.0.1\t200\n0.5\t10.0.0.2\t1514\n"), by="src")
    assert (trace.names, trace.sizes.tolist()) == (("10.0.0.1", "10.0.0.2"), [200, 1514])


@pytest.mark.parametrize(
    "zone",
    [
        "東京 (標準時)",
        "Pacific Standard Time (Mexico)",
        "Paris, Madrid",
        "Mid-Atlantic Time",
        "RTZ 2 (зима)",
    ],
)
def test_the_zone_names_of_windows(zone):
    assert any_moment(f"Jan  2, 1970 00:00:01.5 {zone}") == (86401, True, zone)
