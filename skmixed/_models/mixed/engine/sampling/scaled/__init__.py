"""Sampling under priors on coefficients that are not plain normals."""
