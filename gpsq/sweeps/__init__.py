"""Many rows, in memory or from file to file, on any executor."""
