"""The exact solver for two classes with Markov-modulated sources."""
