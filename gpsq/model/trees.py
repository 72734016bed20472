"""One plain tree from text or from a sympy expression, with its finite sums written out."""

import math
from collections.abc import Mapping
from fractions import Fraction

import sympy
from sympy.core.function import AppliedUndef

from ..runtime.errors import InputError
from . import constants, expression
from .expression import CALL, INFINITY, Node, Operation, plain_name

# sympy takes some seconds to build and to walk a formula of this size.
MAX_NODES = 20_000
# A sum of more terms would take long to compile, so its closed form is tried first.
MAX_WRITTEN_TERMS = 1500
FUNCTIONS = {
    "+": sympy.Add,
    "*": sympy.Mul,
    "^": sympy.Pow,
    "exp": sympy.exp,
    "log": sympy.log,
    "factorial": sympy.factorial,
    "binomial": sympy.binomial,
}
_KINDS = {function: kind for kind, function in FUNCTIONS.items()}


def tree_of(formula: object, classes: int = 2) -> Node:
    if isinstance(formula, str):
        return expression.parse(formula, pgf=True, classes=classes)
    if not isinstance(formula, sympy.Expr):
        raise InputError(f"a formula is text or a sympy expression, not {type(formula).__name__}")
    return _from_sympy(formula, {}, 0, _Budget())


def written_out(tree: Node, fixed: Mapping[str, Fraction]) -> Node:
    """Put in the ``fixed`` values, and write term by term each sum or product with whole ends."""
    return _written_out(tree, fixed, _Budget(), False)


class _Budget:
    def __init__(self) -> None:
        self.nodes = MAX_NODES

    def spend(self, depth: int = 0) -> None:
        self.nodes -= 1
        if depth > 3 * expression.MAX_DEPTH or self.nodes < 0:
            raise InputError(
                f"the formula is past the limit on nesting, or on size ({MAX_NODES} nodes)"
            )


def _from_sympy(
    formula: sympy.Expr, indices: Mapping[sympy.Symbol, str], depth: int, budget: _Budget
) -> Node:
    budget.spend(depth)
    if formula.is_Symbol and not formula.args:
        return indices.get(formula) or plain_name(formula.name)
    if formula.is_Rational:
        return Fraction(formula.p, formula.q)
    if formula is sympy.E:
        return Operation("exp", (Fraction(1),))
    if (formula.is_Float or formula.is_NumberSymbol) and math.isfinite(float(formula)):
        return Fraction(repr(float(formula)))
    if formula.func in (sympy.Sum, sympy.Product):
        # An index gets a name that no parameter has, since a Dummy may share its own with one.
        indices = {**indices, **{k: f"index {depth} {i}" for i, k in enumerate(formula.variables)}}
        node = _from_sympy(formula.function, indices, depth + len(formula.limits), budget)
        for limit in formula.limits:
            index, low, high = (
                INFINITY if x is sympy.oo and i == 2 else _from_sympy(x, indices, depth + 1, budget)
                for i, x in enumerate(limit)
            )
            node = Operation(formula.func.__name__.lower(), (node, index, low, high))
        return node
    kind = _KINDS.get(formula.func)
    if isinstance(formula, AppliedUndef) and not expression.is_known_function(formula.name):
        kind = CALL + formula.name
    if kind is None or not formula.args:
        raise InputError(
            f"unsupported function or constant {formula.func.__name__!r}: "
            "a pgf is built from sums, products, quotients, powers, exp and log"
        )
    operands = (_from_sympy(x, indices, depth + 1, budget) for x in formula.args)
    return Operation(kind, tuple(operands))


def _written_out(node: Node, known: Mapping[str, Node], budget: _Budget, repeated: bool) -> Node:
    if repeated:
        budget.spend()
    if not isinstance(node, Operation):
        return known.get(node, node) if isinstance(node, str) else node
    if node.kind not in ("sum", "product"):
        operands = (_written_out(x, known, budget, repeated) for x in node.operands)
        return Operation(node.kind, tuple(operands))
    term, index = node.operands[0], str(node.operands[1])
    if index in ("z", "z1", "z2"):
        raise InputError(f"{index} is a variable of the pgf, and cannot be an index")
    low, high = (constants.folded(_written_out(x, known, budget, True)) for x in node.operands[2:])
    if any(isinstance(end, Fraction) and end.denominator != 1 for end in (low, high)):
        raise InputError(f"the ends of a {node.kind.title()} must be whole numbers")
    if isinstance(low, Fraction) and isinstance(high, Fraction):
        if high < low - 1:
            raise InputError(f"a {node.kind.title()} must run upwards, from its first index")
        if high - low < min(MAX_WRITTEN_TERMS, MAX_NODES // _size(term) - 1):
            steps = map(Fraction, range(int(low), int(high) + 1))
            terms = [_written_out(term, {**known, index: k}, budget, True) for k in steps]
            empty = Fraction(node.kind == "product")
            return Operation("+" if node.kind == "sum" else "*", tuple(terms) or (empty,))
    if node.kind == "product":
        raise InputError(
            "a Product needs whole ends, or ends given in fixed, and has a limit of "
            f"{MAX_WRITTEN_TERMS} factors and {MAX_NODES} nodes"
        )
    term = _written_out(term, {**known, index: index}, budget, True)
    return Operation("sum", (term, index, low, high))


def _size(node: Node) -> int:
    return 1 + sum(map(_size, node.operands)) if isinstance(node, Operation) else 1


def with_variables(node: Node, spellings: Mapping[str, str], variables: set[str]) -> Node:
    """The tree with these spellings of names, and with exp in place of a power such as p**z3."""
    if not isinstance(node, Operation):
        return spellings.get(node, node) if isinstance(node, str) else node
    operands = tuple(with_variables(x, spellings, variables) for x in node.operands)
    if node.kind == "^" and not variables.isdisjoint(expression.names_in(operands[1])):
        return Operation("exp", (Operation("*", (operands[1], Operation("log", operands[:1]))),))
    return Operation(node.kind, operands)
