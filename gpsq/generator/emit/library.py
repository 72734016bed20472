"""The files of a C library."""

import re
from math import prod
from typing import Any

from ...model.formula import shown
from ...model.model import Model
from ...runtime.status import PROBLEM_MEANINGS, Status
from .laws import described_with_packets
from .program import gps_program
from .render import describe, prepare, render, sources_in_words

# Bytes for any question at the default tolerance up to load 0.95, by classes and without phases.
_PLAIN_WORKSPACE = {2: 4 << 20, 3: 16 << 20, 4: 64 << 20, 5: 128 << 20, 6: 256 << 20}
# A limited queue has two ends, and so about twice the functions on each axis.
_ROOM_FOR_BUFFERS = 8
# A static array must stay well within the 2 GB that linkers can address.
_MOST_WORKSPACE = 1 << 30
# The example's values, by a parameter's name without its number. Others are taken for rates.
_GUESSES = {"mu": 1, "n": 4, "burst": 4, "peak": 0.8, "buffer": 20}


def library_files(model: Model, order: int, calls: dict[str, Any]) -> dict[str, str]:
    name, has_series = model.name, model.has_series
    plain = [re.fullmatch(r"[A-Za-z]\w*", x, re.ASCII) for x in model.parameters]
    rate = round(0.4 / model.classes, 3)
    meanings = calls["meanings"] | PROBLEM_MEANINGS
    if model.classes > 2:
        meanings[Status.BAD_MU] = f"one of mu1 to mu{model.classes} is outside its range"
    values = {
        "statuses": list(meanings),
        "meanings": meanings,
        "name": name,
        "model": model,
        "shown": shown,
        "sources": sources_in_words(model),
        "work": model.quantity == "work",
        "kernel": prepare(describe(model, order), gps_program(model, order), "c")
        if has_series
        else None,
        "laws": described_with_packets(model),
        "labels": [match[0] if match else str(i) for i, match in enumerate(plain)],
        "guesses": [_GUESSES.get(x.rstrip("0123456789"), rate) for x in model.parameters],
        "workspace": usual_workspace(model),
    }
    templates = {
        f"{name}.h": "library.h.j2",
        f"{name}.c": "library.c.j2",
        "CMakeLists.txt": "library_cmake.txt.j2",
        f"example/{name}_example.c": "library_example.c.j2",
    }
    return {path: render(template, **values) for path, template in templates.items()}


def usual_workspace(model: Model) -> int:
    """Phases multiply the unknowns, and bursts need larger bases too."""
    phases = prod(len(source.pgfs) for source in model.sources)
    room = _PLAIN_WORKSPACE[model.classes] * (_ROOM_FOR_BUFFERS if model.buffers else 1)
    return min(room * phases * (2 if phases > 1 else 1), _MOST_WORKSPACE)
