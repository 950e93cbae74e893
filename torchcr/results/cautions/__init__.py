"""The warnings that a fit carries."""
