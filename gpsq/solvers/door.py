"""The one place that picks a solver. Each is imported on first use, which keeps start-up short."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from ..runtime._projection import Packed
from ..runtime.batch import Batch
from ..runtime.case import Case
from ..runtime.errors import InputError
from ..runtime.means import MeanSolver
from ..runtime.series import require_conserved_work
from ..runtime.traffic import Traffic
from .interface import Solver
from .tolerances import MOST_PAIR_PHASES

if TYPE_CHECKING:
    from .phases.solver import PhaseSolver


def solver_for(traffic: Traffic, method: str = "auto") -> Solver:
    """``method`` may insist on "projection" or "simulation"."""
    if traffic.service:
        from .tiers.service import ServiceSolver

        return ServiceSolver(traffic, method)
    if (
        traffic.classes == 2
        and traffic.phases <= MOST_PAIR_PHASES
        and method == "auto"
        and traffic.conserves_work
        and not traffic.is_marked
    ):
        from .pair.solver import PairSolver

        return PairSolver(partial(_with_phases, traffic), traffic)
    from .tiers.solver import TierSolver

    return TierSolver(traffic, method)


def solver_of_set(batch: Batch, index: int, method: str = "auto") -> Solver:
    solver = _chosen(batch, index, method)
    solver.movable = partial(_movable, batch, index)
    return solver


def _chosen(batch: Batch, index: int, method: str) -> Solver:
    tabulate, read = partial(batch.traffic, index), partial(_read, batch, index)
    if batch.kernel.has_laws:
        from .tiers.service import ServiceSolver

        return ServiceSolver(tabulate, method, read)
    if not batch.conserves_work or batch.kernel.classes > 2:
        from .tiers.solver import TierSolver

        return TierSolver(tabulate, method, read)
    if not batch.kernel.has_series:
        return solver_for(tabulate(), method)
    from .pair.solver import IndependentSlots, PairSolver

    return PairSolver(lambda: IndependentSlots(Case(batch, index)), tabulate, read)


def _with_phases(traffic: Traffic) -> "PhaseSolver":
    from .phases.solver import PhaseSolver  # it needs SciPy, which a delay does not

    return PhaseSolver(traffic)


def _read(batch: Batch, index: int) -> Packed | None:
    if not batch.native_sets[index]:
        return None
    return Packed.read(batch.native_model, batch.params[:, index].copy())


def _movable(batch: Batch, index: int) -> Packed:
    """C moves a set along the generated derivatives. One that it cannot read is built again."""
    params = batch.params[:, index].copy()
    if not batch.is_doubtful(index) and (found := Packed.read(batch.native_model, params)):
        return found
    count = len(batch.kernel.parameters)
    return Packed(batch.traffic(index), params[:count], partial(batch.moved, index))


def pair_means(
    batch: Batch, rtol: float | None = None, solver_of: Callable[[int], Solver] | None = None
) -> MeanSolver:
    """The means of two classes at many points at once. By default they suit a search for beta."""
    require_conserved_work(batch, "the curve of two classes' means")
    if batch.plain.kernel.has_series:
        return MeanSolver(batch.plain, rtol)
    from .pair.means import SolvedMeans

    return SolvedMeans(batch, rtol, solver_of or partial(solver_of_set, batch))


def of_packets(batch: Batch) -> Batch:
    """The same sets with their packets in view, where the kernel sees only units of work."""
    if batch.kernel.quantity != "work" or batch.kernel.has_laws:
        return batch
    if not batch.kernel.packets:
        raise InputError(
            "this package knows only the work of its service-time pgfs, and no packets: "
            'pass of="work", or generate it again'
        )
    from ..batches.source_batch import SourceBatch

    return SourceBatch.of_packets(batch, batch.kernel.packets())
