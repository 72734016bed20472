"""The surroundings: old libraries, odd file systems, other users, and machines with no compiler."""

import errno
import fcntl
import os
import pickle
import pwd
import shutil

import numpy as np
import pytest

import gpsq
from gpsq.toolchain import cache
from gpsq.toolchain.compiler import SUFFIX, Compiler

from .support import python

COMPILE = Compiler.compile


def build():
    """As a new process would. The queue with priority is M/M/1 at load 1/2."""
    cache._loaded.clear()
    model = gpsq.Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous", name="small")
    system = gpsq.build(model, order=0)(a=0.25, b=0.5)
    assert system.priority().mean[1] == 1
    return system


@pytest.fixture(scope="module")
def libraries():
    return {}


@pytest.fixture
def compiles(libraries, tmp_path, monkeypatch):
    """An empty cache under umask 0, and the list of compiles. Only the first takes any time."""
    sources = []

    def compile_once(compiler, source, write_source):
        sources.append(source)
        source.write_text(write_source())
        if source.name not in libraries:
            libraries[source.name] = COMPILE(compiler, source).read_bytes()
        source.with_suffix(SUFFIX).write_bytes(libraries[source.name])
        return source.with_suffix(SUFFIX)

    monkeypatch.setattr(Compiler, "compile", compile_once)
    monkeypatch.setattr(cache, "_loaded", {})
    monkeypatch.setenv("GPSQ_CACHE_DIR", str(tmp_path / "parent" / "cache"))
    before = os.umask(0)
    yield sources
    os.umask(before)


def test_an_estimate_is_an_array():
    mean = gpsq.load("continuous")(lam1=0.25, lam2=0.5).mean(0.0)
    np.testing.assert_allclose(np.asarray(mean), [2, 1])
    assert np.asarray(mean, dtype=np.float32).dtype == np.float32
    assert not np.shares_memory(np.array(mean), mean.value)


def test_the_cache_is_private_whatever_the_umask(compiles, tmp_path):
    build()
    build()
    assert len(compiles) == 1
    assert {path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")} == {0}


@pytest.mark.parametrize("part", ["gpsq_*/", f"*/*{SUFFIX}", "*/entry.json"])
@pytest.mark.parametrize("mode", [0o720, 0o702])
def test_what_others_could_have_written_is_rebuilt(compiles, part, mode):
    build()
    next(path for path in cache.folder().glob(part) if path.suffix != ".lock").chmod(mode)
    build()
    build()
    assert len(compiles) == 2


def test_another_users_entry_is_loaded_only_from_a_shared_cache(compiles, monkeypatch):
    monkeypatch.setenv("GPSQ_CACHE_SHARED", "1")
    os.umask(0o022)
    build()
    (entry,) = cache.entries()
    assert entry.path.stat().st_mode & 0o777 == 0o755
    if os.geteuid() == 0:
        os.chown(entry.path, 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    build()
    assert len(compiles) == 1
    monkeypatch.delenv("GPSQ_CACHE_SHARED")
    assert not cache.is_trusted(entry.path)


@pytest.mark.parametrize("chosen", ["", "~/cache"])
def test_no_home_folder(compiles, chosen, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPSQ_CACHE_DIR", chosen)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    with pytest.warns(RuntimeWarning, match="no home folder"):
        build()
    assert "small" in [entry.name for entry in cache.entries()]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(compiles, code, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    build()
    build()
    assert len(compiles) == 1
    assert cache.clear() == 1


def test_a_warm_cache_needs_no_compiler(compiles, tmp_path, monkeypatch):
    packed = pickle.dumps(build())
    (tmp_path / "system.pickle").write_bytes(packed)
    code = "import pickle; print(pickle.load(open('system.pickle', 'rb')).priority().mean[1])"
    assert float(python(code, cwd=tmp_path, PATH=tmp_path, CC="")) == 1

    monkeypatch.setenv("CC", "/no/such/compiler")
    build()
    with pytest.raises(gpsq.BuildError, match="no C compiler"):
        gpsq.build("continuous", order=0)
    cache._loaded.clear()
    with monkeypatch.context() as patch:
        patch.setattr(cache, "machine", lambda: "another kind of machine")
        with pytest.raises(gpsq.BuildError, match="no C compiler"):
            pickle.loads(packed)
    shutil.rmtree(cache.folder())
    with pytest.raises(gpsq.BuildError, match="no C compiler"):
        pickle.loads(packed)
