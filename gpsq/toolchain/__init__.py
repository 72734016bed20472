"""Find a compiler, compile, and cache what was compiled."""
