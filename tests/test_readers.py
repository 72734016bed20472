"""Any table gives a result or a gpsq.Error, and no row vanishes."""

import csv
import io
import itertools
import re
import tracemalloc
import warnings
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpsq
from gpsq.files.records import MAX_ROW_CHARACTERS
from gpsq.traces.read.slotted import read_trace

HEADER = ["site", "lam1", "lam2", "beta"]
POINTS = [[site, "0.3", "0.2", "0.5"] for site in ("north", "mid", "south", "west")]
ARRIVALS = [[f"{i}.5", "ab"[i % 2]] for i in range(5)]
NUMBERS = ["0", "1", "0.25", "0,5", "1/3", "1/0", "1e9999", "-1", "1,000", "5%", "nan", "9" * 30]
WORDS = [*HEADER, "time", "class", "slot", "a", "2026-01-31T12:00:00.5", "0001-01-01", "٣", "²"]
MARKS = [*',;\t| "\n\r\0=(', "\r\n", "\ufeff", "\x1a", "\u2028", "\ue000end"]
soup = st.lists(st.sampled_from(NUMBERS + WORDS + MARKS * 2), max_size=40).map("".join)
cells = st.sampled_from(NUMBERS + WORDS) | st.text(max_size=6) | soup
delimiters = st.sampled_from(",;\t|")
fuzz = settings(max_examples=100)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpsq.model.counts.MAX_SLOTS", 10**5)
        yield tmp_path_factory.mktemp("tables") / "in.csv"


def save(source, content):
    source.write_bytes(content if isinstance(content, bytes) else content.encode())
    return source


def swept(source, content):
    output = source.with_name("out.csv")
    count, _ = gpsq.sweep_file(gpsq.load("continuous"), save(source, content), output)
    with output.open(encoding="utf-8", newline="") as stream:
        _, *rows = csv.reader(stream)
    assert len(rows) == count
    return rows


def arrivals(source, content):
    return read_trace(save(source, content), slot=1).counts.sum()


def joined(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def test_two_stray_quotes(source):
    text = joined([HEADER, *POINTS]).replace("north", '"north').replace("south", '"south')
    with pytest.raises(gpsq.InputError, match="line 2: a quotation mark joins lines 2 to 4"):
        swept(source, text)


@pytest.mark.parametrize(
    ("table", "count"),
    [
        ([HEADER, *POINTS[:3]], lambda *given: len(swept(*given)) + 1),
        ([["time", "class"], *ARRIVALS[:4]], lambda *given: arrivals(*given) + 1),
        (ARRIVALS, arrivals),
    ],
)
def test_no_pair_of_quotes_loses_a_row(source, table, count):
    text = joined(table)
    edges = [0, *(i for match in re.finditer("[,\n]", text) for i in match.span())][:-1]
    for i, j in itertools.combinations(edges, 2):
        if "\n" in text[i:j]:
            with warnings.catch_warnings(record=True) as told:
                warnings.simplefilter("always")
                try:
                    found = count(source, f'{text[:i]}"{text[i:j]}"{text[j:]}')
                except gpsq.InputError:
                    continue
            assert found == len(table) or "joins lines" in str(told[0].message), (i, j)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("note", ["two\nlines", "Main Street 5, Oslo\nNorway", 'a "b"\n\nc'])
def test_a_note_may_have_line_breaks(source, note):
    text = io.StringIO()
    csv.writer(text).writerows([[*HEADER, "note"], [note, *POINTS[0][1:], note], POINTS[1]])
    assert [row[0] for row in swept(source, text.getvalue())] == [note, "mid"]


def test_a_cell_that_might_hide_a_short_row_is_questioned(source):
    with pytest.warns(UserWarning, match="lines 2 to 3"):
        swept(source, joined([HEADER]) + '"north,0.3\nsouth",0.3,0.2,0.5\n')


def test_rows_are_not_taken_for_a_title(source):
    with pytest.raises(gpsq.InputError, match="line 2: a row of numbers stands above"):
        swept(source, joined([HEADER, *POINTS, [*HEADER, "mu1"], *POINTS]))
    for top in ("3,\n", "a,b\nNA,NA\n"):
        with pytest.raises(gpsq.InputError, match=f"line {len(top.split())}"):
            read_trace(save(source, top + "1,2\n" * 4))


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("x" * 140_000, "a cell is longer than 131072 characters"),
        ('"' + "x" * 140_000 + '"', "a cell is longer than 131072 characters"),
        ('"' + "x\n" * 70_000, "a quotation mark is never closed"),
        ("x" * MAX_ROW_CHARACTERS, "the row is longer"),
    ],
    ids=["plain", "quoted", "unclosed", "endless"],
)
def test_a_huge_cell(source, cell, cause):
    with pytest.raises(gpsq.InputError, match=f"line 3: {cause}"):
        swept(source, joined([HEADER, POINTS[0], [cell, "0.1", "0.1", "0.5"]]))
    with pytest.raises(gpsq.InputError, match=f"line 6: {cause}"):
        arrivals(source, joined([*ARRIVALS, ["7", cell]]))


@pytest.mark.parametrize("piece", ["1", "(", "1.", "1/", '""'])
def test_long_cells_take_little_memory(source, piece):
    """A pattern that backtracks would also take minutes here."""
    cell = piece * (100_000 // len(piece)) + "x"
    tracemalloc.start()
    try:
        assert len(swept(source, joined([HEADER, [cell, cell, "0.1", "0.5"]]))) == 1
        with pytest.raises(gpsq.InputError, match="line 6"):
            arrivals(source, joined([*ARRIVALS, [cell, cell]]))
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::UnicodeWarning")
@fuzz
@given(
    st.sampled_from(["", joined([HEADER]), "time,class\n", "slot;a;b\n", joined(ARRIVALS)]),
    soup.map(str.encode)
    | st.binary(max_size=40)
    | st.lists(st.lists(cells, max_size=4), max_size=5).map(joined).map(str.encode),
)
def test_any_file_gives_a_result_or_our_error(source, top, rest):
    content = top.encode() + rest
    for read in (swept, arrivals, lambda *given: read_trace(save(*given))):
        with suppress(gpsq.Error):
            read(source, content)


@pytest.mark.filterwarnings("ignore::UserWarning")
@fuzz
@given(st.lists(st.lists(cells, max_size=5), max_size=6), delimiters)
def test_rows_out_equal_rows_in(source, rows, delimiter):
    rows = [[f"row{i}", *(cell.replace("\0", "") for cell in row)] for i, row in enumerate(rows)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([HEADER, *rows])
    try:
        found = swept(source, text.getvalue())
    except gpsq.InputError as error:
        assert "joins lines" in str(error)
    else:
        assert [row[0] for row in found] == [row[0] for row in rows]


@fuzz
@given(
    st.lists(st.tuples(st.integers(0, 19), st.sampled_from("ab")), min_size=3, max_size=12),
    st.lists(st.tuples(st.integers(0, 200), st.sampled_from('"" x.-')), max_size=3),
    delimiters,
)
def test_a_damaged_trace_keeps_every_arrival_or_says_so(source, rows, damage, delimiter):
    body = joined([(str(time), label) for time, label in [(0, "a"), (1, "b"), *rows]], delimiter)
    for place, mark in damage:
        body = body[: place % len(body)] + mark + body[place % len(body) :]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            assert arrivals(source, f"time{delimiter}class\n{body}") == len(rows) + 2
        except (gpsq.InputError, UserWarning):
            assert damage
