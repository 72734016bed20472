"""Print what the tests need: at the `lowest` versions that pyproject.toml allows, or the `newest`.

pip cannot resolve to the lowest versions, and uv, which can, ignores pip's configuration.
"""

import re
import sys
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
extras = settings["project"]["optional-dependencies"]
declared = [*settings["build-system"]["requires"], *settings["project"]["dependencies"]]
pending = list(extras["test"])
while pending:
    requirement = pending.pop()
    if own := re.fullmatch(r"gpsq\[(.*)\]", requirement):
        pending += [item for name in own[1].split(",") for item in extras[name.strip()]]
    else:
        declared.append(requirement)
bound = {"lowest": "==", "newest": ">="}[sys.argv[1]]
print("\n".join(sorted({requirement.replace(">=", bound) for requirement in declared})))
