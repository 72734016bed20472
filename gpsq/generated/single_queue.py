"""The work in a single queue. Written by make generated from gpsq/generator/work.py: do not edit."""

# ruff: noqa
# fmt: off
from typing import Any


def service_moments(mu: Any, discrete: bool) -> tuple[Any, Any]:
    """The mean and the mean square of one customer's service time."""
    if discrete:
        return 1/mu, (2 - mu)/mu**2
    return 1/mu, 2/mu**2


def queue_work(load: Any, square: Any, discrete: bool) -> Any:
    """The mean work, from the mean and the mean square of the work that arrives."""
    if discrete:
        return load + (-load + square)/(2*(1 - load))
    return square/(2*(1 - load))
