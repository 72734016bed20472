"""The weight that minimises gamma·g1 + (1 - gamma)·g2.

Theorems 1 to 3 of Vanlerberghe, Maertens, Walraevens, De Vuyst and Bruneel settle linear, convex
and concave costs from the priority means. Any other cost gets a global search.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.arrays import Grid, common_shape, real_number, unit_array
from ..runtime.batch import Batch
from ..runtime.errors import InputError, warn
from ..runtime.readout import Entries, Readout, Tabular, error_text, point_axes, supported, titled
from ..runtime.results import Array
from ..runtime.weights import Weights
from ..simulation import sampling
from ..simulation.simulate import mean_lengths
from ..solvers.questions import mean
from .columns import setting_columns
from .objective import CONVEX, FLAT, INVALID, MIXED, NON_MONOTONE, SEARCH_POINTS, Objective, chunks
from .whole import nearest_share, whole_weights

_REASONS = {
    "linear": (
        "gamma is at most phi, which is constant (Theorem 1)",
        "",
        "gamma is above phi, which is constant (Theorem 1)",
    ),
    "convex": (
        "gamma is at most phi(0) (Theorem 2)",
        "gamma lies between phi(0) and phi(1) (Theorem 2)",
        "gamma is at least phi(1) (Theorem 2)",
    ),
    "concave": ("gamma is at most gamma* (Theorem 3)", "", "gamma is above gamma* (Theorem 3)"),
    "mixed": ("a global search found no lower value; no theorem covers this shape",) * 3,
    "non-monotone": ("a global search found no lower value; the theorems need increasing costs",)
    * 3,
}
_VERDICTS = ("strict priority for class 2", "sharing the server", "strict priority for class 1")
_SHAPES = [*_REASONS, "flat", "invalid"]
_REGIMES = np.array(
    [
        *(
            [
                f"{shape} cost: {verdict} is optimal, because {why}"
                for verdict, why in zip(_VERDICTS, whys, strict=True)
            ]
            for shape, whys in _REASONS.items()
        ),
        ["every beta is optimal, because the two classes never wait for each other"] * 3,
        ["the parameters are invalid"] * 3,
    ],
    dtype=object,
)
# Fields that would make a table of several problems too wide.
_FINE_PRINT = ("rounding_cost", "phi0", "phi1", "gamma_star", "cost_shape", "regime")
# A larger error in beta shows in the digits that a user reads.
WARN_ABOVE = 1e-4
# The means barely depend on beta if its error is this many times theirs. A rule of thumb.
FLAT_CURVE = 100
# Keeps the search finite when the tolerance is below rounding.
NARROWEST_BRACKET = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Tabular):
    """The ``best`` Weights, the same as a ``beta``, and the ``cost`` there.

    From three classes, the fields about beta, phi and gamma are NaN, and ``weights`` go with the
    tiers of ``best``. Invalid parameters give NaN in ``best``, or None if there is one problem.

    Each field has the broadcast shape of the parameters and gamma; ``weights`` is [queue, ...].

    ``beta_error`` is the numerical error of beta; after a simulation it is the width of the last
    bracket, and leaves out sampling noise. ``weights`` are the nearest whole-number weights, and
    ``rounding_cost`` is what using them adds to the cost.

    ``cost_shape`` names the cost's shape, and ``regime`` says in words why beta is best. A convex
    cost shares the server for gamma between ``phi0`` and ``phi1``. At ``gamma_star`` both strict
    priorities cost the same.
    """

    beta: Array
    beta_error: Array
    cost: Array
    phi0: Array
    phi1: Array
    gamma_star: Array
    cost_shape: Array
    regime: Array
    weights: Array
    rounding_cost: Array
    best: Weights

    def _tidy(self) -> list[Readout]:
        columns = [
            Entries("beta", self.beta, supported, error=self.beta_error),
            Entries("beta_error", self.beta_error, error_text),
            Entries("cost", self.cost),
            *setting_columns(self.best, self.weights),
            *(Entries(name, getattr(self, name)) for name in _FINE_PRINT),
        ]
        shape = np.shape(self.cost)
        return [Readout(titled("Optimum", shape), point_axes(shape), columns)]

    def _printed(self) -> list[Readout]:
        [table] = self._tidy()
        left_out = _FINE_PRINT if table.axes else ("regime",)
        columns = [
            x for x in table.columns if x.name == "cost" or not (x.is_blank or x.name in left_out)
        ]
        return [table._replace(columns=columns, note="" if table.axes else str(self.regime))]


def optimize(
    batch: Batch,
    cost: object,
    gamma: Any,
    max_weight: int,
    rtol: float | None,
    simulation: tuple[int, int | None, float] | None = None,
) -> Optimum:
    """``simulation`` asks for a golden-section search, with these slots, seed and tolerance."""
    importance = unit_array("gamma", 0.5 if gamma is None else gamma)
    grid = Grid(batch.shape, gamma=importance)
    objective = Objective(batch, cost, rtol)
    tradeoff = objective.tradeoff
    sets = np.repeat(np.arange(batch.size), grid.table_shape[1])
    gammas = grid.table(importance).ravel()
    shapes = objective.shapes()[sets]
    phi0, phi1, gamma_star = (x[sets] for x in objective.thresholds())

    fraction = np.where(gammas > gamma_star, 1.0, 0.0)
    convex = shapes == CONVEX
    fraction[convex] = (gammas >= phi1)[convex]
    if (shared := convex & (phi0 < gammas) & (gammas < phi1)).any():
        fraction[shared] = objective.descend(sets[shared], gammas[shared], np.zeros(1), np.ones(1))
    for part in chunks(np.flatnonzero((shapes == MIXED) | (shapes == NON_MONOTONE)), SEARCH_POINTS):
        fraction[part] = objective.search(sets[part], gammas[part])
    fraction[shapes >= FLAT] = 0

    valid = shapes != INVALID
    lowest, rounded = np.full((2, sets.size), np.nan)
    lowest[valid] = objective.total(
        sets[valid], tradeoff.work(sets, fraction)[:, valid], gammas[valid]
    )
    if simulation is None:
        beta, error = tradeoff.beta_for(sets, fraction)
        if error.max(initial=0) > max(WARN_ABOVE, FLAT_CURVE * (rtol or 0)):
            warn(f"the means barely depend on beta, so .beta_error reaches {error.max():.1e}")
        found = lowest
    else:
        slots, seed, tolerance = simulation
        tolerance = real_number("tolerance", tolerance, 0, 1)
        options = sampling.run_length("slots", slots), sampling.streams(seed, 3), tolerance
        beta, error, found = fraction.copy(), np.zeros(sets.size), lowest.copy()
        for i in np.flatnonzero((fraction > 0) & (fraction < 1)).tolist():
            if shapes[i] != CONVEX:
                raise InputError("golden-section search needs a convex, increasing cost")
            beta[i], error[i], found[i] = _by_simulation(objective, sets[i], gammas[i], *options)
    beta[shapes == FLAT] = 0.5
    weights = whole_weights(np.array([beta, 1 - beta]), max_weight, nearest_share)
    work = tradeoff.work_at(sets[valid], (weights[0] / weights.sum(axis=0))[valid])
    rounded[valid] = objective.total(sets[valid], work, gammas[valid])
    beta[~valid], error[~valid], weights[:, ~valid] = np.nan, np.nan, 0
    regime = _REGIMES[shapes, np.select([fraction == 0, fraction == 1], [0, 2], 1)]
    names, penalty = np.array(_SHAPES)[shapes], np.maximum(rounded - lowest, 0)
    fields = beta, error, found, phi0, phi1, gamma_star, names, regime, weights, penalty
    shaped: list[Any] = [
        grid.restore(x.reshape(x.shape[:-1] + grid.table_shape))[()] for x in fields
    ]
    shaped.append(Weights._of_beta(shaped[0]))
    return Optimum(*shaped)


def cost_at(batch: Batch, beta: Any, cost: object, gamma: Any) -> Array:
    importance = unit_array("gamma", 0.5 if gamma is None else gamma)
    objective = Objective(batch, cost)
    work = mean(batch, beta, "work", "auto", objective.tradeoff.rtol).value
    common_shape({"the parameters and beta": work.shape[1:], "gamma": importance.shape})
    sets = np.arange(batch.size).reshape(batch.shape)
    return objective.total(sets, work, importance)[()]


def _by_simulation(
    objective: Objective, index: int, gamma: float, slots: int, seeds: Array, tolerance: float
) -> tuple[float, float, float]:
    batch = objective.tradeoff.batch
    lengths = mean_lengths(batch, index, slots, seeds)

    def simulated(beta: float) -> float:
        work = lengths(beta) / batch.mu[:, index, None]
        return float(objective.total(np.array([index]), work, gamma)[0])

    return _golden_section(simulated, tolerance)


def _golden_section(f: Callable[[float], float], tolerance: float) -> tuple[float, float, float]:
    """The minimum's place, the width of its bracket, and its value."""
    section = (3 - math.sqrt(5)) / 2
    low, best, high = 0.0, section, 1.0
    lowest = f(best)
    while high - low > max(tolerance, NARROWEST_BRACKET):
        trial = best + section * ((high if high - best > best - low else low) - best)
        if (value := f(trial)) < lowest:
            low, high = (best, high) if trial > best else (low, best)
            best, lowest = trial, value
        else:
            low, high = (low, trial) if trial > best else (trial, high)
    return best, high - low, lowest
