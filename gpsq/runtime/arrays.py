"""Users' numbers as arrays, and the shapes that they broadcast to."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .errors import InputError
from .results import Array

Shape = tuple[int, ...]


def real_array(name: str, value: Any) -> Array:
    if type(value) is float:
        return np.array(value)
    if name == "beta" and hasattr(value, "_as_beta"):
        return np.asarray(value._as_beta())
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(x, str) or x is None for x in array.flat):
            array = array.astype(float)
        if array.dtype.kind in "iuf":
            array = array.astype(float, copy=False)
            return np.where(value.mask, np.nan, array) if hasattr(value, "filled") else array
    except (TypeError, ValueError, OverflowError):
        pass
    shown = " ".join(repr(value).split())
    raise InputError(f"{name} must be a real number or an array of them, not {shown[:60]}")


def real_number(name: str, value: Any, low: float, high: float) -> float:
    """One number strictly between the bounds."""
    if type(value) is float and low < value < high:
        return value
    array = real_array(name, value)
    if array.ndim or not low < array < high:
        raise InputError(f"{name} must be one number above {low:g} and below {high:g}, not {value}")
    return float(array)


def unit_array(name: str, value: Any) -> Array:
    if type(value) is float and 0 <= value <= 1:
        return np.array(value)
    array = real_array(name, value)
    require(name, array, (array >= 0) & (array <= 1), "in [0, 1]")
    return array


def whole_array(name: str, value: Any) -> Array:
    array = real_array(name, value)
    good = (array >= 0) & (array <= 2**53) & (array == np.floor(array))
    require(name, array, good, "a whole number from 0 up")
    return array.astype(np.int64)


def require(name: str, array: Array, good: Array, rule: str) -> None:
    if not good.all():
        first = int(np.argmin(good))
        raise InputError(
            f"{name} must be {rule}, not {array.flat[first]}{place(first, array.shape)}"
        )


def place(flat_index: int, shape: Shape) -> str:
    if not shape:
        return ""
    return f" at index [{', '.join(map(str, np.unravel_index(flat_index, shape)))}]"


def common_shape(shapes: Mapping[str, Shape]) -> Shape:
    distinct = set(shapes.values()) - {()}
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"these shapes do not broadcast: {listed}") from None


class Grid:
    """Lays out a broadcast as [system, point], so that each system is solved only once."""

    def __init__(self, systems: Shape, **arguments: Array) -> None:
        shapes = {name: array.shape for name, array in arguments.items()}
        self.shape = common_shape({"the parameters": systems, **shapes})
        padded = (1,) * (len(self.shape) - len(systems)) + systems
        self._axes = sorted(range(len(padded)), key=lambda axis: padded[axis] == 1)
        points = math.prod(n for n, own in zip(self.shape, padded, strict=True) if own == 1)
        self.table_shape = (math.prod(systems), points)

    def table(self, array: Array) -> Array:
        if array.shape != self.shape:
            array = np.broadcast_to(array, self.shape)
        return array.transpose(self._axes).reshape(self.table_shape)

    def restore(self, table: Array) -> Array:
        """Undo ``table`` on the last two axes."""
        lead = table.ndim - 2
        if len(self.shape) < 2:
            return table.reshape(table.shape[:lead] + self.shape)
        array = table.reshape(table.shape[:lead] + tuple(self.shape[axis] for axis in self._axes))
        back = (lead + self._axes.index(axis) for axis in range(len(self._axes)))
        return array.transpose(*range(lead), *back)
