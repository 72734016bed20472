"""Any number of queues as a finite Markov chain, written from the definition and not from gpsq.

It keeps the states up to some total work, and loses a batch that would pass it. A slot's matrix is
never formed: service and each source are applied in turn, inside an iterative solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres

from .bursts_truth import Source
from .laws import Array
from .tally import Known
from .truth import Truth, measures

# The chain grows until its edge holds less than this, and then by FURTHER to show the doubt.
EDGE_MASS, FURTHER = 3e-9, 1.2
# A queue is cut where it is this rare, as a share of the time that it is busy.
RARE = 1e-10
# The first chain holds this many customers of the slowest class.
FIRST = 9
RESIDUAL, ROUNDING = 1e-13, 1e-11
# A smaller chain's solution can pass for a larger one's, and would then agree with it whatever
# their error. So the residual is cut once more, to this share.
REFINED = 1e-2
# A Poisson number with a mean below 1 is more than this with a chance of 1e-12 at most.
MOST_DRAWN = 14


@dataclass(frozen=True)
class Rules:
    """A lower tier has strict priority."""

    sources: list[Source]
    mu: Array
    weights: Array
    tiers: Array
    discrete: bool


class Chain:
    """The states with at most this ``work``, and at most ``longest[j]`` in queue j."""

    def __init__(self, rules: Rules, work: float, longest: Array) -> None:
        self.rules, self.work = rules, work
        lengths = [np.arange(int(x) + 1) for x in np.minimum(work * rules.mu, longest)]
        works = reduce(np.add.outer, [x / mu for x, mu in zip(lengths, rules.mu, strict=True)])
        kept = works <= work
        self.states = np.argwhere(kept)
        self._numbers = np.where(kept, kept.cumsum().reshape(kept.shape) - 1, -1)
        self._phases = [len(source.moves) for source in rules.sources]
        self.masses = np.zeros((int(np.prod(self._phases)), len(self.states)))

    def _find(self, states: Array) -> Array:
        inside = ((states >= 0) & (states < self._numbers.shape)).all(axis=1)
        return np.where(inside, self._numbers[tuple((states * inside[:, None]).T)], -1)

    def _jumps(self, steps: Array, rates: Array) -> sparse.csr_array:
        """The change that ``steps[k]`` make, at the chances or ``rates[k]`` of each state."""
        size = len(self.states)
        ends = np.array([self._find(self.states + step) for step in steps])
        rates = np.where(ends >= 0, rates, 0)
        taken = np.nonzero(rates)
        moves = sparse.csr_array((rates[taken], (ends[taken], taken[1])), (size, size))
        return moves - sparse.diags_array(rates.sum(axis=0))

    def _service(self) -> sparse.csr_array:
        rules, busy = self.rules, self.states > 0
        top = np.where(busy, rules.tiers, np.inf).min(axis=1, keepdims=True)
        claims = busy * (rules.tiers == top) * rules.weights
        shares = claims / np.maximum(claims.sum(axis=1, keepdims=True), 1e-300)
        return self._jumps(-np.eye(len(rules.mu), dtype=int), (shares * rules.mu).T)

    def _on_phases(self, index: int, matrix: Array, change: sparse.csr_array) -> sparse.csr_array:
        eyes = [matrix if i == index else np.eye(n) for i, n in enumerate(self._phases)]
        return sparse.kron(sparse.csr_array(reduce(np.kron, eyes)), change, "csr")

    def _changes(self) -> Iterator[sparse.csr_array]:
        """In the order of a slot: service, then each source's arrivals and its change of phase."""
        yield self._on_phases(0, np.eye(self._phases[0]), self._service())
        for index, source in enumerate(self.rules.sources):
            batches, drawn = np.array(source.batches), np.arange(1, MOST_DRAWN + 1)[:, None]
            for only, weights in zip(np.eye(len(source.moves)), source.weights, strict=True):
                laws = [(batches, weights[:, None])]
                if source.poisson:
                    pairs = zip(batches, weights, strict=True)
                    laws = [(drawn * x, stats.poisson.pmf(drawn, mean)) for x, mean in pairs]
                for law in laws:
                    yield self._on_phases(index, np.diag(only), self._jumps(*law))
            if len(source.moves) > 1:
                yield self._on_phases(index, source.generator.T, sparse.eye_array(len(self.states)))

    def solve(self, smaller: "Chain | None") -> "Chain":
        changes = list(self._changes())
        if not self.rules.discrete:
            changes = [sum(changes[1:], changes[0])]
        guess = np.tile(0.5 ** self.states.sum(axis=1), len(self.masses))
        guess /= guess.sum()

        def balance(x: Array) -> Array:
            total = changes[0] @ x
            for change in changes[1:]:
                total += change @ (x + total)
            return np.asarray(guess * x.sum() - total)

        if smaller:
            places = self._find(smaller.states)
            self.masses[:, places[places >= 0]] = smaller.masses[:, places >= 0]
        system, found = LinearOperator((guess.size,) * 2, balance, dtype=float), self.masses.ravel()
        # BiCGSTAB is the quicker, but can break down.
        for method in (bicgstab, bicgstab, lgmres):
            found, _ = method(system, guess, found, rtol=0, atol=RESIDUAL, maxiter=3000)
            if np.linalg.norm(balance(found) - guess) <= 10 * RESIDUAL:
                left = guess - balance(found)
                size = np.linalg.norm(left) + np.finfo(float).tiny
                better = found + size * method(system, left / size, rtol=REFINED, maxiter=3000)[0]
                if np.linalg.norm(guess - balance(better)) < size:
                    found = better
                self.masses = found.reshape(self.masses.shape)
                return self
        raise ArithmeticError("the chain's solve did not converge")

    def marginals(self) -> list[Array]:
        return [np.bincount(lengths, self.masses.sum(axis=0)) for lengths in self.states.T]

    def edge_mass(self) -> float:
        near = self.states @ (1 / self.rules.mu) > self.work - 2 / self.rules.mu.min()
        return float(np.abs(self.masses[:, near]).sum())

    def longest(self) -> Array:
        """The length that each queue needs, if it was seen to end well before the edge."""
        found = []
        for masses, mu in zip(self.marginals(), self.rules.mu, strict=True):
            seen = np.flatnonzero(masses > max(RARE * masses[1:].sum(), RESIDUAL)).max() + 3
            found.append(seen if seen < 0.7 * self.work * mu else np.inf)
        return np.array(found)


def solve(rules: Rules, levels: tuple[int, ...]) -> Truth:
    """Means, variances and tails. The doubt is the change from a smaller chain."""
    chain = Chain(rules, FIRST / rules.mu.min(), np.full(len(rules.mu), np.inf)).solve(None)
    while (edge := chain.edge_mass()) > EDGE_MASS:
        growth = np.clip(1.05 * np.log(EDGE_MASS) / np.log(edge), 1.1, 2.5)
        chain = Chain(rules, chain.work * growth, chain.longest() * FURTHER).solve(chain)
    last = Chain(rules, chain.work * FURTHER, chain.longest() * FURTHER**2).solve(chain)
    pairs = zip(*(measures(x.marginals(), levels) for x in (last, chain)), strict=True)
    return Truth(*(Known(new, abs(new - old) + ROUNDING * (1 + abs(new))) for new, old in pairs))
