from ..runtime.results import Array

MAX_CLASSES: int
DELAY_BINS: int
BINS_PER_OCTAVE: int
FIRST_OCTAVE: int
EVENT_DOUBLES: int

def draw(
    steps: int,
    discrete: bool,
    timed: bool,
    room: int,
    heads: Array,
    limits: Array,
    choices: Array,
    actions: Array,
    entries: Array,
    spans: Array,
    paces: Array,
    phases: Array,
    streams: Array,
    now: Array,
    events: Array,
) -> tuple[int, int, float]: ...
def serve(
    events: Array,
    count: int,
    duration: float,
    edges: Array,
    outranked: Array,
    guide: Array,
    cell_bits: int,
    completion: Array,
    lengths: Array,
    streams: Array,
    sums: Array,
    histogram: Array,
    departures: Array,
) -> int: ...
def note_arrivals(events: Array, count: int, ring: Array, written: Array) -> None: ...
def note_delays(
    events: Array,
    departures: Array,
    count: int,
    ring: Array,
    cursors: Array,
    times: Array,
    passed: Array,
    histogram: Array,
    sums: Array,
) -> None: ...
