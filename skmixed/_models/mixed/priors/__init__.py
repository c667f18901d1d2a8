"""The priors that a mixed model is given, resolved against its data."""
