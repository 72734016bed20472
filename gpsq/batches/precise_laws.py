"""The laws and transitions of a model with sources, with as many digits as they take."""

import math

import numpy as np

from ..digits import Formula, Tree, UndefinedError
from ..runtime.kernel import Kernel
from ..runtime.results import Array
from .law_pgf import LawPgf
from .precise_arrivals import CHECKED_CELLS, LARGEST_BATCH, PreciseArrivals


class PreciseLaws:
    def __init__(self, kernel: Kernel, params: Array, slack: float) -> None:
        self._kernel, self._params, self._slack = kernel, params.tolist(), slack

    def constants(self, trees: list[Tree]) -> Array:
        """The formulas' values where each z is 1."""
        count = self._kernel.classes
        return np.array([self._taylor(tree, count, [(0,) * count])[0][0] for tree in trees])

    def law(self, tree: Tree, classes: tuple[int, ...], discrete: bool) -> LawPgf:
        count = len(classes)
        powers = [tuple(k * row) for row in np.eye(count, dtype=int) for k in (1, 2)]
        found, doubt = self._taylor(tree, count, [(0,) * count, *powers])
        # A factor of a pgf that is 0/0 comes without its constant.
        total = found[0] if discrete and found[0] else 1.0
        rates, spreads = found[1::2] / total, found[2::2] / total
        scale = min(filter(None, np.nan_to_num(np.abs(found[1::2]))), default=1.0)

        def increment(points: Array) -> Array:
            source = PreciseArrivals(Formula(tree, self._params, count), scale)
            values = [source.at(*point) for point in points.reshape(-1, count).tolist()]
            return np.reshape(values, points.shape[:-1]) / total

        options = discrete, self._slack + doubt, LARGEST_BATCH, CHECKED_CELLS
        return LawPgf(increment, classes, rates, spreads, *options)

    def _taylor(self, tree: Tree, count: int, powers: list[tuple[int, ...]]) -> tuple[Array, float]:
        powers = [tuple(map(int, power)) for power in powers]
        try:
            found, doubt = Formula(tree, self._params, count).taylor((1,) * count, powers)
        except UndefinedError:
            return np.full(len(powers), math.nan), 0.0
        return np.array([found[power] for power in powers]), doubt
