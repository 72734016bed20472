"""From a model, through sympy, to source text."""
