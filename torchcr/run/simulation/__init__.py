"""Studies simulated from a model."""
