"""Sources of traffic as a user states them, and the checks that need no parameter values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..runtime.chains import transition_flaw
from ..runtime.errors import InputError
from .formula import shown

# The solver's memory grows with the square of the phases, and its time with their cube.
MAX_PHASES = 32
# Far above any real model; it keeps a pasted mistake from a long derivation.
MAX_SOURCES = 200
# Rows in single precision add up only this nearly.
SINGLE_ROUNDING = 1e-6


class Modulated:
    """A bursty source: a Markov chain of phases, with one of the ``pgfs`` for each phase.

    ``transitions[i][j]`` is the chance of going from phase i to phase j in a slot, or in
    continuous time the entry of the chain's generator. Entries are numbers or formulas. A slot's
    arrivals come from the phase at its start, and a phase's pgf may hold several classes.

    >>> import gpsq
    >>> voice = Modulated(["1", "1 - p + p*z1"], transitions=[["1 - a", "a"], ["b", "1 - b"]])
    >>> gpsq.Model([voice, "exp(lam*(z2 - 1))"]).parameters
    ('a', 'b', 'lam', 'p', 'mu1', 'mu2')
    """

    def __init__(self, pgfs: Sequence[Any], transitions: Any) -> None:
        self.pgfs = _listed(pgfs, "pgfs must be a list, with one pgf for each phase")
        if not 0 < (phases := len(self.pgfs)) <= MAX_PHASES:
            raise InputError(f"a source has from 1 to {MAX_PHASES} phases, not {phases}")
        shape = f"transitions must be {phases} rows of {phases} entries, one for each phase"
        self.transitions = tuple(_listed(row, shape) for row in _listed(_exact(transitions), shape))
        if len(self.transitions) != phases or any(len(row) != phases for row in self.transitions):
            raise InputError(shape)

    def __repr__(self) -> str:
        rows = [list(row) for row in self.transitions]
        return f"Modulated({list(self.pgfs)!r}, transitions={rows!r})"


class Chain(NamedTuple):
    """A source after reading. One that is not modulated has one phase."""

    pgfs: tuple[sympy.Expr, ...]
    transitions: tuple[tuple[sympy.Expr, ...], ...]

    @property
    def modulated(self) -> bool:
        return len(self.pgfs) > 1 or not self.transitions[0][0].is_number

    @property
    def formulas(self) -> list[sympy.Expr]:
        return [*self.pgfs, *(entry for row in self.transitions for entry in row)]

    def __repr__(self) -> str:
        if not self.modulated:
            return repr(str(shown(self.pgfs[0])))
        rows = [list(map(str, row)) for row in self.transitions]
        return repr(Modulated([str(shown(pgf)) for pgf in self.pgfs], rows))


def as_sources(given: Any, discrete: bool) -> list[Modulated]:
    sources = list(given) if isinstance(given, list | tuple) else [given]
    if not 0 < len(sources) <= MAX_SOURCES:
        raise InputError(f"a model has from 1 to {MAX_SOURCES} sources, not {len(sources)}")
    return [x if isinstance(x, Modulated) else Modulated([x], [[int(discrete)]]) for x in sources]


def require_few_phases(sources: Sequence[Modulated | Chain], whose: str) -> None:
    if (phases := math.prod(len(source.pgfs) for source in sources)) > MAX_PHASES:
        raise InputError(
            f"{whose} have {phases} phases together, as their numbers multiply: "
            f"the limit is {MAX_PHASES}"
        )


def require_few_phases_a_class(chains: Sequence[Chain], variables: Sequence[sympy.Symbol]) -> None:
    for j, z in enumerate(variables, 1):
        own = [chain for chain in chains if any(pgf.has(z) for pgf in chain.pgfs)]
        require_few_phases(own, f"the sources of class {j}")


def require_chain(chain: Chain, discrete: bool) -> None:
    """Refuse the transitions that no values of the parameters could mend."""
    known = [[_real(x) for x in row] for row in chain.transitions]
    totals = [_real(sympy.Add(*row)) for row in chain.transitions]
    if flaw := transition_flaw(np.array(known), discrete, totals=np.array(totals)):
        raise InputError(flaw)


def _real(x: sympy.Expr) -> float:
    if not x.is_number:
        return math.nan
    if not math.isfinite(value := complex(x).real):
        raise InputError("a transition is past the limit of floating point")
    return value


def _listed(value: Any, rule: str) -> tuple[Any, ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        raise InputError(rule)
    return tuple(value)


def _exact(transitions: Any) -> Any:
    """An array or a table as it is, with the diagonal mended if it is in single precision."""
    if not hasattr(transitions, "__array__") or isinstance(transitions, sympy.MatrixBase):
        return transitions
    array = np.asarray(transitions)
    if array.dtype != np.float32 or array.shape != array.shape[:1] * 2:
        return array
    array = array.astype(float)
    excess = array.sum(axis=1) - (np.trace(array) >= 0 and array.any())
    return array - np.diag(excess * (np.abs(excess) < SINGLE_ROUNDING * np.abs(array).sum(axis=1)))
