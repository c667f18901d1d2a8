"""Estimators of a visit's regression under monotone dropout.

Arrays have one row per subject. Visits are numbered from 0, and a subject with ``n_seen = t``
attended visits 0 to t - 1. Entries of missed visits are finite, and never reach a result.

Each estimator returns its coefficients and their influence values under the full stack of
estimating equations. The stack is block triangular, so it is solved backwards, one block at a
time, and no subject ever holds more than a vector.
"""
