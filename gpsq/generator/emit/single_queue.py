"""The single-queue formulas as Python, so that the solvers need no sympy."""

from .. import work
from .render import render


def single_queue_source() -> str:
    def in_time(discrete: bool) -> dict[str, object]:
        return {
            "mean": work.service_moment(1, discrete),
            "square": work.service_moment(2, discrete),
            "work": work.queue_work(discrete),
        }

    return render("single_queue.py.j2", slotted=in_time(True), continuous=in_time(False))
