"""A search for weights that meet targets on overflow or percentiles, from three classes.

A tail falls about as exp(-c/work). So each solve says how much work a class may hold, the
conservation laws share out the margin, and the next solve corrects that.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.errors import warn
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.schedule import Schedule
from ..runtime.traffic import Traffic
from ..solvers.many import ManySolver
from ..solvers.projection.delays import Delays
from ..solvers.tails import Tail
from .admissible import Targets
from .class_problem import ClassProblem
from .conservation import named
from .inversion import Inversion, Setting

# The search ends when no class's work would move by this share, or after this many rounds.
SETTLED, MAX_ROUNDS = 3e-3, 12
# Its steps need the weights only this closely.
STEP_RTOL = 1e-3
# The power of the work by which the log of a tail is taken to grow: measured, but kept in here.
POWERS = 0.2, 2.0
# Keeps the logs of probabilities finite and away from 0.
RAREST, LIKELIEST = 1e-16, 1 - 1e-9


class Target(NamedTuple):
    """P(queue length > level), or P(delay > level), must be at most ``chance``."""

    queue: int
    is_delay: bool
    level: float
    chance: float


class TailSearch:
    """``alone`` holds each class's overflow probability and percentile when it is on top."""

    found: Setting
    message: str

    def __init__(self, problem: ClassProblem, stated: Targets, index: int) -> None:
        self._problem, self._rtol = problem, problem.inversion.rtol
        self.targets: list[Target] = []
        self.alone, on_top = np.full((2, problem.classes), np.nan), []
        self._known: dict[Schedule, Array] = {}
        for queue, j in enumerate(problem.present):
            own = problem.laws.traffic.of_classes([queue])
            # With an idle partner, it is a system of two classes.
            pair, first = Traffic(own.sources, own.mu.repeat(2), own.discrete), Schedule.of_beta(1)
            asked = []
            if stated.overflow is not None and stated.buffer is not None:
                asked.append(Target(0, False, stated.buffer[j, index], stated.overflow[j, index]))
            if stated.within is not None and stated.percentile is not None:
                share, within = stated.percentile[j, index, None], stated.within[j, index]
                if np.isfinite(within):
                    asked.append(Target(0, True, within, 1 - share[0]))
                    self.alone[1, j] = Delays(pair, first).quantile(0, share)[0][0]
            for target, tail in zip(
                asked, self._tails(ManySolver(pair), pair, first, asked).T, strict=True
            ):
                if not target.is_delay:
                    self.alone[0, j] = tail[0]
                if target.chance < 1:
                    self.targets.append(target._replace(queue=queue))
                    on_top.append(tail)
        self._on_top = np.reshape(on_top, (-1, 2)).T
        self._queues = np.array([x.queue for x in self.targets], int)
        self._chances = np.array([x.chance for x in self.targets])

    def used(self, setting: Setting) -> float:
        """The largest share of a target that is used, with the error counted in."""
        return float((self._at(setting).sum(axis=0) / self._chances).max())

    def run(self, allowed: Array) -> bool:
        """Whether it found weights that meet these targets within the ``allowed`` work."""
        excess = (self._on_top[0] - self._on_top[1]) / self._chances
        if excess.max() > 1:
            self.message = self._refusal(
                "no weights meet", self._on_top[0], excess > 1, "even on top"
            )
            return False
        self.found = found = self._search(allowed)
        (value, error), over = self._at(found), found.work > allowed * (1 + 1e-12)
        if (value <= self._chances).all() and not over.any():
            if (used := self.used(found)) > 1:
                warn("a target is within the error of its tail, so .best may miss it")
            used = max(used, (found.work / allowed).max())
            self.message = (
                f"some weights meet the targets, with {100 * max(1 - used, 0):.3g}% to spare"
            )
            return True
        # If all of the top tier miss, one of them can gain only at the cost of another.
        clear = found.work - found.error > allowed
        clear[self._queues[value - error > self._chances]] = True
        tiers = found.tiers <= found.tiers[clear].min(initial=found.tiers.max())
        if not clear[tiers].all():
            warn("the search ended near the targets, so weights that meet them may still exist")
        missed = value > self._chances
        self.message = self._refusal(
            "a search found no weights for", value, missed, "at best", over
        )
        return False

    def _search(self, allowed: Array) -> Setting:
        laws, queues = self._problem.laws, self._queues
        inversion = Inversion(laws, max(self._rtol, STEP_RTOL))
        inversion.solver = self._problem.inversion.solver
        work, strain = laws.least[1 << queues], self._strain(self._on_top)
        power, tried, last = np.ones(len(queues)), list[tuple[float, Setting]](), None
        with progress("gpsq: meeting the targets", None, "rounds") as advance:
            for _ in range(MAX_ROUNDS):
                caps = allowed.copy()
                np.minimum.at(caps, queues, work * np.exp(-np.clip(strain / power, -10, 10)))
                wanted = laws.widest(caps)[0]
                if last and not (np.abs(wanted / last.work - 1) > max(SETTLED, self._rtol)).any():
                    break
                found = inversion.reach(wanted, last)
                moved, after = np.log(found.work[queues] / work), self._strain(self._at(found))
                if last:
                    far = np.abs(moved) > 10 * inversion.rtol
                    power[far] = np.clip((after - strain)[far] / moved[far], *POWERS)
                work, strain, last = found.work[queues], after, found
                tried.append((max(self.used(found), (found.work / allowed).max()), found))
                advance(1)
        return min(tried, key=lambda x: x[0])[1]

    def _strain(self, tails: Array) -> Array:
        """Positive where a target is missed, and about the log of the work's excess."""
        return np.log(np.log(self._chances) / np.log(np.clip(tails.sum(axis=0), RAREST, LIKELIEST)))

    def _at(self, setting: Setting) -> Array:
        if (schedule := setting.schedule) not in self._known:
            solver, traffic = self._problem.inversion.solver, self._problem.laws.traffic
            self._known[schedule] = self._tails(solver, traffic, schedule, self.targets)
        return self._known[schedule]

    def _tails(
        self, solver: ManySolver, traffic: Traffic, schedule: Schedule, targets: list[Target]
    ) -> Array:
        """The probabilities and their errors, as [2, target]."""
        found = np.zeros((2, len(targets)))
        overflows, lengths = [x for x in targets if not x.is_delay], list[Tail]()
        if overflows:
            chances = [
                np.array([x.chance for x in overflows if x.queue == j and x.chance < 1])
                for j in range(traffic.classes)
            ]
            lengths = solver.tails(schedule, self._rtol, chances)[0]
        delays = Delays(traffic, schedule) if any(x.is_delay for x in targets) else None
        for k, (queue, is_delay, level, _) in enumerate(targets):
            levels = np.array([level])
            tail = (
                delays.tail(queue, levels) if delays and is_delay else lengths[queue].above(levels)
            )
            found[:, k] = np.nan_to_num(np.ravel(tail), nan=1.0)
        return found

    def _refusal(
        self, opening: str, value: Array, missed: Array, when: str, over: Array | None = None
    ) -> str:
        present = self._problem.present
        late = np.flatnonzero(() if over is None else over)
        who = present[np.union1d(self._queues[missed], late)]
        details = [
            f"class {present[x.queue] + 1} has P({'delay' if x.is_delay else 'length'} > "
            f"{x.level:g}) = {value[k]:.3g} and not {x.chance:.3g}"
            for k, x in enumerate(self.targets)
            if missed[k]
        ]
        rho = self._problem.laws.traffic.rho
        details += [
            f"class {present[j] + 1} has a mean delay of {self.found.work[j] / rho[j]:.4g}"
            for j in late
        ]
        verb = "ask" if who.size > 1 else "asks"
        cause = f"{named(who)} {verb} too much"
        return f"{opening} the targets: {cause}. {when.capitalize()}, {', and '.join(details)}"
