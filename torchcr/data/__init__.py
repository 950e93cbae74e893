"""One validated, immutable `Captures` and its storage. Knows no model."""
