"""Print steps as arithmetic that reads the same in C and in Cython."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import sympy
from sympy import Expr

from ...runtime.errors import InputError
from ..algebra import primitives
from ..algebra.steps import Step

# Short groups of terms keep several multiply-add chains in flight.
TERMS_PER_GROUP = 5
# A constant such as exp(1e-300) - 1 needs this many digits on the way to its first 30.
CONSTANT_DIGITS = 3000

_FUNCTIONS = {
    sympy.exp: "exp",
    sympy.log: "log",
    primitives.Expm1: "expm1",
    primitives.Log1p: "log1p",
    primitives.Magnitude: "abs",
    primitives.Least: "min",
    primitives.Greatest: "max",
    primitives.IfLess: "if_less",
    primitives.Fractional: "fractional",
    primitives.PowerAtZero: "power_at_zero",
}


@dataclass(frozen=True)
class Assignment:
    target: str
    value: str
    type: str = ""


class Printer:
    """Prints vector arithmetic, and counts the operations."""

    def __init__(self, identifier: Callable[[str], str]) -> None:
        self.identifier = identifier
        self.operations = 0
        self._assigned: dict[sympy.Symbol, int] = {}

    def assign(self, symbol: sympy.Symbol, expr: Expr) -> tuple[str, str]:
        """Both sides of the next step."""
        self._assigned[symbol] = len(self._assigned)
        return self.variable(symbol), self.value(expr)

    def variable(self, symbol: sympy.Symbol) -> str:
        return self.identifier(symbol.name)

    def value(self, expr: Expr) -> str:
        """A whole right-hand side or argument, where a constant must become a vector."""
        return f"v_splat({self.text(expr)})" if _is_constant(expr) else self.text(expr)

    def call(self, name: str, *arguments: Expr) -> str:
        return f"v_{name}({', '.join(map(self.value, arguments))})"

    def text(self, expr: Expr) -> str:
        if expr.is_Symbol:
            return self.variable(expr)
        if _is_constant(expr):
            return _literal(expr)
        if expr.is_Add:
            return self._sum(expr)
        if expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer and expr.exp < 0):
            return self._product(expr)
        self.operations += 1
        if not expr.is_Pow:
            return self.call(_FUNCTIONS[expr.func], *expr.args)
        base, power = expr.args
        if not power.is_Integer:
            return self.call("pow", base, power)
        square = self.call("square", sympy.Pow(base, power // 2))
        return f"{self._factor(base)}*{square}" if power % 2 else square

    def _oldest_first(self, parts: Iterable[Expr]) -> list[Expr]:
        """With the newest value last, the rest of a step need not wait for the step before."""
        return sorted(
            parts,
            key=lambda x: max((self._assigned.get(s, -1) for s in x.free_symbols), default=-1),
        )

    def _factor(self, expr: Expr) -> str:
        text = self.text(expr)
        return f"({text})" if (expr.is_Add or text.startswith("-")) else text

    def _sum(self, expr: Expr) -> str:
        terms = [self.text(term) for term in self._oldest_first(expr.args)]
        self.operations += len(terms) - 1
        if len(terms) <= TERMS_PER_GROUP + 1:
            return _joined(terms)
        newest = terms.pop()
        size = math.ceil(len(terms) / math.ceil(len(terms) / TERMS_PER_GROUP))
        groups = (f"({_joined(terms[i : i + size])})" for i in range(0, len(terms), size))
        return _joined(["\n+ ".join(groups), newest])

    def _product(self, expr: Expr) -> str:
        number, factors = expr.as_coeff_mul()
        # Cython would cast a constant divisor to a vector, which C refuses.
        below = [
            f
            for f in factors
            if f.is_Pow and f.exp.is_Integer and f.exp < 0 and not _is_constant(f)
        ]
        above = [self._factor(f) for f in self._oldest_first(factors) if f not in below]
        if below and all(_is_constant(f) for f in factors if f not in below):
            # Cython would cast a constant dividend to a vector, which C refuses.
            above = [self.value(abs(number) * sympy.Mul(*(f for f in factors if f not in below)))]
        elif abs(number) != 1:
            above.insert(0, _literal(abs(number)))
        self.operations += len(above) + len(below) - 1
        text = "*".join(above)
        for factor in below:
            divisor = self.text(1 / factor)
            text += f"/{divisor}" if factor.base.is_Symbol and factor.exp == -1 else f"/({divisor})"
        return f"-{text}" if number < 0 else text


class ScalarPrinter(Printer):
    """Prints arithmetic on local variables, some of them complex."""

    def __init__(self, complex_symbols: Iterable[sympy.Symbol]) -> None:
        super().__init__(str)
        self.complex_symbols = set(complex_symbols)

    def lines(self, steps: Iterable[Step]) -> list[Assignment]:
        lines = []
        for symbol, value in steps:
            if self.is_complex(value):
                self.complex_symbols.add(symbol)
            kind = "double complex" if symbol in self.complex_symbols else "double"
            lines.append(
                Assignment(symbol.name, self.value(value), "" if "[" in symbol.name else kind)
            )
        return lines

    def is_complex(self, expr: Expr) -> bool:
        return any(symbol in self.complex_symbols for symbol in expr.free_symbols)

    def value(self, expr: Expr) -> str:
        return self.text(expr)

    def call(self, name: str, *arguments: Expr) -> str:
        function = self.function("c" if self.is_complex(arguments[0]) else "r", name)
        return f"{function}({', '.join(map(self.text, arguments))})"

    def function(self, kind: str, name: str) -> str:
        return f"{kind}_{name}"


class LibmPrinter(ScalarPrinter):
    """Prints C that needs only libm and native/scalar.h."""

    def function(self, kind: str, name: str) -> str:
        if kind == "r" and name != "square":
            return name
        return "cexp" if name == "exp" else super().function(kind, name)


def _joined(terms: list[str]) -> str:
    rest = (f" - {term[1:]}" if term.startswith("-") else f" + {term}" for term in terms[1:])
    return terms[0] + "".join(rest)


def _is_constant(expr: Expr) -> bool:
    if expr.is_Atom or not expr.is_number:
        return bool(expr.is_number)
    return all(f.func in (sympy.exp, sympy.log) for f in expr.atoms(sympy.Function))


def _literal(number: Expr) -> str:
    value = complex(number if number.is_Rational else number.evalf(30, maxn=CONSTANT_DIGITS))
    if not math.isfinite(value.real):
        # The kernel's results are then not finite, and the runtime turns to more digits.
        return "-GPSQ_HUGE" if value.real < 0 else "GPSQ_HUGE"
    if value.imag:
        raise InputError("the pgf leads to a constant that is not real")
    return repr(value.real)
