"""Checked parameter sets of a model with sources. Each set is read as a Traffic."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..runtime.batch import Batch, doubted
from ..runtime.chains import period, recurrent_part, stationary, transition_flaw
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.status import MEANINGS, Status
from ..runtime.traffic import Source, Traffic
from .laws import LawPgf, Laws

# As in native/block.h, which gives their reasons.
NORMALISED = 1e-12
LEAST_IDLE = 1e-14
# The sets of a sweep share most of their laws, whose tables are kept up to this many.
REMEMBERED_LAWS = 256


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


class SourceBatch(Batch):
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_laws": {}, "_latest": {}}

    def traffic(self, index: int) -> Traffic:
        parts = self._parts_of(index)
        sources = [
            Source(generator, tuple(tuple(x.law for x in laws) for laws in phases))
            for generator, phases, _ in parts
        ]
        # Laws without phases are independent sources themselves.
        plain = [Source.plain(law) for s in sources if len(s.phases) == 1 for law in s.phases[0]]
        modulated = [s for s in sources if len(s.phases) > 1 and s.classes]
        traffic = Traffic((*modulated, *plain), self.mu[:, index], self.kernel.discrete)
        noises = [law.noise - self._slack for part in parts for laws in part.phases for law in laws]
        rounding = max(noises, default=0) + sum(part.rounding for part in parts)
        return doubted(traffic, self.rates[:, index], rounding)

    def _screen(self) -> None:
        self._laws: dict[Any, LawPgf] = {}
        self._latest: dict[int, list[Part]] = {}
        self.doubt = None
        self.status[:], self.rates[:] = Status.OK, np.nan
        with progress("gpsq: checking the parameters", self.size, "sets") as advance:
            for index in range(self.size):
                try:
                    self._judge(index)
                except InvalidSetError as error:
                    self.status[index], self._details[index] = error.status, error.reason
                advance(1)
        self.settle()
        self.unproven = self.invalid[:0]

    def _reason(self, index: int) -> str:
        return self._details[index]

    def _judge(self, index: int) -> None:
        mu, discrete = self.mu[:, index], self.kernel.discrete
        self._require(np.isfinite(self.params[:, index]).all(), Status.NOT_FINITE, index)
        self._require(mu.min() > 0 and (mu.max() <= 1 or not discrete), Status.BAD_MU, index)
        rates = np.zeros(len(mu))
        for generator, phases, _ in (parts := self._parts_of(index)):
            for share, laws in zip(stationary(generator), phases, strict=True):
                for law in laws:
                    rates[list(law.classes)] += share * law.rates
        self.rates[:, index] = rates
        self._require((rates / mu).sum() < 1 - LEAST_IDLE, Status.UNSTABLE, index)
        periods = [period(x.generator) if discrete and any(x.phases) else 1 for x in parts]
        for (i, first), (j, second) in combinations(enumerate(periods, 1), 2):
            if math.gcd(first, second) > 1:
                raise InvalidChainError(
                    f"sources {i} and {j} have the periods {first} and {second}, so together they "
                    "have several closed sets of phases: state them as one source, to align them"
                )

    def _require(self, holds: Any, status: Status, index: int) -> None:
        if not holds:
            raise InvalidSetError(status, self._detail(index, status))

    def _parts_of(self, index: int) -> list[Part]:
        if len(self._laws) > REMEMBERED_LAWS:
            self._laws = {}
        # A single set is checked and then solved, and so asked for twice in a row.
        if (parts := self._latest.get(index)) is None:
            parts = self._parts(index)
            self._latest = {index: parts}
        return parts

    def _parts(self, index: int) -> list[Part]:
        layout, params = self.kernel.layout, self.params[:, index]
        assert layout is not None
        laws = Laws(self.kernel, params, self._slack)

        def law(number: int, classes: list[int]) -> LawPgf:
            key = (number, *classes), params[layout["laws"][number]["uses"]].tobytes()
            if (found := self._laws.get(key)) is None:
                found = self._laws[key] = laws.law(number, tuple(classes))
            return found

        sources = enumerate(layout["sources"], 1)
        return [self._part(laws, law, f"source {number}", source) for number, source in sources]

    def _part(
        self, laws: Laws, law: Callable[..., LawPgf], name: str, source: dict[str, Any]
    ) -> Part:
        phases = [[law(*entry) for entry in phase] for phase in source["phases"]]
        try:
            return self._checked(name, phases, *laws.chain(source))
        except InvalidSetError:
            # Our own rounding is no reason to call a source invalid.
            return self._checked(name, phases, *laws.chain(source, precise=True))

    def _checked(
        self, name: str, phases: list[list[LawPgf]], totals: Array, matrix: Array, rounding: float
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
        kept, generator = recurrent_part(matrix)
        return Part(generator, [phases[i] for i in kept], rounding)


def _require_pgf(
    laws: list[LawPgf], total: float, discrete: bool, slack: float, where: str
) -> None:
    rates = np.concatenate([[0], *(law.rates for law in laws)])
    if not math.isfinite(total) or np.isnan(rates).any():
        raise InvalidSetError(Status.UNDEFINED, where=where)
    if abs(total - discrete) > (NORMALISED + slack) * (1 if discrete else np.abs(rates).sum()):
        detail = f"where each z is 1 it must be {discrete:d}, but is {total:.15g}"
        raise InvalidSetError(Status.NOT_NORMALISED, detail, where)
    if rates.min() < 0:
        raise InvalidSetError(Status.NEGATIVE, where=where)
    for law in laws:
        if not np.isfinite(law.rates + law.spreads).all():
            raise InvalidSetError(Status.INFINITE_VARIANCE, where=where)
        if law.fault:
            raise InvalidSetError(Status.NEGATIVE, law.fault, where)
