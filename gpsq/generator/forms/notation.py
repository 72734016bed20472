"""Named steps as a paper would write them, starting from derivatives of the arrivals."""

from collections.abc import Sequence
from functools import partial
from math import factorial

import sympy
from sympy import Expr, Symbol

from ...model.formula import z1, z2
from ...model.model import Model
from ...model.printing import Spellings, named_in
from ...runtime.errors import InputError
from ..algebra.jets import Expansion, Jet, coefficient
from ..algebra.primitives import PowerAtZero
from ..algebra.rows import ONE, ZERO, Form, Rows
from ..algebra.steps import Step, Steps, needed
from . import tidy
from .closed_form import ClosedForm, Root
from .limits import derivative_at
from .partials import partial_at


def fresh_names(model: Model) -> tuple[Steps, Spellings]:
    """Where steps get their names, in text and in LaTeX, apart from all of the model's own."""
    stated = named_in([model.pgf, *map(Symbol, model.parameters)])
    own = [model._own_symbols.get(named, named) for named in (*model.variables, *stated)]
    return Steps(x.name for x in (*model.variables, *stated, *own)), Spellings(own, model.classes)


class Notation:
    """Runs the recursion on symbols that stand for derivatives, and defines those symbols."""

    def __init__(self, model: Model, pgf: Expr, root_name: str, whole: Model | None = None) -> None:
        """If ``model`` is a part of a ``whole``, the names of the whole are kept free."""
        self.model, self.pgf = model, pgf
        # Where z1 and z2 stand for other classes of the whole, a reader sees those classes' z.
        self.stated = {z1: z1, z2: z2}
        self.steps, self.typeset = fresh_names(whole or model)
        self.root = self.steps.symbol(root_name)
        self.typeset[self.root] = sympy.latex(Symbol(root_name))
        self.letter = self.typeset.pgf_letter(model.pgf, model.variables, model.discrete)
        self.loads: dict[Expr, tuple[Expr, Expr]] = {}
        self._landmarks: set[Expr] = set()
        self._derivatives: dict[tuple[Expr, Expr, int, int], Expr] = {}
        self._expansions: dict[tuple[Expr, Expr], Jet] = {}
        self._definitions: set[Expr] = set()
        self._results: dict[str, Symbol] = {}

    def landmark(self, name: str, typeset: str, value: Expr) -> Symbol:
        """A step that keeps its name when the steps around it are merged."""
        symbol = self.steps.define(name, value)
        self._landmarks.add(symbol)
        self.typeset[symbol] = typeset
        return symbol

    def result(self, name: str, typeset: str, value: Expr) -> Symbol:
        """A last step. No other needs it, so it takes the place of an earlier one of its name."""
        if (symbol := self._results.get(name)) is None:
            self._results[name] = self.landmark(name, typeset, value)
        else:
            others = [step for step in self.steps.steps if step.symbol != symbol]
            self.steps.steps[:] = [*others, Step(symbol, value)]
        return self._results[name]

    def load(self, queue: int) -> Expr:
        lam, mu = self.taylor((ONE, ONE), 2 - queue, queue - 1, 2), self.model.mu[queue - 1]
        if mu == 1 or lam == 0:
            return lam
        for rho, definition in self.loads.items():
            if definition == (lam, mu):
                return rho
        rho = self.landmark(f"rho{queue}", rf"\rho_{queue}", lam / mu)
        self.loads[rho] = lam, mu
        return rho

    def loads_of(self, queues: Sequence[int]) -> list[Expr]:
        """Each one's, and last their sum. In the parameters, as merging may leave them no step."""
        loads, known = [self.load(queue) for queue in queues], dict[Expr, Expr]()
        for symbol, value in self.steps.needed_for(loads):
            known[symbol] = value.xreplace(known)
        loads = [load.xreplace(known) for load in (*loads, sympy.Add(*loads))]
        return [self.for_caller(x.replace(PowerAtZero, sympy.KroneckerDelta)) for x in loads]

    def taylor(self, point: tuple[Expr, Expr], i: int, j: int, degree: int) -> Expr:
        """The Taylor coefficient (i, j) of the pgf, as a multiple of a named derivative."""
        if (*point, i, j) not in self._derivatives:
            self._derivatives[*point, i, j] = self._derivative(point, i, j, degree)
        return self._derivatives[*point, i, j] / (factorial(i) * factorial(j))

    def jet(
        self, rows: Rows, origin: Expr, sizes: Sequence[int], swap: bool, less: Expr = ZERO
    ) -> Jet:
        """The jet of the pgf minus ``less``, in which z1 and z2 trade places if ``swap``."""

        def entry(node: Expr, i: int, j: int) -> Expr:
            point, powers = ((node, origin), (j, i)) if swap else ((origin, node), (i, j))
            return self.taylor(point, *powers, max(sizes[0], 2, i + j)) - (0 if i or j else less)

        jet: Jet = []
        for i, size in enumerate(sizes):
            terms = [entry(rows.node, i, j) for j in range(size)]
            row = rows.series(f"L{i}", size, terms.__getitem__)
            if rows.form is Form.PLAIN:
                row.set_tail(0, entry(ONE, i, 0), entry(ONE, i, 1))
                row.past_tail = partial(entry, ONE, i)
            jet.append(row)
        return jet

    def closed_form(self, result: Symbol, root: Root | None, merge: bool) -> ClosedForm:
        steps = self.steps.needed_for([result])
        if any(value.has(sympy.zoo, sympy.nan) for _, value in steps):
            raise InputError("this closed form divides by 0, as when a class has no arrivals")
        if merge:
            steps = self._merged(steps)
        if any(x.args[0].is_number for _, value in steps for x in value.atoms(PowerAtZero)):
            raise InputError("this needs a moment of the arrivals that is infinite")
        steps = [Step(s, value.replace(PowerAtZero, sympy.KroneckerDelta)) for s, value in steps]
        uses_root = any(self.root in value.free_symbols for _, value in steps)
        steps = [Step(symbol, self.for_caller(value)) for symbol, value in steps]
        return ClosedForm(steps, root if uses_root else None, self.typeset)

    def for_caller(self, value: Expr) -> Expr:
        """With the caller's own symbols, so that their ``subs`` and ``diff`` find them."""
        return value.xreplace(self.model._own_symbols)

    def _derivative(self, point: tuple[Expr, Expr], i: int, j: int, degree: int) -> Expr:
        if point == (1, 1) and not (i or j):
            return ONE if self.model.discrete else ZERO
        at = dict(zip((z1, z2), point, strict=True))
        if self.model.unspecified:
            value = partial_at(self.pgf, {z1: i, z2: j}, at, self.model._ones, self.stated)
            if value.is_Atom:
                return value
        elif self.model.singular:
            value = derivative_at(self.pgf, point, i, j)
        else:
            value = self._expanded(point, i, j, degree)
            if value.is_Atom and value not in self._definitions:
                return value
        if point == (1, 1):
            digits = "1" * i + "2" * j
            return self.landmark(f"lam{digits}", rf"\lambda_{{{digits}}}", value)
        orders = f"^{{({i},{j})}}" if i or j else ""
        name = "A" + "".join("Y" if x.is_Symbol else str(x) for x in point)
        name += f"_d{i}_{j}" if i or j else ""
        where = ", ".join(self.typeset.get(x) or str(x) for x in point)
        return self.landmark(name, f"{self.letter}{orders}({where})", value)

    def _expanded(self, point: tuple[Expr, Expr], i: int, j: int, degree: int) -> Expr:
        first = len(self.steps.steps)
        if len(self._expansions.get(point, [])) <= i + j:
            self._expansions[point] = Expansion.taylor(self.steps, point, degree, "a").of(self.pgf)
        value = coefficient(self._expansions[point], i, j) * factorial(i) * factorial(j)
        self._definitions |= {step.symbol for step in self.steps.steps[first:]}
        if i + j <= 3:
            known: dict[Expr, Expr] = {}
            for symbol, step in self.steps.needed_for([value]):
                known[symbol] = step.xreplace(known)
            if sympy.count_ops(flat := value.xreplace(known)) <= tidy.MAX_OPERATIONS:
                return tidy.factored(flat)
        return value

    def _merged(self, steps: list[Step]) -> list[Step]:
        inlined: dict[Expr, Expr] = {}
        kept = []
        for symbol, value in steps:
            if symbol in self._definitions:
                kept.append(Step(symbol, value))
            elif symbol not in self._landmarks:
                inlined[symbol] = value.xreplace(inlined)
            elif value.free_symbols.isdisjoint(inlined):
                kept.append(Step(symbol, value))
            else:
                kept.append(Step(symbol, self._tidied(value.xreplace(inlined))))
        loads = [step for step in self.steps.needed_for(self.loads) if step not in kept]
        order = {step.symbol: i for i, step in enumerate(self.steps.steps)}
        return needed(sorted(kept + loads, key=lambda step: order[step.symbol]), [kept[-1].symbol])

    def _tidied(self, value: Expr) -> Expr:
        moments = [
            symbol
            for (x, y, i, j), symbol in self._derivatives.items()
            if (x, y) == (1, 1) and i + j >= 2 and symbol in self._landmarks
        ]
        loads = {lam: rho * mu for rho, (lam, mu) in self.loads.items() if lam.is_Symbol}
        small = {self.root, *self._derivatives.values(), *self.loads}
        return tidy.collected(value.xreplace(loads), moments, small)
