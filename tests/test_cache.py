import os
import pickle
import shutil
import signal
import subprocess
import sys
import time

import pytest

import gpsq
from gpsq.toolchain import cache
from gpsq.toolchain.compiler import SUFFIX

from .support import ROOT, cli, python, run

MODEL = "gpsq.Model('a*(z1 - 1) + b*(z2 - 1)', time='continuous', name='small')"
USE = f"import gpsq; print(gpsq.build({MODEL}, order=0)(a=0.25, b=0.5).priority().mean[1])"


def small():
    return gpsq.Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous", name="small")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("GPSQ_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiler(tmp_path, monkeypatch, script):
    path = tmp_path / "compiler"
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    monkeypatch.setenv("CC", str(path))


def test_concurrent_builds_compile_once_and_damage_is_repaired(folder, tmp_path, monkeypatch):
    log = tmp_path / "log"
    compiler(tmp_path, monkeypatch, f'echo run >> {log}; exec cc "$@" -O0')
    builds = [
        subprocess.Popen([sys.executable, "-c", USE], stdout=subprocess.PIPE) for _ in range(3)
    ]
    assert [float(build.communicate()[0]) for build in builds] == [1.0] * 3
    assert float(python(USE)) == 1.0
    assert log.read_text().count("run") == 1

    (library,) = folder.glob(f"*/*{SUFFIX}")
    library.write_bytes(library.read_bytes()[:5000])
    assert float(python(USE)) == 1.0
    assert log.read_text().count("run") == 2

    (folder / "notes.txt").write_text("mine")
    assert "small" in cli("cache", "list").stdout
    assert "removed 1" in cli("cache", "clear").stdout
    assert "0 compiled" in cli("cache", "list").stdout
    assert (folder / "notes.txt").exists()


def test_a_killed_build_leaves_nothing_in_the_way(folder, tmp_path, monkeypatch):
    mark = tmp_path / "started"
    compiler(tmp_path, monkeypatch, f'[ -e {mark} ] && exec cc "$@" -O0; touch {mark}; sleep 100')
    build = subprocess.Popen([sys.executable, "-c", USE], start_new_session=True)
    while not mark.exists():
        assert build.poll() is None
        time.sleep(0.05)
    os.killpg(build.pid, signal.SIGKILL)
    build.wait()
    assert float(python(USE)) == 1.0
    assert [entry.name for entry in cache.entries()] == ["small"]


def test_a_read_only_cache_folder(folder, monkeypatch):
    folder.mkdir(mode=0o555)
    if os.access(folder, os.W_OK):
        # Root may write anywhere, but cannot make a folder below a file.
        (folder / "file").touch()
        monkeypatch.setenv("GPSQ_CACHE_DIR", str(folder / "file" / "cache"))
    with pytest.warns(RuntimeWarning, match="cannot write to the cache"):
        evaluator = gpsq.build(small(), order=0)
    assert evaluator(a=0.25, b=0.5).priority().mean[1] == 1


def test_a_missing_compiler(folder, monkeypatch):
    monkeypatch.setenv("CC", "/no/such/compiler")
    with pytest.raises(gpsq.BuildError, match="no C compiler"):
        gpsq.build(small())
    assert gpsq.load("continuous")(lam1=0.25, lam2=0.5).priority().mean[1] == 1


def test_a_failed_compile_shows_its_output_and_its_progress(folder, tmp_path, monkeypatch):
    compiler(tmp_path, monkeypatch, "sleep 2.6; echo out of cheese; exit 3")
    errors = run(sys.executable, "-c", USE, ok=False, GPSQ_PROGRESS=1).stderr
    assert "gpsq: running the C compiler" in errors
    assert "BuildError: the C compiler failed with exit status 3:\nout of cheese" in errors
    assert cache.entries() == []


def test_the_key_tells_models_and_compilers_apart(monkeypatch):
    from gpsq.generator.emit.source import identity
    from gpsq.toolchain import compiler

    texts = ["exp(a*(z1 - 1) + b*(z2 - 1))", "exp(b*(z1 - 1) + a*(z2 - 1))"]
    models = [*map(gpsq.Model, texts), gpsq.Model(texts[0], fixed={"mu1": 0.5})]
    assert len({identity(model, order) for model in models for order in (2, 3)}) == 6
    found = {compiler.Compiler.find().identity(), compiler.Compiler.find("-O0").identity()}
    monkeypatch.setattr(compiler, "_cpu_flags", lambda: ("-mavx512f",))
    assert len(found | {compiler.Compiler.find().identity()}) == 3


def test_a_pickle_opens_where_the_cache_is_empty(tmp_path):
    path = tmp_path / "system.pickle"
    path.write_bytes(pickle.dumps(gpsq.build(small(), order=0)(a=0.25, b=0.5)))
    code = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).mean(0.0).value[1])"
    assert float(python(code, GPSQ_CACHE_DIR=tmp_path / "empty")) == 1.0


def test_an_edit_to_any_source_changes_the_key(tmp_path, monkeypatch):
    from gpsq.generator.emit import source

    copy = tmp_path / "gpsq"
    shutil.copytree(ROOT / "gpsq", copy, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    monkeypatch.setattr(source, "_PACKAGE", copy)
    monkeypatch.setattr(source, "_own_digest", source._own_digest.__wrapped__)
    folders = ["generator", "model", "templates", "native", "companions", "toolchain", "runtime"]
    files = [p for name in folders for p in (copy / name).rglob("*.*") if p.suffix != ".pyi"]
    model = small()
    keys = {source.identity(model, 2)}
    for path in files:
        path.write_bytes(path.read_bytes() + b" ")
        keys.add(source.identity(model, 2))
    assert len(keys) == len(files) + 1 > 60
