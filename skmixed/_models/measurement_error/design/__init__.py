"""From formulas and long data to persons' measures."""
