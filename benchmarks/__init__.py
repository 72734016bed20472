"""Run ``python -m benchmarks`` for all, or name some: ``python -m benchmarks exact``."""
