"""The quick code for logs gives what the general code gives, to the bit and to the word."""

import re
import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpsq import InputError
from gpsq.traces.read import _scan, cells, clock, delimited, json_lines, logs

ROWS = 40
CLOCK = "{h:02}:{m:02}:{s:02}"
LAYOUTS = [
    ("time,size,class", "17000{i:05}.{f},{n},{c}"),
    ("time_ns\tsize\tclass", "17000{i:05}{f}\t{n}.25\t{c}"),
    ("gap;size;class", "0,{f}{f}{f}e-1;{n},5;{c}"),
    ("time size class", "  {i}.{f}   {n} {c} "),
    ("time,size,class", f'"2024-02-29T{CLOCK}.{{f}}+01:00", "{{n}}","{{c}}, ""x"""'),
    ("time size class", f"2024-02-29 {CLOCK}.{{f}} {{n}} {{c}}"),
    ("time,size,class", f"{CLOCK}.{{f}},{{n}},{{c}}"),
    ("time,size,class", "13/02/2024 {half}:{m:02}:{s:02} PM,{n},{c}"),
    ("frame.time_epoch,frame.len,ip.proto", "{i}.{f},{n},6"),
    ("", f'::1 - - [10/Oct/2023:{CLOCK} -0700] "GET /{{c}} HTTP/1.1" 200 {{n}} "-" "a b"'),
    ("", f'::1 - - [10/Oct/2023:{CLOCK} -0700] "GET /{{c}} HTTP/1.1" 304 -'),
    ("", '{{"time": {i}.{f}, "size": {n}, "class": "{c}", "ok": true, "x": null}}'),
    ("", '{{"time":"{i}.{f}e-1",\n "a":{{"class":"{c}:","b":-0.5}},\n "size":{n}}},'),
]
DAMAGE = [*'\n\r",;\t -+.e09:#\\\0é', "", "", '""', "\n\n", "\n# 1,2,3\n", "\ntotal,5,\n", "e99"]


def lines_of(header, row):
    for i in range(ROWS):
        h, rest = divmod(22 * 3600 + 431 * i, 3600)
        parts = {"h": h % 24, "half": (h - 1) % 12 + 1, "m": rest // 60, "s": rest % 60}
        if header and not i:
            yield header
        yield row.format(i=i, f=f"{i * 7919**2 % 10**9:09}", n=40 + i, c="aé"[i % 2], **parts)


def outcome(path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            read = logs.read_log(path)
        except InputError as error:
            return str(error)
    columns = {name: field() for name, field in read.fields.items()}
    labels = {name: [x.labels[code] for code in x.codes] for name, x in columns.items()}
    numbers = read.times.tolist(), np.asarray(read.sizes).tolist(), read.origin, read.resolution
    return numbers, labels, [str(warning.message) for warning in said]


def small_blocks(patch):
    for module in (cells, delimited, json_lines):
        patch.setattr(module, "BLOCK_ROWS", 8)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    edits=st.lists(st.tuples(st.integers(300, 999), st.sampled_from(DAMAGE)), max_size=1),
    chunk=st.sampled_from([150, 2**17]),
)
def test_quick_and_general_code_agree(tmp_path_factory, layout, end, edits, chunk):
    text = end.join(lines_of(*layout)) + end
    for place, damage in edits:
        at = len(text) * place // 1000
        text = text[:at] + damage + text[at + place % 2 :]
    path = tmp_path_factory.getbasetemp() / "quick.log"
    path.write_bytes(text.encode())
    with pytest.MonkeyPatch.context() as patch:
        small_blocks(patch)
        patch.setattr("gpsq.files.lookahead._CHUNK_CHARACTERS", chunk)
        quick = outcome(path)
        patch.setattr(delimited, "Splitter", lambda *_: lambda text, start: (start, 0, []))
        patch.setattr(json_lines, "split_objects", lambda *_: (0, 0, []))
        for module, name in ((clock, "ticks"), (clock, "clocks"), (logs, "amounts")):
            patch.setattr(module, name, lambda *_: None)
        assert quick == outcome(path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_ordinary_rows_take_the_quick_code(tmp_path, monkeypatch, layout):
    path, general, add = tmp_path / "plain.log", [], cells.Cells.add
    path.write_text("\n".join(lines_of(*layout)) + "\n", encoding="utf-8")
    small_blocks(monkeypatch)
    monkeypatch.setattr(cells.Cells, "each", None)
    monkeypatch.setattr(cells.Cells, "add", lambda *x: (general.extend(x[1]), add(*x)))
    assert len(logs.read_log(path).times) == ROWS
    assert len(general) < ROWS / 2


@settings(deadline=None, derandomize=True)
@given(st.integers(-(10**36), 10**36), st.integers(18, 30), st.integers(-(10**36), 10**36))
def test_times_are_rounded_as_fractions_are(digits, places, base):
    exact = round(Fraction(digits, 10**places) * 10**18)
    found = _scan.ticks(f"{digits}e-{places}", ".")
    assert list(found) == [exact]
    for origin in (0, base, exact - (2**53 + 1) * 5**18, exact - (2**53 + 1) * 5**18 - 1):
        assert found.offsets(origin)[0] == float(Fraction(exact - origin, 10**18))


def test_half_a_tick_goes_to_the_even_one():
    assert list(_scan.ticks("5e-19\x0015e-19\x00-25e-19", ".")) == [0, 2, -2]


@pytest.mark.parametrize("layout", [LAYOUTS[i] for i in (0, 4, 9, 11)])
def test_comments_and_bad_rows_deep_in_a_file(tmp_path, monkeypatch, layout):
    path, lines = tmp_path / "deep.log", list(lines_of(*layout))
    small_blocks(monkeypatch)
    path.write_text("\n".join([*lines[:30], *lines[31:]]) + "\n", encoding="utf-8")
    clean = logs.read_log(path)
    lines[30] = re.sub(r"\b(69|70)\b(?=\"?[, ])", '"many"', lines[30]).replace('""many""', "many")
    lines.insert(20, "# restarted at 12:00")
    path.write_text("\n".join([*lines, "# 40 rows"]) + "\n", encoding="utf-8")
    with pytest.raises(InputError, match="line 32: size is 'many'"):
        logs.read_log(path)
    read = logs.read_log(path, skip_bad_rows=True)
    assert read.seen.skipped == 1
    assert read.times.tolist() == clean.times.tolist()
    assert read.sizes.tolist() == clean.sizes.tolist()
