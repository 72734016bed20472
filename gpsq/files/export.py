"""Put generated files in a folder, without touching anything that gpsq did not write."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from ..runtime.errors import InputError
from .atomic import atomic_text, check_output


def synchronise(folder: Path, label: str, files: Mapping[str, str], check: bool) -> list[Path]:
    """A manifest records each file's digest, which is how a user's edit is told from old output."""
    manifest = folder / f".gpsq-{label}.json"
    try:
        recorded = {path: _read(path) for path in folder.glob(".gpsq-*.json")}
        files = {x: text for x, text in files.items() if not _is_users_own(folder, x, recorded)}
        wanted = {name: _digest(text.encode()) for name, text in files.items()}
        changed = [name for name in files if _state(folder / name) != wanted[name]]
        obsolete = [
            folder / name
            for name, digest in recorded.get(manifest, {}).items()
            if name not in files and _inside(folder, name) and _state(folder / name) == digest
        ]
        differing = [folder / name for name in changed] + obsolete
        if check:
            return differing
        for name in changed:
            if not _may_write(folder, name, recorded):
                raise InputError(
                    f"{folder / name} was not written by gpsq, or has been edited since, "
                    "so nothing was changed: move it away, or choose another folder"
                )
        contents = {folder / name: files[name] for name in changed}
        if recorded.get(manifest) != wanted:
            contents[manifest] = json.dumps(wanted, indent=1, sort_keys=True) + "\n"
        for path in contents:
            check_output(path)
        for path in contents:
            path.parent.mkdir(parents=True, exist_ok=True)
        for path, text in contents.items():
            with atomic_text(path) as stream:
                stream.write(text)
        for path in obsolete:
            path.unlink()
    except OSError as error:
        raise InputError(f"cannot write to {error.filename or folder}: {error.strerror}") from error
    return differing


def _may_write(folder: Path, name: str, recorded: dict[Path, dict[str, str]]) -> bool:
    ours = {None, *(digests.get(name) for digests in recorded.values())}
    return _state(folder / name) in ours and _inside(folder, name)


def _is_users_own(folder: Path, name: str, recorded: dict[Path, dict[str, str]]) -> bool:
    """A library is whole without its build file and example, so a user's own may stand there."""
    if name.startswith("example/") and name.endswith("_example.c"):
        return (folder / "example").is_file() or not _may_write(folder, name, recorded)
    return name == "CMakeLists.txt" and not _may_write(folder, name, recorded)


def _digest(content: bytes) -> str:
    # Git may have changed the line ends on checkout.
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _state(path: Path) -> str | None:
    if path.is_file():
        return _digest(path.read_bytes())
    return "not a file" if path.exists() or path.is_symlink() else None


def _inside(folder: Path, name: str) -> bool:
    return Path(os.path.realpath(folder / name)).is_relative_to(os.path.realpath(folder))


def _read(manifest: Path) -> dict[str, str]:
    try:
        return {str(name): str(digest) for name, digest in json.loads(manifest.read_text()).items()}
    except (ValueError, AttributeError):
        return {}
