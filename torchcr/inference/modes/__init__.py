"""Posteriors with several modes: the search for them, and moves between them."""
