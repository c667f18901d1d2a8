"""A mixed model's draws and optima as labelled tables."""
