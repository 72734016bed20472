"""Rewrite the source of the shipped families: ``make generated``."""

from functools import partial
from pathlib import Path

from ..generator.emit.single_queue import single_queue_source
from ..kinds import as_model, compiled_order, kind_named
from ..model.families import FAMILIES, ORDER


def fresh_source(family: str) -> str:
    model = as_model(family)
    return kind_named(model.kind).source(model, compiled_order(model, ORDER))


if __name__ == "__main__":
    sources = {f"{name}.pyx": partial(fresh_source, name) for name in FAMILIES}
    for name, fresh in (sources | {"single_queue.py": single_queue_source}).items():
        path, source = Path(__file__).parent.parent / "generated" / name, fresh()
        if not path.exists() or path.read_text() != source:
            path.write_text(source, newline="\n")
            print(f"wrote {path.name}, {len(source)} bytes")
