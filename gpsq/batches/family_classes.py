"""A shipped family with more classes or with buffers, from its two-class kernel and no compiler.

Each class has the law that class 1 has there. Where classes arrive together, their total has it.
"""

from functools import cache

from ..model.families import FAMILIES
from ..runtime._traffic import PICK_RATE, PICK_ZERO, Descriptor
from ..runtime.buffers import buffer_names
from ..runtime.kernel import Kernel
from ..runtime.names import SERVICE_RATES, service_rates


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
    found.descriptor = _descriptor(found, two)
    return found


@cache
def with_buffers(unlimited: Kernel) -> Kernel:
    """The buffers follow the other parameters, where the compiled functions never look."""
    found, buffers = Kernel.__new__(Kernel), buffer_names(unlimited.classes)
    vars(found).update(vars(unlimited))
    vars(found).pop("descriptor", None)
    found.buffers, found.parameters = buffers, unlimited.parameters + buffers
    found.kind, found.order, found.has_series = (
        "classes" if found.per_class else "sources",
        0,
        False,
    )
    found.unlimited, found.accepted_names = unlimited, set()
    found._recipe = with_buffers, (unlimited,)
    if found.per_class:
        found.descriptor = _descriptor(found, found.per_class)
    return found


def _descriptor(kernel: Kernel, two: Kernel) -> Descriptor:
    found = Descriptor.empty(
        kernel.parameters, kernel.service_rates, {}, kernel.discrete, kernel.buffers
    )
    every, place = range(kernel.classes), kernel.parameters.index
    for classes in [list(every)] if FAMILIES[two.name].joint else [[j] for j in every]:
        picks = {name: place(_of_class(name, classes[0])) for name in two.parameters}
        if two.layout:
            found.add_copy(two.descriptor, classes, list(picks.values()))
        else:
            picks |= {"lam1": PICK_RATE, "lam2": PICK_ZERO}
            rate_at = [place(f"lam{j + 1}") for j in classes]
            found.add_pair(two.module.ARRIVALS, classes, list(picks.values()), rate_at)
    if two.slopes:
        found.add_slopes(two.slopes)
    return found


def _of_class(name: str, j: int) -> str:
    return f"{name[:-1]}{j + 1}" if name[-1] in "12" else name
