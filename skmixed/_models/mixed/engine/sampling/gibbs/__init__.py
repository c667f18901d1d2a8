"""Gibbs sampling of Gaussian outcomes whose levels have many correlated effects."""
