"""The measurement-error model with free-knot splines, on its standardised scale."""
