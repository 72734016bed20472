"""The curves in the figure that a command saves, against values found without gpsq."""

import numpy as np
import pytest
from matplotlib import colors, pyplot
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy import stats

import gpsq

from . import chain, commands
from .commands import BOUND, CORRELATED, COUPLED, RATES, SYSTEM, invoke
from .support import reference

SERIES = reference("coefficients")[0]
BETAS = np.linspace(0, 1, 11)


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


@pytest.fixture
def picture(tmp_path, monkeypatch):
    """Runs a command that ends in its option for a picture, and returns the axes that it saved."""
    saved, save = [], Figure.savefig

    def recording(figure, *arguments, **options):
        saved.append(figure)
        save(figure, *arguments, **options)

    def draw(line):
        invoke(f"{line} {tmp_path / 'picture.png'}")
        (ax,) = saved.pop().axes
        check_painted(ax, pyplot.imread(tmp_path / "picture.png"))
        return ax

    monkeypatch.setattr(Figure, "savefig", recording)
    return draw


def check_painted(ax, image):
    """The file has ink where the first curve's points belong, so the curve is in view."""
    points = ax.lines[0].get_xydata()
    points = points[np.isfinite(points).all(axis=1)]
    x, y = (ax.transData - ax.figure.transFigure).transform(points).T
    assert ((x > 0) & (x < 1) & (y > 0) & (y < 1)).all()
    pixels = image[((1 - y) * image.shape[0]).astype(int), (x * image.shape[1]).astype(int), :3]
    matching = np.abs(pixels - colors.to_rgb(ax.lines[0].get_color())).max(axis=1) < 0.3
    # Other curves and the legend may cover a part of it.
    assert matching.mean() > 0.25


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curve(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata().T


def check_tail(ax, label, expected):
    """All is drawn but the far end, where a probability drowns in rounding."""
    k, shown = curve(ax, label)
    assert k.tolist() == list(range(len(expected)))
    drawn = np.isfinite(shown)
    assert drawn[expected > 1e-8].all()
    assert_allclose(shown[drawn], expected[drawn], rtol=1e-7, atol=1e-11)
    assert ax.get_yscale() == "log"


def two_point_pade(near, far, top, bottom):
    """P and Q such that P - Q·mean vanishes to the same order at both ends."""
    terms, equations = (top + bottom + 1) // 2, []
    for series, beta in ((near, Polynomial([0, 1])), (far, Polynomial([1, -1]))):
        unknowns = [beta**i for i in range(top + 1)]
        unknowns += [-(beta**i) * Polynomial(series[:terms]) for i in range(bottom + 1)]
        equations.append(np.transpose([np.pad(p.coef, (0, terms))[:terms] for p in unknowns]))
    solution = np.linalg.svd(np.vstack(equations))[2][-1]
    return Polynomial(solution[: top + 1]), Polynomial(solution[top + 1 :])


@pytest.mark.parametrize(
    ("options", "j", "unit", "title"),
    [
        ("", 1, 1, "mean length of queue 2"),
        ("--queue 1 --of delay", 0, RATES[0], "mean delay of queue 1"),
    ],
)
def test_mean(picture, options, j, unit, title):
    ax = picture(f"plot {SYSTEM} {options} --truncation 2 --pade 0/7 --pade 3/2 --simulate 1e6 -o")
    assert ax.get_ylabel() == title
    assert legend(ax) == ["exact", "series to order 2", "Padé [0/7]", "Padé [3/2]", "simulated"]
    expected = commands.means(BETAS)[j] / unit
    beta, exact = curve(ax, "exact")
    assert_allclose(np.interp(BETAS, beta, exact), expected, rtol=1e-6)
    assert ax.get_ylim()[0] < expected.min() < expected.max() < ax.get_ylim()[1]

    near, far = (np.divide(SERIES[end][j], unit) for end in ("about0", "about1"))
    truncations = [line.get_ydata() for line in ax.lines if line.get_linestyle() == "--"]
    assert_allclose(truncations, [Polynomial(near[:3])(beta), Polynomial(far[:3])(1 - beta)], 1e-8)
    for top, bottom in ((0, 7), (3, 2)):
        p, q = two_point_pade(near, far, top, bottom)
        past_a_pole = np.append(False, np.diff(np.sign(q(beta))) != 0)
        values = np.where(past_a_pole, np.nan, p(beta) / q(beta))
        assert_allclose(curve(ax, f"Padé [{top}/{bottom}]"), [beta, values], rtol=1e-6)

    ((dots, _, (bars,)),) = ax.containers
    assert_allclose(dots.get_xydata().T, [BETAS, expected], rtol=0.02)
    low, high = np.array(bars.get_segments())[..., 1].T
    assert (np.abs(dots.get_ydata() - expected) < high - low).all()


def test_cost(picture):
    ax = picture(f"plot {SYSTEM} --kind cost --gamma 0.9 --gamma 0.3 -o")
    assert legend(ax) == ["γ = 0.9", "γ = 0.3"]
    marks = [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "o"]
    for gamma, (beta, cost) in zip((0.9, 0.3), marks, strict=True):
        expected = [commands.square_cost(x, gamma) for x in BETAS]
        assert_allclose(np.interp(BETAS, *curve(ax, f"γ = {gamma}")), expected, rtol=1e-6)
        assert beta == pytest.approx(commands.best_beta(gamma), abs=1e-5)
        assert cost == pytest.approx(commands.square_cost(beta, gamma))


def test_best_beta(picture):
    case = reference("optimum")[1]
    words = " ".join(f"{name}={value}" for name, value in case["params"].items())
    (line,) = picture(f"plot binomial {words} --kind best-beta --cost d**3 -o").lines
    gamma, beta = line.get_data()
    expected = case["beta"]
    assert_allclose(np.interp(list(map(float, expected)), gamma, beta), [*expected.values()], 1e-6)
    assert ((beta == 0) == (gamma <= case["phi0"])).all()
    assert ((beta == 1) == (gamma >= case["phi1"])).all()


def test_tail(picture):
    ax = picture(f"plot {SYSTEM} --kind tail --beta 0.3 --upto 24 -o")
    for j, expected in enumerate(chain.tails(commands.joint(0.3), 25), 1):
        check_tail(ax, f"queue {j}, β = 0.3", expected)
    assert np.isnan(curve(ax, "queue 2, β = 0.3")[1, 20])


@pytest.mark.parametrize("high", [1, 2])
def test_correlated(picture, high):
    ax = picture(f"{CORRELATED} --high {high} --plot")
    tails = commands.tails_with_total(commands.correlated_joint(high), 31)
    for label, expected in zip(("class 1", "class 2", "total"), tails, strict=True):
        check_tail(ax, label, expected)


@pytest.mark.parametrize("queue", [None, 1, 2])
def test_bound(picture, queue):
    if queue is None:
        ax, row = picture(f"{BOUND} --simulate 1e6 --plot"), 2
    else:
        bound = gpsq.ProductFormBound([0.7, 0.3], [0.4, 0.2])
        ax, row = gpsq.plot.bound(bound, queue=queue, events=10**6), queue - 1
    check_tail(ax, "bound", commands.tails_with_total(commands.bound_joint(), 17)[row])
    true = commands.tails_with_total(commands.bounded_joint(), 4)[row]
    assert_allclose(curve(ax, "GPS, simulated")[:, :4], [np.arange(4), true], rtol=0.1)


def test_coupled(picture):
    ax = picture(f"{COUPLED} --simulate 1e5 --seed 3 --plot")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    t = np.geomspace(1, 1e4, 17)
    # So short a run is far from any true value. It must be the run that was asked for.
    model = gpsq.CoupledProcessors(0.4, 0.1, stats.pareto(1.5), stats.pareto(1.2, scale=0.5))
    simulated = model.simulate(t, 10**5, seed=3).value
    simulated[simulated == 0] = np.nan
    for j, expected in enumerate(commands.asymptotes(t)):
        assert_allclose(curve(ax, f"queue {j + 1}, asymptote (not a bound)"), [t, expected], 1e-8)
        assert_allclose(curve(ax, f"queue {j + 1}, simulated"), [t, simulated[j]])


@pytest.mark.parametrize(("suffix", "mark"), [("svg", b"<svg"), ("PDF", b"%PDF")])
def test_the_name_chooses_the_format(tmp_path, suffix, mark):
    invoke(f"plot {SYSTEM} -o {tmp_path / 'picture'}.{suffix}")
    assert mark in (tmp_path / f"picture.{suffix}").read_bytes()[:300]


def test_plots_draw_the_results_on_the_given_axes():
    system, ax = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2), pyplot.subplots()[1]
    assert gpsq.plot.mean(system, ax, queue=1) is ax
    assert np.interp(0.3, *ax.lines[0].get_data()) == pytest.approx(commands.means([0.3])[0, 0])
