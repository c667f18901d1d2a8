"""Outcomes nested in domains."""
