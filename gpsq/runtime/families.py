"""The kernels that ship compiled."""

from .errors import BuildError, InputError, suggestion
from .kernel import Kernel
from .kernel import imported

FAMILIES = ("binomial", "poisson", "geometric", "bernoulli", "continuous", "correlated")


def shipped(family: str) -> Kernel:
    if family not in FAMILIES:
        raise InputError(
            f"no shipped family {family!r}{suggestion(family, FAMILIES)}; "
            f"there are {', '.join(FAMILIES)}"
        )
    try:
        return imported(f"gpsq.generated.{family}")
    except ImportError as error:
        raise BuildError(f"gpsq is not built ({error}): run make, or pip install .") from error
