"""The parameters that limit the queues."""

from math import inf

# As in native/model.h.
LARGEST_BUFFER = 100_000
# As in native/traffic.h: the error of a loss is relative to at least this.
LEAST_LOSS = 1e-6
HOW_TO_GET_BUFFERS = "buffers=True, or --buffers"


def buffer_names(classes: int) -> tuple[str, ...]:
    return tuple(f"buffer{j + 1}" for j in range(classes))


def buffer_flaw(name: str, places: float) -> str:
    """Why this is no buffer, or an empty text."""
    if places == inf or (1 <= places <= LARGEST_BUFFER and places.is_integer()):
        return ""
    return (
        f"{name} must be a whole number from 1 to {LARGEST_BUFFER}, which counts the customer in "
        f"service, or inf for no limit, not {places:.15g}"
    )
