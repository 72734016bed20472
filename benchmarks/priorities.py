"""Three classes under strict priorities with four shared phases, against BuTools' MMAPPH1PRPR."""

import importlib.util
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import gpsq
from gpsq.runtime.results import Array

from .timing import compare, race, seconds

# RATES[phase, class], at load 0.8. A phase lasts 10 on average, and the last overloads.
RATES = np.array([(0.1, 0.1, 0.1), (0.3, 0.1, 0.2), (0.1, 0.5, 0.3), (0.3, 0.3, 0.8)])
MOVES = np.array([(-4, 2, 1, 1), (1, -4, 2, 1), (1, 1, -4, 2), (2, 1, 1, -4)]) / 40
PRIORITIES = gpsq.Weights([1, 1, 1], tiers=[1, 2, 3])


@cache
def _evaluator() -> gpsq.Evaluator:
    pgfs = [" + ".join(f"x*{r}*(z{j + 1} - 1)" for j, r in enumerate(row)) for row in RATES]
    source = gpsq.Modulated(pgfs, MOVES.tolist())
    return gpsq.build(gpsq.Model([source], time="continuous", classes=3))


def ours(order: int) -> Array:
    """The means at order 1, and the variances at order 2."""
    system = _evaluator()(x=1.0)
    return (system.mean if order == 1 else system.variance)(PRIORITIES).value


@cache
def _peer() -> Callable[..., Any]:
    from line_solver.lib.thirdparty.butools.queues import prprio

    # It keeps its sizes as floats, which NumPy no longer takes for a shape.
    source = inspect.getsource(prprio.MMAPPH1PRPR).replace("np.empty(K)", "np.empty(K, int)")
    names = dict(vars(prprio))
    exec(source, names)
    return names["MMAPPH1PRPR"]


def butools(order: int) -> Array:
    # Its last class has the highest priority.
    arrivals = [MOVES - np.diag(RATES.sum(axis=1)), *map(np.diag, RATES.T[::-1])]
    one = np.matrix([[1.0]])
    found = _peer()(list(map(np.matrix, arrivals)), [one] * 3, [-one] * 3, "ncMoms", order)
    moments = np.reshape(found, (3, order))[::-1]
    return np.asarray(moments[:, 0] if order == 1 else moments[:, 1] - moments[:, 0] ** 2)


def main() -> None:
    for order, name in ((1, "means"), (2, "variances")):
        if not importlib.util.find_spec("line_solver"):
            print(f"{name}: {seconds(race(lambda order=order: ours(order))[0])}")
            print('  BuTools comes with line-solver: pip install ".[benchmark]"')
            continue
        np.testing.assert_allclose(ours(order), butools(order), rtol=1e-4)
        slow, fast = race(lambda order=order: butools(order), lambda order=order: ours(order))
        compare(f"{name}: BuTools / gpsq", slow, fast)
