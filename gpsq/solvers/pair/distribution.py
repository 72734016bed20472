"""Marginal distributions at any beta, from the exact solution."""

from collections import deque

import numpy as np

from ...runtime._exact import Solution, solutions
from ...runtime.case import Case
from ...runtime.results import Array
from ..tails import Tail

# A residual this small leaves the tails well within the error that would draw a warning.
TAIL_TOLERANCE = 1e-11
# Tails need the whole boundary function, which smaller bases fit too coarsely.
FIRST_LEVEL = 2
# Inversion stops this far below the fit's residual, where it adds nothing to the error.
BELOW_RESIDUAL = 100


def tails(case: Case, beta: float, queues: tuple[int, ...] = (0, 1)) -> list[Tail]:
    """Each tail's error is its distance from that of the next smaller basis."""
    last_two: deque[Solution] = deque(maxlen=2)
    for solution in solutions(case, beta, FIRST_LEVEL):
        last_two.append(solution)
        if len(last_two) == 2 and last_two[0].residual < TAIL_TOLERANCE:
            break
    found = []
    for queue in queues:
        coarse, fine = (_tail(solution, queue) for solution in last_two)
        gap = np.abs(coarse.above(np.arange(fine.values.size))[0] - fine.values).max()
        found.append(
            Tail(np.nan_to_num(fine.values), float(np.fmin(fine.error + gap + case.doubt, 1)))
        )
    return found


def _tail(solution: Solution, queue: int) -> Tail:
    case = solution.case
    share = 1 - solution.beta if queue else solution.beta

    def generating(w: Array) -> Array:
        rate = case.arrivals(0, w) if queue else case.arrivals(w, 0)
        inflow, outflow = (1 + w) * rate / w, case.mu[queue] * (1 + rate * case.discrete)
        served = np.empty(w.size, complex)
        solution.boundary(queue, w, served)
        served += case.rho[queue]
        return (inflow - outflow * served) / (outflow * share - inflow) / w

    mean = np.nan_to_num(solution.means()[0][queue], nan=case.work * case.mu[queue])
    return Tail.invert(
        generating, mean if case.rho[queue] else 0, solution.residual / BELOW_RESIDUAL
    )
