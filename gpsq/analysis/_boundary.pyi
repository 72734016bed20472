from ..results import Array

def assemble(
    capsule: object,
    params: Array,
    discrete: bool,
    mu1: float,
    mu2: float,
    beta: float,
    idle: float,
    offset: float,
    poles1: Array,
    poles2: Array,
    nodes1: Array,
    nodes2: Array,
    columns1: Array,
    columns2: Array,
    matrix: Array,
    targets: Array,
) -> None: ...
def evaluate(poles: Array, weights: Array, w: Array, out: Array) -> None: ...
