"""Seeded random formulas, and points for them, each with the batches that it stands for."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy.signal import convolve2d

from .laws import CLOSEST, LAWS, NEGLIGIBLE, Array

# Which classes a source feeds. Every choice lets both queues grow.
VARIABLES = (("z1", "z2"), ("z2", "z1"), ("(z1*z2)", "z2"), ("(z1*z2)", "z1"))
# How two sources, x and y at the rates a and b, make one formula.
JOINS = {
    "added": "a*({x} - 1) + b*({y} - 1)",
    "thinned": "(1 - a + a*{x})*(1 - b + b*{y})",
    "exclusive": "1 - a - b + a*{x} + b*{y}",
    "poisson": "exp(a*({x} - 1) + b*({y} - 1))",
    "bare": "{x}*exp(b*({y} - 1))",
}
# Every order gives the same answers, and a high one is slow to compile: one formula in this many.
HIGH_ORDER_EVERY = 25
# Heavier loads need a chain that is too large.
HIGHEST_LOAD = 0.93


def _trim(masses: Array) -> Array:
    """Leave off the last rows and columns, where they hold next to nothing."""
    for axis in range(masses.ndim):
        rows = np.moveaxis(masses, axis, 0).reshape(masses.shape[axis], -1).sum(axis=1)
        keep = np.count_nonzero(np.cumsum(rows[::-1]) > NEGLIGIBLE)
        masses = masses.take(range(keep), axis)
    return masses


def _add(*terms: Array) -> Array:
    total = np.zeros(np.max([term.shape for term in terms], axis=0))
    for term in terms:
        total[tuple(map(slice, term.shape))] += term
    return total


def _compound(counts: Array, masses: Array) -> Array:
    """The sum of a random number of batches. All terms are positive, so doubles lose nothing."""
    total = counts[-1:]
    for chance in counts[-2::-1]:
        total = _add(np.convolve(total, masses), np.array([chance]))
    return _trim(total)


def _spread(masses: Array, variable: str) -> Array:
    """Batch sizes as a table over both classes."""
    return {"z1": masses[:, None], "z2": masses[None, :]}.get(variable, np.diag(masses))


@dataclass
class Leaf:
    """One law in a formula. Its parameters' names end in ``tag``, and ``held`` never change."""

    law: str
    tag: str
    spelling: str
    held: dict[str, float] = field(default_factory=dict)
    literal_size: bool = False

    @classmethod
    def random(cls, rng: Generator, tag: str, names: list[str], may_fix: bool = True) -> "Leaf":
        name = str(rng.choice(names))
        law = LAWS[name]
        leaf = cls(name, tag, str(rng.choice(law.spellings)))
        values, style = leaf.draw(rng), rng.random()
        if may_fix and style < 0.2:
            leaf.held = values
        elif law.sizes and style < 0.65:
            leaf.held, leaf.literal_size = {"n": values["n"]}, style < 0.45
        return leaf

    def draw(self, rng: Generator, mean: float | None = None) -> dict[str, float]:
        law = LAWS[self.law]
        size = {"n": int(self.held.get("n") or rng.choice(law.sizes))} if law.sizes else {}
        reals = law.draw(rng, mean or rng.uniform(0.4, 1.5), size.get("n", 0))
        return {key: float(value) for key, value in reals.items()} | size | self.held

    def text(self, z: str) -> str:
        names = {key: key + self.tag for key in "pqn"}
        literal = {"n": str(self.held["n"])} if self.literal_size else {}
        return f"({self.spelling.format(z=z, **names | literal)})"

    def fixed(self) -> dict[str, float]:
        return {} if self.literal_size else {key + self.tag: v for key, v in self.held.items()}

    def sample(self, rng: Generator, params: dict[str, float], mean: float | None = None) -> Array:
        """Put values of the free parameters into ``params``, and return the probabilities."""
        values = self.draw(rng, mean)
        params.update({key + self.tag: v for key, v in values.items() if key not in self.held})
        return LAWS[self.law].probabilities(values)


@dataclass
class Source:
    """A batch size: one law, a mixture of two, or a compound of two. With no law, it is 1."""

    variable: str
    leaves: list[Leaf]
    mixed: bool = False

    def text(self) -> str:
        if self.mixed:
            first, second = (leaf.text(self.variable) for leaf in self.leaves)
            return f"((1 - w)*{first} + w*{second})"
        text = self.variable
        for leaf in self.leaves:
            text = leaf.text(text)
        return text

    def sample(self, rng: Generator, params: dict[str, float], mean: float | None = None) -> Array:
        parts = [leaf.sample(rng, params, mean) for leaf in self.leaves]
        if self.mixed:
            w = params["w"] = rng.random() if rng.random() < 0.6 else 10 ** rng.uniform(CLOSEST, -1)
            return _add((1 - w) * parts[0], w * parts[1])
        return _compound(parts[1], parts[0]) if parts[1:] else (parts or [np.array([0.0, 1])])[0]


@dataclass(frozen=True)
class Point:
    """``batches[i, j]`` is the chance, or in continuous time the rate, of i and j arrivals."""

    params: dict[str, float]
    beta: float
    batches: Array

    @property
    def mu(self) -> tuple[float, float]:
        return self.params["mu1"], self.params["mu2"]


@dataclass(frozen=True)
class Formula:
    sources: tuple[Source, Source]
    join: str
    order: int

    @property
    def time(self) -> str:
        return "continuous" if self.join == "added" else "discrete"

    @property
    def pgf(self) -> str:
        return JOINS[self.join].format(x=self.sources[0].text(), y=self.sources[1].text())

    @property
    def fixed(self) -> dict[str, float]:
        leaves = [leaf for source in self.sources for leaf in source.leaves]
        return {key: value for leaf in leaves for key, value in leaf.fixed().items()}

    def point(self, rng: Generator) -> Point:
        """Random values of the free parameters and of beta, at which the system is stable."""
        fastest = 0 if self.time == "discrete" else 0.7
        mu = np.where(rng.random(2) < 0.4, 1, 10 ** rng.uniform(-0.7, fastest, 2))
        load = rng.uniform(0.05, 0.75) if rng.random() < 0.85 else rng.uniform(0.75, HIGHEST_LOAD)
        share = rng.uniform(0.1, 0.9) if rng.random() < 0.85 else 10 ** rng.uniform(-2.5, -1)
        params, sizes = {"mu1": float(mu[0]), "mu2": float(mu[1])}, []
        loads = rng.permutation([share, 1 - share]) * load
        for name, source, own in zip("ab", self.sources, loads, strict=True):
            fed = zip(("z1", "z2"), mu, strict=True)
            mean = own / sum(1 / rate for z, rate in fed if z in source.variable)
            bare = self.join == "bare" and name == "a"
            sizes.append(source.sample(rng, params, mean if bare else None))
            if not bare:
                rate = mean / (sizes[-1] @ np.arange(sizes[-1].size))
                most = {"thinned": 0.95, "exclusive": 0.49}.get(self.join, np.inf)
                params[name] = float(min(rate, most))
        edge = 10 ** rng.uniform(CLOSEST if rng.random() < 0.3 else -4, -1)
        betas = [rng.random(), edge, 1 - edge, rng.integers(2)]
        beta = float(rng.choice(betas, p=[0.7, 0.12, 0.12, 0.06]))
        return Point(params, beta, self._batches(sizes, [params.get("a", 1), params["b"]]))

    def _batches(self, sizes: list[Array], rates: list[float]) -> Array:
        tables = []
        for index, (source, masses, rate) in enumerate(
            zip(self.sources, sizes, rates, strict=True)
        ):
            if self.join in ("added", "exclusive"):
                masses = rate * masses
            elif self.join == "thinned":
                masses = _compound(np.array([1 - rate, rate]), masses)
            elif self.join == "poisson" or index == 1:
                masses = _compound(LAWS["poisson"].probabilities({"p": rate}), masses)
            tables.append(_spread(masses, source.variable))
        if self.join == "added":
            return _add(*tables)
        if self.join == "exclusive":
            return _add(*tables, np.array([[1 - sum(rates)]]))
        return _trim(convolve2d(*tables))


def formula(seed: int, index: int) -> tuple[Formula, Generator]:
    """Formula ``index`` of the study ``seed``, and the generator for its points."""
    rng, names = np.random.default_rng([seed, index]), list(LAWS)
    join = str(rng.choice(list(JOINS), p=[0.4, 0.2, 0.15, 0.15, 0.1]))
    first, second = VARIABLES[rng.choice(len(VARIABLES), p=[0.4, 0.4, 0.1, 0.1])]
    shape = rng.choice(["plain", "mixture", "compound"], p=[0.65, 0.2, 0.15])
    if join == "bare":
        scalable = [name for name in names if LAWS[name].scalable]
        main = Source(first, [Leaf.random(rng, "x", scalable, may_fix=False)])
    else:
        tags = "x" if shape == "plain" else "xy"
        main = Source(first, [Leaf.random(rng, tag, names) for tag in tags], shape == "mixture")
    other = Source(second, [Leaf.random(rng, "v", names)] if rng.random() < 0.3 else [])
    order = 8 if (index + 1) % HIGH_ORDER_EVERY == 0 else int(rng.integers(2, 4))
    return Formula((main, other), join, order), rng
