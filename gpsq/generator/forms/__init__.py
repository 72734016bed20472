"""Closed forms, for people to read."""
