"""What every estimator shares: the fitting sequence, saving, printing and tables."""
