"""Find a scheduler's setting for a trace, and print its commands."""
