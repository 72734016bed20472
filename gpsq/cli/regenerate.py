"""Rewrite the source of the shipped families: ``make generated``."""

from pathlib import Path

from ..model.families import ORDER, PGFS, family
from ..generator.emit.source import cython_source

if __name__ == "__main__":
    for name in PGFS:
        path = Path(__file__).parent.parent / "generated" / f"{name}.pyx"
        source = cython_source(family(name), ORDER)
        if not path.exists() or path.read_text() != source:
            path.write_text(source, newline="\n")
            print(f"wrote {path.name}, {len(source)} bytes")
