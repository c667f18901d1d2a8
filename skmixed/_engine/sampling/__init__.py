"""The chain runner, and what it needs to adapt and judge chains."""
