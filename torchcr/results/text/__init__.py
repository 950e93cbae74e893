"""A fit in words and printed tables."""
