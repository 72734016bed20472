"""Print results as a table or as JSON, and save pictures."""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..files.atomic import atomic_bytes
from ..runtime.errors import Finding, InputError
from ..runtime.results import Estimate, Served
from ..runtime.weights import Weights

PICTURES = ("png", "svg", "pdf")


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Weights):
        value = {"values": value.values, "tiers": value.tiers}
    if isinstance(value, Finding):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(fields: Mapping[str, Any]) -> None:
    click.echo(json.dumps(_plain(fields)))


def print_table(columns: Mapping[str, Any]) -> None:
    from tabulate import tabulate

    arrays = [x.ravel().tolist() for x in np.broadcast_arrays(*columns.values())]
    formats = [".1e" if name.startswith(("error", "±")) else ".8g" for name in columns]
    click.echo(tabulate(zip(*arrays, strict=True), list(columns), floatfmt=formats))


def print_estimate(
    inputs: dict[str, Any], name: str, found: Estimate, spread: str = "error", **more: Any
) -> None:
    """Two classes stand side by side. More would be too wide, and get a row each."""
    if (classes := len(found.value)) == 2:
        columns: dict[str, Any] = {}
        for j in (0, 1):
            columns |= {f"{name} {j + 1}": found.value[j], f"{spread} {j + 1}": found.error[j]}
    else:
        inputs, more = ({k: np.expand_dims(x, -1) for k, x in d.items()} for d in (inputs, more))
        value, error = (np.moveaxis(x, 0, -1) for x in (found.value, found.error))
        columns = {"class": np.arange(1, classes + 1), name: value, spread: error}
    print_table(inputs | columns | more)


def report(as_json: bool, inputs: dict[str, Any], name: str, found: Estimate, **more: Any) -> None:
    if len(found.value) > 2 and isinstance(found, Served):
        more["method"] = found.method
    if as_json:
        print_json({**inputs, "quantity": name, "value": found.value, "error": found.error, **more})
    else:
        print_estimate(inputs, name, found, **more)


def check_picture(path: Path) -> str:
    """The picture's format, if it can be drawn."""
    if (kind := path.suffix[1:].lower()) not in PICTURES:
        raise InputError(f"a picture's name must end in .png, .svg or .pdf, unlike {path.name!r}")
    try:
        import matplotlib
    except ImportError:
        raise InputError("plots need matplotlib: pip install matplotlib") from None
    matplotlib.use("agg")
    return kind


def save_picture(path: Path, draw: Callable[[], Any]) -> None:
    kind = check_picture(path)
    figure = draw().figure
    with atomic_bytes(path) as stream:
        figure.savefig(stream, format=kind, dpi=150)
