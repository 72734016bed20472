"""What a user states about a priority queue fed by another node."""

from collections.abc import Mapping

import sympy

from ...model.model import Model
from ...runtime.errors import InputError


class CorrelatedModel(Model):
    """External arrivals with the given ``pgf``, joined by a stream from a three-state Markov chain.

    One class has priority and service takes one slot (Khalid, De Clercq, Steyaert and Walraevens,
    "Analysis of a two-class priority queue with correlated arrivals from another node").

    ``fixed`` and ``name`` are as in Model.
    """

    kind = "correlated"

    def __init__(
        self,
        pgf: str | sympy.Expr,
        *,
        fixed: Mapping[str, float] | None = None,
        name: str = "model",
    ) -> None:
        super().__init__(pgf, fixed={"mu1": 1, "mu2": 1, **(fixed or {})}, name=name)
        if self.modulated:
            raise InputError("the correlated model has its own chain: for phases use gpsq.Model")
        if self.mu != (1, 1):
            raise InputError("in the correlated model service takes one slot: mu1 = mu2 = 1")
