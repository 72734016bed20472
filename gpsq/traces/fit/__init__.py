"""Fit a model to a trace."""
