"""Measured traffic: read it, replay it, fit a model to it."""
