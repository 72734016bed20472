"""Find a shipped kernel whose recursion serves a new model, which then need not compile one.

The recursion is most of a kernel, and knows the model only through its plan.
"""

import json
from dataclasses import fields, replace
from typing import Any

from ...model.families import FAMILIES
from ...toolchain.lending import offer
from .program import Loan, RecursionPlan

# A recursion this short is little more than the work that every plan has.
SHORT_OPERATIONS = 8000
# With a smaller share of a long recursion's entries, a model's own runs markedly faster.
LEAST_BORROWED_SHARE = 0.25


def terms(plan: RecursionPlan) -> dict[str, Any]:
    """The plan, as a kernel states it in JSON."""
    stated = {field.name: str(getattr(plan, field.name)) for field in fields(plan)}
    return stated | {"used": sorted(plan.used)}


def shortest_loan(plan: RecursionPlan) -> Loan | None:
    """Entries that the model lacks are passed as zeros, and general mu's serve fixed ones."""
    loans = []
    for family in FAMILIES:
        if text := offer(family):
            offered = json.loads(text)
            wider = replace(plan, used=frozenset(offered["plan"]["used"]), common_mu=None)
            fits = plan.used <= wider.used and terms(wider) == offered["plan"]
            short = offered["operations"] <= SHORT_OPERATIONS
            if fits and (short or len(plan.used) >= LEAST_BORROWED_SHARE * len(wider.used)):
                loans.append((offered["operations"], family, wider))
    return min(loans)[1:] if loans else None
