"""The Markov chains of phases: are they valid, and where do they spend their time?"""

import numpy as np

from .results import Array

# As for a pgf: rows that were typed to twelve digits still add up.
ADDS_UP = 1e-12
# An entry that is exactly zero, such as 1 - a - b, can round to a few ulps below it.
NEGATIVE_SLACK = 1e-14


def transition_flaw(
    matrix: Array, discrete: bool, slack: float = 0, totals: Array | None = None
) -> str:
    """What keeps this from being a chain with one closed set. NaN stands for an unknown entry."""
    totals = matrix.sum(axis=1) if totals is None else totals
    scales = np.ones(len(matrix)) if discrete else np.nansum(np.abs(matrix), axis=1)
    for i in np.flatnonzero(np.abs(totals - discrete) > (ADDS_UP + slack) * scales):
        hint = ""
        if abs(totals[i] - (not discrete)) <= ADDS_UP:
            hint = ' (a generator needs time="continuous")' if discrete else " (give a generator)"
        elif (np.abs(matrix.sum(axis=0) - discrete) <= ADDS_UP * scales).all():
            hint = " (the columns add up: transpose them)"
        return f"row {i + 1} of the transitions adds up to {totals[i]:.15g}, not {discrete:d}{hint}"
    moving = matrix if discrete else matrix * (1 - np.eye(len(matrix)))
    for i, j in np.argwhere(moving < -(NEGATIVE_SLACK + slack) * scales[:, None]):
        return f"the transition from phase {i + 1} to phase {j + 1} is negative: {matrix[i, j]:.6g}"
    if len(closed := closed_sets(~(moving <= 0))) > 1:
        first, second = (", ".join(str(i + 1) for i in phases) for phases in closed[:2])
        return (
            f"the transitions have {len(closed)} closed sets of phases, such as {{{first}}} and "
            f"{{{second}}}, so the queues would depend on where the chain starts"
        )
    return ""


def joint_generator(first: Array, second: Array, discrete: bool) -> Array:
    """Of two independent chains. The first one's phase changes slowest in the index."""
    joint = np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)
    return np.asarray(joint + np.kron(first, second) if discrete else joint)


def stationary(generator: Array) -> Array:
    """By the elimination of Grassmann, Taksar and Heyman, which subtracts nothing."""
    flows = generator.copy()
    for k in range(len(flows) - 1, 0, -1):
        flows[:k, k] /= flows[k, :k].sum()
        flows[:k, :k] += np.outer(flows[:k, k], flows[k, :k])
    found = np.ones(len(flows))
    for k in range(1, len(flows)):
        found[k] = found[:k] @ flows[:k, k]
    return found / found.sum()


def closed_sets(moves: Array) -> list[tuple[int, ...]]:
    """The sets of phases that are never left, given which ``moves`` are possible."""
    reach = moves | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = reach @ reach
    closed = (row for i, row in enumerate(reach) if reach[row, i].all())
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in closed})
