"""Maximum likelihood for mixed models."""
