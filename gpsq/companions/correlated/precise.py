"""The moments of one parameter set with more digits, for external arrivals that cancel."""

from fractions import Fraction

import numpy as np
import sympy

from ...batches.precise import MOMENT_BITS, Precise, real
from ...generator.algebra.jets import Expansion, Jet, coefficient
from ...generator.algebra.rows import ONE
from ...generator.algebra.steps import Numbers
from .equations import A, Equations, derive_moments

# As many as the kernel's own bisection takes.
ROOT_HALVINGS = 54


class PreciseCorrelated(Precise):
    def _priority(self, end: int) -> list[float]:
        swap, states = 1 - end, (0, 1, 2) if end else (0, 2, 1)
        e = self.params[-9:].reshape(3, 3)[np.ix_(states, states)]
        # Rows that added up to 1 only in doubles would leave the determinant no root at (1, 1).
        rows = [[Fraction(x) / sum(map(Fraction, row)) for x in row] for row in e.tolist()]
        equations = Equations([sympy.Rational(x) for row in rows for x in row])

        def arrivals(expansion: Expansion) -> Jet:
            at = Fraction(float(expansion.origin)), 1
            jet = self.jet(expansion.rows, at, expansion.sizes, swap, MOMENT_BITS)
            first = [coefficient(jet, 0, k) + (k == 0) * ONE for k in range(expansion.sizes[0])]
            return [expansion.rows.series("A", len(first), first.__getitem__), *jet[1:]]

        root = 0.0
        for halving in range(1, ROOT_HALVINGS + 1):
            point = Expansion.taylor(Numbers(), (real(root, MOMENT_BITS), ONE), 0, "a")
            point.bind(A, arrivals(point))
            above = coefficient(point.of(equations.determinant), 0, 0) > 0
            root += (1 if above else -1) * 2.0**-halving
        found = derive_moments(Numbers(), equations, real(root, MOMENT_BITS), arrivals)
        ordered = [found[i] for i in ((0, 1, 2, 3, 4) if end else (1, 0, 3, 2, 4))]
        return [float(x) if x.is_finite else np.inf for x in ordered]
