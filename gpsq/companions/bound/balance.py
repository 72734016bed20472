"""The balance function of any monotonic head-of-line server.

Equation (4.1) of Kim, "Stochastic upper bound for the stationary queue lengths of GPS servers".
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...runtime.arrays import real_array, whole_array
from ...runtime.errors import InputError
from ...runtime.results import Array

# Each state is one call of a Python function, so more would take minutes.
MAX_STATES = 10**6
# The table has an axis for each queue, and NumPy iterates over only so many.
MAX_AXES = 32
# A rate that rises by less than this share is constant but for rounding.
RATE_SLACK = 1e-12
# Φ must stay clear of underflow and overflow.
SMALLEST_BALANCE = 1e-300
LARGEST_BALANCE = 1e300


def balance_function(service: Callable[[tuple[int, ...]], Sequence[float]], upto: Any) -> Array:
    """Φ(x) for every state x <= ``upto``, as an array indexed by x.

    ``service(x)`` gives each queue's service rate in state x. The bounding server has the rates
    Φ(x - e_i)/Φ(x), and stationary probabilities proportional to Φ(x)·prod(load_i**x_i).

    >>> balance_function(lambda x: [0.5, 0.5] if all(x) else [1, 1], upto=(1, 2)).tolist()
    [[1.0, 1.0, 1.0], [1.0, 2.0, 4.0]]
    """
    corner = whole_array("upto", upto)
    if not callable(service) or corner.ndim != 1 or not 0 < corner.size < MAX_AXES:
        raise InputError("give a function of the state, and a list of the longest queues to cover")
    shape = tuple((corner + 1).tolist())
    if math.prod(shape) > MAX_STATES:
        raise InputError(f"upto covers {math.prod(shape)} states, past the limit of {MAX_STATES}")
    table, rates = np.ones(shape), np.zeros((*shape, len(shape)))
    states = np.ndindex(shape)
    next(states)
    for x in states:
        given = real_array("the service rates", service(x))
        if given.shape != corner.shape:
            raise InputError(f"service{x} must give one rate for each of the {len(x)} queues")
        rates[x] = given
        busy = [i for i, length in enumerate(x) if length]
        before = {i: (*x[:i], x[i] - 1, *x[i + 1 :]) for i in busy}
        for i in busy:
            if not 0 < given[i] < math.inf:
                raise InputError(f"queue {i + 1} is busy in state {x}, but its rate is {given[i]}")
            for y in before.values():
                if y[i] and given[i] > rates[y][i] * (1 + RATE_SLACK):
                    raise InputError(
                        f"the server is not monotonic, so the bound does not hold: queue {i + 1}'s "
                        f"rate rises from {rates[y][i]:g} in state {y} to {given[i]:g} in state {x}"
                    )
        table[x] = max(float(table[before[i]]) / float(given[i]) for i in busy)
        if not SMALLEST_BALANCE < table[x] < LARGEST_BALANCE:
            raise InputError(f"Φ{x} is outside the range of floating point: rescale the rates")
    return table
