"""Closed forms of the series coefficients and of the priority moments."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sympy import Expr, Symbol

from ...model.formula import z1, z2
from ...model.model import Model
from ...runtime.errors import InputError, one_of, require_two, whole_number
from ..algebra.rows import ZERO
from ..algebra.steps import Step, needed
from ..recursion import (
    raw_moment,
    second_moments,
)
from .closed_form import ClosedForm, Root
from .limits import derivative_at
from .notation import Notation
from .one_queue import OneQueue
from .pair_series import PairSeries
from .priorities import Priorities

# The steps, and the time to derive and compile them, grow steeply with both of these.
MAX_ORDER = 16
MAX_MOMENT = 10
# For a coefficient of a moment's series: the power of beta and the moment's order together.
MAX_ORDER_AND_MOMENT = 12

Powers = tuple[int, int]


class Derivation:
    """Closed forms for one ``model``, up to the power ``order``, derived when first asked for.

    ``Y0`` is the root in (0, 1) of the kernel at z1 = 0. About beta = 1 the queues trade places,
    and the same symbol stands for the root at z2 = 0. From three classes there is no series: the
    forms are those of one queue, or of the work, under strict priorities.

    >>> from gpsq import Model, derive
    >>> derive(Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous")).coefficient(queue=2, m=0)
    b/(mu2*(-b/mu2 + 1))
    """

    def __init__(self, model: Model, order: int) -> None:
        self.model = model
        self.order = whole_number("order", order, 0, MAX_ORDER)
        self._notation = Notation(model, model.pgf, "Y0")
        self.Y0: Symbol = self._notation.root
        self._priorities = Priorities(model)
        self._pair = PairSeries(self._notation)

    def coefficient(self, queue: int, m: int, about: int = 0) -> Expr:
        """What ``closed_form`` gives for ``queue``, ``m`` and ``about``, as one sympy
        expression.

        It is in the parameters and ``Y0``, and is small enough only for the first orders.
        """
        return self.closed_form(queue, m, about).expression()

    def closed_form(self, queue: int, m: int, about: int = 0) -> ClosedForm:
        """Coefficient ``m`` of the mean length of ``queue``, 1 or 2, as a ClosedForm of named
        steps.

        The series is in beta when ``about`` is 0, and in 1 - beta when it is 1.
        """
        self._require_series("the series in beta")
        one_of("queue", queue, (1, 2))
        one_of("about", about, (0, 1))
        m = whole_number("m", m, 0, self.order)
        result = self._pair.coefficient(queue, m, about)
        form = self._notation.closed_form(result, self._root(about), merge=m <= 1)
        return self._valid(form, (queue,), m, about)

    def equation(self, about: int = 0) -> Expr:
        """The expression that is zero at the root ``Y0``, for the series at beta = ``about``."""
        self._require_series("the root Y0 of the series in beta")
        one_of("about", about, (0, 1))
        mu, y = self.model.mu[1 - about], self.Y0
        value = self.model.pgf.xreplace({z1: y, z2: ZERO} if about else {z1: ZERO, z2: y})
        if self.model.singular:
            value = derivative_at(self.model.pgf, (y, ZERO) if about else (ZERO, y))
        if self.model.discrete:
            return self._notation.for_caller(y - value * (mu + (1 - mu) * y))
        return self._notation.for_caller(mu * (y - 1) - y * value)

    def mean(self, queue: int, high: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of the mean length of ``queue`` when class ``high`` has priority.

        ``high`` may list classes in an order of strict priorities, from the top down.
        """
        order = self._priorities.order(high)
        if self.model.has_series:
            return self.closed_form(queue, 0, about=2 - order[0])
        return self._priorities.means([whole_number("queue", queue, 1, self.model.classes)], order)

    def means(self, high: int | Sequence[int] | None = None) -> ClosedForm:
        """One ClosedForm with every mean that the order ``high`` decides; by default 1, 2, ..."""
        order = self._priorities.order(range(1, self.model.classes) if high is None else high)
        return self._priorities.means(order, order)

    def delay(self, queue: int, high: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of the mean delay in ``queue`` under the strict priorities ``high``."""
        queue = whole_number("queue", queue, 1, self.model.classes)
        return self._priorities.delays([queue], self._priorities.order(high))

    def delays(self, high: int | Sequence[int] | None = None) -> ClosedForm:
        """One ClosedForm with every mean delay that the order ``high`` decides, as ``means``."""
        order = self._priorities.order(range(1, self.model.classes) if high is None else high)
        return self._priorities.delays(order, order)

    def queue_moment(self, queue: int, power: int, high: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of a ``queue``'s moment of this ``power``, under priorities ``high``."""
        return self._one_queue(queue, high).moment(whole_number("power", power, 0, MAX_MOMENT))

    def work(self, classes: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of the mean work of these ``classes`` when they are above all others.

        It is the sum of E[u_j]/mu_j, however they share the server.
        """
        return self._priorities.work(self._priorities.listed("classes", classes, ordered=False))

    def variance(self, queue: int, high: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of the variance of ``queue``'s length under the priorities ``high``."""
        if not self.model.has_series:
            return self._one_queue(queue, high).variance()
        high = self._top(high)
        one_of("queue", queue, (1, 2))
        variances = second_moments(self._pair.priority(high, 2))[1]
        form = self._moment(f"var{queue}", rf"\mathrm{{Var}}[u_{queue}]", variances[queue == high])
        return self._valid(form, (queue,), 0, 2 - high)

    def covariance(self, high: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of the queue lengths' covariance when class ``high`` has priority."""
        value = second_moments(self._pair.priority(self._top(high), 2))[2]
        return self._valid(self._moment("cov", r"\mathrm{Cov}[u_1, u_2]", value))

    def moment(self, i: int, j: int, high: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of E[u1**i * u2**j] when class ``high`` has priority.

        The powers ``i`` and ``j`` are whole numbers that add up to at most 10.
        """
        (i, j), high = _powers(i, j), self._top(high)
        value = raw_moment(self._pair.priority(high, i + j), *((i, j) if high == 2 else (j, i)))
        typeset = rf"\mathrm{{E}}[u_1^{{{i}}} u_2^{{{j}}}]"
        form = self._moment(f"m{i}_{j}", typeset, value, i + j)
        return self._valid(form, _counted(i, j), 0, 2 - high)

    def moment_coefficient(self, i: int, j: int, m: int, about: int = 0) -> ClosedForm:
        """The ClosedForm of the coefficient of beta**m in E[u1**i * u2**j].

        The series is in 1 - beta when ``about`` is 1. ``i + j`` is at most 10, and ``i + j + m``
        at most 12.
        """
        i, j = _powers(i, j)
        m = self._checked_power(m, about, i + j)
        return self._term_form(self._pair.moment_term(i, j, m, about), m, about, _counted(i, j))

    def variance_coefficient(self, queue: int, m: int, about: int = 0) -> ClosedForm:
        """The ClosedForm of coefficient ``m``, at most 10, of the variance of ``queue``'s length.

        The series is in beta when ``about`` is 0, and in 1 - beta when it is 1.
        """
        m = self._checked_power(m, about, 2)
        one_of("queue", queue, (1, 2))
        queue = int(queue)
        value = self._pair.centred(queue, queue, m, about)
        term = self._pair.term("var", "Var", str(queue), f"u_{queue}", m, about, value)
        return self._term_form(term, m, about, (queue, queue))

    def covariance_coefficient(self, m: int, about: int = 0) -> ClosedForm:
        """The ClosedForm of coefficient ``m``, at most 10, of the queue lengths' covariance.

        The series is in beta when ``about`` is 0, and in 1 - beta when it is 1.
        """
        m = self._checked_power(m, about, 2)
        term = self._pair.term(
            "cov", "Cov", "", "u_1, u_2", m, about, self._pair.centred(1, 2, m, about)
        )
        return self._term_form(term, m, about, (1, 2))

    def summary(self, about: int = 0) -> ClosedForm:
        """One ClosedForm with every coefficient of both queues' series at beta = ``about``."""
        forms = [self.closed_form(q, m, about) for m in range(self.order + 1) for q in (2, 1)]
        return self._joined(forms)

    def latex(self, about: int = 0) -> str:
        """The ``summary`` of the series at beta = ``about``, as LaTeX."""
        return self.summary(about).latex()

    def _overview(self) -> ClosedForm:
        """What to show a user who has asked for nothing in particular."""
        if not self.model.has_series:
            return self.delays() if self.model.has_laws else self.means()
        return (self if self.order <= 1 else Derivation(self.model, 1)).summary()

    def _moments_series(
        self, about: int, powers: Sequence[Powers], variances: Sequence[int], covariance: bool
    ) -> ClosedForm:
        """Every coefficient of these moments, for the command line."""
        degrees = [sum(_powers(*pair)) for pair in powers] + [2] * bool(variances or covariance)
        self._checked_power(self.order, about, max(degrees))
        series = [partial(self.moment_coefficient, *pair) for pair in powers]
        series += [partial(self.variance_coefficient, queue) for queue in variances]
        series += [partial(self.covariance_coefficient)] * covariance
        # From the last, whose derivation holds the others.
        forms = [term(m, about) for m in range(self.order, -1, -1) for term in series[::-1]]
        return self._joined(forms[::-1])

    def _moments_under(
        self,
        high: Sequence[int],
        powers: Sequence[Powers],
        variances: Sequence[int],
        covariance: bool,
    ) -> ClosedForm:
        """These moments under strict priorities, for the command line."""
        require_two(self.model.classes, "a closed form of the covariance")
        top = self._priorities.order(high)[0]
        forms = [self.moment(*pair, top) for pair in powers]
        forms += [self.variance(queue, top) for queue in variances]
        return self._joined(forms + ([self.covariance(top)] if covariance else []))

    def _repr_latex_(self) -> str:
        return self._overview()._repr_latex_()

    def __repr__(self) -> str:
        if not self.model.has_series:
            return f"<Derivation of {self.model!r}>"
        return f"<Derivation to order {self.order} of {self.model!r}>"

    def _require_series(self, what: str) -> None:
        require_two(self.model.classes, what)
        self._require_no_laws(what)

    def _require_no_laws(self, what: str) -> None:
        if self.model.has_laws:
            raise InputError(
                f"{what} is not available for service times in continuous time: "
                "their closed forms are the mean lengths, delays and work under strict priorities"
            )

    def _one_queue(self, queue: int, high: int | Sequence[int]) -> OneQueue:
        self._require_no_laws("a closed form of a higher moment")
        queue = whole_number("queue", queue, 1, self.model.classes)
        above = self._priorities.above(queue, self._priorities.order(high))
        return OneQueue(self.model, queue, above)

    def _root(self, about: int) -> Root:
        where = f"(0 < {self._notation.typeset[self.Y0]} < 1)"
        return Root(self.Y0, self.equation(about), where, (0, 1))

    def _moment(self, name: str, typeset: str, value: Expr, degree: int = 2) -> ClosedForm:
        result = self._notation.result(name, typeset, value)
        return self._notation.closed_form(result, None, merge=degree <= 2)

    def _joined(self, forms: Sequence[ClosedForm]) -> ClosedForm:
        """The steps of all these forms, each once."""
        steps: dict[Symbol, Step] = {}
        for step in (step for form in forms for step in form.steps):
            steps.setdefault(step.symbol, step)
        root = next((form.root for form in forms if form.root), None)
        results = [form.steps[-1].symbol for form in forms]
        loads = [*dict.fromkeys(load for form in forms for load in form.loads)]
        kept = needed(list(steps.values()), results)
        return replace(forms[-1], steps=kept, root=root, loads=loads)

    def _top(self, high: int | Sequence[int]) -> int:
        """The class on top, for a moment of both queues."""
        if self.model.classes > 2:
            raise InputError(
                "a closed form of a joint moment exists only for two classes: "
                "variance and queue_moment give those of one queue"
            )
        self._require_no_laws("a closed form of a higher moment")
        return self._priorities.order(high)[0]

    def _checked_power(self, m: int, about: int, degree: int) -> int:
        self._require_series("the series in beta")
        one_of("about", about, (0, 1))
        m = whole_number("m", m, 0, self.order)
        if m + degree > MAX_ORDER_AND_MOMENT:
            raise InputError(
                f"the series of a moment of order {degree} goes up to the power "
                f"{MAX_ORDER_AND_MOMENT - degree}, not {m}: "
                f"the limit of i + j + m is {MAX_ORDER_AND_MOMENT}"
            )
        return m

    def _term_form(self, term: Symbol, m: int, about: int, factors: Sequence[int]) -> ClosedForm:
        merge = m == 0 and len(factors) <= 2
        form = self._notation.closed_form(term, self._root(about), merge)
        return self._valid(form, factors, m, about)

    def _valid(
        self, form: ClosedForm, queues: Sequence[int] = (1, 2), m: int = 0, about: int = 0
    ) -> ClosedForm:
        """Both classes must be stable, unless the form is of the queue on top alone."""
        top = 2 - about
        felt = (top,) if m == 0 and {*queues} <= {top} else (1, 2)
        return form._valid_for(self.model, self._notation.loads_of(felt))


def _counted(i: int, j: int) -> tuple[int, ...]:
    """The queue of each factor of u1**i * u2**j."""
    return (1,) * i + (2,) * j


def _powers(i: int, j: int) -> Powers:
    i, j = whole_number("i", i, 0, MAX_MOMENT), whole_number("j", j, 0, MAX_MOMENT)
    if i + j > MAX_MOMENT:
        raise InputError(f"moments go up to a total order of {MAX_MOMENT}")
    return i, j
