"""The blocked Cholesky solver and small dense helpers."""
