"""Rewrite what people paste from papers and programs in the parser's own notation."""

import re
import unicodedata
from itertools import groupby

from ..runtime.errors import InputError

_SIGNS = str.maketrans(
    dict.fromkeys("−–‐‒", "-")
    | dict.fromkeys("·⋅×∗∙", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("\u200b\u2060\u2061\ufeff", "")
    | {"√": " sqrt", "∞": " oo", "ˆ": "^"}
)
_HEADING = re.compile(r"\A\s*\\?\w+\s*(?:[(\[]\s*(z[0-9_\s,z]*)[)\]]\s*)?&?:?=(?!=)")
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\\(?:left|right|[bB]igg?[lr]?|displaystyle|q?quad)(?![a-zA-Z])|\\[,;:!\s]", " "),
        (r"\\(?:cdot|times)(?![a-zA-Z])", "*"),
        (r"\\div(?![a-zA-Z])", "/"),
        (r"\\[lc]?dots(?![a-zA-Z])", "..."),
        (r"\\([{}])", r"\1"),
        (r"\\mathrm\{e\}\s*\^", r"\\exp(1)^"),
        (r"\\(?:mathrm|operatorname|text)\{(\w+)\}", r" \1"),
        (r"\\[dt]frac", r"\\frac"),
        (r"_\{\s*(\w+)\s*\}", r"_\1 "),
        (r"\b(?:np|numpy|math|sympy|sp|mpmath|mp)\.[eE]\b", "exp(1)"),
        (r"\b(?:np|numpy|math|sympy|sp|mpmath|mp)\.(?=[a-zA-Z]\w*\s*\()", ""),
        (r"\.([*/^])", r"\1"),
    ]
]


def is_latex(text: str) -> bool:
    return re.search(r"\\[a-zA-Z]|_\{", text) is not None


def plain(text: str) -> str:
    """The formula alone, without the signs and markup that have a plainer spelling."""
    latex = is_latex(text)
    text = "".join(
        f"^({''.join(run)})" if raised else "".join(run) for raised, run in groupby(text, _raised)
    )
    text = re.sub("([0-9]?)([¼-¾⅐-⅞])", _fraction, text).replace("ⅇ", " exp(1)")
    text = unicodedata.normalize("NFKC", text.translate(_SIGNS)).translate(_SIGNS)
    text = text.strip().strip("$`").removeprefix("\\[").removesuffix("\\]")
    text = text.removeprefix("\\(").removesuffix("\\)").rstrip().removesuffix(";")
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    # In LaTeX pz_1z_2 is a product, where elsewhere it is one name.
    return re.sub(r"z_[12](?![0-9])", r" \g<0> ", text) if latex else text


def with_classes(text: str) -> str:
    """With LaTeX's z_3 set apart as z_1 is."""
    return re.sub(r"z_[3-9](?![0-9])", r" \g<0> ", text) if is_latex(text) else text


def without_heading(text: str, classes: int) -> str:
    """Drop ``A(z1, z2) =``, in which the arguments must not trade places."""
    # Runs of blanks are merged, so that the search stays linear.
    merged = " ".join(text.split())
    if not (heading := _HEADING.match(merged)):
        return text
    variables = [f"z{j + 1}" for j in range(classes)]
    arguments = re.sub(r"[_\s]", "", heading[1] or "z").split(",")
    if arguments != ["z"] and arguments != [z for z in variables if z in arguments]:
        hint = ": for more classes, give classes" if len(arguments) > classes else ""
        raise InputError(
            f"the arguments of a pgf are ({', '.join(variables)}), not ({heading[1]}){hint}"
        )
    return merged[heading.end() :]


def _raised(character: str) -> bool:
    return unicodedata.decomposition(character).startswith("<super>")


def _fraction(match: re.Match[str]) -> str:
    if match[1]:
        raise InputError(f"{match[0]!r} could be a sum or a product: write + or *")
    return f"({match[2]})"
