from ..runtime.results import Array

PARTS: int

def draw(stream: Array, shift: int, limits: Array, choices: Array, events: Array) -> None: ...
def modulate(stream: Array, cumulative: Array, state: int, events: Array) -> int: ...
def serve(
    events: Array,
    effects: Array,
    share: int,
    completion: Array,
    queues: Array,
    streams: Array,
    sums: Array,
    histogram: Array,
) -> None: ...
def serve_many(
    events: Array,
    stream: Array,
    weights: Array,
    completion: Array,
    queues: Array,
    sums: Array,
    histogram: Array,
) -> None: ...
def serve_coupled(
    events: Array,
    sizes: Array,
    stream: Array,
    rate: float,
    speed: float,
    work: Array,
    levels: Array,
    above: Array,
) -> float: ...
def draw_and_serve(
    count: int,
    shift: int,
    guide: Array,
    table: Array,
    share: int,
    queues: Array,
    streams: Array,
    sums: Array,
) -> None: ...
