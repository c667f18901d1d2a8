"""Covariance structures, which a formula attaches to a random term: ``name(0 + f | g)``."""

from skmixed.covariance._structures import Diagonal, Structure, Unstructured

__all__ = ["Diagonal", "Structure", "Unstructured"]

# Saved models name a structure by this public module.
for _name in __all__:
    globals()[_name].__module__ = __name__
