from . import plot as plot
from .companions.bound.balance import balance_function as balance_function
from .companions.bound.product_form import ProductFormBound as ProductFormBound
from .companions.correlated.model import CorrelatedModel as CorrelatedModel
from .companions.correlated.system import CorrelatedEvaluator as CorrelatedEvaluator
from .companions.correlated.system import CorrelatedSystem as CorrelatedSystem
from .companions.coupled import CoupledProcessors as CoupledProcessors
from .files.model_file import read_model as read_model
from .model.model import Model as Model
from .model.sources import Modulated as Modulated
from .model.weights import Weights as Weights
from .pipeline import build as build
from .pipeline import derive as derive
from .pipeline import generate as generate
from .pipeline import load as load
from .runtime.errors import AccuracyWarning as AccuracyWarning
from .runtime.errors import BuildError as BuildError
from .runtime.errors import Error as Error
from .runtime.errors import InputError as InputError
from .runtime.results import Estimate as Estimate
from .sweeps.run import sweep as sweep
from .sweeps.run import sweep_file as sweep_file
from .system import Evaluator as Evaluator
from .system import System as System
from .traces.check import check_trace as check_trace
from .traces.trace import Trace as Trace

__version__: str
