"""Parse a formula as people type it. The text is never evaluated as code."""

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction
from typing import NoReturn

from ..runtime.errors import InputError

MAX_LENGTH = 100_000
MAX_DEPTH = 40
MAX_DIGITS = 100
MAX_DECIMAL_EXPONENT = 300
FUNCTIONS = {"exp": "exp", "log": "log", "ln": "log", "sqrt": "sqrt"}

_SUPERSCRIPTS = re.compile("[⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SIGNS = str.maketrans({"−": "-", "–": "-", "·": "*", "⋅": "*", "×": "*", "∗": "*", "÷": "/"})
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^()\[\]{}])|(?P<other>\S))"
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_ALIASES = {"z_1": "z1", "z_2": "z2"}


@dataclass(frozen=True)
class Operation:
    """``kind`` is "+", "*", "^", "exp" or "log"."""

    kind: str
    operands: tuple["Node", ...]


Node = Fraction | str | Operation
_MINUS_ONE = Fraction(-1)


def parse(text: str) -> Node:
    """Return the tree of ``text``: numbers are exact fractions and names are strings."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than the limit of {MAX_LENGTH} characters")
    if not text.strip():
        raise InputError("the formula is empty")
    text = _SUPERSCRIPTS.sub(lambda match: f"^({match[0]})", text)
    return _Parser(unicodedata.normalize("NFKC", text).translate(_SIGNS)).formula()


def names_in(node: Node) -> set[str]:
    if isinstance(node, Operation):
        return set().union(*map(names_in, node.operands))
    return {node} if isinstance(node, str) else set()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text = text.rstrip()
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
        self.fail(f"expected {wanted} but found {repr(self.word) if self.word else 'the end'}")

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
        """True between the factors of ``2z1``, ``2(z1 - 1)`` and ``(a + b)(c + d)``."""
        kind, word, _ = self.tokens[self.position - 1]
        opens = self.word in _CLOSERS or self.tokens[self.position][0] == "name"
        return opens and (kind == "number" or word in _CLOSERS.values())

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"the nesting is deeper than the limit of {MAX_DEPTH} levels")
        if sign := self.take("+", "-"):
            node = self.signed()
            node = node if sign == "+" else Operation("*", (_MINUS_ONE, node))
        else:
            node = self.atom()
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
        if self.tokens[self.position + 1][1] not in _CLOSERS:
            if word in FUNCTIONS:
                self.fail(f"{word} needs an argument in brackets")
            self.position += 1
            return _ALIASES.get(word, word)
        if word not in FUNCTIONS:
            self.fail(
                f"unsupported function {word!r}: the functions are exp, log and sqrt; "
                f"for a product, write {word}*(...)"
            )
        self.position += 1
        if word == "sqrt":
            return Operation("^", (self.bracket(), Fraction(1, 2)))
        return Operation(FUNCTIONS[word], (self.bracket(),))

    def bracket(self) -> Node:
        opener = self.take(*_CLOSERS)
        if not opener:
            self.unexpected("a number, a name or a bracket")
        node = self.sum()
        if not self.take(_CLOSERS[opener]):
            self.unexpected(repr(_CLOSERS[opener]))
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
