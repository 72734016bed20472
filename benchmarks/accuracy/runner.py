"""Builds each formula of the grammar, and asks it for means, variances and tails."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import gpsq

from . import buffers, bursts, classes, grammar, hard, sizes, truth
from .tally import CRASHED, WRONG, Tally

SEED, FORMULAS, POINTS = 1, 300, 10
SIZES = {
    "formulas": FORMULAS,
    "bursts": bursts.SYSTEMS,
    "classes": classes.SYSTEMS,
    "hard": hard.SYSTEMS,
    "buffers": buffers.SYSTEMS,
    "sizes": sizes.SYSTEMS,
}
LEVELS = (0, 1, 3, 10, 30)
RTOL, LOOSE_RTOL, TAIL_ATOL = 1e-6, 1e-3, 1e-9


def _built(formula: grammar.Formula) -> Callable[[dict[str, float]], gpsq.System]:
    """The evaluator, or a stand-in that fails at every point as the build did."""
    try:
        model = gpsq.Model(formula.pgf, time=formula.time, fixed=formula.fixed)
        return gpsq.build(model, order=formula.order)
    except Exception as error:
        failure = error

    def fail(params: dict[str, float]) -> gpsq.System:
        raise failure

    return fail


def _check(
    tally: Tally,
    evaluator: Callable[[dict[str, float]], gpsq.System],
    point: grammar.Point,
    discrete: bool,
    where: str,
) -> None:
    params, beta = point.params, point.beta
    known = truth.solve(point.batches, beta, point.mu, discrete, LEVELS)
    for rtol in (RTOL, LOOSE_RTOL):
        tally.judge(
            f"mean to {rtol:g}",
            lambda rtol=rtol: evaluator(params).mean(beta, rtol=rtol),
            known.mean,
            where,
            rtol=rtol,
        )
    tally.judge(
        "variance", lambda: evaluator(params).variance(beta), known.variance, where, rtol=RTOL
    )
    tally.judge(
        "tail", lambda: evaluator(params).tail(beta, LEVELS), known.tail, where, atol=TAIL_ATOL
    )


def study(indices: Iterable[int], seed: int = SEED, points: int = POINTS) -> Tally:
    """The Tally of ``points`` points on each formula in ``indices``, of the study ``seed``."""
    tally = Tally()
    for index in indices:
        formula, rng = grammar.formula(seed, index)
        evaluator = _built(formula)
        for number in range(points):
            point = formula.point(rng)
            where = (
                f"formula {index}, point {number}: gpsq.build(gpsq.Model({formula.pgf!r}, "
                f"time={formula.time!r}, fixed={formula.fixed}), order={formula.order})"
                f"({point.params}) at beta={point.beta!r}"
            )
            _check(tally, evaluator, point, formula.time == "discrete", where)
    return tally


def main(arguments: Sequence[str] = ()) -> None:
    """Run the part of the study that ``arguments`` name. A silent miss or a crash exits with 1."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks accuracy", description=__doc__)
    parser.add_argument("--study", choices=SIZES, default="formulas")
    parser.add_argument("--start", type=int, default=0, help="the first formula or system")
    parser.add_argument("--stop", type=int, help="one past the last; by default the whole study")
    parser.add_argument("--points", type=int, default=POINTS, help="points for each formula")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--truths", type=Path, help="a folder that keeps the dearer truths")
    options = parser.parse_args(arguments)
    indices = range(options.start, SIZES[options.study] if options.stop is None else options.stop)
    studies = {
        "formulas": partial(study, points=options.points),
        "bursts": bursts.study,
        "classes": classes.study,
        "hard": partial(hard.study, folder=options.truths),
        "buffers": partial(buffers.study, folder=options.truths),
        "sizes": partial(sizes.study, folder=options.truths),
    }
    tally = studies[options.study](indices, options.seed)
    print(f"{options.study} {indices.start} to {indices.stop - 1}, seed {options.seed}")
    print(tally.table(), tally.coverage(), tally.worst(), sep="\n\n")
    if tally.total(WRONG, CRASHED):
        raise SystemExit(1)
