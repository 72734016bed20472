"""Text logs: each row is one arrival, and what is ambiguous is said to be."""

import gzip
import json
import warnings
import zlib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gpsq
from gpsq.traces.read import opening, slotted
from gpsq.traces.read.logs import read_log

from .support import labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = settings(max_examples=30, derandomize=True, deadline=None, database=None)
WIRESHARK = (
    '"No.","Time","Source","Destination","Protocol","Length","Info"\n'
    '"1","0.000000","a","b","UDP","1292","x, y"\n"2","0.004000","a","b","TCP","60","x"\n'
    '"3","0.009000","a","b","ARP","42","x"\n'
)
DELTA = "frame.time_delta,ip.proto\n0.000,6\n0.010,17\n0.002,6\n0.010,6\n0.004,17\n"
TOKENS = "TIMESTAMP,ContextTokens,GeneratedTokens\n2024-01-01 10:00:00.1,4000,10\n"
TOKENS += "2024-01-01 10:00:00.2,3000,8\n"
MICRO = "RxTime,Protocol\n9000201,17\n9000372,6\n11199734,17\n"
COARSE = "time,op\n0,r\n0,w\n0,w\n1,r\n1,w\n"
BLANK = "0.000\t0\n0.004\t46\n0.006\t0\n0.009\t\n"
SIZES = "    0.001  1000 \n    0.002   170 \n    0.004   160 \n"
DAY_FIRST = "time,class\n13/03/2024 10:00:00,voice\n13/03/2024 10:00:04,data\n"
JSON = '{"timestamp": 0, "n": 60, "ids": [0, 1]}\n{"timestamp": 5, "n": 70, "a": {"b": "x"}}\n'


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")

    def saved(content, name="log.txt"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return saved


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_wiresharks_columns_are_known(save, pack):
    read = read_log(save(pack(WIRESHARK)))
    assert (list(read.times), list(read.sizes)) == ([0, 0.004, 0.009], [1292, 60, 42])
    assert labels(read, "protocol") == ["UDP", "TCP", "ARP"]
    assert labels(read, "src") == ["a"] * 3
    assert "Length" not in read.fields
    assert read.resolution == pytest.approx(1e-6)


def test_tsharks_fields_are_merged(save):
    text = "frame.time_epoch\tframe.len\ttcp.dstport\tudp.dstport\tip.dsfield.dscp\n"
    text += "1700000000.000000001\t60\t443\t\t0x2e\n1700000000.000000003\t70\t\t53\t8,0\n"
    read = read_log(save(text))
    assert (read.origin, list(read.times)) == (1700000000000000001, [0, 2e-9])
    assert (labels(read, "dport"), labels(read, "dscp")) == (["443", "53"], ["46", "8"])


def test_tsharks_json(save):
    def layers(time, field):
        frame = {field("frame", "time_epoch"): time, field("frame", "len"): "60"}
        return {"frame": frame, "ip": {"ip.dsfield_tree": {"ip.dsfield.dscp": "46"}}}

    times = ("1700000000.25", "1700000000.75")
    listed = [{"_source": {"layers": layers(t, "{}.{}".format)}} for t in times]
    full = [{"timestamp": "1", "layers": layers(t, "{0}_{0}_{1}".format)} for t in times]
    picked = {"frame_len": ["60"], "ip_dsfield_dscp": ["46"]}
    chosen = [{"layers": {"frame_time_epoch": [t]} | picked} for t in times]
    index = '{"index": {"_index": "packets"}}\n'
    texts = ["".join(f"{index}{json.dumps(row)}\n" for row in rows) for rows in (full, chosen)]
    for text in [json.dumps(listed, indent=2), *texts]:
        read = read_log(save(text))
        assert (list(read.times), list(read.sizes)) == ([0, 0.5], [60, 60])
        assert labels(read, "dscp") == ["46", "46"]


@pytest.mark.parametrize(
    ("text", "options", "times", "sizes"),
    [
        (DELTA, {}, [0, 0.01, 0.012, 0.022, 0.026], None),
        ("t\n0.5\n0.1\n0.4\n", {"gaps": True}, [0, 0.1, 0.5], None),
        ("t\n0.5\n0.1\n0.4\n", {"gaps": False}, [0.4, 0, 0.3], None),
        (TOKENS, {"size": "ContextTokens+GeneratedTokens"}, [0, 0.1], [4010, 3008]),
        (TOKENS, {"size": ["2", "generatedtokens"]}, [0, 0.1], [4010, 3008]),
        (MICRO, {"time_unit": "us"}, [0, 0.000171, 2.199533], None),
        (JSON, {"time_unit": "ms", "size": "n"}, [0, 0.005], [60, 70]),
        (DAY_FIRST, {}, [0, 4], None),
        ("t,c\n03/04/2024 0:00,a\n04/04/2024 0:00,a\n", {"date_order": "dmy"}, [0, 86400], None),
        ("Time (ms);Size (kB)\n1,5;2\n4;0,5\n", {}, [0, 0.0025], [2000, 500]),
        ("Date,Time,len\n2024-01-01,23:59:59,5\n2024-01-02,00:00:01,6\n", {}, [0, 2], [5, 6]),
        ("# time size\n2024-01-01 10:00:00 5\n2024-01-01 10:00:01 6\n", {}, [0, 1], [5, 6]),
        ("23:59:59.5,a\n00:00:00.25,b\n23:59:59.75,a\n", {}, [0, 0.75, 0.25], None),
        ("0.5,flow\n0.75,flow\n1.5,other\n", {}, [0, 0.25, 1], None),
        ("1,0.5,a\n2,0.75,b\n3,1.5,a\n", {}, [0, 0.25, 1], None),
        ("2024-01-01 10:00:00,5\n2024-01-01 10:00:01,6\n", {}, [0, 1], None),
        ("2024-01-01 10:00:00 voice\n2024-01-01 10:00:01 data\n", {}, [0, 1], None),
        ("Jan 17, 2024 13:15:08.5 UTC,6\nJan 17, 2024 13:15:09.5 UTC,17\n", {}, [0, 1], None),
        ("Time (s),Size (B)\n1,500\n2,600\n", {}, [0, 1], [500, 600]),
        ("time\n0,5\n0,75\n", {}, [0, 0.25], None),
        ("time,c\n45364.25,a\n45364.5,b\n", {"time_unit": "days"}, [0, 21600], None),
        ("0.5\n0.75\n", {}, [0, 0.25], None),
        ("ts,c\n1700000000001,a\n1700000000003,a\n", {}, [0, 0.002], None),
        ("ts,c\n1700000000000000001,a\n1700000000000000003,a\n", {}, [0, 2e-9], None),
        (
            '::1 - - [10/Oct/2000:13:55:36 -0700] "GET / HTTP/1.0" 200 2326\n'
            '::1 - - [10/Oct/2000:14:55:38 -0600] "GET /a HTTP/1.0" 304 -\n',
            {},
            [0, 2],
            [2326, 0],
        ),
    ],
)
def test_times_and_sizes(save, text, options, times, sizes):
    read = read_log(save(text), **options)
    assert list(read.times) == pytest.approx(times, rel=1e-14)
    assert (read.sizes if sizes is None else list(read.sizes)) == sizes


def test_labels_that_are_missing_or_nested(save):
    assert labels(read_log(save(BLANK)), "2") == ["0", "46", "0", ""]
    assert labels(read_log(save(JSON), time_unit="s"), "a.b") == ["", "x"]


def test_sizes_without_a_header(save):
    assert list(read_log(save(SIZES, "size.TL")).sizes) == [1000, 170, 160]
    with pytest.warns(UserWarning, match="column 2 was taken as sizes"):
        assert not read_log(save(SIZES)).fields
    assert read_log(save(SIZES), size="none").sizes is None


def test_a_coarse_clock_is_reported(save):
    with pytest.warns(UserWarning, match="read as seconds.*--time-unit"):
        assert read_log(save(COARSE)).resolution == 1
    assert read_log(save("time,op\n0.000,r\n0.000,w\n1.000,r\n")).resolution == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MICRO, "time_unit=.*--time-unit"),
        (DELTA.replace("frame.time_delta", "time"), "gaps=True.*--gaps"),
        (DELTA.replace("0.002", "-0.002"), "line 4.*negative gap"),
        (DAY_FIRST.replace("13/", "12/"), "day and month are ambiguous.*--date-order"),
        (DAY_FIRST + "31/02/2024 10:00:00,data\n", "line 4"),
        (DAY_FIRST + "13/03/2024 10:00:05+01:00,data\n", "line 4.*zone"),
        ("t,c\n18:00:00,a\n09:00:00,a\n", "line 3.*next day"),
        ("time,ts\n0.1,0.2\n0.3,0.4\n", "--time"),
        ("time,size,bytes\n0.1,2,3\n", "--size"),
        ("time,size\n0.1,900\n0.2,1.500\n", "line 3.*--decimal"),
        (WIRESHARK.replace('"60"', '"-60"'), "line 3: Length"),
        (WIRESHARK.replace("0.004000", ""), "line 3: Time is empty"),
        (BLANK + "0.01\t0\t0.02\t0\n", "line 5.*more than 2 cells"),
        ("0.1 6 60\n0.2 60\n0.3 6 60\n", "line 2.*2 of 3 cells"),
        ("frame.number,frame.time_delta\n1,0.0\n5,0.1\n", "filtered out"),
        (JSON + '{"timestamp": 7\n', "line 3.*JSON"),
        (JSON + '{"n": 7}\n', "line 3: timestamp is empty"),
        ('{"a":' * 5000 + "1" + "}" * 5000, "nested too deeply"),
        ("time,size\n", "no rows below its header"),
        ("```json\n" + JSON, "line 1.*not valid JSON"),
        ("time,c\n45364.25,a\n45364.5,b\n", "spreadsheet's dates.*--time-unit"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_ambiguous_or_bad_is_named(save, text, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        read_log(save(text))


def test_an_archive_that_was_cut_off_loses_only_its_broken_line(save):
    packer = zlib.compressobj(wbits=31)
    cut = packer.compress(b"time,size\n0.1,1500\n0.2,1500\n0.3,15") + packer.flush(
        zlib.Z_SYNC_FLUSH
    )
    with pytest.warns(UserWarning, match="cut off"):
        assert list(read_log(save(cut)).sizes) == [1500, 1500]


def test_endless_and_damaged_archives_are_refused(save, monkeypatch):
    monkeypatch.setattr(opening, "HARMLESS_BYTES", 2**20)
    with pytest.raises(gpsq.InputError, match="unpacks to more than"):
        read_log(save(gzip.compress(b"0.1,a\n" * 2**20) * 100))
    with pytest.raises(gpsq.InputError, match="damaged gzip"):
        read_log(save(gzip.compress(DELTA.encode())[:-8] + bytes(8)))


@pytest.mark.parametrize(
    ("text", "slot", "cause"),
    [
        (WIRESHARK, None, "Length does not look like a count"),
        (TOKENS, None, "ContextTokens does not look like a count"),
        (DELTA, 0.001, "gaps"),
        (SIZES, 0.001, "line 3"),
        (BLANK, 0.001, "line 4"),
        (DAY_FIRST, 1, "line 2: time"),
        (MICRO, 0.0002, "--time-unit"),
        (JSON, 1, "JSON"),
        (COARSE, 0.04, "coarser than the slot"),
    ],
)
def test_plain_fit_points_to_the_rate(save, text, slot, cause):
    with pytest.raises(gpsq.InputError, match=f"{cause}.*--rate"):
        slotted.read_trace(save(text), slot)


def test_plain_fit_questions_gaps(save):
    with pytest.warns(UserWarning, match="--gaps"):
        slotted.read_trace(
            save("".join(f"0.0{i * 37 % 100:02},{i % 2}\n" for i in range(50))), 0.001
        )


STYLES = [
    "%Y-%m-%dT%H:%M:%S.{}Z",
    "%Y-%m-%d %H:%M:%S.{} +0000",
    "%b %e, %Y %H:%M:%S.{} UTC",
    "%a %b %d %H:%M:%S.{} %Y",
    "%d.%m.%Y %H:%M:%S.{}",
    "%d %B %Y %I:%M:%S.{} %p",
    "%Y%m%dT%H%M%S.{}",
]


@QUICK
@given(
    st.lists(st.integers(0, 10**15), min_size=1, max_size=5),
    st.integers(0, 2 * 10**18),
    st.sampled_from(STYLES),
    st.sampled_from("\t;|"),
)
def test_dates_keep_their_nanoseconds(save, offsets, start, style, delimiter):
    def written(ns):
        day = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=ns // 10**9)
        return day.strftime(style).format(f"{ns % 10**9:09}")

    read = read_log(save("".join(f"{written(start + ns)}{delimiter}6\n" for ns in offsets)))
    assert read.origin == start + min(offsets)
    assert list(read.times * 1e9) == pytest.approx([x - min(offsets) for x in offsets], abs=0.5)


@settings(QUICK, max_examples=120)
@given(
    st.sampled_from([WIRESHARK, DELTA, TOKENS, BLANK, SIZES, DAY_FIRST, JSON]),
    st.lists(st.tuples(st.integers(0, 200), st.text('",;\t :-.e9{[x²\0', max_size=3)), max_size=3),
)
@example(DAY_FIRST, [(48, "999"), (11, ":9")])
@example(DAY_FIRST, [(11, ";,")])
def test_a_damaged_log_keeps_every_row_or_says_so(save, text, damage):
    rows = text.count("\n") - (text not in (BLANK, SIZES, JSON))
    for place, insert in damage:
        text = text[: place % len(text)] + insert + text[place % len(text) :]
    # A row that is commented out, and then damaged again, is a comment like any other.
    if len(damage) > 1 and any(line.lstrip().startswith(";") for line in text.splitlines()):
        return
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            read = read_log(save(text))
        except gpsq.InputError:
            return
    assert len(read.times) == rows or any("line" in str(w.message) for w in said)
    assert np.isfinite(read.times).all()


def test_one_packet_out_of_order_hides_neither_gaps_nor_times(save):
    gaps = [0, 3, 1, 4, 1, 5, -1, 9, 2, 6, 5, 3]
    times = np.cumsum(gaps) / 1000
    rows = "".join(f"{gap / 1000},a\n" for gap in gaps)
    with pytest.raises(gpsq.InputError, match="looks like the gaps"):
        read_log(save("Time,kind\n" + rows))
    with pytest.warns(UserWarning, match="line 8.*out of order"):
        assert read_log(save("frame.time_delta,kind\n" + rows)).times == pytest.approx(times)
    numbered = "".join(f"{i}\t{time}\ta\n" for i, time in enumerate(times, 1))
    assert read_log(save(numbered)).times == pytest.approx(times)


def test_tsharks_fields_are_those_of_the_outer_header(save):
    text = (
        "frame.time_relative;ip.proto;ipv6.nxt;ipv6.fraghdr.nxt;tcp.dstport;udp.dstport;vlan.id\n"
    )
    text += "0.1;1,17;;;;53;\n0.2;17,6;;;80;4789;7,8\n0.3;;44;17;;5004;\n0.4;6;;;443;;\n"
    read = read_log(save(text))
    assert labels(read, "protocol") == ["1", "17", "17", "6"]
    assert labels(read, "dport") == ["", "4789", "5004", "443"]
    assert labels(read, "vlan") == ["", "7", "", ""]
    with pytest.raises(gpsq.InputError, match="line 3.*-E quote=d"):
        read_log(save("frame.time_relative,ip.proto,udp.dstport\n0.1,6,\n0.2,47,6,\n0.3,6,\n"))


@pytest.mark.parametrize("inner", ['"ip": %s', '"icmp": {"ip": %s}'])
def test_tsharks_json_repeats_the_header_of_an_inner_packet(save, inner):
    ip = '{"ip.dsfield_tree": {"ip.dsfield.dscp": "%d"}}'
    layers = f'"frame": {{"frame.time_relative": "0.0"}}, "ip": {ip % 48}, {inner % (ip % 46)}'
    assert labels(read_log(save(f'[{{"_source": {{"layers": {{{layers}}}}}}}]')), "dscp") == ["48"]


@pytest.mark.parametrize("end", ['{"t": 0.7', '{"t', '{\n"t": 0.7,\n'])
def test_json_that_was_cut_off(save, end):
    with pytest.warns(UserWarning, match="cut off in the object of line 3"):
        assert list(read_log(save('[{"t": 0.25},\n{"t": 0.5},\n' + end)).times) == [0, 0.25]


def test_sizes_that_are_not_quite_named(save):
    with pytest.raises(gpsq.InputError, match=r"write --size ContextTokens\+GeneratedTokens"):
        read_log(save(TOKENS), size="ContextTokens, GeneratedTokens")
    with pytest.warns(UserWarning, match="one size"):
        assert read_log(save("0.1\t5004\n0.2\t\n0.3\t443\n0.4\t443\n")).sizes is None


def test_wiresharks_day_of_the_year(save):
    read = read_log(save("Time,kind\n2024/366 23:59:59.5,a\n2025/001 00:00:00.25,b\n"))
    assert (read.origin, list(read.times)) == (1735689599_500_000_000, [0, 0.75])
