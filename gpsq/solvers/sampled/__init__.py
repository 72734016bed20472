"""Simulation as a solver, with errors that can stand beside the others'."""
