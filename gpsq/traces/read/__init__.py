"""Read captures and logs."""
