"""What a user states: formulas, models and the shipped families."""
