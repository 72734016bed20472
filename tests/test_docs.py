"""Every example in the README and docs/ runs, and prints what the page says."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import gpsq
from gpsq.cli import gpsq as commands

from .support import ROOT, build_in_place, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: title=(\S+))?\n(.*?)^```$", re.M | re.S)
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.M)
DRAWINGS = {"paper_figures": 11, "companion_figures": 5, "burst_figure": 1}


def portable(text):
    """Without what differs between CPUs: error estimates, and the digits near rounding."""
    text = re.sub(r"(?<![\d.])\d\.\d\d?e(-0[5-9]|-1\d|\+00)", "error", text)
    text = re.sub(r"wrote \d{2,} files", "wrote many files", text)  # it changes with the runtime
    return re.sub(r"(\.\d{9})\d{3,8}\b", r"\1", text).split()


def output_of(line):
    words = shlex.split(line)
    words[:1] = [sys.executable, "-m", "gpsq"] if words[0] == "gpsq" else words[:1]
    if words[0] == "python":
        words[:2] = [sys.executable, ROOT / words[1]]
    done = subprocess.run(words, capture_output=True, text=True, timeout=600)
    assert (done.returncode != 0) == ("gpsq: error" in done.stderr), done.stderr
    # This stands in for the pip install that the page asks for, which test_export.py covers.
    for source in Path().glob("*/*/kernel.pyx"):
        if not list(source.parent.glob("*.so")):
            build_in_place(source.parent)
            sys.path.insert(0, str(source.parent.parent.resolve()))
    return done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    text, names = page.read_text(), {}
    for language, title, body in BLOCK.findall(text):
        if title:
            Path(title).write_text(body)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(body, names, page.name, str(page), 0)
            assert not doctest.DocTestRunner(verbose=False).run(test, clear_globs=False).failed
            names = test.globs
        elif language == "console":
            for line, expected in COMMAND.findall(body):
                assert portable(output_of(line)) == portable(expected), line
        else:
            assert language == "sh", "this block would not be tested"
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = target or page.name
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_is_complete():
    api, cli = ((ROOT / "docs" / f"{name}.md").read_text() for name in ("api", "cli"))
    public = [*gpsq.__all__, *(name for name in dir(gpsq.System) if name[0] != "_")]
    assert not [name for name in public if not re.search(rf"`\.?{name}\b", api)]
    assert not [name for name in commands.commands if f"  {name} " not in cli]
    assert not [p for p in PAGES[1:] if f"docs/{p.name}" not in PAGES[0].read_text()]


def test_the_demo():
    assert "the best beta is 0.6471" in run(sys.executable, ROOT / "examples/demo.py").stdout


def test_shrinking_slots():
    *rows, limit = run(sys.executable, ROOT / "examples/shrinking_slots.py").stdout.splitlines()[1:]
    for slot, mean, *_ in (map(float, row.split()) for row in rows):
        assert 0.5 * slot < float(limit.split()[1]) - mean < slot


@pytest.mark.parametrize(("script", "count"), DRAWINGS.items())
def test_the_figures(script, count, tmp_path):
    assert not run(sys.executable, ROOT / f"examples/{script}.py", tmp_path).stderr
    assert len([p for p in tmp_path.glob("*.png") if p.stat().st_size > 10_000]) == count
