"""Sources of traffic as a user states them, and the checks that need no parameter values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..runtime.chains import transition_flaw
from ..runtime.errors import InputError
from .formula import shown
from .singular import is_defined, total_of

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
    A transition that holds z's brings those customers, and the rows then add up where each z is 1.

    >>> import gpsq
    >>> voice = Modulated(["1", "1 - p + p*z1"], transitions=[["1 - a", "a"], ["b", "1 - b"]])
    >>> gpsq.Model([voice, "exp(lam*(z2 - 1))"]).parameters
    ('a', 'b', 'lam', 'p', 'mu1', 'mu2')
    """

    # A model with fewer classes would take the last z's for parameters.
    _least_classes = 0

    def __init__(self, pgfs: Sequence[Any], transitions: Any) -> None:
        self.pgfs = _listed(pgfs, "pgfs must be a list, with one pgf for each phase")
        if not 0 < (phases := len(self.pgfs)) <= MAX_PHASES:
            raise InputError(f"a source has from 1 to {MAX_PHASES} phases, not {phases}")
        shape = f"transitions must be {phases} rows of {phases} entries, one for each phase"
        self.transitions = tuple(_listed(row, shape) for row in _listed(_exact(transitions), shape))
        if len(self.transitions) != phases or any(len(row) != phases for row in self.transitions):
            raise InputError(shape)

    @classmethod
    def from_mmap(cls, D0: Any, D: Any) -> "Modulated":
        """A marked Markovian arrival process (MMAP), for a model in continuous time.

        ``D0`` holds the rates of the changes that bring nobody, and ``D[j]`` of those that bring
        one customer of class j + 1. Their sum is a generator. Entries are numbers or formulas.

        >>> Modulated.from_mmap([[-2, 2], [0, -2]], [[[0, 0], [2, 0]]])
        Modulated(['0', '0'], transitions=[['-2', '2'], ['2*z1', '-2']])
        """
        from .mmap import stated_mmap

        pgfs, transitions, classes = stated_mmap(D0, D)
        source = cls(pgfs, transitions)
        source._least_classes = classes
        return source

    def __repr__(self) -> str:
        rows = [list(row) for row in self.transitions]
        return f"Modulated({list(self.pgfs)!r}, transitions={rows!r})"


class StatedSource(NamedTuple):
    """A source after reading. One that is not modulated has one phase."""

    pgfs: tuple[sympy.Expr, ...]
    transitions: tuple[tuple[sympy.Expr, ...], ...]

    @property
    def modulated(self) -> bool:
        return len(self.pgfs) > 1 or not self.transitions[0][0].is_number

    @property
    def formulas(self) -> list[sympy.Expr]:
        return [*self.pgfs, *(entry for row in self.transitions for entry in row)]

    def brought(self, variables: Sequence[sympy.Symbol]) -> list[sympy.Expr]:
        """The formulas that bring customers: the pgfs, and the transitions that hold a z."""
        return [*self.pgfs, *(x for row in self.transitions for x in row if x.has(*variables))]

    def __repr__(self) -> str:
        if not self.modulated:
            return repr(str(shown(self.pgfs[0])))
        rows = [list(map(str, row)) for row in self.transitions]
        return repr(Modulated([str(shown(pgf)) for pgf in self.pgfs], rows))


def at_one(transition: sympy.Expr, variables: Sequence[sympy.Symbol]) -> sympy.Expr:
    """Its rate or chance, whatever it brings. A new symbol stands for a limit that is not known."""
    if not transition.has(*variables):
        return transition
    if is_defined(transition, variables):
        return transition.xreplace(dict.fromkeys(variables, sympy.S.One))
    return sympy.Dummy() if (total := total_of(transition, variables)) is None else total


def without_marked_stays(chain: StatedSource, variables: Sequence[sympy.Symbol]) -> StatedSource:
    """In continuous time, what the diagonal brings is part of the phase's own pgf."""
    pgfs, rows = list(chain.pgfs), [list(row) for row in chain.transitions]
    for i, row in enumerate(rows):
        if row[i].has(*variables) and not (rate := at_one(row[i], variables)).has(sympy.Dummy):
            pgfs[i], row[i] = pgfs[i] + row[i] - rate, rate
        elif row[i].has(*variables):
            raise InputError(f"move what the diagonal brings to the pgf of phase {i + 1}")
    return StatedSource(tuple(pgfs), tuple(map(tuple, rows)))


def require_classes(source: Modulated, classes: int) -> None:
    if (least := source._least_classes) > classes:
        raise InputError(f"the MMAP has matrices for {least} classes: give classes={least}")


def as_sources(given: Any, discrete: bool) -> list[Modulated]:
    sources = list(given) if isinstance(given, list | tuple) else [given]
    if not 0 < len(sources) <= MAX_SOURCES:
        raise InputError(f"a model has from 1 to {MAX_SOURCES} sources, not {len(sources)}")
    return [x if isinstance(x, Modulated) else Modulated([x], [[int(discrete)]]) for x in sources]


def require_few_phases(sources: Sequence[Modulated | StatedSource], whose: str) -> None:
    if (phases := math.prod(len(source.pgfs) for source in sources)) > MAX_PHASES:
        raise InputError(
            f"{whose} have {phases} phases together, as their numbers multiply: "
            f"the limit is {MAX_PHASES}"
        )


def require_few_phases_a_class(
    chains: Sequence[StatedSource], variables: Sequence[sympy.Symbol]
) -> None:
    for j, z in enumerate(variables, 1):
        own = [chain for chain in chains if any(f.has(z) for f in chain.formulas)]
        require_few_phases(own, f"the sources of class {j}")


def require_chain(chain: StatedSource, discrete: bool, variables: Sequence[sympy.Symbol]) -> None:
    """Refuse the transitions that no values of the parameters could mend."""
    rows = [[at_one(x, variables) for x in row] for row in chain.transitions]
    known = [[_real(x) for x in row] for row in rows]
    totals = [_real(sympy.Add(*row)) for row in rows]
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
