"""The columns that a table of results gives to a setting of weights."""

import numpy as np

from ..runtime.readout import Entries
from ..runtime.results import Array
from ..runtime.weights import Weights


def setting_columns(best: Weights | None, whole: Array) -> list[Entries]:
    values = np.full(whole.shape, np.nan) if best is None else best.values
    tiers = 0 * whole if best is None else np.where(np.isnan(values), 0, best.tiers)
    named = {"best": values, "tier": tiers, "weight": whole}
    return [Entries(name, x, by_class=True) for name, x in named.items()]
