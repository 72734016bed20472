"""Simulators, which share nothing with the solvers but the pgf."""
