"""The mixed model's solver, likelihood, samplers and integrals, on arrays only."""
