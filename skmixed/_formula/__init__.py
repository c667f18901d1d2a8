"""Formulas and frames to arrays. Every input rule lives here."""
