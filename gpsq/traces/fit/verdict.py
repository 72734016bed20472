"""The words that a model file keeps when its model differs from the trace it was fitted to."""

from collections.abc import Callable, Iterable, Mapping

# A model differs from its trace past this ratio: a rule of thumb that real traffic can meet.
MAX_RATIO = 1.5


def verdict(
    apart: Mapping[str, tuple[Iterable[float], Iterable[float]]],
    setting: str,
    show: Callable[[float], str] = "{:.4g}".format,
) -> str:
    """``apart`` holds the model's and the replay's figures, for each quantity that differs."""
    clauses: list[str] = []
    for quantity, figures in apart.items():
        modelled, replayed = (", ".join(map(show, own)) for own in figures)
        where = "" if clauses else f" at {setting}"
        clauses.append(
            f"the {quantity}{where} are ({modelled}) in the model, but ({replayed}) in the replay"
        )
    return (
        f"this model differs from the trace that it was fitted to: {'; '.join(clauses)}. "
        "Trust the replay"
    )
