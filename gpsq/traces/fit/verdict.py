"""The words that a model file keeps when its model differs from the trace it was fitted to."""

from collections.abc import Callable, Iterable


def verdict(
    quantity: str,
    model: Iterable[float],
    replay: Iterable[float],
    show: Callable[[float], str] = "{:.4g}".format,
) -> str:
    modelled, replayed = (", ".join(map(show, means)) for means in (model, replay))
    return (
        f"this model differs from the trace that it was fitted to: the {quantity} are "
        f"({modelled}) in the model, but ({replayed}) in the replay. Trust the replay"
    )
