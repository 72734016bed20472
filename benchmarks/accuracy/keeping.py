"""Truths that take long to find, kept in a folder for the next run."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .tally import Known

Truths = dict[str, Known]


def kept(folder: Path | None, key: object, solve: Callable[[], Truths | None]) -> Truths | None:
    """``folder`` keeps either answer; empty it if the chain changes."""
    if folder is None:
        return solve()
    path = folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.npz"
    if not path.exists():
        arrays = {name: (x.value, x.doubt) for name, x in (solve() or {}).items()}
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(unfinished := path.with_suffix(".part.npz"), **arrays)
        unfinished.replace(path)
    with np.load(path) as saved:
        return {name: Known(*x) for name, x in saved.items()} or None
