"""Costs, targets, and the search for the best weights."""
