"""A user's cost, as a function of one class's mean work, with its slope."""

import inspect
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ..model import expression
from ..model.expression import Node
from ..runtime.errors import InputError
from ..runtime.results import Array

VARIABLES = {"d": "delay", "u": "queue", "w": "work", "loss": "loss"}
Dual = tuple[Any, Any]
# The relative noise in the slope of a function, which is found by differences.
DIFFERENCE_NOISE = 1e-7
# The same for a formula, whose slope is exact but for rounding.
FORMULA_NOISE = 1e-12
# A relative step at which a fourth-order difference is limited by rounding alone.
DIFFERENCE_STEP = 1e-4


class Cost:
    """``scales`` maps each variable that the cost uses to its ratio to work."""

    def __init__(self, cost: object) -> None:
        self._tree: Node | None = None
        if isinstance(cost, str) or type(cost).__module__.startswith("sympy."):
            self._tree = expression.parse(str(cost))
            self.variables = expression.names_in(self._tree)
            if unknown := sorted(self.variables - VARIABLES.keys()):
                raise InputError(
                    f"a cost is a formula in d (mean delay), u (queue length) or w (work), and "
                    f"with buffers in loss; {str(cost)!r} uses {unknown[0]!r}"
                )
        elif callable(cost):
            self._function = cost
            self.variables = {_argument(cost)}
        else:
            raise InputError(f"a cost is a formula, a function, or a pair of them, not {cost!r}")
        # How far slopes may differ and still count as equal.
        self.noise = DIFFERENCE_NOISE if self._tree is None else FORMULA_NOISE

    @classmethod
    def each(cls, cost: object, classes: int) -> list["Cost"]:
        if isinstance(cost, list | tuple) and len(cost) == classes:
            return [cls(x) for x in cost]
        if isinstance(cost, list | tuple) and classes > 2:
            raise InputError(
                f"give one cost, or one for each of {classes} classes, not {len(cost)}"
            )
        return [cls(cost)] * classes

    def __call__(self, work: Array, scales: Mapping[str, Array]) -> tuple[Array, Array]:
        inputs = {name: (work * scales[name], scales[name]) for name in self.variables}
        value, slope = self.along(inputs)
        return np.broadcast_to(value, work.shape), np.broadcast_to(slope, work.shape)

    def along(self, inputs: Mapping[str, Dual]) -> Dual:
        """The cost and its slope, from the value and the slope of each variable."""
        with np.errstate(all="ignore"):
            if self._tree is not None:
                return _evaluate(self._tree, inputs)
            ((x, slope),) = inputs.values()
            return self._apply(np.asarray(x)), self._difference(np.asarray(x)) * slope

    def _difference(self, x: Array) -> Array:
        step = np.asarray(DIFFERENCE_STEP * np.maximum(x, 1e-300))
        near, far = (self._apply(x + k * step) - self._apply(x - k * step) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    def _apply(self, x: Array) -> Array:
        try:
            return np.broadcast_to(np.asarray(self._function(x), dtype=float), x.shape)
        except (TypeError, ValueError):
            pass  # it may take only one number at a time
        try:
            return np.array([float(self._function(v)) for v in x.ravel().tolist()]).reshape(x.shape)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"the cost function failed on a mean that can occur: {error}"
            ) from error


def _argument(function: Callable[..., Any]) -> str:
    """A function takes the delay, unless its argument's name says otherwise."""
    try:
        name = next(iter(inspect.signature(function).parameters), "d")
    except (TypeError, ValueError):
        return "d"
    return {"queue": "u", "work": "w"}.get(name, name if name in VARIABLES else "d")


def _evaluate(node: Node, inputs: Mapping[str, Dual]) -> Dual:
    if isinstance(node, Fraction):
        return np.float64(node if abs(node) < 1e308 else np.inf), 0.0
    if isinstance(node, str):
        return inputs[node]
    (value, slope), *others = (_evaluate(operand, inputs) for operand in node.operands)
    if node.kind == "exp":
        return np.exp(value), np.exp(value) * slope
    if node.kind == "log":
        return np.log(value), slope / value
    for other, other_slope in others:
        if node.kind == "+":
            value, slope = value + other, slope + other_slope
        elif node.kind == "*":
            value, slope = value * other, slope * other + value * other_slope
        else:
            slope = other * value ** (other - 1) * slope if np.any(slope) else 0.0
            if np.any(other_slope):
                slope = slope + value**other * np.log(value) * other_slope
            value = value**other
    return value, slope
