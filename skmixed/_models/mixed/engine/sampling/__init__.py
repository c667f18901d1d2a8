"""The chain runner that serves every sampler, and the mixed models' samplers."""
