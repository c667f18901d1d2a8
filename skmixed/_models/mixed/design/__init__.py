"""From formulas and data to a mixed model's arrays."""
