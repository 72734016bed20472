from ..runtime.results import Array

BY_COIN: int
BY_SLOTS: int
BY_FLUID: int

class PacketQueues:
    def __init__(
        self,
        mode: int,
        queues: Array,
        edges: Array,
        outranked: Array,
        first_term: Array,
        cumulative: Array,
        constants: Array,
        first_stage: Array,
        stage_means: Array,
        means: Array,
    ) -> None: ...
    def serve(
        self,
        events: Array,
        start: int,
        count: int,
        duration: float,
        sums: Array,
        histogram: Array,
        entries: Array,
        departures: Array,
    ) -> tuple[int, int, int, float]: ...
