"""Parse a formula as people type it. The text is never evaluated as code."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import NoReturn

from ..runtime.errors import InputError, suggestion
from ..runtime.names import canonical
from . import spelling

MAX_LENGTH = 100_000
MAX_DEPTH = 40
# One index for each class, and one to spare.
MAX_RANGES = 3
# Enough to read back any pgf that a Model prints.
MAX_DIGITS = 4000
MAX_DECIMAL_EXPONENT = 300
FUNCTIONS = {"exp": "exp", "log": "log", "ln": "log", "sqrt": "sqrt"}
# These are functions only before a bracket, and otherwise free as names of parameters.
_ARGUMENTS = {"pow": 2, "power": 2, "rational": 2, "expm1": 1, "log1p": 1}
_ARGUMENTS |= dict.fromkeys(FUNCTIONS, 1)
_COUNTING = {"factorial": 1, "binomial": 2, "comb": 2, "choose": 2}
_RANGES = ("sum", "product")
_OTHER_FUNCTIONS = re.compile(
    r"(a|arc)?(sin|cos|tan|cot)h?|abs|min|max|floor|ceil(ing)?|erfc?|log(2|10)|polylog|hyper|"
    r"zeta|bessel\w*|lambertw|piecewise|integrate|int|sum|prod(uct)?|factorial|binomial"
)

# The kind of an Operation that applies an unspecified function is this and then its name.
CALL = "call "
# One letter, Latin or Greek, with any subscript.
_LETTER = re.compile(
    r"(?!z_?[0-9]*$)([^\W\d_]|alpha|beta|gamma|delta|theta|lambda|sigma|phi|chi|psi)([0-9]*|_\w+)"
)

_TOKEN = re.compile(
    r"(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>\\[a-zA-Z]+(?:_?[0-9]+|_[a-zA-Z])?|[^\W\d]\w*)"
    r"|(?P<sign>\*\*|[-+*/^()\[\]{}])|(?P<other>\S))"
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_ALIASES = {"z_1": "z1", "z_2": "z2", "z_{1}": "z1", "z_{2}": "z2"}
_HINTS = {
    ",": "write decimals with a point",
    "=": "give the formula alone, and the values of parameters in fixed",
    ".": "for a run of terms, write Sum(term, (k, first, last))",
    "%": "write a percentage as a decimal",
    "|": "absolute values are not supported",
}
# No parameter can have this name.
INFINITY = "∞"


@dataclass(frozen=True)
class Operation:
    """``kind`` is "+", "*", "^", "exp" or "log"; in a pgf also "factorial", "binomial", and "sum"
    or "product", whose operands are the term, the index and its two ends, and CALL with a name.
    """

    kind: str
    operands: tuple["Node", ...]


Node = Fraction | str | Operation
_MINUS_ONE = Fraction(-1)


def parse(text: str, pgf: bool = False, classes: int = 2) -> Node:
    """Return the tree of ``text``: numbers are exact fractions and names are strings.

    Only a ``pgf`` may have a heading, sums over an index, factorials and unspecified functions.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than the limit of {MAX_LENGTH} characters")
    plain = spelling.plain(text)
    plain = spelling.without_heading(plain, classes) if pgf else plain
    if not plain.strip():
        raise InputError("the formula is empty")
    return _Parser(plain, pgf, spelling.is_latex(text)).formula()


def plain_name(name: str) -> str:
    name = canonical(name)
    return _ALIASES.get(name, name)


def is_call(node: Node) -> bool:
    return isinstance(node, Operation) and node.kind.startswith(CALL)


def is_known_function(name: str) -> bool:
    return name.lower() in _ARGUMENTS or bool(_OTHER_FUNCTIONS.fullmatch(name.lower()))


def names_in(node: Node) -> set[str]:
    if isinstance(node, Operation) and node.kind in _RANGES:
        term, index, low, high = map(names_in, node.operands)
        return (term - index) | low | (high - {INFINITY})
    if isinstance(node, Operation):
        return set().union(*map(names_in, node.operands))
    return {node} if isinstance(node, str) else set()


class _Parser:
    def __init__(self, text: str, pgf: bool, latex: bool) -> None:
        self.text = text = text.rstrip()
        self.pgf, self.latex = pgf, latex
        self.tokens = [
            (kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(text)
            if (kind := match.lastgroup)
        ]
        self.tokens.append(("end", "", len(text)))
        self.position = 0
        self.depth = 0

    @property
    def word(self) -> str:
        return self.tokens[self.position][1]

    def take(self, *words: str) -> str | None:
        if self.word not in words:
            return None
        self.position += 1
        return self.tokens[self.position - 1][1]

    def fail(self, problem: str) -> NoReturn:
        column = self.tokens[self.position][2]
        near = self.text[max(0, column - 20) : column + 20]
        raise InputError(f"{problem}, at character {column + 1} of the formula, near {near!r}")

    def unexpected(self, wanted: str) -> NoReturn:
        found = repr(self.word) if self.word else "the end"
        hint = f" ({_HINTS[self.word]})" if self.word in _HINTS else ""
        if self.word == "." and not self.text.startswith("..", self.tokens[self.position][2]):
            hint = ""
        self.fail(f"expected {wanted} but found {found}{hint}")

    def expect(self, word: str) -> None:
        if not self.take(word):
            self.unexpected(repr(word))

    def formula(self) -> Node:
        node = self.sum()
        if self.word:
            self.unexpected("an operator such as * or +")
        return node

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else Operation("*", (_MINUS_ONE, term)))
        return terms[0] if len(terms) == 1 else Operation("+", tuple(terms))

    def product(self) -> Node:
        factors = [self.signed()]
        sign = None
        while True:
            if self.implied_product():
                if sign == "/":
                    self.fail("a product without * after a division is ambiguous: add brackets")
            elif not (sign := self.take("*", "/")):
                return factors[0] if len(factors) == 1 else Operation("*", tuple(factors))
            factor = self.signed()
            factors.append(Operation("^", (factor, _MINUS_ONE)) if sign == "/" else factor)

    def implied_product(self) -> bool:
        """True between the factors of ``2z1``, ``2(z1 - 1)`` and ``(a + b)(c + d)``.

        In LaTeX a name may come first as well.
        """
        kind, word, _ = self.tokens[self.position - 1]
        opens = self.word in _CLOSERS or self.tokens[self.position][0] == "name"
        return opens and (kind == "number" or word in _CLOSERS.values() or self.latex)

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"the nesting is deeper than the limit of {MAX_DEPTH} levels")
        if sign := self.take("+", "-"):
            node = self.signed()
            node = node if sign == "+" else Operation("*", (_MINUS_ONE, node))
        else:
            node = self.atom()
            if self.pgf and self.take("!"):
                node = Operation("factorial", (node,))
            if self.take("**", "^"):
                node = Operation("^", (node, self.signed()))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        kind, word, _ = self.tokens[self.position]
        if kind == "number":
            return self.number()
        if kind != "name":
            return self.bracket()
        name = word.removeprefix("\\")
        key, called = name.lower(), self.tokens[self.position + 1][1] in _CLOSERS
        if word == "\\frac" or (word == "\\binom" and self.pgf):
            self.position += 1
            kind = "rational" if name == "frac" else "binomial"
            return _applied(kind, [self.bracket(), self.bracket()])
        if name != word and re.match("(sum|prod|frac|begin|over)(_|[0-9]|$)", name):
            self.fail(f"{word} is not read: write a/b, or Sum(term, (k, first, last))")
        if called and self.pgf and key in _RANGES:
            return self.over_range(key)
        if called and (count := (_ARGUMENTS | (_COUNTING if self.pgf else {})).get(key)):
            return self.call(key, count)
        if name in FUNCTIONS:
            self.fail(f"{name} needs an argument in brackets")
        if (called or name != word) and _OTHER_FUNCTIONS.fullmatch(key) and word != "\\zeta":
            self.fail(f"unsupported function {word!r}: the functions are exp, log and sqrt")
        if called and self.pgf and self.is_unspecified(name):
            self.position += 2
            arguments = self.listed()
            self.expect(")")
            return Operation(CALL + name, tuple(arguments))
        if called and not self.latex:
            if key == "z" and self.tokens[self.position + 2][1] in ("1", "2"):
                self.fail("the variables are written z1 and z2")
            close = suggestion(name.lower(), FUNCTIONS) if len(name) > 2 else ""
            self.fail(
                f"unsupported function {word!r}{close}: the functions are exp, log and sqrt; "
                f"for a product, write {word}*(...)"
            )
        self.position += 1
        return plain_name(name)

    def is_unspecified(self, name: str) -> bool:
        """True at ``B(z1)``, but not at a misspelt ``Expp(z1)`` or the product ``a(z1 - 1)``."""
        inside, depth = [], 0
        for _, word, _ in self.tokens[self.position + 1 :]:
            depth += (word in _CLOSERS) - (word in _CLOSERS.values())
            if not depth:
                break
            inside += [word] * (depth == 1)
        opener, signs = inside[0], {"+", "-"}.intersection(inside)
        if opener != "(":
            return False
        if not name[0].isupper():
            return bool(_LETTER.fullmatch(name)) and not signs and ("," in inside or not self.latex)
        if len(name) > 2 and suggestion(name.lower(), FUNCTIONS):
            return False
        # LaTeX writes products without a sign, so there only what cannot be one is a function.
        has_variable = any(re.fullmatch(r"z_?[0-9]*|[01(]", word) for word in inside[1:])
        return not self.latex or "," in inside or (has_variable and not signs)

    def listed(self) -> list[Node]:
        found = [self.sum()]
        while self.take(","):
            found.append(self.sum())
        return found

    def call(self, name: str, count: int) -> Node:
        word, opener = self.word, self.tokens[self.position + 1][1]
        if word == "\\sqrt" and opener == "[":
            self.position += 1
            index = _applied("rational", [Fraction(1), self.bracket()])
            return Operation("^", (self.bracket(), index))
        self.position += 2
        arguments = self.listed()
        if len(arguments) != count:
            hint = "; write log(x)/log(b) for a base b" if name == "log" else f"; {_HINTS[',']}"
            self.fail(f"{word} takes {count} argument{'s' * (count > 1)}{hint * (count == 1)}")
        self.expect(_CLOSERS[opener])
        return _applied(name, arguments)

    def over_range(self, kind: str) -> Node:
        """``Sum(term, (k, 1, 4))`` as sympy prints it, or ``Sum[term, {k, 1, 4}]``."""
        closer = _CLOSERS[self.tokens[self.position + 1][1]]
        self.position += 2
        node, ranges = self.sum(), 0
        while self.take(",") or not ranges:
            opener, ranges = self.take(*_CLOSERS), ranges + 1
            if not opener or self.tokens[self.position][0] != "name" or ranges > MAX_RANGES:
                self.fail(f"write {kind.title()}(term, (k, first, last))")
            index = plain_name(self.word)
            self.position += 1
            self.expect(",")
            low = self.sum()
            self.expect(",")
            high = INFINITY if self.take("oo", "inf", "Infinity") else self.sum()
            self.expect(_CLOSERS[opener])
            node = Operation(kind, (node, index, low, high))
        self.expect(closer)
        return node

    def bracket(self) -> Node:
        opener = self.take(*_CLOSERS)
        if not opener:
            self.unexpected("a number, a name or a bracket")
        node = self.sum()
        self.expect(_CLOSERS[opener])
        return node

    def number(self) -> Fraction:
        word = self.word
        exponent = word.lower().partition("e")[2]
        if len(word) > MAX_DIGITS or abs(int(exponent or 0)) > MAX_DECIMAL_EXPONENT:
            self.fail(
                f"the number is past the limit of {MAX_DIGITS} digits "
                f"and exponents of ±{MAX_DECIMAL_EXPONENT}"
            )
        self.position += 1
        return Fraction(word)


def _applied(name: str, arguments: list[Node]) -> Node:
    x = arguments[0]
    if name == "sqrt":
        return Operation("^", (x, Fraction(1, 2)))
    if name == "rational":
        return Operation("*", (x, Operation("^", (arguments[1], _MINUS_ONE))))
    if name == "expm1":
        return Operation("+", (Operation("exp", (x,)), _MINUS_ONE))
    if name == "log1p":
        return Operation("log", (Operation("+", (Fraction(1), x)),))
    kinds = {"pow": "^", "power": "^", "ln": "log", "comb": "binomial", "choose": "binomial"}
    return Operation(kinds.get(name, name), tuple(arguments))
