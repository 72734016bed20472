"""Measured traffic, as the object that users hold. It only checks its arrays, and delegates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..runtime.arrays import real_array, require
from ..runtime.errors import Finding, InputError, listening
from ..runtime.results import Array
from ..runtime.schedule import MAX_CLASSES
from .findings import announce
from .findings.of_arrivals import of_arrivals
from .findings.of_link import of_rate
from .records import Combination, Rule, Seen, TraceArrivals
from .replay.link import Link, Replay, replay
from .tune.tuning import GROWTH, MAX_WEIGHT, Tuner, Tuning
from .units import BYTES, REQUESTS, unit_for

if TYPE_CHECKING:
    from .fit.fitting import TraceFit

Result = TypeVar("Result")


class Trace:
    """Arrivals at one link: their ``times`` in seconds, their ``classes`` and their ``sizes``.

    Times may be dates, and in any order. Classes are the numbers 1, 2, ... or labels, which are
    numbered in sorted order unless ``names`` lists them. Sizes are by default 1 each. They are
    bytes, unless a rate names another unit, as "24000tokens/s" does.

    The attributes hold the arrivals in order of time: ``times`` from the first, and ``classes``
    as numbers from 1, whose ``names`` are text.

    >>> Trace([0.0, 0.002, 0.001], ["voice", "voice", "data"], [200, 200, 1500]).names
    ('data', 'voice')
    """

    def __init__(
        self, times: Any, classes: Any, sizes: Any = None, *, names: Sequence[Any] | None = None
    ) -> None:
        times, unit = _seconds(times), REQUESTS if sizes is None else BYTES
        numbers, self.names = _numbered(classes, names)
        self._sized = sizes is not None
        sizes = real_array("sizes", 1.0 if sizes is None else sizes)
        if len(numbers) != len(times) or sizes.shape not in ((), times.shape):
            raise InputError(
                f"there are {len(times)} times, {len(numbers)} classes and {sizes.size} sizes: "
                "give one of each for every arrival"
            )
        require("sizes", sizes, (sizes >= 0) & np.isfinite(sizes), "finite and not negative")
        sizes = sizes if sizes.ndim else np.full(len(times), sizes)
        if (times[1:] < times[:-1]).any():
            order = np.argsort(times, kind="stable")
            times, numbers, sizes = times[order], numbers[order], sizes[order]
        self.times, self.classes, self.sizes = times - times[0], numbers, sizes
        # From read_trace: how each class was chosen, and the tick of the file's clock.
        self._rules: tuple[Rule | Combination, ...] | None = None
        self._resolution, self._seen = 0.0, Seen(size_unit=unit)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def duration(self) -> float:
        """The seconds from the first arrival to the last."""
        return float(self.times[-1])

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """The flaws in the trace itself, each with a ``.kind`` and a ``.message``.

        Each is also a warning, once: when a file is read, or else before the first answer.
        """
        with listening() as heard:
            announce(of_arrivals(self._arrivals(), from_file=False))
        return tuple(heard)

    def replay(
        self,
        weights: Any,
        rate: Any,
        scheduler: str = "drr",
        buffer: Any = None,
        quantum: Any = None,
        *,
        overhead: Any = 0,
        servers: int = 1,
        greedy: Any = (),
    ) -> Replay:
        """Send the trace through a link of this ``rate``, such as "10Mbit", and measure delays.

        ``weights`` is a Weights, a list with one for each class, a dict by name, or a beta. The
        ``scheduler`` is "drr", deficit round robin, "gps", the fluid ideal, or "fifo", one shared
        queue. ``buffer`` limits each class's backlog: one limit such as "64kB", "100p" or "20ms",
        a list, or a dict by name. ``quantum`` is the smallest quantum in each tier, by default the
        largest packet. ``overhead`` is added to each size. ``servers`` share the rate, and each
        takes a whole request. The ``greedy`` classes keep their buffers full, as TCP does.

        >>> Trace([0, 0], [1, 2], [1000, 1000]).replay([1, 1], rate="1MB/s").mean.tolist()
        [0.001, 0.002]
        """
        options = buffer, quantum, overhead, servers, greedy
        return self._answer(rate, lambda x: replay(x, weights, rate, scheduler, *options))

    def tune(
        self,
        rate: Any,
        targets: Mapping[Any, Any],
        *,
        scheduler: str = "drr",
        buffer: Any = None,
        max_weight: int = MAX_WEIGHT,
        greedy: Any = (),
        growth: float | str = GROWTH,
        overhead: Any = 0,
        servers: int = 1,
    ) -> Tuning:
        """Find tiers and whole weights, up to ``max_weight``, with the most margin in a replay.

        ``targets`` gives classes a text or a list of texts, such as "p99 < 20ms", "mean < 5ms",
        "max < 1s", "loss < 1%" or "rate > 5Mbit". The setting is also tried with a share ``growth``
        more traffic. ``rate``, ``scheduler``, ``buffer``, ``overhead`` and ``servers`` are as in
        ``replay``. A ``greedy`` class without a buffer gets the largest that meets its targets on
        delay, or else 100 ms of the link's rate.

        >>> trace = Trace([0, 0, 1], ["data", "voice", "data"], [1500, 200, 1500])
        >>> trace.tune("1MB/s", {"voice": "max < 1ms"}).best
        Weights([1, 1], tiers=[2, 1])
        """

        def ask(arrivals: TraceArrivals) -> Tuning:
            link = Link(arrivals, scheduler, buffer, None, overhead, servers, greedy)
            return Tuner(link, targets, max_weight, growth).at(rate)

        return self._answer(rate, ask)

    def least_rate(
        self,
        targets: Mapping[Any, Any],
        *,
        unit: Any = None,
        scheduler: str = "drr",
        buffer: Any = None,
        max_weight: int = MAX_WEIGHT,
        greedy: Any = (),
        growth: float | str = GROWTH,
        overhead: Any = 0,
        servers: int = 1,
    ) -> Tuning:
        """Tune at the least rate that meets the targets, which is the result's ``rate``.

        ``unit`` is any rate, such as "1token/s", in whose unit the answer is wanted. ``targets``,
        ``scheduler``, ``buffer``, ``max_weight``, ``greedy``, ``growth``, ``overhead`` and
        ``servers`` are as in ``tune``. Raises InputError if no rate helps.

        >>> trace = Trace([0, 0, 1], ["data", "voice", "data"], [1500, 200, 1500])
        >>> trace.least_rate({"voice": "max < 1.1ms"}).rate
        182500.0
        """

        def ask(arrivals: TraceArrivals) -> Tuning:
            link = Link(arrivals, scheduler, buffer, None, overhead, servers, greedy)
            found = Tuner(link, targets, max_weight, growth).at_least_rate()
            if unit is not None and not arrivals.sized:
                announce(of_rate(arrivals, unit))
            return found

        return self._answer(1 if unit is None else unit, ask, is_link_rate=False)

    def fit(
        self, rate: Any, weights: Any = None, *, scheduler: str = "drr", name: str = "model"
    ) -> TraceFit:
        """Fit a model of bursty sources, whose mean delays match the replay's at this setting.

        ``rate``, ``weights`` and ``scheduler`` are as in replay; by default the weights are equal.
        ``name`` is the model's. Returns a TraceFit, and warns if the model's means or 99th
        percentiles differ from the replay's.
        """
        from .fit.fitting import fit

        return self._answer(rate, lambda x: fit(x, rate, weights, scheduler, name))

    def _answer(
        self, rate: Any, ask: Callable[[TraceArrivals], Result], is_link_rate: bool = True
    ) -> Result:
        """Look the trace over first. The result keeps every finding."""
        earlier = self.findings
        with listening() as heard:
            arrivals = self._counted(rate)
            if is_link_rate:
                announce(of_rate(arrivals, rate))
            found = ask(arrivals)
        vars(found)["findings"] = (*earlier, *heard)
        return found

    def _arrivals(self) -> TraceArrivals:
        arrays = self.times, self.classes, self.sizes
        return TraceArrivals(*arrays, self.names, self._resolution, self._seen, self._sized)

    def _counted(self, rate: Any) -> TraceArrivals:
        """The arrivals, with their sizes in the unit of this rate."""
        seen = self._seen
        unit, scale = unit_for(rate, seen.size_unit, seen.size_name, seen.capture)
        sizes = self.sizes if scale == 1 else self.sizes * scale
        return self._arrivals()._replace(sizes=sizes, unit=unit)

    def __repr__(self) -> str:
        return f"<Trace of {len(self)} arrivals in {self.duration:.6g} s, classes {self.names}>"


def _seconds(given: Any) -> Array:
    array = np.asarray(given)
    if array.ndim != 1 or not array.size:
        raise InputError("times must be a list of one or more arrivals' times")
    if array.dtype.kind == "O" and hasattr(array[0], "timetuple"):
        try:
            array = np.array([(moment - array[0]).total_seconds() for moment in array])
        except (TypeError, AttributeError):
            raise InputError("times must all be dates, with a time zone or all without") from None
    if array.dtype.kind == "O" and all(isinstance(x, timedelta) for x in array):
        array = np.array([span.total_seconds() for span in array])
    if array.dtype.kind in "mM":
        array = (array - array[0]) / np.timedelta64(1, "s")
    array = real_array("times", array)
    require("times", array, np.isfinite(array), "finite")
    return array


def _numbered(given: Any, names: Sequence[Any] | None) -> tuple[Array, tuple[str, ...]]:
    array = np.asarray(given)
    if array.ndim != 1 or not array.size:
        raise InputError("classes must be a list, with the class of each arrival")
    if array.dtype.kind == "O" and all(isinstance(x, Real) for x in array):
        array = np.array(array.tolist())  # as from a table with mixed columns
    numeric = array.dtype.kind in "iuf"
    if real := array.dtype.kind == "f":
        require("classes", array, np.isfinite(array), "finite")
    listed = None if names is None else [str(name) for name in names]
    count = MAX_CLASSES if listed is None else len(listed)
    if numeric and array.min() >= 1 and array.max() <= count and not (real and (array % 1).any()):
        numbers, listed = array, listed or [str(j + 1) for j in range(int(array.max()))]
    else:
        labels, numbers = np.unique(array if numeric else array.astype(str), return_inverse=True)
        found = [f"{x:.15g}" if numeric else str(x) for x in labels]
        listed = listed or found
        if unknown := [label for label in found if label not in listed[: MAX_CLASSES + 1]]:
            if names is not None:
                raise InputError(f"the class {unknown[0]!r} is not among the names")
        else:
            numbers = np.array([listed.index(label) + 1 for label in found])[numbers]
    if len(listed) > MAX_CLASSES:
        raise InputError(f"there are {len(listed)} classes, and the limit is {MAX_CLASSES}")
    if len(set(listed)) < len(listed):
        raise InputError("two classes have the same name")
    return numbers.astype(np.int8), tuple(listed)
