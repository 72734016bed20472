"""Queue lengths, delays and weights for generalized processor sharing.

Names are imported on first use, so that a shipped family never loads sympy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AccuracyWarning, BuildError, Error, InputError

if TYPE_CHECKING:
    from . import plot
    from .analysis.balance import balance_function
    from .analysis.bound import ProductFormBound
    from .analysis.coupled import CoupledProcessors
    from .correlated import CorrelatedEvaluator, CorrelatedSystem
    from .files.model_file import read_model
    from .fit import check_trace
    from .generator.model import CorrelatedModel, Model
    from .pipeline import build, derive, generate, load
    from .results import Estimate
    from .sweeps import sweep, sweep_file
    from .system import Evaluator, System

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BuildError",
    "CorrelatedEvaluator",
    "CorrelatedModel",
    "CorrelatedSystem",
    "CoupledProcessors",
    "Error",
    "Estimate",
    "Evaluator",
    "InputError",
    "Model",
    "ProductFormBound",
    "System",
    "balance_function",
    "build",
    "check_trace",
    "derive",
    "generate",
    "load",
    "plot",
    "read_model",
    "sweep",
    "sweep_file",
]

_HOMES = {
    "analysis.balance": ["balance_function"],
    "analysis.bound": ["ProductFormBound"],
    "analysis.coupled": ["CoupledProcessors"],
    "fit": ["check_trace"],
    "correlated": ["CorrelatedEvaluator", "CorrelatedSystem"],
    "files.model_file": ["read_model"],
    "generator.model": ["CorrelatedModel", "Model"],
    "pipeline": ["build", "derive", "generate", "load"],
    "results": ["Estimate"],
    "sweeps": ["sweep", "sweep_file"],
    "system": ["Evaluator", "System"],
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module 'gpsq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
