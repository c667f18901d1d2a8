"""Searches that start from a likelihood's maximum: profiles, and fits to other rows."""
