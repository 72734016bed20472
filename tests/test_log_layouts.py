"""Logs as they are kept: comments, Zeek's headers, web servers' quirks, totals and bad rows."""

import pytest

import gpsq
from gpsq.traces.read.logs import read_log

from .support import labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = "0.5,a,100\n1.5,b,200\n2.5,a,400\n"
CSV = "time,class,size\n" + ROWS
ZEEK = "#separator \\x09\n#unset_field\t-\n#fields\tts\tuid\tid.resp_p\tnote\torig_bytes\n"
ZEEK += '#types\ttime\tstring\tport\tstring\tcount\n1705496400.25\tC0\t53\t"x\t70\n'
ZEEK += "1705496401.25\tC1\t443\t-\t900\n#close\t2024-01-17-14-00-00\n"
WEB = '{} - {} [17/Jan/2024:13:15:0{} +0000] "{}" 200 {} "-" "{}\n'


@pytest.fixture
def read(tmp_path):
    def saved_and_read(text, **options):
        (tmp_path / "log").write_bytes(text.encode())
        return read_log(tmp_path / "log", **options)

    return saved_and_read


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("comment", ["# run 5", '% a 5" disk, "new', "; Version: 2", "#"])
def test_comments_stand_anywhere(read, comment, delimiter, end):
    lines = CSV.replace(",", delimiter).splitlines()
    found = read(f"{comment}{end}" * 70 + "".join(f"{x}{end}{comment}{end}" for x in lines))
    assert (list(found.sizes), labels(found, "class")) == ([100, 200, 400], ["a", "b", "a"])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("class,time,size\n#a,0.5,100\nb,1.5,200\n%c,2.5,400\n", ["#a", "b", "%c"]),
        ("class time size\n#a 0.5 100\n#b 1.5 200\n#c 2.5 400\n", ["#a", "#b", "#c"]),
        ("class;time;size\n;0.5;100\nb;1.5;200\n;2.5;400\n", ["", "b", ""]),
        ('time,class,size\n0.5,"a\n# b",100\n1.5,b,200\n2.5,a,400\n', ["a\n# b", "b", "a"]),
        ("# by hand\n# time,class,size\n" + ROWS, ["a", "b", "a"]),
        ("time,class,size\n0.5,a,100\ntime,class,size\n1.5,b,200\n2.5,a,400\n", ["a", "b", "a"]),
        ("#t,class,size\n0.5,a,100\n#t,class,size\n1.5,b,200\n2.5,a,400\n", ["a", "b", "a"]),
        ("time,class,size\n0.5,sum,100\n1.5,b,200\n2.5,sum,400\n", ["sum", "b", "sum"]),
    ],
)
def test_rows_and_headers_are_told_from_comments(read, text, names):
    found = read(text)
    assert (list(found.sizes), labels(found, "class")) == ([100, 200, 400], names)


def test_a_row_that_is_commented_out_is_named(read):
    with pytest.warns(UserWarning, match="'#3.5,a,7' was taken for a comment"):
        assert read(CSV + "#3.5,a,7\n").sizes.sum() == 700


def test_zeek(read):
    found = read(ZEEK + ZEEK.replace("17054964", "17054965"), size="orig_bytes")
    assert (list(found.times), list(found.sizes)) == ([0, 1, 100, 101], [70, 900] * 2)
    assert (labels(found, "dport"), labels(found, "note")) == (["53", "443"] * 2, ['"x', "-"] * 2)
    lines = '{"ts":1705496400.5,"uid":"a","orig_bytes":70}\n# x\n{"ts":1705496401.5,"uid":"b"}\n'
    for text in (ZEEK.replace("900", "-"), lines):
        with pytest.warns(UserWarning, match=r"unset sizes count as 0 \(1 in"):
            assert list(read(text, size="orig_bytes").sizes) == [70, 0]
    with pytest.raises(gpsq.InputError, match="columns change"):
        read(ZEEK + ZEEK.replace("note", "other"))


def test_iis(read):
    head = "#Software: IIS 10.0\n#Date: 2024-01-17 13:15:00\n#Fields: date time c-ip sc-bytes\n"
    text = f"{head}2024-01-17 13:15:00 10.0.0.1 500\n{head}2024-01-17 13:15:02 10.0.0.2 70\n"
    found = read(text, size="sc-bytes")
    assert (list(found.times), list(found.sizes)) == ([0, 2], [500, 70])
    assert labels(found, "src") == ["10.0.0.1", "10.0.0.2"]


@pytest.mark.parametrize("host", ["", "example.org:443 "])
@pytest.mark.parametrize("shift", range(5))
def test_web_logs(read, host, shift):
    rows = [
        ("10.0.0.1", "-", r"GET /?q=\"a\" HTTP/1.1", 'say \\"hi\\" bot"', 'say "hi" bot'),
        ("10.0.0.1, 10.0.0.9", "-", "GET /", 'odd \\" bot"', 'odd " bot'),
        ("10.0.0.1", "a b", "GET /\\\\", "Bot (cut", "Bot (cut"),
        ("10.0.0.1,10.0.0.9", "-", "GET /", 'curl"', "curl"),
        ("10.0.0.1", "-", "-", 'curl"', "curl"),
    ]
    rows = rows[shift:] + rows[:shift]
    lines = [host + WEB.format(r[0], r[1], i, r[2], 1000 + i, r[3]) for i, r in enumerate(rows)]
    found = read("".join(lines))
    assert list(found.sizes) == [1000, 1001, 1002, 1003, 1004]
    assert labels(found, "agent") == [row[4] for row in rows]
    assert set(labels(found, "client")) == {"10.0.0.1"}


@pytest.mark.parametrize("total", ["Total,4.5,,700", ",4.5,Grand total:,700", "Σ,4.5,x,9"])
def test_a_row_of_totals_is_left_out(read, total):
    text = f"no,time,class,size\n1,0.5,a,100\n2,1.5,b,200\n3,2.5,a,400\n{total}\n"
    with pytest.warns(UserWarning, match="line 5: .* totals, which is left out"):
        assert list(read(text).sizes) == [100, 200, 400]
    assert read(text, skip_bad_rows=True).seen.skipped == 1


@pytest.mark.parametrize("total", ["9000.5,x,500000", "9000.5,SUMME,7"])
def test_a_row_that_may_be_totals_is_named(read, total):
    text = "time,class,size\n" + "".join(f"{i}.5,a,100\n" for i in range(5000)) + total
    with pytest.warns(UserWarning, match="line 5002: .*totals. It counts as an arrival"):
        assert len(read(text).sizes) == 5001
    assert read(text, skip_bad_rows=True).sizes.sum() == 500000


@pytest.mark.parametrize("place", [1, 2, 4])
@pytest.mark.parametrize(
    "row", ["x,a,5", "#N/A,a,5", "1.0,a,x", "1.0,a,-5", "1.0,a,5,6", '1.0,"a,5', ",total delay,0.9"]
)
def test_bad_rows_are_refused_or_counted(read, row, place):
    lines = CSV.splitlines()
    text = "\n".join([*lines[:place], row.replace("1.0", f"{place - 1}.0"), *lines[place:]]) + "\n"
    with pytest.raises(gpsq.InputError, match=f"line {place + 1}: .*--skip-bad-rows"):
        read(text)
    found = read(text, skip_bad_rows=True)
    assert (list(found.sizes), list(found.times - found.times[0])) == ([100, 200, 400], [0, 1, 2])
    assert found.seen.skipped == 1
    assert f"line {place + 1}:" in found.seen.first_skipped


@pytest.mark.parametrize("row", ['{"time": 1.0, "size":', "oops", "5", '{"size": 5}'])
def test_bad_lines_of_json(read, row):
    text = f'{{"time": 0.5, "size": 1}}\n{row}\n{{"time": 1.5, "size": 2}}\n'
    with pytest.raises(gpsq.InputError, match=r"line 2: .*--skip-bad-rows"):
        read(text)
    found = read(text, skip_bad_rows=True)
    assert (list(found.sizes), found.seen.skipped) == ([1, 2], 1)


def test_a_row_without_a_size_passes_its_gap_on(read):
    found = read("gap_s,size\n0,1\n1,x\n2,3\n4,5\n", skip_bad_rows=True)
    assert list(found.times) == [0, 3, 7]


def test_a_log_without_a_good_row_is_refused(read):
    with pytest.raises(gpsq.InputError, match=r"no row of .* can be read"):
        read("time,size\n0.5,x\n1.5,y\n", skip_bad_rows=True)


def test_the_first_rows_may_be_the_bad_ones(read):
    text = "time,size\n" + "?,1\n" * 3 + "".join(f"2024-01-01 10:00:0{i},5\n" for i in range(3))
    found = read(text, skip_bad_rows=True)
    assert (list(found.times), found.seen.skipped) == ([0, 1, 2], 3)
    text = "".join(WEB.format("10.0.0.1", "-", i, "GET /", i, 'curl"') for i in range(4))
    found = read(text[22:], skip_bad_rows=True)
    assert (list(found.sizes), found.seen.skipped) == ([1, 2, 3], 1)


def test_a_number_in_a_comment_makes_no_row(read):
    found = read("class,time,size\n# made on a, 2024\na,0.5,1\nb,1.5,2\n# 2 rows, 3\n")
    assert list(found.sizes) == [1, 2]


def test_a_status_is_never_read_as_the_size(read):
    lines = [WEB.format("10.0.0.1", "-", i, "GET /", 7, 'curl"') for i in range(4)]
    lines[2] = lines[2].replace('"GET /"', '"GET" /').replace(' "curl"', "")
    with pytest.raises(gpsq.InputError, match="line 3: the status is '/'"):
        read("".join(lines))


@pytest.mark.parametrize(
    "text",
    [
        "x:0.001\n0.002\n0.004\n0.007\n",
        "-{0.001 voice\n0.002 data\n0.004 video\n0.007 data\n",
        "0.00[1 voice\n0.002 data\n0.004 video\n0.007 data\n",
        "voice,0.001 ;\ndata,0.002\nvideo,0.004\ndata,0.007\n",
    ],
)
def test_a_damaged_first_row_is_no_header(read, text):
    time = "2" if text.startswith("voice") else "1"
    with pytest.warns(UserWarning, match="line 1 was taken for a title"):
        read(text, time=time)
    found = read(text, time=time, skip_bad_rows=True)
    assert (len(found.times), found.seen.skipped) == (3, 1)


@pytest.mark.parametrize("title", ["Run 12", "Exported 2024-01-17 13:15", "eth0, 100 Mbit/s link"])
def test_a_title_with_digits_is_no_damaged_row(read, title):
    found = read(f"{title}\n{CSV}", skip_bad_rows=True)
    assert (list(found.sizes), found.seen.skipped) == ([100, 200, 400], 0)


@pytest.mark.parametrize("mark", ["", "#", "# "])
def test_columns_that_change_places_are_refused(read, mark):
    text = f"{mark}time,port,size\n0.5,53,100\n1.5,80,200\n{mark}time,size,port\n2.5,400,53\n"
    with pytest.raises(gpsq.InputError, match=r"columns change at .*time,size,port"):
        read(text, skip_bad_rows=True)


@pytest.mark.parametrize("word", ["Subtotal", "g{} Total"])
def test_the_totals_of_groups_are_found_throughout(read, word):
    rows = "".join(f"{g}.5,a,10\n" * 2500 + f"{g}.5,{word.format(g)},25000\n" for g in range(4))
    text = f"time,class,size\n{rows}3.5,Grand Total,100000\n"
    with pytest.warns(UserWarning, match="of totals"):
        read(text)
    found = read(text, skip_bad_rows=True)
    assert (found.sizes.sum(), found.seen.skipped) == (100000, 5)
