"""Output never costs the user a file, and a failed write is never silent."""

import os
import resource
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import gpsq
from gpsq.files.atomic import atomic_text
from gpsq.files.export import synchronise

from .support import cli

SWEEP = "sweep poisson in.csv"
MEAN = "mean poisson lam1=0.1 lam2=0.2 --beta 0.5"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text("lam1,lam2,beta\n0.3,0.2,0.5\n")
    Path("old").write_text("old\n")


def write(path):
    with atomic_text(Path(path)) as stream:
        stream.write("new\n")


def command(line, stdout, unbuffered="", **options):
    return subprocess.run(
        [sys.executable, "-m", "gpsq", *line.split()],
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"},
        timeout=120,
        **options,
    )


def test_standard_output_by_name_is_appended_to():
    with open("old", "a") as log:
        assert command(f"{SWEEP} -o /dev/stdout", log).returncode == 0
    assert [line[:3] for line in Path("old").read_text().splitlines()] == ["old", "lam", "0.3"]


@pytest.mark.parametrize("mode", ["a", "w"])
@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
def test_a_descriptor_keeps_its_place(name, mode):
    with open("log", mode, buffering=1) as log:
        os.symlink(f"/dev/fd/{log.fileno()}", "link")
        log.write("before\n")
        write(name.format(log.fileno()))
        log.write("after\n")
    assert Path("log").read_text() == "before\nnew\nafter\n"


def test_the_input_is_never_the_output():
    with open("in.csv", "a") as source:
        assert "replace the input" in command(SWEEP, source).stderr
    assert "not open" in cli(*SWEEP.split(), "--workers", 2, "-o", "/dev/fd/4", ok=False).stderr


@pytest.mark.parametrize(
    ("prepare", "cause"),
    [
        (lambda patch: os.chmod("old", 0o444), "read-only"),
        (lambda patch: os.link("old", "twin"), "hard links"),
        (lambda patch: patch.setattr(os, "geteuid", lambda: os.getuid() + 1), "another user"),
    ],
)
def test_a_file_that_cannot_be_kept_as_it_is_is_refused(prepare, cause, monkeypatch):
    prepare(monkeypatch)
    with pytest.raises(gpsq.InputError, match=cause):
        write("old")
    assert Path("old").read_text() == "old\n"
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o755])
def test_mode_and_owner_hold_for_the_temporary_copy_too(mode):
    owner = (1234, 5678) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown("old", *owner)
    os.chmod("old", mode)
    os.symlink("old", "link")
    with atomic_text(Path("link")) as stream:
        (temporary,) = Path().glob(".old.*")
        during = temporary.stat()
        stream.write("new\n")
    for found in (during, os.stat("old")):
        assert (stat.S_IMODE(found.st_mode), found.st_uid, found.st_gid) == (mode, *owner)
    assert Path("old").read_text() == "new\n"


def test_an_export_changes_all_its_files_or_none():
    synchronise(Path("out"), "x", {"a": "1", "b": "1"}, check=False)
    os.chmod("out/b", 0o444)
    with pytest.raises(gpsq.InputError, match="read-only"):
        synchronise(Path("out"), "x", {"a": "2", "b": "2"}, check=False)
    assert Path("out/a").read_text() == "1"


def test_a_loop_of_links():
    os.symlink("there", "back")
    os.symlink("back", "there")
    for attempt in (
        lambda: write("back/file"),
        lambda: gpsq.sweep_file(gpsq.load("poisson"), "in.csv", "back"),
        lambda: gpsq.sweep_file(gpsq.load("poisson"), "back", "old"),
        lambda: synchronise(Path("back"), "x", {"a": "1"}, check=False),
    ):
        with pytest.raises(gpsq.InputError, match="symbolic links"):
            attempt()
    assert "symbolic links" in cli("fit", "in.csv", "-o", "back", ok=False).stderr


@pytest.mark.parametrize("line", [SWEEP, MEAN, "--help"])
def test_a_full_disk_is_an_error_and_a_closed_pipe_is_silent(line):
    with open("/dev/full", "w") as full:
        result = command(line, full)
    assert result.stderr == (
        "gpsq: error: cannot write to standard output: No space left on device\n"
    )
    assert result.returncode == 1
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        result = command(line, pipe)
    assert (result.returncode, result.stderr) == (1, "")


@pytest.mark.parametrize("line", [SWEEP, f"{SWEEP} -o old"])
def test_a_disk_that_fills_during_the_last_write(line):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    with open("log", "w") as log:
        result = command(line, log, unbuffered="1", preexec_fn=limit)
    assert result.returncode == 1
    assert "cannot write" in result.stderr
    assert Path("old").read_text() == "old\n"
    assert not list(Path().glob(".*"))
