"""Predictions of a fitted mixed model: means, intervals, draws and densities."""
