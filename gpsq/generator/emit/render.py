"""Prepare a program for the templates, and render them."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2
import sympy

from ...model.formula import shown, z1, z2
from ...model.model import Model
from ...model.singular import can_cancel, tree_of
from ...toolchain.flags import NATIVE
from .borrowing import terms
from .printer import Assignment, Printer, ScalarPrinter
from .program import Program, RecursionPlan, Stage, w1, w2
from .slopes import Slopes
from .slots import Workspace, is_member

# A kernel states the oldest format that holds it, so that older releases load what they can.
FORMAT, SOURCES_FORMAT, REAL_QUEUES_FORMAT = 1, 2, 3
# Compilers take time quadratic in the length of a function. One this short also stays in the
# CPU's cache of decoded instructions, from one vector of a block to the next.
CHUNK_OPERATIONS = 200
# How each language spells a member of the struct, and a value in the workspace.
_SPELLINGS = {"cython": ("s.{}", "{}"), "c": ("s->{}", "s->w[{}]")}
_ENTRY_POINTS = {"screen": "screen", "recursion": "recursion"} | {
    f"{name}{end}": f"{name}[{end}]"
    for name in ("priority", "start", "newton", "expand")
    for end in (0, 1)
}


@dataclass(frozen=True)
class PrintedStage:
    name: str
    purpose: str
    chunks: dict[str, list[Assignment]]
    operations: int


@dataclass(frozen=True)
class KernelSource:
    """All that a template needs. Users' text must pass through JSON or the inert filter."""

    info: dict[str, Any]
    stages: list[PrintedStage]
    workspace: Workspace
    arrivals: list[Assignment]
    inputs: int
    written_by_hand: tuple[str, ...]
    plan: RecursionPlan | None
    lender: str | None
    slopes: Slopes | None

    @property
    def chunks(self) -> dict[str, list[Assignment]]:
        return {name: steps for stage in self.stages for name, steps in stage.chunks.items()}

    def slots_in(self, chunks: Iterable[str]) -> dict[str, int]:
        """Declarations cost Cython time, so a module makes only those that it needs."""
        steps = self.chunks
        text = " ".join(f"{step.target} {step.value}" for name in chunks for step in steps[name])
        words = set(re.findall(r"\w+", text))
        return {name: slot for name, slot in self.workspace.slots.items() if name in words}

    @property
    def entry_points(self) -> dict[str, str]:
        """The members of gpsq_program in native/state.h, and the stage that each holds."""
        names = [*(stage.name for stage in self.stages), *self.written_by_hand]
        return {_ENTRY_POINTS[name]: name for name in names if name in _ENTRY_POINTS}

    @property
    def operations(self) -> int:
        return sum(stage.operations for stage in self.stages)

    @property
    def info_lines(self) -> list[str]:
        return json_lines(self.info)

    @property
    def recursion_lines(self) -> list[str]:
        """The plan that the kernel borrows, or else what it has to lend."""
        assert self.plan is not None
        if self.lender:
            return json_lines(terms(self.plan))
        (own,) = (stage for stage in self.stages if stage.name == "recursion")
        return json_lines({"plan": terms(self.plan), "operations": own.operations})


def json_lines(info: dict[str, Any]) -> list[str]:
    text = json.dumps(info, ensure_ascii=True)
    return [json.dumps(text[i : i + 80]) for i in range(0, len(text), 80)]


def outline(model: Model, order: int) -> dict[str, Any]:
    """What every compiled kernel says about itself."""
    return {
        "format": FORMAT,
        "kind": model.kind,
        "name": model.name,
        "pgf": str(shown(model.pgf)),
        "time": model.time,
        "quantity": model.quantity,
        "order": order,
        "parameters": list(model.parameters),
        "fixed": {name: float(value) for name, value in sorted(model.fixed.items())},
    } | ({"buffers": True} if model.buffers else {})


def sources_in_words(model: Model) -> list[str]:
    """The arrivals for a reader of an export, with a line for each source or phase."""
    lines = []
    for number, source in enumerate(model.sources, 1):
        whose = f"source {number}" if len(model.sources) > 1 else "the source"
        for phase, (pgf, row) in enumerate(zip(source.pgfs, source.transitions, strict=True), 1):
            if source.modulated:
                moves = f"with the transitions ({', '.join(str(shown(x)) for x in row)})"
                lines.append(f"{shown(pgf)} from {whose} in phase {phase}, {moves}")
            else:
                lines.append(f"{shown(pgf)}" + f" from {whose}" * (len(model.sources) > 1))
    return lines


def describe(model: Model, order: int) -> dict[str, Any]:
    """What the kernel of one pgf in z1 and z2 says about itself."""
    return outline(model, order) | {
        # For more digits, where doubles do not suffice.
        "formula": tree_of(model.pgf, (z1, z2), model.parameters),
        "cancels": can_cancel(model.pgf, (z1, z2)),
    }


def prepare(info: dict[str, Any], program: Program, language: str = "cython") -> KernelSource:
    plan = program.plan
    workspace = Workspace(program.stages, plan.used if plan else ())
    # A lender and a borrower agree on the slots of the plan's entries, and on no others.
    assert plan is None or workspace.slots.keys() == plan.used
    stages = [_print_stage(stage, workspace.place(stage), language) for stage in program.stages]
    inputs = len(info["parameters"]) + program.extra_inputs
    arrivals = print_scalar(program.arrivals, (w1, w2))
    by_hand = program.written_by_hand
    return KernelSource(
        info, stages, workspace, arrivals, inputs, by_hand, plan, program.lender, program.slopes
    )


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def _print_stage(stage: Stage, identifiers: dict[str, str], language: str) -> PrintedStage:
    member, own = _SPELLINGS[language]
    printer = Printer(lambda n: member.format(n) if is_member(n) else own.format(identifiers[n]))
    chunks: list[list[Assignment]] = [[]]
    chunk_start = 0
    for symbol, value in stage.steps:
        if printer.operations - chunk_start > CHUNK_OPERATIONS:
            chunks.append([])
            chunk_start = printer.operations
        chunks[-1].append(Assignment(*printer.assign(symbol, value)))
    named = {f"{stage.name}_{i}": chunk for i, chunk in enumerate(chunks)}
    return PrintedStage(stage.name, stage.purpose, named, printer.operations)


def print_scalar(stage: Stage, complex_inputs: Iterable[sympy.Symbol]) -> list[Assignment]:
    return ScalarPrinter(complex_inputs).lines(stage.steps)


def _bracketed(text: str, indent: int) -> str:
    return "(" + text.replace("\n", "\n" + " " * indent) + ")" if "\n" in text else text


def _inert(text: str) -> str:
    """Users' text, with nothing left that could end a comment, a string or a line."""
    text = re.sub(r"[^\w +\-*/().,^]", "_", text)
    return text.replace("*/", "* /").replace("/*", "/ *")


def _inlined(*headers: str, known: Sequence[str] = ()) -> str:
    """Native headers with the ones that they include written in, each once."""
    seen = set(known)

    def text(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        source = (NATIVE / name).read_text(encoding="utf-8")
        return re.sub(r'#include "(\w+\.h)"\n', lambda match: text(match[1]), source)

    return "".join(map(text, headers))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gpsq", "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["bracketed"] = _bracketed
    environment.globals["elsewhere"] = ()  # the chunks that other parts of a kernel hold
    environment.filters["inert"] = _inert
    environment.tests["member"] = lambda target: "." in target
    environment.globals |= {"native": _inlined}
    return environment
