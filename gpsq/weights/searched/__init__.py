"""Weights by a search over solves, for the models where the conservation laws fail."""
