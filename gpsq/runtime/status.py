"""Why a parameter set was refused. Exported code carries these numbers, so they never change."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    UNVERIFIED = 1
    NOT_FINITE = 2
    BAD_MU = 3
    NOT_NORMALISED = 4
    NEGATIVE = 5
    INFINITE_VARIANCE = 6
    UNSTABLE = 7
    BAD_BETA = 8
    UNDEFINED = 9
    BAD_BUFFER = 16


MEANINGS = {
    Status.OK: "success",
    Status.UNVERIFIED: "computed, but the pgf could not be shown to have no negative probability",
    Status.NOT_FINITE: "a parameter is NaN or infinite",
    Status.BAD_MU: "mu1 or mu2 is outside its range",
    Status.NOT_NORMALISED: "the pgf is not normalised",
    Status.NEGATIVE: "the pgf has a negative probability or rate",
    Status.INFINITE_VARIANCE: "the arrivals have infinite variance, so the mean queue is infinite",
    Status.UNSTABLE: "the system is unstable",
    Status.BAD_BETA: "beta is outside [0, 1]",
    Status.UNDEFINED: "the pgf is undefined or not a power series in z1 and z2",
    Status.BAD_BUFFER: "a buffer is outside its range",
}

# In C, about and high choose an end of beta's range, and share its status: callers know no other.
C_MEANINGS = MEANINGS | {
    Status.BAD_BETA: "beta is outside [0, 1], or high is not 1 or 2, or about is not 0 or 1"
}


class Shortfall(IntEnum):
    """Why a solve of a valid set fell short. Its results are still the best that were found."""

    TOLERANCE_MISSED = 10
    WORKSPACE_TOO_SMALL = 11


SHORTFALL_MEANINGS = {
    Shortfall.TOLERANCE_MISSED: "the tolerance was not met",
    Shortfall.WORKSPACE_TOO_SMALL: "the workspace is too small to meet the tolerance",
}


class BadProblem(IntEnum):
    """Why an export refuses a question about valid parameters."""

    BAD_WEIGHTS = 12
    BAD_TIERS = 13
    BAD_PROBABILITY = 14
    NO_CUSTOMERS = 15
    NOT_PROJECTED = 17


PROBLEM_MEANINGS = {
    BadProblem.BAD_WEIGHTS: "a weight is negative or not finite, or two in one tier are 0",
    BadProblem.BAD_TIERS: "a tier is below 1",
    BadProblem.BAD_PROBABILITY: "the probability q is not strictly between 0 and 1",
    BadProblem.NO_CUSTOMERS: "the model counts work, not customers, so its delays have no gradient",
    BadProblem.NOT_PROJECTED: "with these service times, only gpsq's simulation can answer this",
}
