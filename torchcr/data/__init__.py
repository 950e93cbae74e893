"""Files in, one validated and immutable Captures object out. Knows no model."""
