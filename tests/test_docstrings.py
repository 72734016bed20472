"""Everything public has a docstring that names each of its arguments."""

import inspect
import re
from functools import cached_property

import pytest

import gpsq
from gpsq.generator.forms.closed_form import ClosedForm
from gpsq.generator.forms.derivation import Derivation
from gpsq.runtime.pade import Approximant, Truncation
from gpsq.runtime.results import Mean, Moments
from gpsq.simulation.sampling import Simulation
from gpsq.traces.fit.check import TraceCheck
from gpsq.weights.admissible import Admissible
from gpsq.weights.optimum import Optimum

RESULTS = [Admissible, Approximant, ClosedForm, Derivation, Mean, Moments, Optimum, Simulation]
RESULTS += [TraceCheck, Truncation]
# Users get these from gpsq, and never call their constructors.
HANDED_OUT = [gpsq.Evaluator, gpsq.System, gpsq.CorrelatedEvaluator, gpsq.CorrelatedSystem]
HANDED_OUT += [Approximant]


def arguments(function):
    names = inspect.signature(function).parameters
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def unnamed(names, docstring):
    """The names that the prose does not set as code. A use in an example explains nothing."""
    code = " ".join(re.findall(r"``(.+?)``", docstring.split(">>>")[0], re.DOTALL))
    return [name for name in names if not re.search(rf"\b{name}\b", code)]


def members(cls):
    for name, member in inspect.getmembers(cls):
        if name.startswith("_") and name != "__call__":
            continue
        if isinstance(member, property | cached_property):
            yield f"{cls.__name__}.{name}", member.__doc__, []
        elif inspect.isfunction(member) or inspect.ismethod(member):
            yield f"{cls.__name__}.{name}", member.__doc__, arguments(member)


def public():
    things = [getattr(module, name) for module in (gpsq, gpsq.plot) for name in module.__all__]
    for thing in things + RESULTS:
        if inspect.isfunction(thing):
            yield f"{thing.__module__}.{thing.__name__}", thing.__doc__, arguments(thing)
        elif inspect.isclass(thing):
            built = thing not in HANDED_OUT and inspect.isfunction(thing.__init__)
            yield thing.__name__, thing.__doc__, arguments(thing.__init__) if built else []
            yield from members(thing)


@pytest.mark.parametrize(
    ("docstring", "names"), [pytest.param(*rest, id=name) for name, *rest in public()]
)
def test_each_argument_is_named(docstring, names):
    assert docstring
    assert unnamed(names, docstring) == []


def test_a_passing_mention_does_not_count():
    docstring = "The mean of ``queue_2`` at ``beta``.\n\n>>> mean(``rtol``)"
    assert unnamed(["of", "queue", "beta", "rtol"], docstring) == ["of", "queue", "rtol"]
