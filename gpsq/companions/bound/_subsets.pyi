from ...runtime.results import Array

def total_tail(
    ratios: Array, shares: Array, weights: Array, levels: Array, sums: Array, out: Array
) -> None: ...
