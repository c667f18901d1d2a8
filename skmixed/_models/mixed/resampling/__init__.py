"""A likelihood fit repeated on simulated or resampled rows, or with a parameter held."""
