"""What an expert would write for two M/M/1 queues under GPS, with unit service rates.

Each returns queue 2's mean, and gets queue 1's from work conservation.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve, solve
from scipy.sparse.linalg import spsolve

from gpsq.runtime.results import Array


def _both(lam1: float, lam2: float, second: float) -> Array:
    return np.array([(lam1 + lam2) / (1 - lam1 - lam2) - second, second])


def sparse_chain(lam1: float, lam2: float, beta: float, rows: int, columns: int) -> Array:
    u1, u2 = (x.ravel() for x in np.indices((rows, columns)))
    moves = {
        columns: lam1 * (u1 < rows - 1),
        1: lam2 * (u2 < columns - 1),
        -columns: (u1 > 0) * np.where(u2 > 0, beta, 1.0),
        -1: (u2 > 0) * np.where(u1 > 0, 1 - beta, 1.0),
    }
    bands = [*moves.values(), -sum(moves.values())]
    balance = sparse.dia_matrix((bands, [*(-k for k in moves), 0]), shape=(u1.size,) * 2).tocsc()
    rest = spsolve(balance[1:, 1:], -balance[1:, 0].toarray().ravel(), permc_spec="MMD_AT_PLUS_A")
    return _both(lam1, lam2, rest @ u2[1:] / (1 + rest.sum()))


def cyclic_reduction(falls: Array, local: Array, ups: Array) -> Array:
    """The G of a QBD whose level falls and rises at these rates, with no change of phase."""
    phases = len(local)
    # Moving G's eigenvalue 1 to 0 saves iterations.
    shift = np.outer(np.ones(phases), np.eye(phases)[0])
    first_down = down = np.diag(falls) - falls[:, None] * shift
    up, middle = np.diag(ups), local + ups[:, None] * shift
    top = middle.copy()
    while True:
        solved = lu_solve(
            lu_factor(middle, check_finite=False), np.hstack([down, up]), check_finite=False
        )
        after_up, after_down = up @ solved, down @ solved
        top -= after_up[:, :phases]
        if np.abs(after_up[:, :phases]).max() < 1e-7:
            break
        middle = middle - after_up[:, :phases] - after_down[:, phases:]
        down, up = -after_down[:, :phases], -after_up[:, phases:]
    return np.asarray(shift - solve(top, first_down, check_finite=False))


def matrix_geometric(lam1: float, lam2: float, beta: float, phases: int) -> Array:
    """Levels are queue 1 and phases are queue 2. Cyclic reduction, with a shift, finds G."""
    eye = np.eye(phases)

    def within_level(service: float, leaving: Array | float) -> Array:
        moves = lam2 * np.eye(phases, k=1) + service * np.eye(phases, k=-1)
        return moves - np.diag(moves.sum(axis=1) + leaving)

    falls = np.append(1, np.full(phases - 1, beta))
    local = within_level(1 - beta, lam1 + falls)
    g = cyclic_reduction(falls, local, np.full(phases, lam1))
    boundary = within_level(1, lam1) + lam1 * g
    boundary[:, 0] = 1
    empty = solve(boundary.T, eye[0], check_finite=False)
    # The sum over the levels is empty·(I - R)^-1, with R = lam1·(-local - lam1·G)^-1.
    stay = -local - lam1 * g
    marginal = solve((stay - lam1 * eye).T, empty, check_finite=False) @ stay
    return _both(lam1, lam2, marginal @ np.arange(phases) / marginal.sum())


def line_solver(lam1: float, lam2: float, beta: float, cutoff: tuple[int, int]) -> Array:
    import line_solver as line

    model = line.Network("gps")
    source, sink = line.Source(model, "source"), line.Sink(model, "sink")
    queue = line.Queue(model, "server", line.SchedStrategy.GPS)
    routes = []
    for name, rate, weight in (("1", lam1, beta), ("2", lam2, 1 - beta)):
        jobs = line.OpenClass(model, name)
        source.setArrival(jobs, line.Exp(rate))
        queue.setService(jobs, line.Exp(1.0), weight)
        routes.append(jobs)
    routing = model.initRoutingMatrix()
    for jobs in routes:
        routing.set(jobs, jobs, source, queue, 1.0)
        routing.set(jobs, jobs, queue, sink, 1.0)
    model.link(routing)
    solver = line.SolverCTMC(model, cutoff=np.array([(0, 0), cutoff]), verbose=False)
    return np.asarray(solver.getAvgQLen())[1]
