"""The marginal likelihood of a sampled mixed model."""
