"""Print formulas as text and as LaTeX so that different symbols never look alike."""

import re
import unicodedata
from collections import UserDict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from ..runtime.names import name_of

# Only the Greek letters that look like no Latin one.
_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = {name: "\\" + name for name in f"{_SMALL} {_CAPITAL} varepsilon vartheta varphi".split()}
_GREEK |= {"lam": r"\lambda", "lamda": r"\lambda", "Lamda": r"\Lambda"}
_NAME = re.compile(r"([^\W\d_]+)([0-9]*)((?:_[^\W_]+)*)")
_ACCENTED = re.compile(r"(.+)(hat|bar|tilde)")
_FIRST_LETTER = re.compile(r"(?:\\tilde )?(?:\\[A-Za-z]+(?:\{[A-Za-z]+\})?|[A-Za-z])")
_MARKS = ("hat", "check", "breve")
_OPERATORS = ("exp", "log", "lim", "arccos", "sqrt", "acos", "Abs", "Subs", "Derivative", "Limit")


def _name(named: Any) -> str:
    """Of a symbol or an unspecified function, which a caller may have named in LaTeX."""
    return re.sub(r"[\\{}]", "", name_of(named.name))


def named_in(formulas: Iterable[Expr]) -> list[Any]:
    """The symbols, bound ones too, and the unspecified functions; the plainest names first."""
    atoms = set().union(*(formula.atoms(Symbol, AppliedUndef) for formula in formulas))
    return sorted({x if x.is_Symbol else x.func for x in atoms}, key=_plainest)


def _plainest(named: Any) -> tuple[Any, ...]:
    name = _name(named)
    is_dummy, is_function = isinstance(named, sympy.Dummy), not isinstance(named, Symbol)
    return is_dummy, not name.isascii(), len(name), name, is_function, str(named)


def _look(latex: str) -> str:
    """What is left for a reader to tell two pieces of LaTeX apart by."""
    return re.sub(r"[{} ]", "", latex)


def _letter(word: str) -> str | None:
    """One letter in LaTeX, if the word is a Latin or Greek one or spells it."""
    if len(word) != 1:
        return _GREEK.get(word)
    if word.isascii():
        return word
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, ""))
    return match and _GREEK.get(match[2].lower() if match[1] == "SMALL" else match[2].title())


def _escaped(name: str) -> str:
    """TeX knows few characters, so any other shows its code point."""
    name = re.sub(r"[^A-Za-z0-9_]", lambda x: rf"\langle {ord(x[0]):04X}\rangle ", name)
    return name.replace("_", r"\_")


def _word(word: str) -> str:
    """Several letters stand upright, or they would read as a product."""
    if word.isascii() and word.isdigit():
        return word
    if (match := _ACCENTED.fullmatch(word)) and (letter := _letter(match[1])):
        return rf"\{match[2]}{{{letter}}}"
    return _letter(word) or rf"\mathrm{{{_escaped(word)}}}"


def _customary(name: str) -> str:
    """How a paper would write the name. Several names may share one such spelling."""
    if name in _OPERATORS or not (match := _NAME.fullmatch(name)):
        return _verbatim(name)
    indices = ",".join(_word(part) for part in (match[2], *match[3].split("_")) if part)
    return _word(match[1]) + (f"_{{{indices}}}" if indices else "")


def _verbatim(name: str) -> str:
    return rf"\mathtt{{{_escaped(name)}}}"


def _unlike(taken: Collection[str], named: Any, wish: str | None = None) -> str:
    """A spelling whose look is not ``taken``. Only a step, which has a ``wish``, gets a mark."""
    name = _name(named)
    choices = [wish or _customary(name)]
    if wish and (first := _FIRST_LETTER.match(wish)):
        choices += [rf"\{mark}{{{first[0]}}}{wish[first.end() :]}" for mark in _MARKS]
    for choice in choices:
        if _look(choice) not in taken:
            return choice
    while _look(_verbatim(name)) in taken:
        name += "_"
    return _verbatim(name)


class Spellings(UserDict[Any, str]):
    """The LaTeX of a model's ``own`` names. What is added later gives way to those."""

    def __init__(self, own: Iterable[Any], classes: int) -> None:
        super().__init__()
        # The queue lengths, as in E[u_1].
        self._own = {f"u_{j + 1}" for j in range(classes)}
        for named in dict.fromkeys(own):
            self.data[named] = _unlike(self._own, named)
            self._own.add(_look(self.data[named]))

    def __setitem__(self, named: Any, wish: str) -> None:
        self.data[named] = _unlike(self._own, named, wish)

    def pgf_letter(self, pgf: Expr, variables: Sequence[Symbol], discrete: bool) -> str:
        """The customary letter for the whole ``pgf``, unless the model has another use for it."""
        letter, spare = ("A", r"\mathcal{A}") if discrete else (r"\Lambda", r"\mathcal{L}")
        is_whole = self.get(pgf.func) == letter and pgf.args == tuple(variables)
        return letter if is_whole or letter not in self._own else spare


class Latex(LatexPrinter):
    """Prints these ``formulas``, with the ``typeset`` spellings as far as they differ."""

    def __init__(self, formulas: Iterable[Expr], typeset: Mapping[Any, str]) -> None:
        present = dict.fromkeys(named_in(formulas))
        self._names: dict[Any, str] = {}
        self._looks: set[str] = set()
        for named in (named for named in typeset if named in present):
            self._claim(named, typeset[named])
        self._looks |= set(map(_look, typeset.values()))
        for named in (named for named in present if named not in typeset):
            self._claim(named)
        super().__init__({"diff_operator": r"\partial" if "d" in self._looks else "d"})

    def _claim(self, named: Any, wish: str | None = None) -> None:
        self._names[named] = _unlike(self._looks, named, wish)
        self._looks.add(_look(self._names[named]))

    def _print_Symbol(self, expr: Symbol, style: str = "plain") -> str:
        return self._names.get(expr) or _customary(expr.name)

    def _print_AppliedUndef(self, expr: Expr, exp: str | None = None) -> str:
        arguments = ", ".join(map(self._print, expr.args))
        return self._raised(rf"{self._names[expr.func]}{{\left({arguments}\right)}}", exp)

    def _print_ExpBase(self, expr: Expr, exp: str | None = None) -> str:
        if "e" not in self._looks:
            return str(super()._print_ExpBase(expr, exp))
        return self._raised(rf"\exp{{\left({self._print(expr.args[0])}\right)}}", exp)

    def _print_Exp1(self, expr: Expr, exp: str | None = None) -> str:
        return r"\exp(1)" if "e" in self._looks else "e"

    def _print_Pi(self, expr: Expr) -> str:
        return r"\arccos(-1)" if r"\pi" in self._looks else r"\pi"

    def _raised(self, base: str, exp: str | None) -> str:
        return base if exp is None else f"{base}^{{{exp}}}"


class Text(StrPrinter):
    """Prints these ``formulas``. A name that is there already gets a trailing underscore."""

    def __init__(self, formulas: Iterable[Expr]) -> None:
        super().__init__()
        self._names: dict[Any, str] = {}
        self._taken: set[str] = set()
        present = named_in(formulas)
        names = {*map(str, present)}
        for named in present:
            name = str(named)
            if name in self._taken or (name in _OPERATORS and not isinstance(named, Symbol)):
                while name in names:
                    name += "_"
                names.add(name)
            self._names[named] = name
            self._taken.add(name)

    def _print_Symbol(self, expr: Symbol) -> str:
        return self._names.get(expr, str(expr))

    _print_Dummy = _print_Symbol

    def _print_AppliedUndef(self, expr: Expr) -> str:
        return f"{self._names[expr.func]}({self.stringify(expr.args, ', ')})"

    def _print_Exp1(self, expr: Expr) -> str:
        return "exp(1)" if "E" in self._taken else "E"

    def _print_Pi(self, expr: Expr) -> str:
        return "acos(-1)" if "pi" in self._taken else "pi"
