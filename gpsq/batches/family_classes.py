"""A shipped family with more than two classes, from its two-class kernel and no compiler.

Each class has the law that class 1 has there. Where classes arrive together, their total has it.
"""

from functools import cache
from typing import Any

import numpy as np

from ..model.families import FAMILIES
from ..runtime.arrivals import Arrivals
from ..runtime.kernel import Kernel
from ..runtime.names import SERVICE_RATES, service_rates
from ..runtime.results import Array
from .laws import LawPgf, Laws
from .source_batch import Part, SourceBatch


@cache
def with_classes(two: Kernel, classes: int) -> Kernel:
    kernel, family = dict(vars(two)), FAMILIES[two.name]
    own = [name for name in two.parameters if name not in SERVICE_RATES]
    names = {_of_class(name, j) for name in own for j in range(classes)}
    kernel |= {
        "kind": "classes",
        "pgf": family.pgf(classes) if family.pgf else two.pgf,
        "order": 0,
        "classes": classes,
        "service_rates": service_rates(classes),
        "parameters": (*sorted(names), *service_rates(classes)),
        "has_series": False,
        "layout": {},
        "per_class": two,
        "accepted_names": set(),
        "_recipe": (with_classes, (two, classes)),
    }
    found = Kernel.__new__(Kernel)
    vars(found).update(kernel)
    return found


class FamilyBatch(SourceBatch):
    def _parts(self, index: int) -> list[Part]:
        two, classes = self.kernel.per_class, range(self.kernel.classes)
        assert two is not None
        given = dict(zip(self.names, self.params[:, index].tolist(), strict=False))
        rates = np.array([given[f"lam{j + 1}"] for j in classes])
        if FAMILIES[two.name].joint:
            return [self._plain(two, given | {"lam1": rates.sum()}, tuple(classes), rates)]
        own = [{x: given[_of_class(x, j)] for x in two.parameters} for j in classes]
        if two.layout:
            return [self._modulated(two, own[j], j) for j in classes]
        return [self._plain(two, own[j], (j,), rates[j : j + 1]) for j in classes]

    def _plain(
        self, two: Kernel, given: dict[str, float], classes: tuple[int, ...], rates: Array
    ) -> Part:
        params = np.array([(given | {"lam2": 0.0})[name] for name in two.parameters])
        arrivals, chances = (
            Arrivals(two.module, params, rates, two.discrete),
            rates / (rates.sum() or 1),
        )
        law = LawPgf(lambda w: arrivals(w @ chances, 0), classes, rates, 0 * rates, two.discrete, 0)
        law = self._laws.setdefault((classes, params.tobytes(), rates.tobytes()), law)
        name = f"class {classes[0] + 1}" if len(classes) == 1 else "the arrivals"
        one = np.full((1, 1), float(two.discrete))
        return self._checked(name, [[law]], one[0] + arrivals(0, 0).real, one, 0)

    def _modulated(self, two: Kernel, given: dict[str, float], j: int) -> Part:
        assert two.layout is not None
        laws = Laws(two, np.array([*given.values()]), self._slack)

        def law(number: int, _: Any) -> LawPgf:
            return self._laws.setdefault((j, *given.values()), laws.law(number, (j,)))

        return self._part(laws, law, f"class {j + 1}", two.layout["sources"][0])


def _of_class(name: str, j: int) -> str:
    return f"{name[:-1]}{j + 1}" if name[-1] in "12" else name
