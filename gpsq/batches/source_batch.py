"""Checked parameter sets of a model with sources.

native/model.h reads nearly all of them. Here are the rest: those that need more digits or larger
tables, and those whose refusal must be put into words.
"""

import math
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..runtime._traffic import period, recurrent_part
from ..runtime.batch import Batch, doubted
from ..runtime.chains import stationary, transition_flaw
from ..runtime.kernel import Kernel
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.service import ServiceLaw, service_flaw
from ..runtime.status import MEANINGS, Status
from ..runtime.traffic import LEAST_IDLE, Compound, Mark, Source, Traffic
from .law_pgf import TOTAL_TOLERANCE, LawPgf
from .laws import Laws, Marks

# More digits would not change these verdicts of C, and their wording needs no tables.
SETTLED = (Status.OK, Status.NOT_FINITE, Status.BAD_MU, Status.BAD_BUFFER, Status.UNSTABLE)


class InvalidSetError(Exception):
    def __init__(self, status: Status, detail: str = "", where: str = "") -> None:
        self.status = status
        cause = ": ".join(filter(None, (MEANINGS[status], detail)))
        self.reason = f"{where}: {cause}" if where else cause


class InvalidChainError(InvalidSetError):
    def __init__(self, reason: str) -> None:
        self.status, self.reason = Status.NEGATIVE, reason


class Part(NamedTuple):
    """One source, without the phases that do not recur."""

    generator: Array
    phases: list[list[LawPgf]]
    rounding: float
    marks: Marks

    @property
    def laws(self) -> list[tuple[int, LawPgf]]:
        """All of them, each with the phase that it comes from."""
        own = [(phase, law) for phase, laws in enumerate(self.phases) for law in laws]
        return own + [(phase, law) for (phase, _), laws in self.marks.items() for law in laws]

    def tabulated(self) -> Source:
        phases = tuple(tuple(x.law for x in laws) for laws in self.phases)
        marks = (Mark(*change, x.law) for change, laws in self.marks.items() for x in laws)
        return Source(self.generator, phases, tuple(marks))


class SourceBatch(Batch):
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": {}}

    @cached_property
    def plain(self) -> Batch:
        if not ((kernel := self.kernel.unlimited) and kernel.has_series and self.conserves_work):
            return self
        if self._slack:  # the parameters no longer show their single precision
            return self
        given = {name: self.values(name).reshape(self.shape) for name in kernel.parameters}
        return Batch(kernel, given, "nan" if self.lenient else "raise")

    @cached_property
    def mu(self) -> Array:
        if not self.kernel.has_laws:
            return super().mu
        return self.kernel.descriptor.service_rates(self.params, self._slack)

    @classmethod
    def of_packets(cls, work: Batch, kernel: Kernel) -> "SourceBatch":
        """The sets of a model of ``work``, for the ``kernel`` that keeps its packets apart."""
        found = cls.__new__(cls)
        found.kernel, found.lenient, found.names = kernel, work.lenient, work.names
        found.shape, found.size, found.params = work.shape, work.size, work.params
        found.rates, found.status = np.empty_like(work.rates), np.empty_like(work.status)
        found._slack, found._details, found.refined = work._slack, {}, {}
        found._screen()
        return found

    def _service(self, index: int) -> tuple[ServiceLaw, ...] | None:
        if not self.kernel.has_laws:
            return None
        return self.kernel.descriptor.service(self.params[:, index].copy(), self._slack)

    def _unusual_traffic(self, index: int) -> Traffic:
        parts = self._parts_of(index)
        sources = [part.tabulated() for part in parts]
        # Laws without phases are independent sources themselves.
        plain = [Source.plain(law) for s in sources if s.is_plain for law in s.phases[0]]
        modulated = [s for s in sources if not s.is_plain and s.classes]
        buffers = tuple(self.buffers[:, index].tolist()) if self.kernel.buffers else None
        traffic = Traffic(
            (*modulated, *plain), self.mu[:, index], self.kernel.discrete, buffers=buffers
        )
        traffic = replace(traffic, service=self._service(index))
        noises = [law.noise - self._slack for part in parts for _, law in part.laws]
        rounding = max(noises, default=0) + sum(part.rounding for part in parts)
        return doubted(traffic, self.rates[:, index], rounding)

    def _screen(self) -> None:
        self._latest: dict[int, list[Part]] = {}
        self.doubt = None
        self._native_status = self._read_natively(self.rates)
        self.status[:] = self._native_status
        self.invalid = self.status.nonzero()[0]
        self.unproven = self.invalid[:0]
        if not self.invalid.size:
            return
        left = np.flatnonzero(~np.isin(self.status, SETTLED)).tolist()
        with progress("gpsq: checking the parameters", len(left), "sets") as advance:
            for index in left:
                try:
                    self._judge(index)
                    self.status[index] = Status.OK
                except InvalidSetError as error:
                    self.status[index], self._details[index] = error.status, error.reason
                advance(1)
        self.settle()

    def _service_flaw(self, index: int) -> str:
        kernel = self.kernel
        if kernel.discrete:
            return (
                "a packet's size is invalid: each service-time pgf must be a pgf itself, with no "
                "mass at 0 slots, a tail that ends soon enough, and no 0/0 at z = 0 or 1"
            )
        numbers = kernel.descriptor.service_numbers(self.params[:, index].copy())
        return service_flaw(numbers, kernel.classes, self._slack)

    def _reason(self, index: int) -> str:
        if self.kernel.has_laws and self.status[index] == Status.BAD_MU:
            return self._service_flaw(index)
        return self._details.get(index) or super()._reason(index)

    def _judge(self, index: int) -> None:
        mu, discrete = self.mu[:, index], self.kernel.discrete
        if np.isnan(mu).any():
            raise InvalidSetError(Status.BAD_MU)
        rates = np.zeros(len(mu))
        for part in (parts := self._parts_of(index)):
            shares = stationary(part.generator)
            for phase, law in part.laws:
                rates[list(law.classes)] += shares[phase] * law.rates
        self.rates[:, index] = rates
        if not (rates / mu).sum() < (math.inf if self.kernel.buffers else 1 - LEAST_IDLE):
            raise InvalidSetError(Status.UNSTABLE, self._detail(index, Status.UNSTABLE))
        periods = [period(x.generator) if discrete and x.laws else 1 for x in parts]
        for (i, first), (j, second) in combinations(enumerate(periods, 1), 2):
            if math.gcd(first, second) > 1:
                raise InvalidChainError(
                    f"sources {i} and {j} have the periods {first} and {second}, so together they "
                    "have several closed sets of phases: state them as one source, to align them"
                )

    def _parts_of(self, index: int) -> list[Part]:
        # A single set is checked and then solved, and so asked for twice in a row.
        if (parts := self._latest.get(index)) is None:
            sources = self.kernel.descriptor.formulas(self.params[:, index])
            parts = [
                self._part(Laws(self.kernel, i, source, self._slack), self._name(i, len(sources)))
                for i, source in enumerate(sources)
            ]
            self._latest = {index: parts}
        return parts

    def _name(self, source: int, sources: int) -> str:
        if not self.kernel.per_class:
            return f"source {source + 1}"
        return f"class {source + 1}" if sources > 1 else "the arrivals"

    def _part(self, laws: Laws, name: str) -> Part:
        phases, marks = laws.phases(), laws.marks()
        try:
            return self._checked(name, phases, marks, *laws.chain())
        except InvalidSetError:
            # Our own rounding is no reason to call a source invalid.
            return self._checked(name, phases, marks, *laws.chain(precise=True))

    def _checked(
        self,
        name: str,
        phases: list[list[LawPgf]],
        marks: Marks,
        totals: Array,
        matrix: Array,
        rounding: float,
    ) -> Part:
        discrete, advice = self.kernel.discrete, self.kernel.advice
        flaw = "a transition is undefined or infinite"
        if not np.isfinite(matrix).all() or (
            flaw := transition_flaw(matrix, discrete, self._slack)
        ):
            raise InvalidChainError("; ".join(filter(None, (f"{name}: {flaw}", advice))))
        for phase, (laws, total) in enumerate(zip(phases, totals, strict=True), 1):
            where = name + f", phase {phase}" * (len(phases) > 1)
            _require_pgf(laws, total, discrete, self._slack, where)
        for (phase, to), laws in marks.items():
            where = f"{name}, from phase {phase + 1} to phase {to + 1}"
            _require_marks(laws, matrix[phase, to], discrete, self._slack, where)
        kept, generator = recurrent_part(matrix)
        recurring = {
            (kept.index(phase), kept.index(to)): laws
            for (phase, to), laws in marks.items()
            if phase in kept and to in kept
        }
        return Part(generator, [phases[i] for i in kept], rounding, recurring)


def _require_marks(
    laws: list[LawPgf], entry: float, discrete: bool, slack: float, where: str
) -> None:
    _require_pgf(laws, 0, False, slack, where)
    tables = (x.law.counts if isinstance(x.law, Compound) else x.law.masses for x in laws)
    rest = max(entry, 0) - sum(table.sum() for table in tables)
    if rest < -(TOTAL_TOLERANCE + slack) * (discrete + sum(x.rates.sum() for x in laws)):
        raise InvalidSetError(Status.NEGATIVE, f"where each z is 0 it is {rest:.6g}", where)


def _require_pgf(
    laws: list[LawPgf], total: float, discrete: bool, slack: float, where: str
) -> None:
    rates = np.concatenate([[0], *(law.rates for law in laws)])
    if not math.isfinite(total) or np.isnan(rates).any():
        raise InvalidSetError(Status.UNDEFINED, where=where)
    if abs(total - discrete) > (TOTAL_TOLERANCE + slack) * (1 if discrete else np.abs(rates).sum()):
        detail = f"where each z is 1 it must be {discrete:d}, but is {total:.15g}"
        raise InvalidSetError(Status.NOT_NORMALISED, detail, where)
    if rates.min() < 0:
        raise InvalidSetError(Status.NEGATIVE, where=where)
    for law in laws:
        if not np.isfinite(law.rates + law.spreads).all():
            raise InvalidSetError(Status.INFINITE_VARIANCE, where=where)
        if law.fault:
            raise InvalidSetError(Status.NEGATIVE, law.fault, where)
