"""The tree keeps the design that docs/architecture.md shows."""

import ast
import re
import sys
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from gpsq.runtime.status import C_MEANINGS

from .support import ROOT, run

PACKAGE = ROOT / "gpsq"
ORDER = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
MODULES = [p for p in PACKAGE.rglob("*.py") if not (p.parent == PACKAGE and p.name[0] == "_")]


def imports(path):
    """Each imported module as a list of names, wherever in the file the import stands."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(path.relative_to(ROOT).parts[: -node.level]) if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_imports_run_down_the_list():
    assert {layer(path) for path in MODULES} <= set(ORDER)
    upward = [
        (path.name, ".".join(name))
        for path in MODULES
        for name in imports(path)
        if name[0] == "gpsq" and name[1] != "__version__"
        if name[1] not in ORDER[ORDER.index(layer(path)) :]
    ]
    assert not upward


def test_the_runtime_needs_numpy_only():
    used = {name[0] for path in MODULES if layer(path) == "runtime" for name in imports(path)}
    # Progress is a plain line where tqdm is missing, and only to_frame asks for pandas.
    assert used - sys.stdlib_module_names == {"gpsq", "numpy", "tqdm", "pandas"}


def test_no_kind_is_compared_with_a_string():
    from gpsq.kinds import KINDS

    comparisons = [
        (path.name, node.lineno)
        for path in MODULES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Compare)
        if any(isinstance(x, ast.Constant) and x.value in KINDS for x in ast.walk(node))
        if re.search(r"kind|name", ast.unparse(node))
    ]
    assert not comparisons


@pytest.mark.parametrize("header", sorted((PACKAGE / "native").iterdir()), ids=lambda p: p.name)
def test_native_c_compiles_alone(header, tmp_path):
    assert not re.search(r"\{%|\{\{ ", header.read_text())
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
    run("cc", *strict, "-c", "-x", "c", header, "-o", tmp_path / "out.o")


def test_c_and_python_number_the_statuses_alike():
    text = (PACKAGE / "native" / "status.h").read_text()
    found = re.findall(r"GPSQ_(\w+) = (\d+),? /\* (.*) \*/", text)
    assert found == [(s.name, str(s.value), meaning) for s, meaning in C_MEANINGS.items()]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported_modules(path, known):
    """``from a import b`` needs the module a.b if there is one, and otherwise a."""
    for name in imports(path):
        if name != ["gpsq", "__version__"]:
            yield from [x for x in (".".join(name), ".".join(name[:-1])) if x in known][:1]


def test_no_circle_of_imports():
    paths = {module_name(path): path for path in MODULES}
    needs = {name: set(imported_modules(path, paths)) for name, path in paths.items()}
    assert "gpsq.runtime.errors" in needs["gpsq.sweeps.workers"]
    TopologicalSorter(needs).prepare()  # its CycleError lists a circle


def class_names(path):
    if path.suffix == ".pyx":
        return re.findall(r"^ *(?:cdef )?class (\w+)", path.read_text(), re.M)
    return [x.name for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.ClassDef)]


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyx")]:
        for name in class_names(path):
            homes[name].append(module_name(path))
    assert "System" in homes
    assert not {name: modules for name, modules in homes.items() if len(modules) > 1}
