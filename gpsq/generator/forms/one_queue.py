"""The moments of one queue under strict priorities, among any number of classes.

A queue sees only the work of those above it. So they become one class, of units of work at rate 1,
and the recursion for two classes does the rest.
"""

import copy
import re
from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol

from ...model.formula import z1, z2
from ...model.model import Model
from ..algebra.jets import Jet
from ..algebra.rows import ONE, ZERO, Form, Rows
from ..recursion import Queues, priority_jet, raw_moment, second_moments
from .closed_form import ClosedForm, refuse_overload
from .notation import Notation
from .priorities import marginal


class OneQueue(Notation):
    """Class ``queue`` below the classes ``above``. In names, h stands for the work of several."""

    def __init__(self, model: Model, queue: int, above: Sequence[int]) -> None:
        pair = _as_pair(model, queue, above)
        super().__init__(pair, pair.pgf, "Y0", whole=model)
        own = [queue, *above] if len(above) == 1 else [queue]
        self.stated = {z: model.variables[j - 1] for z, j in zip((z1, z2), own, strict=False)}
        self._queue = queue
        self._labels = {"1": str(queue), "2": str(above[0]) if len(above) == 1 else "h"}
        self._has_long_labels = model.classes > 9

    def variance(self) -> ClosedForm:
        value, j = second_moments(self._pgf(2))[1][0], self._queue
        return self._form(f"var{j}", rf"\mathrm{{Var}}[u_{{{j}}}]", value, 2)

    def moment(self, power: int) -> ClosedForm:
        value, j = raw_moment(self._pgf(power), power, 0), self._queue
        typeset = rf"\mathrm{{E}}[u_{{{j}}}^{{{power}}}]"
        return self._form(f"u{j}_m{power}", typeset, value, power)

    def landmark(self, name: str, typeset: str, value: Expr) -> Symbol:
        """Named after the model's classes, and not after their places in the pair."""
        if match := re.fullmatch(r"(lam|rho)([12]+)", name):
            labels = [self._labels[place] for place in match[2]]
            name = match[1] + ("_" * self._has_long_labels).join(labels)
            letter = r"\lambda" if match[1] == "lam" else r"\rho"
            typeset = f"{letter}_{{{(',' * self._has_long_labels).join(labels)}}}"
        return super().landmark(name, typeset, value)

    def _pgf(self, degree: int) -> Jet:
        rows = Rows(self.steps, Form.TAYLOR, ONE, ZERO)
        discrete, mu = self.model.discrete, self.model.mu
        arrivals = self.jet(rows, ONE, range(degree + 2, 0, -1), False, sympy.S(int(discrete)))
        refuse_overload(self.loads_of((1, 2))[-1])
        queues = Queues(discrete, mu[0], mu[1], self.load(1), self.load(2))
        return priority_jet(rows, queues, arrivals, degree)

    def _form(self, name: str, typeset: str, value: Expr, degree: int) -> ClosedForm:
        form = self.closed_form(self.landmark(name, typeset, value), None, merge=degree <= 2)
        return form._valid_for(self.model, self.loads_of((1, 2)))


def _as_pair(model: Model, queue: int, above: Sequence[int]) -> Model:
    """Two classes: this queue, and on top of it all that is above it."""
    z, mu = dict(enumerate(model.variables, 1)), dict(enumerate(model.mu, 1))
    below = tuple(z[j] for j in z if j != queue and j not in above)
    # A geometric number of units is one service time. The algebra holds for mu > 1 too.
    units = {z[j]: mu[j] * z2 / (1 - (1 - mu[j]) * z2) if above[1:] else z2 for j in above}
    pair = copy.copy(model)
    pair.pgf = marginal(model.pgf, below).xreplace({z[queue]: z1, **units})
    pair.classes, pair.variables = 2, (z1, z2)
    pair.mu = (mu[queue], mu[above[0]] if len(above) == 1 else ONE)
    return pair
