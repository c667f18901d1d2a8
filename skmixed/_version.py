"""The release, apart from the package's own imports so that any layer may read it."""

__version__ = "0.2.0"
