"""Splines of predictors that are measured with error."""
