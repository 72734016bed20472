"""Send a trace through a scheduler."""
