"""The shipped families. Their source is generated, never edited: run ``make generated``."""
