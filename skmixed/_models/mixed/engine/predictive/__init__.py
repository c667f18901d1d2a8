"""Integrals over group effects, for predictions and predictive densities."""
