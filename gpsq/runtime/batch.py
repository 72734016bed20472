"""Checked parameter sets for one kernel, stored a set to a column."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Shape, common_shape, place, real_array
from .arrivals import Arrivals
from .buffers import HOW_TO_GET_BUFFERS, LARGEST_BUFFER, buffer_flaw, buffer_names
from .errors import InputError, one_of, suggestion
from .kernel import Kernel
from .names import name_of, require_given, warn_of_look_alikes
from .parallel import in_slices
from .progress import progress
from .refined import PLAIN_TOLERANCE, REFINERS, SHARE_OF_TOLERANCE, Refined, doubt_of_means
from .results import Array
from .status import MEANINGS, Status
from .traffic import LEAST_IDLE, Source, Traffic

# The rounding of a parameter in single precision, near 1.
SINGLE_ROUNDING = 2.0**-24


def merged(mapping: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters from a mapping or a table, and from keywords."""
    if mapping is None:
        if "".join(keywords).isascii():
            return dict(keywords)  # these names have no other spelling
        items = []
    elif getattr(getattr(mapping, "dtype", None), "names", None):
        items = [(name, mapping[name]) for name in mapping.dtype.names]
    elif hasattr(mapping, "items"):
        items = list(mapping.items())
    else:
        raise InputError("give the parameters as keywords or as one mapping, such as a DataFrame")
    given: dict[str, Any] = {}
    for key, value in [*items, *keywords.items()]:
        if (name := name_of(key)) in given:
            raise InputError(f"parameter {name!r} is given twice")
        given[name] = value
    return given


def check_names(kernel: Kernel, names: Any) -> None:
    if (known := frozenset(names)) in kernel.accepted_names:
        return
    for name in names:
        if name in kernel.fixed:
            raise InputError(f"the model fixes {name} at {kernel.fixed[name]:g}: leave it out")
        if name not in kernel.parameters and name in buffer_names(kernel.classes):
            raise InputError(f"unknown parameter {name!r}: it needs {HOW_TO_GET_BUFFERS}")
        if name not in kernel.parameters:
            raise InputError(
                f"unknown parameter {name!r}{suggestion(name, kernel.parameters)}; "
                f"the model takes {', '.join(kernel.parameters) or 'none'}"
            )
    require_given(kernel.parameters, kernel.service_rates + kernel.buffers, names)
    if not warn_of_look_alikes([*names, *kernel.fixed], kernel.service_rates):
        kernel.accepted_names.add(known)


def _one_set(kernel: Kernel, given: Mapping[str, Any]) -> Array | None:
    """The column of parameters, if they are plain numbers. Broadcasting would take far longer."""
    values = [given[name] if name in given else kernel.default(name) for name in kernel.parameters]
    for value in values:
        if not (isinstance(value, float) or (type(value) is int and abs(value) < 2**53)):
            return None
    return np.array(values or [0.0], float)[:, None]


def doubted(traffic: Traffic, rates: Array, rounding: float) -> Traffic:
    """Add the formula's ``rounding`` to the doubt, and how far the tables miss its ``rates``."""
    missed = np.abs(traffic.rates - rates) / np.where(rates > 0, rates, 1)
    load = traffic.rho.sum()
    if not traffic.conserves_work:  # a limit bounds how far a queue can magnify the rounding
        load = 1 - np.clip(abs(1 - load), 1 / LARGEST_BUFFER, 1)
    doubt = doubt_of_means(np.array(rounding + missed.max()), load)
    return replace(traffic, doubt=float(doubt))


class Batch:
    """``extra`` holds further inputs of the kernel, which follow the model's parameters."""

    could_have_buffers = True

    def __init__(
        self,
        kernel: Kernel,
        given: Mapping[str, Any],
        on_invalid: str = "raise",
        extra: Mapping[str, Array] | None = None,
    ) -> None:
        one_of("on_invalid", on_invalid, ("raise", "nan"))
        check_names(kernel, given)
        self.kernel = kernel
        self.lenient = on_invalid == "nan"
        self.names = kernel.parameters
        self.shape: Shape = ()
        self.size, self._slack = 1, 0.0
        column = None if extra else _one_set(kernel, given)
        self.params = self._broadcast(given, extra or {}) if column is None else column
        self.rates = np.empty((kernel.classes, self.size))
        self.status = np.empty(self.size, np.uint8)
        self._details: dict[int, str] = {}
        self.refined: dict[int, Refined] = {}
        self._screen()

    def _screen(self) -> None:
        kernel, doubt = self.kernel, np.zeros(self.size)
        guard = (doubt, self._slack) if kernel.formula else ()
        screen = kernel.module.screen
        in_slices(
            self.size, lambda a, b: screen(self.params, a, b, self.status, self.rates, *guard)
        )
        # The relative rounding in each set's formula, or None if it is negligible in all.
        self.doubt = doubt if np.count_nonzero(doubt) else None
        self.invalid = self.status.nonzero()[0]
        self.unproven = self.invalid
        if self.invalid.size or self.doubt is not None:
            self.unproven = np.flatnonzero(self.status == Status.UNVERIFIED)
            self._verify()
            self.settle()

    def _broadcast(self, given: Mapping[str, Any], extra: Mapping[str, Array]) -> Array:
        arrays = {x: real_array(x, given.get(x, self.kernel.default(x))) for x in self.names} | {
            **extra
        }
        self.names = tuple(arrays)
        self.shape = common_shape({name: array.shape for name, array in arrays.items()})
        self.size = math.prod(self.shape)
        # Parameters in single precision add up to 1 only as nearly as they can.
        single = [
            getattr(getattr(x, "dtype", None), "itemsize", 8) < 8 and x.dtype.kind == "f"
            for x in given.values()
        ]
        self._slack = SINGLE_ROUNDING * sum(single)
        params = np.zeros((max(1, len(arrays)), self.size))
        for row, array in zip(params, arrays.values(), strict=False):
            row.reshape(self.shape)[...] = array
        return params

    def within(self, rtol: float, also: Array | None = None) -> "Batch":
        """The same sets, with more digits in those that need them for ``rtol``, and in ``also``."""
        if (self.doubt is None and also is None) or self.kernel.kind not in REFINERS:
            return self
        needy = self.doubt_of_means > SHARE_OF_TOLERANCE * rtol
        needy[[] if also is None else also] = True
        needy[[*self.refined, *self.invalid]] = False
        if not needy.any():
            return self
        other = copy.copy(self)
        other.rates, other.status = self.rates.copy(), self.status.copy()
        other.doubt = np.zeros(self.size) if self.doubt is None else self.doubt.copy()
        other.refined, other._details = dict(self.refined), dict(self._details)
        other._refine(np.flatnonzero(needy))
        other.settle()
        return other

    @property
    def doubt_of_means(self) -> Array:
        """The relative error that the formula's rounding gives each set's means."""
        if self.doubt is None:
            return np.zeros(self.size)
        with np.errstate(all="ignore"):
            return doubt_of_means(self.doubt, (self.rates / self.mu).sum(axis=0))

    def flag(self, index: int, status: Status, detail: str) -> None:
        """Mark a set that a later calculation found invalid. Call ``settle`` afterwards."""
        if self.status[index] == Status.OK:
            self.status[index], self._details[index] = status, detail

    def values(self, name: str) -> Array:
        if name in self.kernel.fixed:
            return np.broadcast_to(self.kernel.fixed[name], self.size)
        return np.asarray(self.params[self.names.index(name)])

    @cached_property
    def mu(self) -> Array:
        return np.array([self.values(name) for name in self.kernel.service_rates])

    @cached_property
    def buffers(self) -> Array:
        """The places as [class, set], which are infinite where there is no limit."""
        if not self.kernel.buffers:
            return np.broadcast_to(np.inf, self.rates.shape)
        return np.array([self.values(name) for name in self.kernel.buffers])

    @cached_property
    def conserves_work(self) -> bool:
        """Whether no set has a limited queue, or a load that needs one."""
        if not self.kernel.buffers:
            return True
        with np.errstate(all="ignore"):
            overloaded = (self.rates / self.mu).sum(axis=0) >= 1 - LEAST_IDLE
        return bool((self.buffers == np.inf).all() and not overloaded.any())

    @property
    def is_pair(self) -> bool:
        """Whether the methods made for two classes serve every set."""
        return self.kernel.classes == 2 and self.conserves_work and not self.kernel.is_marked

    @property
    def plain(self) -> "Batch":
        """The same sets for the quicker methods of a kernel without buffers, if they allow that."""
        return self

    @cached_property
    def reasons(self) -> Array:
        reasons = np.full(self.size, "", dtype=object)
        reasons[self.invalid] = [self._reason(index) for index in self.invalid.tolist()]
        return reasons

    @property
    def native_model(self) -> int:
        """The address of the kernel's gpsq_model."""
        return self.kernel.descriptor.address

    @property
    def native_sets(self) -> Array:
        """Which sets are valid, and served by gpsq_read_traffic from ``params[:, index]``."""
        found = (self.status | self._native_status == Status.OK) & (not self._slack)
        if self.doubt is not None:
            found &= self.doubt == 0
            found[list(self.refined)] = False
        return np.asarray(found)

    @cached_property
    def _native_status(self) -> Array:
        return self._read_natively(np.empty_like(self.rates))

    def _read_natively(self, rates: Array) -> Array:
        """Fill in ``rates``, and give each set's status from gpsq_read_traffic."""
        status, screen = np.empty(self.size, np.uint8), self.kernel.descriptor.screen
        in_slices(self.size, lambda a, b: screen(self.params, a, b, self._slack, status, rates))
        return status

    def arrivals(self, index: int) -> Arrivals:
        if index in self.refined:
            return self.refined[index].arrivals
        kernel, params = self.kernel, self.params[:, index].copy()
        noise = self._slack + (0.0 if self.doubt is None else float(self.doubt[index]))
        return Arrivals(kernel.module, params, self.rates[:, index], kernel.discrete, noise)

    def traffic(self, index: int) -> Traffic:
        """One valid set, as tables of batches."""
        doubtful = self.is_doubtful(index)
        found = (
            None if doubtful else self.kernel.descriptor.traffic(self.params, index, self._slack)
        )
        return found or self._unusual_traffic(index)

    def is_doubtful(self, index: int) -> bool:
        """Whether rounding in the formula matters to this set."""
        return index in self.refined or (self.doubt is not None and bool(self.doubt[index]))

    def moved(self, index: int, parameter: int, step: float) -> Traffic | None:
        """One set's traffic after a step in a parameter, or None if that is invalid."""
        column = self.params[:, index] + step * (np.arange(len(self.params)) == parameter)
        given = dict(zip(self.kernel.parameters, column.tolist(), strict=False))
        other = type(self)(self.kernel, given, "nan")
        if index in self.refined:
            other = other.within(PLAIN_TOLERANCE, np.array([0]))
        return None if other.invalid.size else other.traffic(0)

    def _unusual_traffic(self, index: int) -> Traffic:
        """Of a set that needs more digits, or larger tables, than C has."""
        sources = tuple(map(Source.plain, self.arrivals(index).laws()))
        traffic = Traffic(sources, self.mu[:, index], self.kernel.discrete)
        return doubted(
            traffic, self.rates[:, index], 0 if self.doubt is None else self.doubt[index]
        )

    def shaped(self, flat: Array) -> Array:
        """Give the last axis the parameters' shape, with NaN for invalid sets."""
        if self.invalid.size:
            flat = flat.copy()
            flat[..., self.invalid] = np.nan
        return flat.reshape(flat.shape[:-1] + self.shape)

    def describe(self, index: int) -> str:
        pairs = zip(self.kernel.parameters, self.params[:, index], strict=False)
        shown = ", ".join(f"{name}={value:.12g}" for name, value in pairs)
        return place(index, self.shape) + (f" ({shown})" if shown else "")

    def settle(self) -> None:
        self.__dict__.pop("reasons", None)
        self.invalid = np.flatnonzero(self.status)
        if self.invalid.size and not self.lenient:
            first = int(self.invalid[0])
            message = self._reason(first) + self.describe(first)
            if self.size > 1:
                message += (
                    f"; {self.invalid.size} of {self.size} points are invalid, "
                    'and on_invalid="nan" would give NaN for them'
                )
            if self.status[first] == Status.UNSTABLE and self.could_have_buffers:
                message += f". Any load is allowed with {HOW_TO_GET_BUFFERS}"
            raise InputError(message)

    def _verify(self) -> None:
        """Look at the probabilities themselves where the kernel could not prove them valid."""
        refinable = self.kernel.formula and self.kernel.kind in REFINERS
        doubts = self.doubt_of_means
        if refinable:
            needy = (self.status <= Status.UNVERIFIED) & (doubts > PLAIN_TOLERANCE)
            suspect = [Status.UNDEFINED, Status.INFINITE_VARIANCE]
            suspect += [Status.NEGATIVE] * self.kernel.cancels
            self._refine(np.flatnonzero(needy | np.isin(self.status, suspect)))
        flaws: dict[bytes, str] = {}
        flawed = []
        for index in map(int, np.flatnonzero(self.status == Status.UNVERIFIED)):
            key = self.params[:, index].tobytes()
            if key not in flaws:
                # With no digits left there is nothing to check, and the errors will say so.
                flaws[key] = self.arrivals(index).flaw() if doubts[index] < np.inf else ""
            self.status[index] = Status.NEGATIVE if flaws[key] else Status.OK
            if flaws[key]:
                self._details[index] = flaws[key]
                flawed.append(index)
        if refinable and self.kernel.cancels:
            self._refine(np.array(flawed, int))

    def _refine(self, sets: Array) -> None:
        if not sets.size:
            return
        self.doubt = np.zeros(self.size) if self.doubt is None else self.doubt
        known: dict[bytes, Refined] = {}
        with progress("gpsq: working with more digits", sets.size, "sets") as advance:
            for index in sets.tolist():
                params = self.params[:, index].copy()
                if (key := params.tobytes()) not in known:
                    known[key] = REFINERS[self.kernel.kind](self.kernel, params, self._slack)
                found = known[key]
                self.status[index], self._details[index] = found.status, found.detail
                self.rates[:, index], self.doubt[index] = found.arrivals.rates, found.doubt
                if found.status == Status.OK:
                    self.refined[index] = found
                advance(1)

    def _reason(self, index: int) -> str:
        status = Status(self.status[index])
        detail = self._details.get(index) or self._detail(index, status)
        return f"{MEANINGS[status]}: {detail}" if detail else MEANINGS[status]

    def _detail(self, index: int, status: Status) -> str:
        column, mu = self.params[:, index], self.mu[:, index]
        discrete = self.kernel.discrete
        if status == Status.NOT_FINITE:
            first = int(np.argmin(np.isfinite(column)))
            return f"{self.names[first]} is {column[first]}"
        if status == Status.BAD_BUFFER:
            flaws = map(buffer_flaw, self.kernel.buffers, self.buffers[:, index].tolist())
            return next(filter(None, flaws))
        if status == Status.BAD_MU:
            j = int(np.argmax((mu <= 0) | (discrete & (mu > 1))))
            return f"mu{j + 1} must be {'in (0, 1]' if discrete else 'positive'}, not {mu[j]:g}"
        if status == Status.UNSTABLE:
            return f"the load rho = {(self.rates[:, index] / mu).sum():.6g} must be below 1"
        if status == Status.NOT_NORMALISED:
            rows = np.empty((3, 1))
            self.kernel.module.screen(column[:, None].copy(), 0, 1, np.empty(1, np.uint8), rows)
            rule = "A(1, 1) must be 1" if discrete else "Λ(1, 1) must be 0"
            return f"{rule}, but is {rows[2, 0]:.15g}"
        return ""
