"""Look a trace over before any answer. Clean traffic gives no finding, at any load.

A finding says what was seen, how it bends the answer, and what mends it. The thresholds are rules
of thumb, held to the clean and the flawed traces in the tests.
"""

from collections.abc import Iterable

from ...runtime.errors import Finding, warn


def announce(findings: Iterable[Finding]) -> None:
    for kind, message in findings:
        warn(message, UserWarning, kind)
