"""One customer's delay on a truncated chain of whole queue lengths, apart from the product."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve


def delay_tails(tables, moves, mu, beta, discrete, times, size):
    """P(delay > t) as [queue, t]. ``tables[phase][i, j]`` is a batch's chance, or its rate."""
    moves, m = np.array(moves, float), len(tables)
    one, busy = sparse.identity(size), np.arange(size) > 0

    def on_axes(first, second, phases):
        return sparse.kron(sparse.kron(first, second), phases, format="csr")

    def up(k):
        rows = np.arange(size)
        return sparse.csr_matrix((np.ones(size), (rows, np.minimum(rows + k, size - 1))), one.shape)

    def arrivals(counts):
        """``counts(i, j)`` lists what a batch adds to the two axes."""
        total = 0 * identity
        for phase, table in enumerate(tables):
            onward = np.zeros((m, m))
            onward[phase] = moves[phase] if discrete else np.eye(m)[phase]
            for batch in zip(*np.nonzero(table), strict=True):
                for i, j in counts(*batch):
                    total = total + table[batch] * on_axes(up(i), up(j), onward)
        return total

    def service(tagged=None):
        total = 0 * identity
        for j, weight in enumerate((beta, 1 - beta)):
            own, other = (np.ones(size, bool) if k == tagged else busy for k in (j, 1 - j))
            down = sparse.diags(1.0 * own) @ (sparse.eye(size, k=-1) - one)
            share = sparse.diags(np.where(other, weight, 1.0))
            total = total + mu[j] * on_axes(*((share, down) if j else (down, share)), np.eye(m))
        return total

    def change(served, come):
        if discrete:
            return (identity + served) @ come - identity
        outflow = sparse.diags(np.asarray(come.sum(axis=1)).ravel())
        return served + come - outflow + on_axes(one, one, moves)

    identity = on_axes(one, one, np.eye(m))
    balance = change(service(), arrivals(lambda i, j: [(i, j)])).T.tocsc()
    # One step of inverse iteration: no state is known to recur, so none can be pinned.
    state = np.eye(1, balance.shape[0])[0]
    state = spsolve(1e-14 * identity.tocsc() - balance, state)
    state /= state.sum()
    found = []
    for queue in (0, 1):

        def ahead(i, j, queue=queue):
            return itertools.product(*(([i], range(j)) if queue else (range(i), [j])))

        def others(i, j, queue=queue):
            return [(i, 0) if queue else (0, j)]

        seen = (state + state @ service() if discrete else state) @ arrivals(ahead)
        seen, flow = seen / seen.sum(), change(service(queue), arrivals(others)).T.tocsr()
        found.append([])
        for span in np.diff([0, *times]):
            for _ in range(int(span) * discrete):
                seen = seen + flow @ seen
            seen = seen if discrete else expm_multiply(flow * span, seen)
            found[-1].append(seen.sum())
    return np.array(found)
