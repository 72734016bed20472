"""Rewrite the source of the shipped families: ``make generated``."""

from pathlib import Path

from ..kinds import as_model, compiled_order, kind_named
from ..model.families import FAMILIES, ORDER


def fresh_source(family: str) -> str:
    model = as_model(family)
    return kind_named(model.kind).source(model, compiled_order(model, ORDER))


if __name__ == "__main__":
    for family in FAMILIES:
        path = Path(__file__).parent.parent / "generated" / f"{family}.pyx"
        source = fresh_source(family)
        if not path.exists() or path.read_text() != source:
            path.write_text(source, newline="\n")
            print(f"wrote {path.name}, {len(source)} bytes")
