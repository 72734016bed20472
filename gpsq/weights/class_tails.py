"""A search for weights that meet targets on overflow or percentiles, from three classes.

A tail falls about as exp(-c/work). So each solve says how much work a class may hold, the
conservation laws share out the margin, and the next solve corrects that.
"""

import numpy as np

from ..runtime.errors import warn
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.schedule import Schedule
from ..runtime.weights import schedule_of
from ..solvers.budget import OUT_OF_BUDGET
from ..solvers.door import solver_for
from ..solvers.interface import Solver
from .class_problem import ClassProblem, tolerance
from .inversion import Inversion, Split
from .tail_targets import UNKNOWN, known_chance
from .targets import Limit, Targets, met_with, refusal

# The search ends when no class's work would move by this share, or after this many rounds.
SETTLED_SHARE, MAX_ROUNDS = 3e-3, 12
# Its steps need the weights only this closely.
STEP_RTOL = 1e-3
# A round needs the delays' tails only this closely, unless it comes within this share of a target.
ROUGH_RTOL, CLOSE_SHARE = 1e-2, 0.1
# Of what is left of the budget: the rounds' share, and that of the weights in one round.
ROUNDS_SHARE, WEIGHTS_SHARE = 0.85, 0.2
# The classes on top are many questions, and the search is still to come.
QUESTIONS_ON_TOP = 20
# The power of the work by which the log of a tail is taken to grow: measured, but kept in here.
POWER_RANGE = 0.2, 2.0
# Keeps the logs of probabilities finite and away from 0.
RAREST, LIKELIEST = 1e-16, 1 - 1e-9


class TailSearch:
    """``alone`` holds each class's overflow probability and percentile when it is on top."""

    found: Split
    message: str

    def __init__(self, problem: ClassProblem, stated: Targets, index: int) -> None:
        self._problem, self._rtol = problem, problem.inversion.rtol
        self.targets: list[Limit] = []
        self.alone, on_top = np.full((2, problem.classes), np.nan), []
        self._known: dict[tuple[Schedule, Limit, float | None], tuple[float, float]] = {}
        self._is_cut_short, self._conflict = False, ""
        first = Schedule((1.0,), (0,))
        for queue, j in enumerate(problem.present.tolist()):
            alone = solver_for(problem.laws.traffic.of_classes([queue]))
            own = problem.budget.of(alone, QUESTIONS_ON_TOP)
            asked = [x._replace(queue=0) for x in stated.limits(j, index) if x.is_tail]
            if stated.percentile is not None and any(x.kind == "within" for x in asked):
                share = stated.percentile[j, index, None]
                self.alone[1, j] = own.delay_quantiles(first, share).value.item()
            for target, tail in self._tails(own, first, asked, None).items():
                if target.kind == "overflow":
                    self.alone[0, j] = tail[0]
                if target.most < 1:
                    self.targets.append(target._replace(queue=queue))
                    on_top.append(tail)
        self._on_top = np.reshape(on_top, (-1, 2)).T
        self._queues = np.array([x.queue for x in self.targets], int)
        self._chances = np.array([x.most for x in self.targets])

    def used(self, setting: Split) -> float:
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
        with self._problem.budget.part(ROUNDS_SHARE):
            # A rough search can find a yes, but a no needs one at the usual tolerance.
            usual = tolerance(self._problem.classes, None)
            for rtol in sorted({self._rtol, min(self._rtol, usual)}, reverse=True):
                self._rtol = rtol
                self.found = found = self._search(allowed)
                if self._conflict:
                    self.message = self._conflict
                    return False
                (value, error), over = self._at(found), found.work > allowed * (1 + 1e-12)
                if is_met := (value <= self._chances).all() and not over.any():
                    break
        if is_met:
            if self.used(found) > 1:
                warn("a target is within the error of its tail, so .best may miss it")
            if self._is_cut_short:
                warn(f"{OUT_OF_BUDGET}, so other weights may have a wider margin than .best")
            self.message = self._approval(allowed)
            return True
        # If all of the top tier miss, one of them can gain only at the cost of another.
        clear = found.work - found.error > allowed
        clear[self._queues[value - error > self._chances]] = True
        tiers = found.tiers <= found.tiers[clear].min(initial=found.tiers.max())
        if not clear[tiers].all():
            why = "the search ended near them" if clear.any() else "the tails are too uncertain"
            self.message = f"{UNKNOWN}: {OUT_OF_BUDGET if self._is_cut_short else why}"
            warn(self.message)
            return False
        missed = value > self._chances
        self.message = self._refusal(
            "a search found no weights for", value, missed, "at best", over
        )
        return False

    def _search(self, allowed: Array) -> Split:
        laws, queues, budget = self._problem.laws, self._queues, self._problem.budget
        inversion = Inversion(laws, max(self._rtol, STEP_RTOL), budget)
        inversion.solver = self._problem.inversion.solver
        work, strain = laws.least[1 << queues], self._strain(self._on_top)
        power, tried, last = np.ones(len(queues)), list[tuple[float, Split]](), None
        with progress("gpsq: meeting the targets", None, "rounds") as advance:
            for _ in range(MAX_ROUNDS):
                caps = allowed.copy()
                np.minimum.at(caps, queues, work * np.exp(-np.clip(strain / power, -10, 10)))
                wanted = laws.widest(caps)[0]
                if (
                    last
                    and not (np.abs(wanted / last.work - 1) > max(SETTLED_SHARE, self._rtol)).any()
                ):
                    break
                if last and budget.has_ended:
                    self._is_cut_short = True
                    break
                with budget.part(WEIGHTS_SHARE):
                    found = inversion.reach(wanted, last)
                tails = self._at(found, ROUGH_RTOL)
                if abs((tails[0] / self._chances).max() - 1) < CLOSE_SHARE:
                    tails = self._at(found)
                moved, after = np.log(found.work[queues] / work), self._strain(tails)
                if last:
                    far = np.abs(moved) > 10 * inversion.rtol
                    power[far] = np.clip((after - strain)[far] / moved[far], *POWER_RANGE)
                work, strain, last = found.work[queues], after, found
                used = (tails.sum(axis=0) / self._chances).max()
                tried.append((max(used, (found.work / allowed).max()), found))
                advance(1)
                if conflict := self._conflict_of_two(found, tails):
                    self._conflict = conflict
                    break
        return min(tried, key=lambda x: x[0])[1]

    def _conflict_of_two(self, setting: Split, tails: Array) -> str:
        """A certain refusal, if the two that miss the most both do so without the other classes.

        Other traffic never helps them, and one of them can gain only at the cost of the other.
        """
        used = np.zeros(len(setting.work))
        np.maximum.at(used, self._queues, (tails[0] - tails[1]) / self._chances)
        pair = sorted(np.argsort(used)[-2:].tolist())
        if (used[pair] > 1).sum() < 2:
            return ""
        traffic = self._problem.laws.traffic.of_classes(pair)
        solver = self._problem.budget.of(solver_for(traffic), QUESTIONS_ON_TOP)
        schedule = schedule_of(setting.weights[pair], setting.tiers[pair])
        asked = [x._replace(queue=pair.index(x.queue)) for x in self.targets if x.queue in pair]
        found, alone = self._tails(solver, schedule, asked, ROUGH_RTOL), np.zeros_like(tails)
        alone[:, np.isin(self._queues, pair)] = np.array([found[x] for x in asked]).T
        missed = alone[0] - alone[1] > self._chances
        if np.unique(self._queues[missed]).size < 2:
            return ""
        return self._refusal("no weights meet", alone[0], missed, "sharing the server alone")

    def _strain(self, tails: Array) -> Array:
        """Positive where a target is missed, and about the log of the work's excess."""
        return np.log(np.log(self._chances) / np.log(np.clip(tails.sum(axis=0), RAREST, LIKELIEST)))

    def _at(self, setting: Split, rtol: float | None = None) -> Array:
        """The probabilities and their errors, as [2, target]. ``rtol`` is for those of delays."""
        keys = [(setting.schedule, x, rtol if x.kind == "within" else None) for x in self.targets]
        new = [key[1] for key in keys if key not in self._known]
        found = self._tails(self._problem.inversion.solver, setting.schedule, new, rtol)
        self._known |= {key: found[key[1]] for key in keys if key[1] in found}
        # With little budget left, the finer answer can be the poorer.
        rough = [self._known.get((*key[:2], ROUGH_RTOL), (1.0, 1.0)) for key in keys]
        pairs = zip(map(self._known.__getitem__, keys), rough, strict=True)
        return np.array([min(pair, key=lambda x: x[1]) for pair in pairs]).T

    def _tails(
        self, solver: Solver, schedule: Schedule, targets: list[Limit], rtol: float | None
    ) -> dict[Limit, tuple[float, float]]:
        found: dict[Limit, tuple[Array, Array]] = {}
        if overflows := [x for x in targets if x.kind == "overflow"]:
            chances = [
                np.array([x.most for x in overflows if x.queue == j and x.most < 1])
                for j in range(len(schedule.tiers))
            ]
            lengths = solver.tails(schedule, self._rtol, chances)[0]
            found |= {x: lengths[x.queue].above(np.array(x.level)) for x in overflows}
        if delays := [x for x in targets if x.kind == "within"]:
            # One question for all, as a simulation follows every class anyway.
            levels, queues = np.array([x.level for x in delays]), [x.queue for x in delays]
            value, error, _ = solver.delay_tails(schedule, levels, rtol, queues)
            found |= {x: (value[k, k], error[k, k]) for k, x in enumerate(delays)}
        return {x: known_chance(*found[x]) for x in targets}

    def _approval(self, allowed: Array) -> str:
        """It names the tightest target, as a margin in a probability is not one in a delay."""
        tails, means = self._at(self.found).sum(axis=0) / self._chances, self.found.work / allowed
        present, tightest = self._problem.present + 1, self.targets[tails.argmax()]
        if means.max() > tails.max():
            return met_with(1 - means.max(), f"the mean delay of class {present[means.argmax()]}")
        what = f"the probability {tightest} of class {present[tightest.queue]}"
        return met_with(1 - tails.max(), what)

    def _refusal(
        self, opening: str, value: Array, missed: Array, when: str, over: Array | None = None
    ) -> str:
        present = self._problem.present
        late = np.flatnonzero(() if over is None else over)
        who = present[np.union1d(self._queues[missed], late)]
        details = [
            f"class {present[x.queue] + 1} has {x} = {value[k]:.3g} and not {x.most:.3g}"
            for k, x in enumerate(self.targets)
            if missed[k]
        ]
        rho = self._problem.laws.traffic.rho
        details += [
            f"class {present[j] + 1} has a mean delay of {self.found.work[j] / rho[j]:.4g}"
            for j in late
        ]
        return refusal(opening, who, f"{when.capitalize()}, {', and '.join(details)}")
