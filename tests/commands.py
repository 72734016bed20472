"""Systems as typed on the command line, and what is true of them, found without gpsq."""

import shlex
from functools import cache

import numpy as np
from click.testing import CliRunner
from scipy.optimize import minimize_scalar

from gpsq.cli import gpsq as command

from . import chain
from .support import reference

SYSTEM = "binomial lam1=0.7 lam2=0.1 n=2"
RATES = np.array([0.7, 0.1])
CORRELATED = "correlated lam1=0.08 lam2=0.1 --transitions '.8 .05 .15; .4 .4 .2; .3 .3 .4'"
BOUND = "bound --rates 0.7,0.3 --loads 0.4,0.2"
COUPLED = "coupled --lam1 0.4 --lam2 0.1 --service1 pareto:1.5 --service2 pareto:1.2,0.5"


def run(*words):
    return CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)


def invoke(line):
    result = run(*shlex.split(line))
    assert result.exit_code == 0, result.output
    return result.stdout


@cache
def joint(beta):
    return chain.gps(chain.binomial(*RATES, 2), beta, size=(42, 34))


def means(betas):
    """As [queue, beta]."""
    return np.transpose([chain.moments(joint(float(beta)))[0] for beta in betas])


def delays(beta):
    return means([beta])[:, 0] / RATES


def square_cost(beta, gamma):
    return delays(beta) ** 2 @ [gamma, 1 - gamma]


@cache
def best_beta(gamma):
    inside = minimize_scalar(square_cost, bounds=(0, 1), args=(gamma,), options={"xatol": 1e-6}).x
    return min((0, 1, inside), key=lambda beta: square_cost(beta, gamma))


@cache
def correlated_joint(high):
    transitions = [[0.8, 0.05, 0.15], [0.4, 0.4, 0.2], [0.3, 0.3, 0.4]]
    # The family's external arrivals: at most one packet a slot.
    return chain.correlated({(0, 0): 0.82, (1, 0): 0.08, (0, 1): 0.1}, transitions, high, (50, 50))


def tails_with_total(joint, count):
    return np.vstack([chain.tails(joint, count), chain.total_tail(joint, count)])


@cache
def bound_joint():
    """The product form, from the recursion that defines its balance function."""
    balance = np.ones((80, 80))
    for i, j in np.ndindex(balance.shape):
        if i and j:
            balance[i, j] = max(balance[i - 1, j] / 0.7, balance[i, j - 1] / 0.3)
    u1, u2 = np.indices(balance.shape)
    weights = balance * 0.4**u1 * 0.2**u2
    return weights / weights.sum()


@cache
def bounded_joint():
    """GPS itself, at the rates and loads of BOUND."""
    return chain.gps({(1, 0): 0.4, (0, 1): 0.2}, 0.7, discrete=False, size=(40, 40))


def asymptotes(t):
    """Both fall as t**-0.2. Queue 2 is a plain M/G/1 queue, at load 0.3."""
    case, t = reference("heavy_tails")[1], np.asarray(t, dtype=float)
    first = case["tail1"][0] * (t / case["t"][0]) ** -0.2
    return np.array([first, 0.1 / (1 - 0.3) * 0.5**1.2 / 0.2 * t**-0.2])
