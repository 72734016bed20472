"""The mean work in a single queue, which is what any set of classes holds when it is on top.

It follows from the transform of the work, as in the formula of Pollaczek and Khinchine.
"""

from functools import cache

import sympy
from sympy import Expr

mu, load, square = sympy.symbols("mu load square")
_s = sympy.Symbol("s")


@cache
def service_moment(power: int, discrete: bool) -> Expr:
    """A moment of one customer's service time, which is geometric or exponential at rate mu."""
    slot = sympy.exp(_s)
    transform = mu * slot / (1 - (1 - mu) * slot) if discrete else mu / (mu - _s)
    return sympy.cancel(transform.diff(_s, power).subs(_s, 0))


@cache
def queue_work(discrete: bool) -> Expr:
    """In the mean (``load``) and mean ``square`` of the work that arrives in a slot.

    In continuous time these are sums over the batches, weighted by their rates.
    """
    # E[exp(s*work)] is top/bottom. Both vanish at s = 0, and the mean needs two more terms of each.
    arriving = load * _s + square * _s**2 / 2
    served = sympy.exp(_s) - 1 if discrete else _s
    top, bottom = (1 - load) * served * (1 + arriving if discrete else 1), served - arriving
    (top1, top2), (bottom1, bottom2) = (
        [x.diff(_s, k).subs(_s, 0) / sympy.factorial(k) for k in (1, 2)] for x in (top, bottom)
    )
    mean = (top2 - top1 / bottom1 * bottom2) / bottom1
    # Work in slots is counted with its last slot. Apart from that, it is all waiting.
    own = load if discrete else 0
    return own + sympy.cancel(2 * bottom1 * (mean - own)) / bottom1 / 2
